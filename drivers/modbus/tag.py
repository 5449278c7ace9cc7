"""A Modbus tag: where it is, and how its registers spell a value."""

import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Annotated, Literal

from pydantic import Field, PlainValidator

from drivers.modbus.address import LAST_ADDRESS, Address, parse_address
from drivers.problems import Problem
from drivers.scaled import FORMATS, ScaledTag
from drivers.settings import readable

Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
TypeName = Literal["bool", "int16", "uint16", "int32", "uint32", "float32", "float64"]
Unit = Annotated[int, Field(ge=0, le=255)]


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

    @cached_property
    def decode(self) -> Callable[[Sequence[int]], float]:
        """From the tag's registers to its value."""
        bit, unpack, pack = self.address.bit, self._number.unpack, self._words.pack
        scale, offset = self.scale, self.offset
        if self.is_flag:
            return lambda registers: float(bool(registers[0] if bit is None else registers[0] >> bit & 1))
        return lambda registers: unpack(pack(*registers))[0] * scale + offset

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
