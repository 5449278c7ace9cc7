"""`millpilot run`."""

import asyncio
import faulthandler
import gc
import os
import secrets
import sys
from argparse import Namespace
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import NamedTuple

import structlog

from drivers.problems import InputError
from drivers.system import return_free_memory
from runtime.cli.logs import logging_on
from runtime.cli.reloader import Reloader
from runtime.cli.service import Service
from runtime.cli.sites import chosen_site
from runtime.cli.stopping import run_until_stopped
from runtime.console.routing import Route
from runtime.console.server import listening, serve
from runtime.scan.clock import Clock
from runtime.scan.links import Links
from runtime.scan.sink import Actor
from runtime.scan.station import Station
from runtime.site.schema import Site
from runtime.store import database, history
from runtime.store.presence import Presence
from runtime.store.recorder import Recorder
from runtime.store.sink import StoreSink

# While another thread computes, a scan waits this long for the interpreter after each of its system calls.
_TURN = 0.0001
_TRIM_EVERY = 30.0  # real seconds

_log = structlog.get_logger()


class Opened(NamedTuple):
    station: Station
    url: str  # the console's
    reload: Reloader
    service: Service


def run(arguments: Namespace) -> int:
    (site, speed), hung_up = chosen_site(arguments), asyncio.Event()
    with suppress(OSError, ValueError):
        faulthandler.enable()  # systemd ends a hung runtime with SIGABRT, and the log then shows where it hung

    async def work() -> None:
        clock, emulated = Clock(speed), arguments.emulated
        async with (
            opened(site, clock, lambda: chosen_site(arguments)[0], emulated=emulated) as own,
            asyncio.TaskGroup() as tasks,
        ):
            for warning in site.warnings:
                _log.warning("site_warning", text=str(warning))
            _log.info("started", site=site.name, loops=list(site.loops), emulated=emulated, speed=speed)
            _log.info("console", url=own.url)
            tasks.create_task(own.station.run(clock))
            tasks.create_task(own.service.watch(own.station))
            try:
                await _reload_whenever(hung_up, own.reload)
            finally:
                own.service.stopping()

    with logging_on() as log_counts:
        run_until_stopped(work(), hung_up.set)
        log_counts()
        _log.info("stopped", site=site.name)
    return 0


async def _reload_whenever(asked: asyncio.Event, reload: Reloader) -> None:
    while await asked.wait():
        asked.clear()
        try:
            await reload(Actor("system", "SIGHUP"))
        except InputError:
            continue  # it is in the log and the audit trail
        except Exception:
            _log.exception("reload_failed")


async def _keep_memory_trim() -> None:
    while True:
        await asyncio.sleep(_TRIM_EVERY)
        return_free_memory()


@asynccontextmanager
async def opened(
    site: Site,
    clock: Clock,
    load: Callable[[], Site],
    *,
    emulated: bool,
    sink: type[StoreSink] = StoreSink,
    more: Sequence[Route] = (),
) -> AsyncIterator[Opened]:
    """A station with its state restored and its console up. It does not scan yet. ``load`` reads the site again."""
    sys.setswitchinterval(_TURN)
    presence = Presence(site.state_dir, "runtime")
    async with AsyncExitStack() as stack:
        stack.enter_context(presence.claimed())
        listeners = stack.enter_context(listening(site))
        state = database.Database(site.state_dir / database.NAME)
        recorder = Recorder(site.state_dir / history.NAME, site.history, clock.speed)
        stack.callback(recorder.close)
        clock.go_on_from(max(recorder.last_date, state.last_date) + 1)  # a crash loses the end of history alone
        store = sink(state, recorder, clock)
        stack.push_async_callback(store.close)
        station = Station(site, Links(site), store, state.restored)
        token, service = secrets.token_urlsafe(32), Service()
        reload = Reloader(station, load, store, recorder, listeners, service)
        await stack.enter_async_context(serve(station, store, recorder, listeners, token, reload, more))
        host, port = listeners.commands.getsockname()[:2]
        identity = {"pid": os.getpid(), "site": str(site.path.resolve()), "emulated": emulated}
        presence.announce({"host": host, "port": port, "token": token, "console": listeners.url, **identity})
        stack.callback(presence.withdraw)
        gc.collect()
        gc.freeze()  # or each full collection would hold up every scan, to look through the libraries and the site
        stack.callback(gc.unfreeze)
        stack.callback(asyncio.create_task(_keep_memory_trim()).cancel)
        yield Opened(station, listeners.url, reload, service)
