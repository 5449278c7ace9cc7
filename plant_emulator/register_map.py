"""An emulated DCS's tags and controls laid out as Modbus registers."""

from bisect import bisect_left
from collections.abc import Mapping, MutableSequence, Sequence
from enum import Enum, auto

from drivers.link import Tag
from drivers.modbus.address import LAST_ADDRESS, Table
from drivers.modbus.tag import ModbusTag
from drivers.problems import InputError
from plant_emulator.dcs import Dcs

_FIRST_CONTROL = 100

Named = list[tuple[str, ModbusTag]]


class Refusal(Enum):
    NO_SUCH_ADDRESS = auto()
    BAD_VALUE = auto()
    FAILURE = auto()
    SILENCE = auto()


class _Index:
    """Finds the tags in a span without looking at all of a large site's."""

    def __init__(self, tags: Mapping[str, ModbusTag]) -> None:
        self._named = list(tags.items())
        self._spans = sorted(
            (tag.address.table.value, tag.address.start, tag.end, place) for place, tag in enumerate(tags.values())
        )
        self._longest = max((end - start for _, start, end, _ in self._spans), default=0)

    def touched(self, table: Table, start: int, count: int) -> Named:
        """In the order in which they were given."""
        first, last = (bisect_left(self._spans, (table.value, own)) for own in (start - self._longest, start + count))
        return [self._named[place] for place in sorted(own[3] for own in self._spans[first:last] if own[2] > start)]


class RegisterMap:
    def __init__(self, dcs: Dcs, tags: Mapping[str, Tag]) -> None:
        self._dcs = dcs
        self.tags = {name: tag for name, tag in tags.items() if isinstance(tag, ModbusTag) and name in dcs.tags}
        self.controls = self._place_controls()
        # With one unit, it answers whichever is asked for, as most Modbus TCP devices do.
        units = {tag.unit for tag in self.tags.values()}
        self.units = {unit: {n: t for n, t in self.tags.items() if t.unit == unit} for unit in units if len(units) > 1}
        self.units.setdefault(0, {} if self.units else self.tags)
        self._tags_of, self._controls = {unit: _Index(own) for unit, own in self.units.items()}, _Index(self.controls)

    def size(self, table: Table) -> int:
        tags = (*self.tags.values(), *self.controls.values())
        return max((tag.end for tag in tags if tag.address.table is table), default=1)

    def read(self, unit: int, table: Table, start: int, count: int, memory: MutableSequence[int]) -> Refusal | None:
        """Bring ``memory``, a whole table with one entry for each address, up to date over the given span."""
        tags, controls = self._in_span(unit, table, start, count)
        if self._dcs.silent and not controls:
            return Refusal.SILENCE
        # Where tags share memory, whole registers go before their bits, and what clients write before what it led to.
        for name, tag in sorted(
            tags, key=lambda item: (item[1].address.bit is not None, item[0] not in self._dcs.writable)
        ):
            _store(tag, self._dcs.tags[name], memory)
        for name, tag in controls:
            _store(tag, self._dcs.controls[name].get(), memory)
        return None

    def write(self, unit: int, table: Table, start: int, values: Sequence[int]) -> Refusal | None:
        dcs, end = self._dcs, start + len(values)
        tags, controls = self._in_span(unit, table, start, len(values))
        tags = [(name, tag) for name, tag in tags if name in dcs.writable]
        if not controls and (dcs.silent or dcs.refusing):
            return Refusal.SILENCE if dcs.silent else Refusal.FAILURE
        written = controls or tags
        if not written or any(tag.address.start < start or tag.end > end for _, tag in written):
            return Refusal.NO_SUCH_ADDRESS
        decoded = {name: tag.decode(values[tag.address.start - start : tag.end - start]) for name, tag in written}
        if controls and not all(dcs.controls[name].accepts(value) for name, value in decoded.items()):
            return Refusal.BAD_VALUE
        for name, value in decoded.items():
            (dcs.operate if controls else dcs.write)(name, value)
        return None

    def _in_span(self, unit: int, table: Table, start: int, count: int) -> tuple[Named, Named]:
        return self._tags_of[unit].touched(table, start, count), self._controls.touched(table, start, count)

    def _place_controls(self) -> dict[str, ModbusTag]:
        """Controls take the first free run of holding registers that starts on a hundred."""
        needed, taken = 2 * len(self._dcs.controls), _Index(self.tags)
        for first in range(_FIRST_CONTROL, LAST_ADDRESS - needed, 100):
            # The margin keeps a client's merged read of its own tags clear of the controls.
            if not taken.touched(Table.HOLDING, first - 20, needed + 40):
                return {
                    name: ModbusTag.model_validate(
                        {
                            "address": f"holding:{first + 2 * place}",
                            "type": "uint16" if control.whole else "float32",
                            "description": control.description,
                        }
                    )
                    for place, (name, control) in enumerate(self._dcs.controls.items())
                }
        raise InputError(f"the emulator needs {needed} free holding registers in a row: leave some tags out")


def _store(tag: ModbusTag, value: float, memory: MutableSequence[int]) -> None:
    _, start, bit = tag.address
    if bit is None:
        memory[start : tag.end] = tag.encode(value)
    else:
        memory[start] = memory[start] & ~(1 << bit) | bool(value) << bit
