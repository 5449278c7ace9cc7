"""What a process holds, sampled over a run, and whether it stayed flat."""

import asyncio
import gc
import re
import threading
from contextlib import suppress
from pathlib import Path
from statistics import median

MAX_SIZE = 20e6  # of each site's history, small enough for most plants to reach it in a month
_ALLOWED = {"memory, MB": 5.0, "tasks": 5, "threads": 0, "handles": 5}  # connections come and go with the faults


class Gauges:
    def __init__(self) -> None:
        self._samples: list[dict[str, float]] = []
        self._history = self._state = 0

    def sample(self, *, collect: bool = False) -> None:
        if collect:
            gc.collect()
        # Not the libraries' pages: the kernel drops and reloads those at will, which could fake a leak or hide one.
        own = re.findall(r"(?:RssAnon|VmSwap):\s*(\d+)", Path("/proc/self/status").read_text())
        handles = len(list(Path("/proc/self/fd").iterdir()))
        held = sum(map(int, own)) * 1024 / 1e6, len(asyncio.all_tasks()), threading.active_count(), handles
        self._samples.append(dict(zip(_ALLOWED, held, strict=True)))

    def weigh(self, state_dir: Path) -> None:
        with suppress(FileNotFoundError):  # a journal may go between the listing and the look
            self._history = max(self._history, sum(own.stat().st_size for own in state_dir.glob("history.db*")))
            self._state = max(self._state, sum(own.stat().st_size for own in state_dir.glob("state.db*")))

    def report(self) -> list[str]:
        """Prints the medians of the second and last quarters, as buffers fill in the first. Returns what grew."""
        quarter, failures = len(self._samples) // 4, []
        for name, allowed in _ALLOWED.items():
            values = [own[name] for own in self._samples]
            early, late = median(values[quarter : 2 * quarter]), median(values[-quarter:])
            print(f"  {name}: {early:.1f} -> {late:.1f}, at most {max(values):.1f}")
            if late - early > allowed:
                failures.append(f"{name} grew from {early:.1f} to {late:.1f}")
        print(f"  largest history {self._history / 1e6:.1f} MB of {MAX_SIZE / 1e6:g}; state {self._state / 1e6:.2f} MB")
        return failures + ["history outgrew max_size"] * (self._history > MAX_SIZE)
