"""Keeps a link connected to one of its servers. Connecting goes on in the background, however long it takes."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from drivers.opcua.credentials import Credentials
from drivers.opcua.session import LogInError, Session
from drivers.opcua.settings import OpcUaSettings
from drivers.sockets import LinkDownError

_LOG_IN_PAUSE = 30.0


class Keeper:
    def __init__(
        self, settings: OpcUaSettings, credentials: Credentials, set_up: Callable[[Session], Awaitable[None]]
    ) -> None:
        """``set_up`` is run on each new session before it is used."""
        self._settings, self._credentials, self._set_up = settings, credentials, set_up
        self._urls = list(settings.url)  # the one to try first is first
        self.session: Session | None = None
        self._attempt: asyncio.Task[None] | None = None
        self._closing: set[asyncio.Task[None]] = set()
        self._fault: str | None = None
        self._not_before = 0.0
        self._timeouts = 0

    async def connect(self) -> Session:
        """Raises LinkDownError. If the caller stops waiting, the attempt goes on."""
        if self.session and not self.session.alive:
            self._drop(self.session)
        # An attempt that began before this call may have met an outage that has since ended.
        for _ in range(1 + bool(self._attempt and not self._attempt.done())):
            if self.session is None and time.monotonic() >= self._not_before:
                if self._attempt is None or self._attempt.done():
                    self._attempt = asyncio.create_task(self._try_each_server())
                await asyncio.shield(self._attempt)
        if self.session is None:
            raise LinkDownError(self._fault)
        return self.session

    @asynccontextmanager
    async def exchange(self, *, writing: bool = False) -> AsyncIterator[Session]:
        """A session, with one deadline for connecting and all requests. Raises LinkDownError."""
        session = None
        try:
            async with asyncio.timeout(self._settings.timeout):
                yield (session := await self.connect())
        except asyncio.CancelledError:
            if session and writing:
                self._drop(session, at_once=True)
            raise
        except Exception as error:
            if session is None:
                raise LinkDownError(self._fault or f"no answer yet from {self._urls[0]}") from None
            # One slow read is not worth a session. A write that is still on its way must never arrive.
            self._timeouts += 1
            if writing or self._timeouts > 1 or not isinstance(error, TimeoutError):
                self._drop(session, at_once=writing)
            raise LinkDownError(session.explain(error)) from None
        self._timeouts = 0

    async def close(self) -> None:
        if self._attempt:
            self._attempt.cancel()
            await asyncio.wait([self._attempt])
        if self.session:
            self._drop(self.session)
        await asyncio.gather(*self._closing)

    def _drop(self, session: Session, *, at_once: bool = False) -> None:
        if session is self.session:
            self.session, self._timeouts = None, 0
            self._urls.append(self._urls.pop(0))
            self._in_background(session.close(at_once=at_once))

    def _in_background(self, job: Coroutine[Any, Any, None]) -> None:
        self._closing.add(task := asyncio.create_task(job))
        task.add_done_callback(self._closing.discard)

    async def _try_each_server(self) -> None:
        faults: list[Exception] = []
        for _ in self._urls:
            session = Session(self._urls[0], self._settings, self._credentials)
            try:
                await session.open()
                await self._set_up(session)
            except BaseException as error:
                self._in_background(session.close())
                if not isinstance(error, Exception):
                    raise
                faults.append(error if isinstance(error, LinkDownError) else LinkDownError(session.explain(error)))
                self._urls.append(self._urls.pop(0))
            else:
                self.session, self._fault = session, None
                return
        self._fault = "; and ".join(sorted(map(str, faults)))
        if all(isinstance(fault, LogInError) for fault in faults):
            self._not_before = time.monotonic() + _LOG_IN_PAUSE
