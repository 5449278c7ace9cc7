"""A site's links as one: reads and writes by tag name."""

import asyncio
from collections.abc import Mapping, Sequence
from itertools import groupby

from drivers.internal import InternalLink
from drivers.link import Link
from drivers.reading import Reading
from runtime.site.schema import Site


class Links:
    def __init__(self, site: Site, links: Mapping[str, Link] | None = None) -> None:
        """``links`` stand in for the site's own, in a study."""
        if links is None:
            links = {name: link.open(name, site.tags_on(name)) for name, link in site.links.items()}
        self._links: dict[str | None, Link] = {None: InternalLink(site.tags_on(None))}
        self._links.update(links.items())
        self._link_of = {name: tag.link for name, tag in site.tags.items()}
        self._writable = site.written_tags
        self._groups: dict[tuple[str, ...], dict[str | None, Sequence[str]]] = {}
        self.faults: dict[str, str | None] = dict.fromkeys(links, "it has not been read yet")

    async def read(self, names: tuple[str, ...], time: float) -> dict[str, Reading]:
        if names not in self._groups:
            used = dict.fromkeys(self._link_of[name] for name in names)
            self._groups[names] = {link: [name for name in names if self._link_of[name] == link] for link in used}
        groups = self._groups[names]
        readings = await self._links[None].read(groups.get(None, ()), time)
        reads = [self._links[link].read(own, time) for link, own in groups.items() if link is not None]
        for part in [await read for read in reads] if len(reads) < 2 else await asyncio.gather(*reads):
            name, reading = next(iter(part.items()))
            if (link := self._link_of[name]) is not None:
                self.faults[link] = reading.reason if reading.link_down else None
            readings.update(part)
        return readings

    async def write(self, values: Mapping[str, float]) -> str | None:
        """Stops at the first failure, and returns its reason."""
        if not values.keys() <= self._writable:
            raise PermissionError(
                f"the site file does not name {', '.join(values.keys() - self._writable)} for writing"
            )
        for link, names in groupby(values, self._link_of.__getitem__):
            if failure := await self._links[link].write({name: values[name] for name in names}):
                return failure
        return None

    async def close(self) -> None:
        for link in self._links.values():
            await link.close()
