"""An emulated DCS, served at a site's own addresses."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from drivers.problems import InputError, Problem, suggest
from plant_emulator.dcs import Dcs
from plant_emulator.modbus_server import serve_modbus
from plant_emulator.node_map import NodeMap
from plant_emulator.plant import Installation
from plant_emulator.plants import PLANTS
from plant_emulator.register_map import RegisterMap
from plant_emulator.wire import Wire
from runtime.scan.clock import Clock
from runtime.site.schema import Site

_TICK = 0.01  # real seconds
_UNNOTICED = 0.25  # plant seconds between updates, as a real DCS's own scan has

Layout = RegisterMap | NodeMap


def built_in_plant(name: str) -> Installation:
    if name not in PLANTS:
        raise InputError(f'there is no plant "{name}"; {suggest(name, PLANTS)}')
    return PLANTS[name]()


def check_fit(site: Site, dcs: Dcs) -> None:
    """A site is joined to a plant by tag name. Raises InputError for the tags that the plant does not have."""
    problems = []
    for use in (use for loop in site.loops.values() for use in loop.tag_uses() if site.tags[use.tag].link):
        if use.tag not in (known := dcs.writable if use.written else dcs.tags):
            verb = "written" if use.written else "read"
            message = f"the plant has no tag of this name that can be {verb}; {suggest(use.tag, sorted(known))}"
            problems.append(Problem(("tags", use.tag), message))
    if problems:
        raise InputError.listing(site.path, dict.fromkeys(problems))


def layouts(dcs: Dcs, site: Site) -> dict[str, Layout]:
    """An OPC UA tag needs no type, so the handshake's flags are given the one that a DCS would."""
    uses = [use for loop in site.loops.values() for use in loop.tag_uses()]
    flags = {use.tag for use in uses if use.key[-1] in ("remote", "active", "flag", "ready_tag", "alarm_tag")}
    found: dict[str, Layout] = {}
    for name, link in site.links.items():
        tags = site.tags_on(name)
        tags |= {
            n: tag.but(type="bool") for n, tag in tags.items() if n in flags and "type" not in tag.model_fields_set
        }
        found[name] = (NodeMap if link.family == "opcua" else RegisterMap)(dcs, tags)
    return found


@dataclass(frozen=True)
class Ports:
    links: dict[str, int]
    controls: int  # Modbus, and untouched by faults of the network


@asynccontextmanager
async def serving(
    dcs: Dcs,
    links: Mapping[str, Layout],
    catch_up: Callable[[], None] = lambda: None,
    required: Mapping[str, int] | None = None,
    preferred: Mapping[str, int] | None = None,
) -> AsyncIterator[Ports]:
    """A server for each link, on the port ``required``, or the one ``preferred`` if it is free, or any."""
    async with AsyncExitStack() as servers, AsyncExitStack() as wires:
        ports = {}
        for link, layout in links.items():
            wire = Wire(dcs, catch_up, can_go_silent=isinstance(layout, NodeMap))
            choices = [required[link]] if required and link in required else [(preferred or {}).get(link, 0), 0]
            for port in choices:
                try:
                    ports[link] = await wires.enter_async_context(wire.listening(port))
                    break
                except OSError:
                    continue
            else:
                raise InputError(f"port {choices[0]} of 127.0.0.1 cannot be used: free it, or name another")
            if isinstance(layout, NodeMap):
                from plant_emulator.opcua_server import serve_opcua  # asyncua takes a second to import

                wire.server_port = await servers.enter_async_context(serve_opcua(layout, ports[link], catch_up))
            else:
                wire.server_port = await servers.enter_async_context(serve_modbus(layout, catch_up))
        yield Ports(ports, await servers.enter_async_context(serve_modbus(control_map(dcs, links), catch_up)))


def control_map(dcs: Dcs, links: Mapping[str, Layout]) -> RegisterMap:
    return next((own for own in links.values() if isinstance(own, RegisterMap)), None) or RegisterMap(dcs, {})


class Pacer:
    """Keeps a DCS level with a clock."""

    def __init__(self, dcs: Dcs, clock: Clock) -> None:
        self._dcs, self._clock = dcs, clock
        self._costs = deque([0.0], maxlen=20)  # real seconds that the latest steps took

    def catch_up(self) -> None:
        """A large plant takes longer steps, so that most of the time is left for answering."""
        cost, speed = min(self._costs), self._clock.speed
        at_any_speed = max(_TICK / 5, min(10 * cost, 10 * _TICK)) * speed
        near_real_time = min(20 * cost * speed, _UNNOTICED)
        if (behind := self._clock.now() - self._dcs.time) > max(at_any_speed, near_real_time):
            start = time.thread_time()
            self._dcs.advance(behind)
            self._costs.append(time.thread_time() - start)

    async def run(self) -> None:
        while True:
            self.catch_up()
            await asyncio.sleep(_TICK)
