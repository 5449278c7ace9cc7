"""`millpilot emulate`."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path

from drivers.problems import InputError, suggest
from plant_emulator.dcs import Dcs
from plant_emulator.plants import PLANTS
from plant_emulator.register_map import RegisterMap
from runtime.cli.display import number, table
from runtime.cli.sites import emulator_presence
from runtime.cli.stopping import run_until_stopped
from runtime.scan.clock import Clock
from runtime.site.load import load_site
from runtime.store.presence import Presence
from runtime.studies.rig import Pacer, built_in_plant, check_fit, register_maps, serving
from runtime.studies.site_plant import site_installation

_PLANT_PORT = 5020


def run(arguments: Namespace) -> int:
    what, port, presence = arguments.what, arguments.modbus, None
    if what in PLANTS:
        if arguments.plant:
            raise InputError("--plant puts a plant behind a site's tags: name a site file, or leave it out")
        dcs = Dcs(built_in_plant(what), arguments.seed)
        maps, port = {"dcs": RegisterMap(dcs, dcs.installation.tags)}, _PLANT_PORT if port is None else port
        note = f"Start a site for it with `millpilot init DIR --from {what}`."
    elif not Path(what).exists():
        raise InputError(f'"{what}" is neither a site file nor a built-in plant; {suggest(what, PLANTS)}')
    else:
        site = load_site(Path(what))
        if not site.links:
            raise InputError(f"{site.path}: it has no links, so there is nothing to serve: add one")
        dcs = Dcs(built_in_plant(arguments.plant) if arguments.plant else site_installation(site), arguments.seed)
        check_fit(site, dcs)
        maps, presence = register_maps(dcs, site), emulator_presence(site)
        note = f"Try the site against it with `millpilot run {site.path} --emulated`."
    required = {} if port is None else {next(iter(maps)): port}
    with presence.claimed() if presence else nullcontext():
        run_until_stopped(_serve(dcs, maps, arguments.speed, required, presence, note))
    return 0


async def _serve(
    dcs: Dcs,
    maps: Mapping[str, RegisterMap],
    speed: float,
    required: Mapping[str, int],
    presence: Presence | None,
    note: str,
) -> None:
    pacer, last_ports = Pacer(dcs, Clock(speed)), None
    if presence:
        last_ports = presence.facts().get("ports")  # kept if they are free, so a trial survives a restart
        presence.withdraw()
    async with serving(maps, pacer.catch_up, required, last_ports) as ports:
        if presence:
            presence.announce({"ports": ports, "speed": speed})
        lines = [line for link, registers in maps.items() for line in _map_lines(dcs, link, ports[link], registers)]
        print("\n".join([*lines, f"Running at {speed:g} times real time, until Ctrl-C. {note}"]))
        await pacer.run()


def _map_lines(dcs: Dcs, link: str, port: int, registers: RegisterMap) -> Iterator[str]:
    yield f"Link {link}: Modbus TCP on 127.0.0.1:{port}, any unit. Addresses count from 0."
    rows = [("tag", "address", "type", "order", "scale", "offset", "access", "value", "units", "description")]
    for name, tag in {**registers.tags, **registers.controls}.items():
        control = dcs.controls[name] if tag is registers.controls.get(name) else None
        writable = control.allowed[0] <= control.allowed[1] if control else name in dcs.writable
        value = control.get() if control else tag.as_stored(dcs.tags[name])
        form = (tag.type, tag.order, number(tag.scale), number(tag.offset), "read-write" if writable else "read")
        rows.append((name, str(tag.address), *form, number(value, 5), tag.units or "", tag.description or ""))
    yield from table(rows, "  ")
