"""One output's recent past, which its learner takes in overlapping windows."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from runtime.control.arrays import Array, Mask
from runtime.control.family import Evidence, Family
from runtime.control.lesson import Window

SMALLEST_EFFECT = 0.5  # of the tolerance: an input that did less teaches nothing
WINDOWS_AT_ONCE = 8


class Recent:
    def __init__(self, families: Sequence[Family], length: int, spacing: int) -> None:
        """The window's ``length`` and the ``spacing`` between two readings are in scans."""
        self._families, self._length, self._spacing = families, length, spacing
        self._sources = [family.source for family in families]
        self.stride = length // WINDOWS_AT_ONCE
        self.share = self.stride / length  # what a window counts for, since each scan is in several
        self._readings = np.full(length, math.nan)
        self._retargets = np.zeros(length, dtype=bool)
        self._steered_at = np.full(len(families), -math.inf)
        self._scan = self._judged = 0

    def add(self, evidence: Evidence) -> bool:
        """Returns whether a new window is due, and has enough readings."""
        scans, self._latest = evidence.scans, evidence
        self._scan += scans
        self._readings[:-scans] = self._readings[scans:]
        self._readings[-scans:] = math.nan
        self._readings[-1 - min(evidence.age, self._length - 1)] = evidence.reading
        self._steered_at[evidence.steered[self._sources] > 0] = self._scan
        self._retargets[:-scans] = self._retargets[scans:]
        self._retargets[-scans:] = evidence.retargeted
        waited = self._scan - (self._judged or evidence.turn % self.stride)
        if waited < self.stride * (1.5 if evidence.crowded else 1) or math.isnan(evidence.reading):
            return False
        self._judged, self._seen = self._scan, np.isfinite(self._readings)
        return bool(self._seen.mean() >= 0.75 / self._spacing)

    @property
    def readings(self) -> Array:
        readings: Array = self._readings[self._seen]
        return readings

    def effects(self, responses: Array) -> Array:
        """The same as ``outputs``, for one of ``responses`` for each pair: [reading, pair]."""
        slopes = np.array([[family.slope] for family in self._families])
        levels = self._latest.moves[self._sources, : self._length + responses.shape[1] - 1][:, ::-1].cumsum(axis=1)
        levels -= levels[:, -1:]
        impulses = np.diff(responses, prepend=0.0) - slopes
        effects = np.array([np.convolve(*own, "valid") for own in zip(levels, impulses, strict=True)])
        if slopes.any():
            effects += slopes * np.cumsum(levels[:, -self._length :] - levels[:, [-self._length]], axis=1)
        return np.asarray(effects.T[self._seen], dtype=float)

    def outputs(self, pair: int, responses: Array) -> Array:
        """What each of ``responses`` makes of the pair's input, as [reading, response], plus an offset and a drift."""
        family, reach = self._families[pair], responses.shape[1]
        levels = np.cumsum(self._latest.moves[family.source, : self._length + reach - 1][::-1])
        levels -= levels[-1]
        impulses = np.diff(responses, prepend=0.0)[:, ::-1] - family.slope
        outputs: Array = sliding_window_view(levels, reach) @ impulses.T
        if family.slope:
            outputs += family.slope * np.cumsum(levels[-self._length :] - levels[-self._length])[:, None]
        return np.asarray(outputs[self._seen], dtype=float)

    def window(self, moved: Mask) -> Window:
        """For learning from the pairs whose inputs ``moved``."""
        return Window.of(
            self._readings,
            self._latest.tolerance,
            steered=bool((self._steered_at[moved] >= self._scan - self._length).all()),
            retargeted=bool(self._retargets[: -self._length // 4].any()),
            integrating=any(family.slope for family in self._families),
        )
