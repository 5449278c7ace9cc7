"""`millpilot emulate`."""

import gc
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path

from drivers.modbus.tag import ModbusTag
from drivers.problems import InputError, as_word, suggest
from drivers.scaled import ScaledTag
from plant_emulator.dcs import Dcs
from plant_emulator.node_map import NodeMap
from plant_emulator.plants import PLANTS
from plant_emulator.register_map import RegisterMap
from runtime.cli.display import number, table
from runtime.cli.sites import emulator_presence
from runtime.cli.stopping import run_until_stopped
from runtime.scan.clock import Clock
from runtime.site.load import load_site
from runtime.store.presence import Presence
from runtime.studies.extras import with_extras
from runtime.studies.rig import Layout, Pacer, Ports, built_in_plant, check_fit, control_map, layouts, serving
from runtime.studies.site_plant import site_installation
from runtime.studies.transport import as_nodes, carried_over

_PLANT_PORT = 5020
_FAMILIES: dict[str, type[Layout]] = {"modbus": RegisterMap, "opcua": NodeMap}


def run(arguments: Namespace) -> int:
    what, presence = arguments.what, None
    wanted = {family: port for family in _FAMILIES if (port := getattr(arguments, family)) is not None}
    links: dict[str, Layout] = {}
    if what in PLANTS:
        if arguments.plant:
            raise InputError("--plant puts a plant behind a site's tags: name a site file, or leave it out")
        dcs, wanted = Dcs(built_in_plant(what), arguments.seed), wanted or {"modbus": _PLANT_PORT}
        tags = dcs.installation.tags
        # An OPC UA server gives engineering units.
        nodes = as_nodes(
            {n: t.but(type="float32", scale=1.0) if t.resolution not in (0, 1) else t for n, t in tags.items()}
        )
        links = {family: _FAMILIES[family](dcs, nodes if family == "opcua" else tags) for family in wanted}
        note = f"Start a site for it with `millpilot init DIR --from {what}`."
    elif not Path(what).exists():
        raise InputError(f'"{what}" is neither a site file nor a built-in plant; {suggest(what, PLANTS)}')
    else:
        site = load_site(Path(what))
        if not site.links:
            raise InputError(f"{site.path}: it has no links, so there is nothing to serve: add one")
        installation = built_in_plant(arguments.plant) if arguments.plant else site_installation(site)
        dcs = Dcs(with_extras(installation, site), arguments.seed)
        check_fit(site, dcs)
        links, presence = layouts(dcs, site), emulator_presence(site)
        for family in wanted.keys() - {link.family for link in site.links.values()}:
            links[f"--{family}"] = next(iter(layouts(dcs, carried_over(site, family)).values()))
        note = f"Try the site against it with `millpilot run {as_word(site.path)} --emulated`."
    required = {
        next(name for name, layout in links.items() if isinstance(layout, _FAMILIES[family])): port
        for family, port in wanted.items()
    }
    with presence.claimed() if presence else nullcontext():
        run_until_stopped(_serve(dcs, links, arguments.speed, required, presence, note))
    return 0


async def _serve(
    dcs: Dcs,
    links: Mapping[str, Layout],
    speed: float,
    required: Mapping[str, int],
    presence: Presence | None,
    note: str,
) -> None:
    pacer, last_ports = Pacer(dcs, Clock(speed)), None
    if presence:
        last_ports = presence.facts().get("ports")  # kept if they are free, so a trial survives a restart
        presence.withdraw()
    async with serving(dcs, links, pacer.catch_up, required, last_ports) as ports:
        gc.freeze()  # or each full collection would keep a large site's requests waiting
        if presence:
            presence.announce({"ports": ports.links, "speed": speed})
        print("\n".join([*_lines(dcs, links, ports), f"Running at {speed:g} times real time, until Ctrl-C. {note}"]))
        await pacer.run()


def _lines(dcs: Dcs, links: Mapping[str, Layout], ports: Ports) -> Iterator[str]:
    for link, layout in links.items():
        if isinstance(layout, NodeMap):
            yield f"Link {link}: OPC UA on opc.tcp://127.0.0.1:{ports.links[link]}, with security none."
        else:
            yield f"Link {link}: Modbus TCP on 127.0.0.1:{ports.links[link]}. Addresses count from 0."
        yield from _table(dcs, layout.tags, layout.controls)
    yield f"The controls are also on Modbus TCP at 127.0.0.1:{ports.controls}, which no fault cuts off."
    if (registers := control_map(dcs, links)) not in links.values():
        yield from _table(dcs, {}, registers.controls)


def _table(dcs: Dcs, tags: Mapping[str, ScaledTag], controls: Mapping[str, ScaledTag]) -> Iterator[str]:
    rows = [("tag", "address", "type", "order", "scale", "offset", "access", "value", "units", "description")]
    entries = [(name, tag, name in dcs.writable, tag.as_stored(dcs.tags[name])) for name, tag in tags.items()]
    entries += [(name, tag, dcs.controls[name].settable, dcs.controls[name].get()) for name, tag in controls.items()]
    for name, tag, writable, value in entries:
        order = tag.order if isinstance(tag, ModbusTag) else ""
        form = (tag.type, order, number(tag.scale), number(tag.offset), "read-write" if writable else "read")
        rows.append((name, str(vars(tag)["address"]), *form, number(value, 5), tag.units or "", tag.description or ""))
    return table(rows, "  ")
