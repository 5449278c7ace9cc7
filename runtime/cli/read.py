"""`millpilot read`."""

import asyncio
import json
import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from drivers.problems import InputError, suggest
from runtime.cli.display import number, table
from runtime.cli.sites import chosen_site
from runtime.scan.links import Links
from runtime.scan.status import reading_status
from runtime.site.schema import Site


def run(arguments: Namespace) -> int:
    site, _ = chosen_site(arguments)
    for name in arguments.tags:
        if name not in site.tags:
            raise InputError(f'{site.path}: there is no tag "{name}"; {suggest(name, site.tags)}')
    return show_tags(site, arguments.tags, as_json=arguments.json)


def show_tags(site: Site, names: Iterable[str] = (), *, as_json: bool = False) -> int:
    """Read ``names``, or every tag that has a link. Returns the exit status."""
    names = tuple(dict.fromkeys(names)) or tuple(name for name, tag in site.tags.items() if tag.link)
    tags = asyncio.run(_read(site, names))
    if as_json:
        print(json.dumps({"tags": tags}, indent=2))
    else:
        rows = [(name, number(tag["value"], 7), tag["units"] or "", tag["quality"]) for name, tag in tags.items()]
        print("\n".join(table([("tag", "value", "units", "quality"), *rows])))
    reasons = dict.fromkeys(tag["reason"] for tag in tags.values() if tag["quality"] != "good")
    for reason in reasons:
        print(f"{site.path}: {reason}", file=sys.stderr)
    return 1 if reasons else 0


async def _read(site: Site, names: tuple[str, ...]) -> dict[str, dict[str, Any]]:
    links = Links(site)
    try:
        readings = await links.read(names, 0.0)
    finally:
        await links.close()
    return {name: reading_status(readings[name], site.tags[name]) for name in names}
