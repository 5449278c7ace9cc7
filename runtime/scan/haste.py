"""Tells work that can wait when a loop's step is running long. All threads share one interpreter, and so one core."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

_CALM_SHARE = 0.2  # of a step's allowance

_pressed_from: dict[object, float] = {}


@contextmanager
def allowed(seconds: float) -> Iterator[None]:
    """Around the wait for a step."""
    _pressed_from[key := object()] = monotonic() + _CALM_SHARE * seconds
    try:
        yield
    finally:
        del _pressed_from[key]


def is_pressed() -> bool:
    return bool(moments := _pressed_from.copy()) and min(moments.values()) <= monotonic()
