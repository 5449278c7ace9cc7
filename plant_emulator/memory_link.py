"""A link straight into an emulated DCS. Values are rounded to their tags' types, as they would be on a wire."""

from collections.abc import Mapping, Sequence

from drivers.link import Fresh, Link, Tag, always
from drivers.opcua.tag import OpcUaTag
from drivers.reading import Quality, Reading
from plant_emulator.dcs import Dcs
from plant_emulator.instruments import Transmitter


class MemoryLink(Link):
    def __init__(self, name: str, dcs: Dcs, tags: Mapping[str, Tag], timeout: float) -> None:
        self._dcs, self._tags, self._timeout = dcs, tags, timeout
        self._down = f"link {name} is down: no answer"
        self._with_status = [name for name, tag in tags.items() if isinstance(tag, OpcUaTag)]

    async def read(self, names: Sequence[str], time: float) -> dict[str, Reading]:
        dcs, tags = self._dcs, self._tags
        if dcs.silent or dcs.unreachable or dcs.late >= self._timeout:
            return dict.fromkeys(names, Reading.unanswered(time, self._down, link_down=True))
        readings = {name: tags[name].judge(name, tags[name].as_stored(dcs.tags[name]), time) for name in names}
        for name in (name for name in self._with_status if name in readings):
            if dcs.fault(name) == Transmitter.BAD_STATUS:
                readings[name] = Reading.unanswered(time, f"{name} has a bad status")
            elif dcs.fault(name) == Transmitter.UNCERTAIN_STATUS and readings[name].good is not None:
                readings[name] = readings[name]._replace(quality=Quality.UNCERTAIN, reason=f"{name} is uncertain")
        return readings

    async def write(self, values: Mapping[str, float], fresh: Fresh = always) -> str | None:
        dcs = self._dcs
        for name, value in values.items():
            if dcs.silent or dcs.unreachable:
                return f"{name} could not be written: {self._down}"
            if dcs.refusing or name not in dcs.writable:
                return f"{name} could not be written: the device refused"
            dcs.write(name, self._tags[name].as_stored(value))
            if dcs.late >= self._timeout:  # it was applied, and nobody was told
                return f"{name} could not be written: {self._down}"
        return None
