"""A Modbus tag: where it is, and how its registers spell a value."""

import math
import struct
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, PlainValidator

from drivers.link import Tag
from drivers.modbus.address import LAST_ADDRESS, Address, parse_address
from drivers.problems import Problem
from drivers.settings import Number, readable

Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
TypeName = Literal["bool", "int16", "uint16", "int32", "uint32", "float32", "float64"]


class _Format(NamedTuple):
    code: str  # for struct
    registers: int
    lowest: float
    highest: float
    integer: bool = True


_FLOAT32_MAX = (2 - 2**-23) * 2.0**127
_FORMATS = {
    "bool": _Format("H", 1, 0, 1),
    "int16": _Format("h", 1, -(2**15), 2**15 - 1),
    "uint16": _Format("H", 1, 0, 2**16 - 1),
    "int32": _Format("i", 2, -(2**31), 2**31 - 1),
    "uint32": _Format("I", 2, 0, 2**32 - 1),
    "float32": _Format("f", 2, -_FLOAT32_MAX, _FLOAT32_MAX, integer=False),
    "float64": _Format("d", 4, -math.inf, math.inf, integer=False),
}


class ModbusTag(Tag):
    address: Annotated[Address, PlainValidator(parse_address)] = Field(description='one, such as "holding:0"')
    type: TypeName = Field(description='one, such as "float32"')
    order: Order = "ABCD"
    scale: Number = 1.0
    offset: Number = 0.0

    def problems(self) -> Iterator[Problem]:
        with readable:
            if (self.address.table.holds_bits or self.address.bit is not None) and not self.is_flag:
                yield Problem(("type",), f'{self.address} is one bit: write type = "bool", or address a register')
            elif self.end - 1 > LAST_ADDRESS:
                yield Problem(("address",), f"a {self.type} here runs past the last register: move it down")
        with readable:
            if self.scale == 0:
                yield Problem(("scale",), "a scale of 0 loses the value: write another, or leave it out")
        with readable:
            if self.is_flag and (self.scale, self.offset) != (1, 0):
                yield Problem(("type",), "a bool cannot be scaled: leave out scale and offset")

    @property
    def end(self) -> int:
        """One past the tag's last register or bit."""
        return self.address.start + _FORMATS[self.type].registers

    @property
    def is_flag(self) -> bool:
        return self.type == "bool"

    @property
    def span(self) -> tuple[float, float]:
        form = _FORMATS[self.type]
        first, second = form.lowest * self.scale + self.offset, form.highest * self.scale + self.offset
        return min(first, second), max(first, second)

    @property
    def resolution(self) -> float:
        return abs(self.scale) if _FORMATS[self.type].integer else 0.0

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
        return frozenset((table, register, bit) for register in range(start, self.end) for bit in bits)

    def decode(self, registers: Sequence[int]) -> float:
        if self.is_flag:
            return float(bool(registers[0] if self.address.bit is None else registers[0] >> self.address.bit & 1))
        raw: float = self._number.unpack(self._words.pack(*self._reordered(registers)))[0]
        return raw * self.scale + self.offset

    def encode(self, value: float) -> list[int]:
        """The registers for ``value``; 0 or 1 for a flag. Values past the type's span saturate."""
        if self.is_flag:
            return [int(bool(value))]
        return list(self._reordered(self._words.unpack(self._number.pack(self._raw(value)))))

    def as_stored(self, value: float) -> float:
        return float(bool(value)) if self.is_flag else self._raw(value) * self.scale + self.offset

    def nearest(self, value: float, low: float, high: float) -> float | None:
        # Scaled integers carry float error: without slack, 202 x 0.1 is more than 0.1 away from 201 x 0.1.
        slack = 1e-9 * self.resolution
        wanted = min(max(value, low), high)
        step = self.resolution or max(abs(wanted - self.offset) * 2**-23, 1e-44 * abs(self.scale), math.ulp(wanted))
        for candidate in (wanted, wanted - step, wanted + step):
            stored = self.as_stored(candidate)
            if math.isfinite(stored) and low - slack <= stored <= high + slack:
                return stored
        return None

    def _raw(self, value: float) -> float:
        form = _FORMATS[self.type]
        raw = (value - self.offset) / self.scale
        if math.isnan(raw):
            # An integer cannot say "no value", so a transmitter that has none drives to the top of its range.
            return form.highest if form.integer else raw
        raw = min(max(raw, form.lowest), form.highest)
        return round(raw) if form.integer else self._number.unpack(self._number.pack(raw))[0]

    def _reordered(self, registers: Sequence[int]) -> Sequence[int]:
        return registers[::-1] if self.order in ("CDAB", "DCBA") else registers

    @cached_property
    def _number(self) -> struct.Struct:
        return struct.Struct(">" + _FORMATS[self.type].code)

    @cached_property
    def _words(self) -> struct.Struct:
        return struct.Struct(("<" if self.order in ("BADC", "DCBA") else ">") + "H" * _FORMATS[self.type].registers)
