"""A pair's family of candidate models (Jones 3.4.3): one shape, over a range of gains and of delays."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from runtime.control.arrays import Array
from runtime.control.responses import Shape, step_response

_MOST_DELAYS = 25


@dataclass(frozen=True)
class Family:
    source: int  # which input
    gain: float
    gain_range: tuple[float, float]
    delay: float
    delays: Array
    responses: Array  # of unit gain, as [delay, scans after a step - 1]
    slope: float = 0.0  # of a ramp at unit gain, each scan

    @classmethod
    def spanning(
        cls,
        source: int,
        shape: Shape,
        gain: tuple[float, tuple[float, float] | None],
        delay: tuple[float, tuple[float, float] | None],
        scan: float,
        length: int,
        slope: float = 0.0,
    ) -> "Family":
        """``gain`` and ``delay`` are each a value and its range, or None for one that is not adapted.

        Delays are half a scan apart, or wider if that would give too many, and include the given one.
        """
        shortest, longest = delay[1] or (delay[0], delay[0])
        spacing = max(scan / 2, (longest - shortest) / (_MOST_DELAYS - 1))
        below = np.linspace(shortest, delay[0], math.ceil((delay[0] - shortest) / spacing - 1e-9) + 1)
        above = np.linspace(delay[0], longest, math.ceil((longest - delay[0]) / spacing - 1e-9) + 1)
        delays = np.r_[below[:-1], delay[0], above[1:]]
        responses = step_response(shape, delays, scan, length)
        return cls(source, gain[0], gain[1] or (gain[0], gain[0]), delay[0], delays, responses, slope)

    @property
    def adapts_gain(self) -> bool:
        return self.gain_range[0] < self.gain_range[1]

    @property
    def adapts(self) -> bool:
        return self.adapts_gain or len(self.delays) > 1

    @property
    def configured_weights(self) -> Array:
        return np.where(self.delays == self.delay, 1.0, 0.0)

    @property
    def configured(self) -> "Estimate":
        return self.blend(self.gain, self.configured_weights)

    def blend(self, gain: float, weights: Array, confirmed: bool | None = None) -> "Estimate":
        """The weighted model (Jones 3.4.7), for ``weights`` of the delays that sum to 1."""
        return Estimate(gain * (weights @ self.responses), gain, float(weights @ self.delays), confirmed)


@dataclass(frozen=True)
class Estimate:
    """What is believed of a pair."""

    response: Array
    gain: float
    delay: float
    confirmed: bool | None = None  # None if the rule keeps no measure of its own certainty
    known: bool = True  # false until a pair with no configured response has been learned
    pole: float | None = None  # of its Laguerre network


@dataclass(frozen=True)
class Evidence:
    """What one scan tells an output's learner."""

    scans: int  # since the last one
    reading: float  # NaN if this scan must not be learned from
    moves: Array  # [input, scans ago - 1]
    change: Array  # in each input since the last scan
    steered: Array  # 1 for each input that this controller was moving
    retargeted: bool  # whether it has just been given somewhere new to go
    tolerance: float
    age: int  # scans since the reading was true
    turn: int = 0  # scans by which its first lesson waits, so that a site's do not all come at once
    crowded: bool = False  # whether this scan has had its share of lessons, so that one which can wait should


class Learner(Protocol):
    """Learns all the pairs of one output."""

    memory: int  # scans of past moves that it needs beyond the model horizon

    def observe(self, evidence: Evidence) -> bool:
        """Returns whether the estimates changed."""

    def estimates(self) -> list[Estimate]: ...

    def state(self, pair: int) -> dict[str, Any] | None:
        """What has been learned of one pair, as JSON; None if nothing has."""

    def restore(self, pair: int, state: dict[str, Any]) -> None:
        """Raises ValueError, KeyError or TypeError, and changes nothing, if ``state`` does not fit."""


def stored_array(values: Any, shape: tuple[int, ...]) -> Array:
    array = np.array(values, dtype=float)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("the stored numbers do not fit the model")
    return array
