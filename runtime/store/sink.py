"""A station's sink that logs, and saves to disk from a thread of its own, so that a slow disk delays no scan."""

import asyncio
import sqlite3
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import structlog

from runtime.loops.controller import Learned
from runtime.scan.record import Event
from runtime.scan.station import Sink
from runtime.scan.worker import Worker
from runtime.site.adjust import Change
from runtime.store.database import Database

_CLOSING_TIME = 5.0

_log = structlog.get_logger()


class StoreSink(Sink):
    def __init__(self, database: Database) -> None:
        self._database, self._worker = database, Worker("store")
        self._unsaved: dict[str, Mapping[str, Learned]] = {}
        self._queued = False
        self.fault = database.damage

    async def save_change(self, loop: str, path: str, change: Change) -> None:
        job = partial(self._attempt, partial(self._database.save_change, loop, path, change))
        if not await asyncio.wrap_future(self._worker.submit(job)):
            raise OSError(self.fault)

    def save_model(self, loop: str, parts: Mapping[str, Learned]) -> None:
        self._unsaved[loop] = parts
        if not self._queued:
            self._queued = True
            self._worker.submit(self._save_models)

    def set_aside(self, loop: str, name: str, why: str, *, model: bool) -> None:
        what = "learned model of" if model else "value set for"
        self.event(loop, Event("warning", "set_aside", f"the {what} {name} is set aside: {why}"))
        job = partial(self._database.set_aside, "models" if model else "changes", loop, name, why)
        self._worker.submit(partial(self._attempt, job))

    def event(self, loop: str, event: Event) -> None:
        getattr(_log, event.level)(event.name, loop=loop, text=event.text)

    async def close(self) -> None:
        self._worker.submit(self._save_models)
        closed = self._worker.submit(self._database.close)
        self._worker.stop()
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.wrap_future(closed), _CLOSING_TIME)

    def _save_models(self) -> None:
        self._queued = False
        for loop in list(self._unsaved):
            parts = self._unsaved.pop(loop)
            if not self._attempt(partial(self._database.save_model, loop, parts)):
                self._unsaved.setdefault(loop, parts)

    def _attempt(self, job: Callable[[], None]) -> bool:
        try:
            job()
        except sqlite3.Error as error:
            fault = f"{self._database.path} cannot be written ({error}): check the disk"
            if fault != self.fault:
                _log.error("state_not_saved", text=fault)
            self.fault = fault
            return False
        self.fault = None
        return True
