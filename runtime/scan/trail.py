"""What was lately written to an input, so that neither rounding nor a slow read-back loses a move."""

import math
from collections import deque

from runtime.loops.settings import Input

_LONGEST_LAG = 10  # scans


class Trail:
    def __init__(self, *, cascaded: bool = False) -> None:
        """A ``cascaded`` set point goes to another loop, which may keep the read-back away from it for good."""
        self._cascaded = cascaded
        self._written: deque[float] = deque(maxlen=_LONGEST_LAG)
        self.remainder = 0.0  # of the last move, that an integer tag or a valve could not resolve

    def to_ask(self, planned: float, standing: float | None, mv: Input) -> tuple[float, float]:
        """What to write and what is wanted. A move under the valve's resolution leaves it at the ``standing`` value."""
        wanted = planned + self.remainder
        if not mv.resolution or standing is None:
            return wanted, wanted
        wanted = min(max(wanted, mv.limits[0]), mv.limits[1])
        return standing if abs(wanted - standing) < mv.resolution else wanted, wanted

    def note(self, written: float, wanted: float, carried: float) -> None:
        """Up to ``carried`` of what was wanted and not written is added to the next move."""
        self._written.append(written)
        self.remainder = wanted - written if abs(wanted - written) <= carried else 0.0

    def clear(self) -> None:
        self._written.clear()
        self.remainder = 0.0

    def pending(self, readback: float, resolution: float) -> float:
        """How far the read-back has yet to come, if it is following. One that is stuck or clamped soon is not."""
        if self._cascaded and self._written:
            return self._written[-1] - readback
        following = any(math.isclose(readback, value, rel_tol=1e-6, abs_tol=resolution / 2) for value in self._written)
        return self._written[-1] - readback if following else 0.0
