"""A tag that equipment holds as a typed raw number, which is scaled to engineering units."""

import math
import struct
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from drivers.link import Tag
from drivers.problems import Problem
from drivers.reading import Quality, Reading
from drivers.settings import Number, readable


class Format(NamedTuple):
    code: str  # for struct
    lowest: float
    highest: float
    integer: bool = True


_FLOAT32_MAX = (2 - 2**-23) * 2.0**127
_FLOAT32 = struct.Struct("f")
FORMATS = {
    "bool": Format("H", 0, 1),
    "int8": Format("b", -(2**7), 2**7 - 1),
    "uint8": Format("B", 0, 2**8 - 1),
    "int16": Format("h", -(2**15), 2**15 - 1),
    "uint16": Format("H", 0, 2**16 - 1),
    "int32": Format("i", -(2**31), 2**31 - 1),
    "uint32": Format("I", 0, 2**32 - 1),
    "int64": Format("q", -(2**53), 2**53),  # as far as a float is exact
    "uint64": Format("Q", 0, 2**53),
    "float32": Format("f", -_FLOAT32_MAX, _FLOAT32_MAX, integer=False),
    "float64": Format("d", -math.inf, math.inf, integer=False),
}


class ScaledTag(Tag):
    type: str
    scale: Number = 1.0
    offset: Number = 0.0
    sentinels: list[Number] = []

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        with readable:
            if self.scale == 0:
                yield Problem(("scale",), "a scale of 0 loses the value: write another, or leave it out")
        with readable:
            if self.is_flag and (self.scale, self.offset) != (1, 0):
                yield Problem(("type",), "a bool cannot be scaled: leave out scale and offset")

    def judge(self, name: str, value: float, time: float) -> Reading:
        if self.sentinels and value in self._no_values:
            return Reading(value, Quality.BAD, time, f'{name} holds the device\'s code for "no value"')
        return Tag.judge(self, name, value, time)

    @property
    def is_flag(self) -> bool:
        return self.type == "bool"

    @property
    def span(self) -> tuple[float, float]:
        form = FORMATS[self.type]
        first, second = form.lowest * self.scale + self.offset, form.highest * self.scale + self.offset
        return min(first, second), max(first, second)

    @property
    def resolution(self) -> float:
        return abs(self.scale) if FORMATS[self.type].integer else 0.0

    def as_stored(self, value: float) -> float:
        return float(bool(value)) if self.is_flag else self.raw(value) * self.scale + self.offset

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

    def raw(self, value: float) -> float:
        """The number that the equipment holds for ``value``. Values past the type's span saturate."""
        return self._held((value - self.offset) / self.scale)

    def _held(self, raw: float) -> float:
        form = FORMATS[self.type]
        if math.isnan(raw):
            # An integer cannot say "no value", so a transmitter that has none drives to the top of its range.
            return form.highest if form.integer else raw
        raw = min(max(raw, form.lowest), form.highest)
        return round(raw) if form.integer else _FLOAT32.unpack(_FLOAT32.pack(raw))[0] if form.code == "f" else raw

    @cached_property
    def _no_values(self) -> frozenset[float]:
        """Manuals give bit patterns, so 0xFFFF in a signed register is -1, and -1 in an unsigned one is 0xFFFF."""
        form = FORMATS[self.type]
        raws = [self._held(raw) for raw in self.sentinels]
        if form.integer:
            raws = [(raw - form.lowest) % (form.highest - form.lowest + 1) + form.lowest for raw in self.sentinels]
        return frozenset(raw * self.scale + self.offset for raw in raws)
