"""The site that a command's SITE and --emulated mean."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from drivers.opcua.settings import OpcUaSettings
from drivers.problems import InputError, as_word, suggest
from runtime.cli.outcome import NoError
from runtime.site.load import load_site
from runtime.site.locate import EMULATED, named_state_dir
from runtime.site.schema import Site
from runtime.store.presence import Presence


def emulator_presence(site: Site) -> Presence:
    return Presence(site.state_dir / EMULATED, "emulator")


def opcua_link(site: Site, name: str | None) -> tuple[str, OpcUaSettings]:
    """The OPC UA link of this name, or the only one."""
    links = {own: link for own, link in site.links.items() if isinstance(link, OpcUaSettings)}
    if name is None and len(links) == 1:
        (name,) = links
    if name is None or name not in links:
        fault = "name one of its OPC UA links with --link" if name is None else f'it has no OPC UA link "{name}"'
        raise InputError(f"{site.path}: {fault}; {suggest(name or '', links)}")
    return name, links[name]


def stored_site(arguments: Namespace) -> Site:
    """For commands that only use what is under state_dir."""
    site = load_site(arguments.site)
    return replace(site, state_dir=site.state_dir / EMULATED) if arguments.emulated else site


def state_dir_of(arguments: Namespace) -> Path:
    """Whatever else is wrong with the file."""
    if (state_dir := named_state_dir(arguments.site)) is None:
        raise InputError(f"{arguments.site}: it cannot be read, or names no state_dir: `millpilot check` says which")
    return state_dir / EMULATED if arguments.emulated else state_dir


def chosen_site(arguments: Namespace) -> tuple[Site, float]:
    """The site, and the speed of its clock. With --emulated, no link of it can reach anything but the emulator."""
    site = load_site(arguments.site)
    if not arguments.emulated:
        return site, 1.0
    presence = emulator_presence(site)
    facts = presence.facts()
    if not facts or not presence.occupied():
        command = f"millpilot emulate {as_word(site.path)}"
        raise NoError(f"{site.path}: no emulator is running for it: start one with `{command}`")
    if missing := sorted(site.links.keys() - facts["ports"].keys()):
        raise NoError(f"{site.path}: the emulator does not serve the link {missing[0]}: start the emulator again")
    return site.emulated(facts["ports"]), facts["speed"]
