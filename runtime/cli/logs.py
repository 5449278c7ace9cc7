"""structlog's output: readable on a terminal and JSON lines otherwise, on standard error."""

import queue
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import structlog

_MOST_WAITING = 10_000


def _print(line: str) -> None:
    with suppress(OSError, ValueError):
        print(line, file=sys.stderr, flush=True)


class _Outlet:
    """Writes from a thread, and drops lines if it must: a stuck pipe or terminal cannot be allowed to stop a scan."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self.lines: queue.Queue[str | None] = queue.Queue(_MOST_WAITING)
        self.thread = threading.Thread(target=self._drain, args=(write,), name="log", daemon=True)
        self.thread.start()

    def put(self, line: str | None) -> None:
        with suppress(queue.Full):
            self.lines.put_nowait(line)

    info = warning = error = exception = put

    def _drain(self, write: Callable[[str], None]) -> None:
        while (line := self.lines.get()) is not None:
            write(line)


@contextmanager
def logging_on(write: Callable[[str], None] = _print) -> Iterator[None]:
    renderers: list[Any] = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    if terminal := sys.stderr.isatty():
        renderers = [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback, pad_event_to=16)]
    stamp = structlog.processors.TimeStamper("%Y-%m-%d %H:%M:%S" if terminal else "iso", utc=not terminal)
    outlet = _Outlet(write)
    structlog.configure([structlog.processors.add_log_level, stamp, *renderers], logger_factory=lambda *_: outlet)
    try:
        yield
    finally:
        outlet.put(None)
        outlet.thread.join(1.0)
