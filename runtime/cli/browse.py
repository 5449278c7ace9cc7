"""`millpilot browse`."""

import asyncio
import json
import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path

from drivers.link import Surroundings
from drivers.opcua.browse import MOST_NODES, Variable, find_variables
from drivers.opcua.link import OpcUaLink
from drivers.opcua.settings import OpcUaSettings
from drivers.opcua.tag import NodeAddress, parse_node
from drivers.problems import InputError, Problem
from drivers.settings import parse
from drivers.sockets import LinkDownError
from runtime.cli.display import number
from runtime.cli.outcome import NoError
from runtime.cli.sites import chosen_site, opcua_link
from runtime.scan.status import for_json


def run(arguments: Namespace) -> int:
    try:
        start = parse_node(arguments.start)
    except ValueError as error:
        raise InputError(f"--from: {error}") from None
    name, settings, around = _server(arguments)
    variables, complete = asyncio.run(_walk(OpcUaLink(name, settings, {}, around), start, arguments.search))
    names = _names(variables)
    if arguments.json:
        fields = [{**vars(own), "address": str(own.address), "value": for_json(own.value)} for own in variables]
        print(json.dumps({"tags": dict(zip(names, fields, strict=True))}, indent=2))
    elif variables:
        print("[tags]")
        for tag, own in zip(names, variables, strict=True):
            units = f", units = {_quoted(own.units)}" if own.units else ""
            about = f"{own.type}, {'writable, ' * own.writable}{number(own.value)}"
            keys = f"link = {_quoted(name)}, address = {_quoted(str(own.address))}{units}"
            print(f"{_quoted(tag)} = {{ {keys} }}  # {about}")
    if not complete:
        print(f"The walk stopped at {MOST_NODES:,} nodes: start further down, with --from.", file=sys.stderr)
    if not variables:
        raise NoError(
            f"no number or boolean was found under {start}"
            + f' with "{arguments.search}" in it' * bool(arguments.search)
        )
    return 0


def _server(arguments: Namespace) -> tuple[str, OpcUaSettings, Surroundings]:
    if "://" not in arguments.source:
        arguments.site = Path(arguments.source)
        site, _ = chosen_site(arguments)
        return *opcua_link(site, arguments.link), site.surroundings
    if arguments.security != "none" or arguments.emulated:
        raise InputError("a URL is browsed with --security none. For more, put the link in a site file, and name that")
    problems: list[Problem] = []
    settings = parse(OpcUaSettings, {"protocol": "opcua", "url": arguments.source, "security": "none"}, (), problems)
    if problems:
        raise InputError.listing("browse", problems)
    return arguments.link or "dcs", settings, Surroundings()


async def _walk(link: OpcUaLink, start: NodeAddress, search: str) -> tuple[list[Variable], bool]:
    def progress(nodes: int) -> None:
        if sys.stderr.isatty():
            print(f"{nodes:,} nodes\r", end="", file=sys.stderr, flush=True)

    try:
        session = await link.keeper.connect()
        try:
            return await find_variables(session, start, search, progress)
        except Exception as error:
            raise LinkDownError(session.explain(error)) from None
    except LinkDownError as error:
        raise NoError(str(error)) from None
    finally:
        await link.close()


def _names(variables: list[Variable]) -> list[str]:
    """The browse name where that is unique, else the whole path, and else the node id too."""
    ends, paths = Counter(own.path[-1] for own in variables), Counter(own.path for own in variables)
    names = [
        own.path[-1] if ends[own.path[-1]] == 1 else ".".join(own.path) + f" {own.address}" * (paths[own.path] > 1)
        for own in variables
    ]
    return [
        "".join(c if c.isprintable() else "_" for c in name).strip() or str(own.address)
        for name, own in zip(names, variables, strict=True)
    ]


def _quoted(text: str) -> str:
    return '"' + "".join(c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text) + '"'
