"""What every protocol provides: settings for its links and tags, and the link itself."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from typing import ClassVar, Protocol, Self

from drivers.reading import Quality, Reading
from drivers.settings import OpenRange, Period, Settings


class Tag(Settings):
    """The keys that all tags share. By itself it holds any float exactly."""

    link: str | None = None
    units: str | None = None
    description: str | None = None
    valid: OpenRange | None = None

    def judge(self, name: str, value: float, time: float) -> Reading:
        """A value that the equipment gave, with its quality."""
        if not math.isfinite(value):
            return Reading(value, Quality.BAD, time, f"{name} is not a finite number")
        # 3 x 0.1 and float32(0.3) are both just above 0.3, and both are what a device sends for 0.3.
        if self.valid and not math.isclose(value, min(max(value, self.valid[0]), self.valid[1]), rel_tol=1e-7):
            return Reading(value, Quality.BAD, time, f"{name} is outside its valid range")
        return Reading(value, Quality.GOOD, time)

    @property
    def is_flag(self) -> bool:
        return False

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest value that the tag's type can hold."""
        return -math.inf, math.inf

    @property
    def resolution(self) -> float:
        """The step between the values of an integer type; 0 for a float."""
        return 0.0

    @property
    def write_obstacle(self) -> str | None:
        """Why the tag cannot be written, with the remedy."""
        return None

    @property
    def cells(self) -> frozenset[Hashable]:
        """The device memory behind the tag. Tags of one device overlap if these do."""
        return frozenset()

    def as_stored(self, value: float) -> float:
        """What reading would give after ``value`` was written."""
        return value

    def nearest(self, value: float, low: float, high: float) -> float | None:
        """The value from ``low`` to ``high`` that the tag can hold and that is nearest to ``value``, if any."""
        return min(max(value, low), high) if low <= high else None


class Link(Protocol):
    """One connection. It connects when needed, keeps each call within one time-out, and never raises for a fault."""

    async def read(self, names: Sequence[str], time: float) -> dict[str, Reading]:
        """A fresh reading for every name, stamped ``time``."""

    async def write(self, values: Mapping[str, float]) -> str | None:
        """Send each value once, in order. Stops at the first failure and returns its reason."""

    async def close(self) -> None: ...


class LinkSettings(Settings):
    tag_model: ClassVar[type[Tag]]

    protocol: str
    timeout: Period = 2.0

    @property
    @abstractmethod
    def device(self) -> Hashable:
        """Equal for links that reach the same memory."""

    def complete(self, tag: Tag) -> Tag:
        """``tag`` with the defaults that it takes from this link."""
        return tag

    @abstractmethod
    def on_loopback(self, port: int) -> Self:
        """These settings, pointed at an emulator."""

    @abstractmethod
    def open(self, name: str, tags: Mapping[str, Tag]) -> Link: ...
