"""An emulated DCS, served at a site's own addresses."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager

from drivers.problems import InputError, Problem, suggest
from plant_emulator.dcs import Dcs
from plant_emulator.modbus_server import serve_modbus
from plant_emulator.plant import Installation
from plant_emulator.plants import PLANTS
from plant_emulator.register_map import RegisterMap
from runtime.scan.clock import Clock
from runtime.site.schema import Site

_TICK = 0.01  # real seconds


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


def register_maps(dcs: Dcs, site: Site) -> dict[str, RegisterMap]:
    return {link: RegisterMap(dcs, site.tags_on(link)) for link in site.links}


@asynccontextmanager
async def serving(
    maps: Mapping[str, RegisterMap],
    catch_up: Callable[[], None] = lambda: None,
    required: Mapping[str, int] | None = None,
    preferred: Mapping[str, int] | None = None,
) -> AsyncIterator[dict[str, int]]:
    """A server for each link. Yields their ports: those ``required``, those ``preferred`` if free, or any."""
    async with AsyncExitStack() as stack:
        ports = {}
        for link, registers in maps.items():
            choices = [required[link]] if required and link in required else [(preferred or {}).get(link, 0), 0]
            for port in choices:
                try:
                    ports[link] = await stack.enter_async_context(serve_modbus(registers, port, catch_up=catch_up))
                    break
                except OSError:
                    continue
            else:
                raise InputError(
                    f"port {choices[0]} of 127.0.0.1 cannot be used: free it, or name another with --modbus"
                )
        yield ports


class Pacer:
    """Keeps a DCS level with a clock."""

    def __init__(self, dcs: Dcs, clock: Clock) -> None:
        self._dcs, self._clock = dcs, clock

    def catch_up(self) -> None:
        if (behind := self._clock.now() - self._dcs.time) > _TICK / 5 * self._clock.speed:
            self._dcs.advance(behind)

    async def run(self) -> None:
        while True:
            self.catch_up()
            await asyncio.sleep(_TICK)
