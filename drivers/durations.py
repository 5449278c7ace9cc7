"""Durations as users write them (``"4.6min"``) and read them. Seconds everywhere else."""

import re

SAME_MOMENT = 1e-6  # seconds; three scans are not longer than three times the scan

_SECONDS = {"ms": 0.001, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_FORM = re.compile(r"(\d+\.?\d*|\.\d+)\s*([a-z]+)")
_LONGEST = 366 * 86400.0


def parse_duration(text: object) -> float:
    """Seconds in ``text``. Raises ValueError, with the remedy, for anything else."""
    match = _FORM.fullmatch(text.strip().lower()) if isinstance(text, str) else None
    if match is None or match[2] not in _SECONDS:
        raise ValueError(
            f"{text!r} is not a duration: write a number that is not negative and a unit (ms, s, min, h or d), "
            'such as "30s" or "4.6min"'
        )
    seconds = float(match[1]) * _SECONDS[match[2]]
    if seconds > _LONGEST:
        raise ValueError(f"{text!r} is too long: write at most a year")
    return seconds


def format_duration(seconds: float) -> str:
    """``seconds`` to four figures, in the largest unit of which it holds at least two."""
    for unit in ("h", "min"):
        if seconds >= 2 * _SECONDS[unit]:
            return f"{seconds / _SECONDS[unit]:.4g}{unit}"
    return f"{seconds * 1000:.4g}ms" if 0 < seconds < 1 else f"{seconds:.4g}s"
