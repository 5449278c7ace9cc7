"""A link straight into an emulated DCS. Values are rounded to their tags' types, as they would be on a wire."""

from collections.abc import Mapping, Sequence

from drivers.link import Tag
from drivers.reading import Reading
from plant_emulator.dcs import Dcs


class MemoryLink:
    def __init__(self, name: str, dcs: Dcs, tags: Mapping[str, Tag]) -> None:
        self._dcs, self._tags = dcs, tags
        self._down = f"link {name} is down: no answer"

    async def read(self, names: Sequence[str], time: float) -> dict[str, Reading]:
        if self._dcs.silent:
            return dict.fromkeys(names, Reading.unanswered(time, self._down, link_down=True))
        tags, values = self._tags, self._dcs.tags
        return {name: tags[name].judge(name, tags[name].as_stored(values[name]), time) for name in names}

    async def write(self, values: Mapping[str, float]) -> str | None:
        for name, value in values.items():
            if self._dcs.silent:
                return f"{name} could not be written: {self._down}"
            if self._dcs.refusing or name not in self._dcs.writable:
                return f"{name} could not be written: the device refused"
            self._dcs.write(name, self._tags[name].as_stored(value))
        return None

    async def close(self) -> None:
        """There is no connection to close."""
