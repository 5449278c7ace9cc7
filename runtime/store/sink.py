"""A station's sink that logs, and saves to disk from threads of its own, so that a slow disk delays no scan."""

import asyncio
import sqlite3
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any

import structlog

from runtime.loops.controller import Learned
from runtime.scan.clock import Clock
from runtime.scan.record import Event
from runtime.scan.sink import Entry, Scanned, Sink
from runtime.scan.worker import Worker
from runtime.site.adjust import Change
from runtime.store.database import Database
from runtime.store.recorder import Recorder

_CLOSING_TIME = 5.0
_PATIENCE = 2.0  # real seconds for which a command that holds anyway waits for the disk
_SLOW = 10.0
_MOST_ENTRIES = 10_000  # that wait for a faulty disk

_log = structlog.get_logger()


class StoreSink(Sink):
    recording = True

    def __init__(self, database: Database, recorder: Recorder | None = None, clock: Clock | None = None) -> None:
        self._database, self._recorder, self._clock = database, recorder, clock or Clock()
        self._worker = Worker("store")
        self._models: dict[tuple[str, str], Learned] = {}  # these three are what is still to be saved
        self._alarms: deque[tuple[Sequence[Mapping[str, Any]], Collection[str]]] = deque(maxlen=1)
        self._entries: deque[tuple[float, Entry]] = deque(maxlen=_MOST_ENTRIES)
        self._queued = False
        self._busy_since: float | None = None
        self._fault: str | None = None

    def faults(self) -> dict[str, str]:
        since = self._busy_since
        slow = since is not None and monotonic() - since > _SLOW
        found = {
            "state-disk": f"{self._database.path} is too slow to write: check the disk" if slow else self._fault,
            "state-damaged": self._database.damage,
            "history-disk": self._recorder.fault if self._recorder else None,
        }
        return {name: text for name, text in found.items() if text}

    def date(self, moment: float | None = None) -> float:
        return self._clock.date(moment)

    async def save_change(self, loop: str, path: str, change: Change, entry: Entry) -> None:
        self._save_soon()  # what was noted earlier goes first
        job = partial(self._attempt, partial(self._database.save_change, loop, path, change, (self.date(), entry)))
        if not await asyncio.wrap_future(self._worker.submit(job)):
            raise OSError(self._fault)

    def note(self, entry: Entry) -> None:
        self._entries.append((self.date(), entry))
        self._save_soon()

    async def settled(self) -> str | None:
        with suppress(TimeoutError):
            if await asyncio.wait_for(asyncio.wrap_future(self._worker.submit(self._save)), _PATIENCE):
                return None
        return f"it is not in the audit trail yet: {self._fault or 'the disk is slow'}"

    def save_model(self, loop: str, parts: Mapping[str, Learned]) -> None:
        self._models.update({(loop, name): part for name, part in parts.items()})
        self._save_soon()

    def save_alarms(self, alarms: Sequence[Mapping[str, Any]], engaged: Collection[str]) -> None:
        self._alarms.append((alarms, engaged))
        self._save_soon()

    def set_aside(self, loop: str, name: str, why: str, *, model: bool) -> None:
        what = "learned model of" if model else "value set for"
        self.event(loop, Event("warning", "set_aside", f"the {what} {name} is set aside: {why}"))
        job = partial(self._database.set_aside, "models" if model else "changes", loop, name, why)
        self._worker.submit(partial(self._attempt, job))

    def event(self, loop: str, event: Event) -> None:
        self.tell(loop, event)
        if self._recorder:
            self._recorder.add(self.date(), (loop, event))

    def tell(self, loop: str, event: Event) -> None:
        facts = {"loop": loop, "text": event.text, "scans": event.scans}
        getattr(_log, event.level)(event.name, **{name: own for name, own in facts.items() if own})

    def record(self, scanned: Scanned) -> None:
        if self._recorder:
            self._recorder.add(self.date(scanned.record.time), scanned)
        if self._fault and scanned.number % 20 == 0:
            self._save_soon()

    async def close(self) -> None:
        self._worker.submit(self._save)
        closed = self._worker.submit(self._database.close)
        self._worker.stop()
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.wrap_future(closed), _CLOSING_TIME)

    def _save_soon(self) -> None:
        if not self._queued:
            self._queued = True
            self._worker.submit(self._save)

    def _save(self) -> bool:
        """Whatever fails stays to be saved later."""
        self._queued = False
        while self._entries:
            if not self._attempt(partial(self._database.note, *self._entries[0])):
                return False
            self._entries.popleft()
        if self._alarms and not self._attempt(partial(self._database.save_alarms, *(alarms := self._alarms.pop()))):
            self._alarms.extend([] if self._alarms else [alarms])
            return False
        parts = {key: self._models.pop(key) for key in list(self._models)}
        if parts and not self._attempt(partial(self._database.save_models, parts)):
            for key, part in parts.items():
                self._models.setdefault(key, part)
        return True

    def _attempt(self, job: Callable[[], None]) -> bool:
        self._busy_since = monotonic()
        try:
            job()
        except sqlite3.Error as error:
            fault = f"{self._database.path} cannot be written ({error}): check the disk"
            if fault != self._fault:
                _log.error("state_not_saved", text=fault)
            self._fault = fault
            return False
        finally:
            self._busy_since = None
        self._fault = None
        return True
