"""Writes history from a thread of its own. Whatever the disk does, a scan only ever adds to a bounded queue."""

import sqlite3
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from time import monotonic, sleep
from typing import TypeVar

import structlog

from drivers.problems import InputError
from runtime.scan import haste
from runtime.scan.record import Event
from runtime.scan.sink import Scanned
from runtime.site.schema import HistorySettings
from runtime.store.history import HistoryFile
from runtime.store.sqlite import is_damage, set_file_aside

T = TypeVar("T")

_FLUSH_EVERY = 0.5  # real seconds
_SLOW = 10.0
_MOST_WAITING = 5000
_BATCH = 500
_FEW, _PAUSE = 400, 0.002  # records, and real seconds after each
_PATIENCE = 1.0  # real seconds into a batch, until which it waits for a step that is running long
_PRUNE_EVERY = 2000  # rows, or 60 real seconds
_CATCH_UP = 10.0  # seconds of old history that may go for each second that passes
_CLOSING_TIME = 5.0
_TELL_FOR = 600.0  # real seconds for which a loss stays an alarm

_log = structlog.get_logger()


class Recorder:
    def __init__(self, path: Path, settings: HistorySettings, speed: float = 1.0) -> None:
        self.path, self.settings, self._speed = path, settings, speed
        self._waiting: deque[tuple[float, Scanned | tuple[str, Event]]] = deque(maxlen=_MOST_WAITING)
        self._file: HistoryFile | None = None
        self._error: str | None = None
        self._loss: tuple[str, float] | None = None
        self._suspected: Exception | None = None
        self._written_at = self._pruned_at = monotonic()
        self._unpruned, self._latest = 0, 0.0
        self._closing, self._awaited, self._turn = threading.Event(), threading.Event(), threading.Lock()
        self.flush()
        self.last_date = self._latest  # of an earlier run
        self._thread = threading.Thread(target=self._work, name="history", daemon=True)
        self._thread.start()

    @property
    def fault(self) -> str | None:
        if monotonic() - self._written_at > _SLOW and not self._error:
            return f"{self.path} is too slow to write, and history is falling behind: check the disk"
        return self._error or (self._loss[0] if self._loss and monotonic() - self._loss[1] < _TELL_FOR else None)

    def add(self, date: float, item: Scanned | tuple[str, Event]) -> None:
        if len(self._waiting) == _MOST_WAITING:
            self._loss = f"{self.path} could not keep up, and some scans are missing from it", monotonic()
        self._waiting.append((date, item))

    def suspect(self, error: Exception) -> None:
        """A reader found damage where the writer had not been."""
        if is_damage(error):
            self._suspected = error

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_CLOSING_TIME)

    def flush(self, *, gently: bool = False) -> None:
        """``gently`` leaves the interpreter to the scans between records, unless they are piling up."""
        if not gently:
            self._awaited.set()  # before the lock, to hurry a gentle flush that holds it
        with self._turn:
            try:
                self._write(gently=gently and len(self._waiting) < _FEW)
                self._error, self._written_at = None, monotonic()
            except Exception as error:  # nothing may end this thread
                self._fail(error)
            if not gently:
                self._awaited.clear()

    def _work(self) -> None:
        while not self._closing.wait(_FLUSH_EVERY):
            self.flush(gently=True)
        self.flush()
        if self._file:
            self._file.close()

    def _write(self, *, gently: bool) -> None:
        if suspected := self._suspected:
            self._suspected = None
            raise suspected
        if self._file is None:
            self._file = HistoryFile(self.path)
            self._latest = self._file.latest_time()
        for _ in range(-(-len(self._waiting) // _BATCH)):
            batch = [self._waiting.popleft() for _ in range(min(len(self._waiting), _BATCH))]
            try:
                self._file.add(self._paced(batch) if gently else batch)
            except sqlite3.Error:
                self._waiting.extendleft(reversed(batch[: _MOST_WAITING - len(self._waiting)]))
                raise
            self._unpruned, self._latest, self._written_at = self._unpruned + len(batch), batch[-1][0], monotonic()
        if (passed := monotonic() - self._pruned_at) > 60 or self._unpruned >= _PRUNE_EVERY:
            self._pruned_at, self._unpruned, settings = monotonic(), 0, self.settings
            self._file.prune(self._latest - settings.keep, settings.max_size, _CATCH_UP * passed * self._speed)

    def _paced(self, items: Iterable[T]) -> Iterator[T]:
        patient_until = monotonic() + _PATIENCE
        for item in items:
            yield item
            while not self._awaited.is_set():
                sleep(_PAUSE)
                if not haste.is_pressed() or self._closing.is_set() or monotonic() > patient_until:
                    break

    def _fail(self, error: Exception) -> None:
        text = (
            str(error) if isinstance(error, InputError) else f"{self.path} cannot be written ({error}): check the disk"
        )
        if text != self._error:
            _log.error("history_not_saved", text=text)
        self._error = text
        try:
            if self._file and isinstance(error, sqlite3.Error):
                file, self._file = self._file, None
                file.close()
            if is_damage(error):
                kept = set_file_aside(self.path)
                self._loss = f"{self.path} was damaged ({error}), and is kept as {kept.name}", monotonic()
                self._error = None
        except (sqlite3.Error, OSError):
            pass  # the fault stands, and the next flush tries again
