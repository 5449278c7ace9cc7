"""A loop's latest observations, kept for an edited model to be tried on."""

import pickle
from collections import deque
from collections.abc import Iterable

from runtime.loops.controller import Observation
from runtime.loops.settings import LoopSettings


class Past:
    """They are packed: as objects, a large site's would hold up every scan at each full garbage collection."""

    def __init__(self) -> None:
        self.count = 0  # of all that were ever added
        self._packed: deque[bytes] = deque(maxlen=0)
        self._written_to = Observation._field_defaults["written_to"]

    def keep(self, scans: int) -> None:
        self._packed = deque(self._packed, maxlen=scans)

    def add(self, seen: Observation) -> None:
        self.count += 1
        if self._packed.maxlen:
            # The model that is rehearsed has learned from it once already.
            self._packed.append(pickle.dumps(seen._replace(written_to={}, may_learn=False)[1:]))
            self._written_to = seen.written_to

    def to_rehearse(self, scans: int, settings: LoopSettings) -> Iterable[Observation]:
        """The latest as of now, under ``settings``. Each is unpacked when it is reached, which any thread may do."""
        chosen, tags = list(self._packed)[max(len(self._packed) - scans, 0) :], self._written_to
        return (Observation(settings, *pickle.loads(own))._replace(written_to=tags) for own in chosen)
