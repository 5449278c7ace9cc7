"""Tags with no link: values that live in the runtime, through which one loop feeds another."""

from collections.abc import Mapping, Sequence

from drivers.link import Tag
from drivers.reading import Reading
from drivers.settings import Number


class InternalTag(Tag):
    initial: Number | None = None


class InternalLink:
    def __init__(self, tags: Mapping[str, Tag]) -> None:
        self._tags = tags
        self._values = {
            name: tag.initial for name, tag in tags.items() if isinstance(tag, InternalTag) and tag.initial is not None
        }

    async def read(self, names: Sequence[str], time: float) -> dict[str, Reading]:
        return {
            name: self._tags[name].judge(name, self._values[name], time)
            if name in self._values
            else Reading.unanswered(time, f"{name} is internal and has no value yet")
            for name in names
        }

    async def write(self, values: Mapping[str, float]) -> str | None:
        self._values.update(values)
        return None

    async def close(self) -> None:
        """There is no connection to close."""
