"""A Modbus tag: where it is, and how its registers spell a value."""

import math
import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Annotated, Literal

from pydantic import Field, PlainValidator

from drivers.modbus.address import LAST_ADDRESS, Address, parse_address
from drivers.problems import Problem
from drivers.reading import Quality, Reading
from drivers.scaled import FORMATS, ScaledTag
from drivers.settings import readable

Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
TypeName = Literal["bool", "int16", "uint16", "int32", "uint32", "float32", "float64"]
Unit = Annotated[int, Field(ge=0, le=255)]
Reader = Callable[[tuple[bytes, bytes], int, float], Reading]
"""Takes registers as ``both_ways`` gives them, the tag's place among them, and the time."""

_WORD = struct.Struct(">H").unpack_from


def both_ways(registers: Sequence[int]) -> tuple[bytes, bytes]:
    """As on the wire, and with the bytes of each register swapped."""
    return struct.pack(f">{len(registers)}H", *registers), struct.pack(f"<{len(registers)}H", *registers)


class ModbusTag(ScaledTag):
    address: Annotated[Address, PlainValidator(parse_address)] = Field(description='one, such as "holding:0"')
    type: TypeName = Field(description='one, such as "float32"')
    order: Order = "ABCD"
    unit: Unit = 1

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        with readable:
            if (self.address.table.holds_bits or self.address.bit is not None) and not self.is_flag:
                yield Problem(("type",), f'{self.address} is one bit: write type = "bool", or address a register')
            elif self.end - 1 > LAST_ADDRESS:
                yield Problem(("address",), f"a {self.type} here runs past the last register: move it down")

    @cached_property
    def end(self) -> int:
        """One past the tag's last register or bit."""
        return self.address.start + self._number.size // 2

    @property
    def channel(self) -> Hashable:
        return self.link, self.unit

    @property
    def write_obstacle(self) -> str | None:
        if self.address.table.writable:
            return None
        what = "a discrete input" if self.address.table.holds_bits else "an input register"
        return f"{self.address} is {what}, which Modbus cannot write: use a holding register or a coil"

    @property
    def cells(self) -> frozenset[Hashable]:
        table, start, bit = self.address
        bits = range(16) if bit is None else (bit,)
        return frozenset((self.unit, table, register, bit) for register in range(start, self.end) for bit in bits)

    def decode(self, registers: Sequence[int]) -> float:
        return self.reader("")(both_ways(registers), 0, 0.0).value

    def reader(self, name: str) -> Reader:
        """This runs for every tag at every scan, so all that can be looked up beforehand is."""
        unpack, swapped = self._number.unpack_from, self._words.format[0] == "<"
        scale, offset, judge = self.scale, self.offset, self.judge
        if self.is_flag:
            mask = 0xFFFF if self.address.bit is None else 1 << self.address.bit
            return lambda data, place, time: judge(name, float(bool(_WORD(data[0], 2 * place)[0] & mask)), time)
        low, high = (math.inf, -math.inf) if self.sentinels else self.valid or (-math.inf, math.inf)
        good = Quality.GOOD

        def read(data: tuple[bytes, bytes], place: int, time: float) -> Reading:
            value = unpack(data[swapped], 2 * place)[0] * scale + offset
            return Reading(value, good, time) if low < value < high else judge(name, value, time)

        return read

    def encode(self, value: float) -> list[int]:
        """The registers for ``value``; 0 or 1 for a flag."""
        return [int(bool(value))] if self.is_flag else list(self._words.unpack(self._number.pack(self.raw(value))))

    # Reading the bytes backwards gives DCBA, and swapping those of each register as well gives CDAB.
    @cached_property
    def _number(self) -> struct.Struct:
        return struct.Struct(("<" if self.order in ("CDAB", "DCBA") else ">") + FORMATS[self.type].code)

    @cached_property
    def _words(self) -> struct.Struct:
        return struct.Struct(("<" if self.order in ("CDAB", "BADC") else ">") + "H" * (self._number.size // 2))
