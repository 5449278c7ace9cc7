"""A reading: the only form in which a value from the field travels."""

import math
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple


class Quality(StrEnum):
    GOOD = "good"
    UNCERTAIN = "uncertain"
    BAD = "bad"


class Reading(NamedTuple):
    value: float  # engineering units; 0 or 1 for a flag; NaN if there is none
    quality: Quality
    time: float  # of the read, on the caller's clock
    reason: str | None = None  # why it is not good, as a sentence that names the tag or its link
    answered: bool = True  # false if the equipment gave no value at all
    link_down: bool = False
    source_time: datetime | None = None  # the equipment's own stamp, if it gives one
    origin: int = 0  # changes when the values may have begun to come from another server

    @property
    def good(self) -> float | None:
        """The value, if it can be trusted."""
        return self.value if self.quality is Quality.GOOD else None

    @classmethod
    def unanswered(cls, time: float, reason: str, *, link_down: bool = False) -> "Reading":
        return cls(math.nan, Quality.BAD, time, reason, answered=False, link_down=link_down)
