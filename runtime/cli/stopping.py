"""SIGTERM and Ctrl-C, for the commands that run until they get one."""

import asyncio
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
# Under nohup, a closed terminal is no reason to stop.
_SIGNALS = [n for n in _SIGNALS if n.name != "SIGHUP" or signal.getsignal(n) is not signal.SIG_IGN]


def stop_quietly_from_now() -> None:
    """During start-up there is nothing to hand back yet."""
    for number in _SIGNALS:
        signal.signal(number, lambda *_: sys.exit(0))


def run_until_stopped(work: Coroutine[Any, Any, None]) -> None:
    """The first signal cancels ``work``. Later ones are ignored, so that it can finish handing back."""

    async def guarded() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(work)

        def stop(*_: object) -> None:
            for number in _SIGNALS:
                signal.signal(number, signal.SIG_IGN)
            if not loop.is_closed():
                loop.call_soon_threadsafe(task.cancel)

        for number in _SIGNALS:
            signal.signal(number, stop)
        # Python runs a handler only when the main thread wakes, and the signal may have gone to another thread.
        while not task.done():
            await asyncio.wait([task], timeout=0.2)
        with suppress(asyncio.CancelledError):
            task.result()

    asyncio.run(guarded())
