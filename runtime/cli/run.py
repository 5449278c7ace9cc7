"""`millpilot run`."""

import os
import secrets
from argparse import Namespace
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

import structlog

from runtime.cli.logs import logging_on
from runtime.cli.sites import chosen_site
from runtime.cli.stopping import run_until_stopped
from runtime.console.api import bind, serve_api
from runtime.scan.clock import Clock
from runtime.scan.links import Links
from runtime.scan.station import Station
from runtime.site.schema import Site
from runtime.store.database import Database
from runtime.store.presence import Presence
from runtime.store.sink import StoreSink

_log = structlog.get_logger()


def run(arguments: Namespace) -> int:
    site, speed = chosen_site(arguments)

    async def work() -> None:
        async with opened(site, emulated=arguments.emulated) as station:
            for warning in site.warnings:
                _log.warning("site_warning", text=str(warning))
            _log.info("started", site=site.name, loops=list(site.loops), emulated=arguments.emulated, speed=speed)
            await station.run(Clock(speed))

    with logging_on():
        run_until_stopped(work())
        _log.info("stopped", site=site.name)
    return 0


@asynccontextmanager
async def opened(
    site: Site, *, emulated: bool, sink: Callable[[Database], StoreSink] = StoreSink
) -> AsyncIterator[Station]:
    """A station with its state restored, and with commands able to find it. It does not scan yet."""
    presence = Presence(site.state_dir, "runtime")
    async with AsyncExitStack() as stack:
        stack.enter_context(presence.claimed())
        listener = stack.enter_context(bind(*site.console.listen))
        database = Database(site.state_dir / "state.db")
        store = sink(database)
        stack.push_async_callback(store.close)
        station = Station(site, Links(site), store, database.restored)
        token = secrets.token_urlsafe(32)
        await stack.enter_async_context(serve_api(station, listener, token))
        host, port = listener.getsockname()[:2]
        identity = {"pid": os.getpid(), "site": str(site.path.resolve()), "emulated": emulated}
        presence.announce({"host": host, "port": port, "token": token, **identity})
        stack.callback(presence.withdraw)
        yield station
