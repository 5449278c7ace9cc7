"""`millpilot read`."""

import asyncio
import json
import sys
import time
from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import Any

from drivers.problems import InputError, suggest
from drivers.reading import Quality, Reading
from runtime.cli.display import number, table
from runtime.cli.sites import chosen_site
from runtime.scan.conditioner import Conditioner
from runtime.scan.links import Links
from runtime.scan.status import reading_status
from runtime.site.schema import Site

_PAUSE = 0.2


def run(arguments: Namespace) -> int:
    site, _ = chosen_site(arguments)
    for name in arguments.tags:
        if name not in site.tags:
            raise InputError(f'{site.path}: there is no tag "{name}"; {suggest(name, site.tags)}')
    return show_tags(site, arguments.tags, as_json=arguments.json)


def show_tags(site: Site, names: Iterable[str] = (), *, as_json: bool = False) -> int:
    """Read ``names``, or every tag that has a link or an expression. Returns the exit status."""
    every = (name for name, tag in site.tags.items() if tag.link or tag.is_computed)
    tags, notices = asyncio.run(_read(site, tuple(dict.fromkeys(names)) or tuple(every)))
    if as_json:
        print(json.dumps({"tags": tags}, indent=2))
    else:
        rows = [(name, number(tag["value"], 7), tag["units"] or "", tag["quality"]) for name, tag in tags.items()]
        print("\n".join(table([("tag", "value", "units", "quality"), *rows])))
    faults = [tag["reason"] for tag in tags.values() if tag["quality"] != "good"]
    faults += [f"{name} is to be written, but {tag['unwritable']}" for name, tag in tags.items() if "unwritable" in tag]
    hints = [f"{name} may be set up wrong: {tag['hint']}" for name, tag in tags.items() if "hint" in tag]
    for line in dict.fromkeys([*faults, *hints, *notices]):
        print(f"{site.path}: {line}", file=sys.stderr)
    return 1 if faults else 0


async def _read(site: Site, names: tuple[str, ...]) -> tuple[dict[str, dict[str, Any]], list[str]]:
    links = Links(site)
    conditioner = Conditioner(names, links.tags, site.links)
    used = {name: link for name, link in links.named.items() if site.tags_on(name).keys() & conditioner.to_read}
    try:
        await asyncio.gather(*(link.prepare() for link in used.values()))
        raw, readings = await _settled(site, links, conditioner)
        tags = {name: reading_status(readings[name], links.tags[name]) for name in names}
        for link_name, link in used.items():
            own = {name: raw[name] for name in names if site.tags[name].link == link_name and not raw[name].link_down}
            for name, hint in (await link.hints(own)).items():
                tags[name]["hint"] = hint
            if written := [name for name in own if name in site.written_tags]:
                for name, why in (await link.unwritable(written)).items():
                    tags[name]["unwritable"] = why
        return tags, [link.notice for link in used.values() if link.notice]
    finally:
        await links.close()


async def _settled(
    site: Site, links: Links, conditioner: Conditioner
) -> tuple[Mapping[str, Reading], Mapping[str, Reading]]:
    """Some servers give Bad until a tag has been asked for, and a DCS's heartbeat has to be seen to change."""
    start = time.monotonic()
    while True:
        now = time.monotonic() - start
        raw = await links.read(conditioner.to_read, now)
        readings = conditioner.apply(now, raw)
        cold = (site.tags[name].link for name, own in raw.items() if not own.answered and not own.link_down)
        beats = (link.heartbeat for link in site.links.values() if link.heartbeat and link.heartbeat in raw)
        if not (
            any(link and now < site.links[link].warm_up for link in cold)
            or any(raw[beat].good is not None and readings[beat].quality is Quality.UNCERTAIN for beat in beats)
        ):
            return raw, readings
        await asyncio.sleep(_PAUSE)
