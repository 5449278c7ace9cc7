"""A station's loops: the site and the changes that they run by, and their tasks."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from contextlib import asynccontextmanager
from typing import Any

from runtime.loops.controller import Learned
from runtime.scan.clock import Clock
from runtime.scan.edits import excerpt
from runtime.scan.host import Host
from runtime.scan.links import Links
from runtime.scan.modes import Mode, State
from runtime.scan.runner import LoopRunner
from runtime.scan.sink import Sink
from runtime.scan.supervisor import Supervisor
from runtime.site.adjust import Change, Value, adjusted, current_value
from runtime.site.schema import Site

CHECKPOINT_EVERY = 2000  # scans; `replay` can start from one
# Loops scan in groups: large enough to share their reads, and small enough not to queue long for the link.
_TOGETHER, _APART = 5, 0.01  # loops in a group, and real seconds for each before the next group


class Roster:
    def __init__(
        self,
        site: Site,
        links: Links,
        sink: Sink,
        after_scan: Callable[[LoopRunner, float], None],
        beside_scans: Callable[[LoopRunner], Coroutine[Any, Any, None]],
    ) -> None:
        self.site, self.links, self.sink = site, links, sink
        self.loops: dict[str, LoopRunner] = {}
        self.changes: dict[str, dict[str, Value]] = {}  # values set while running, by loop and path
        self.changing = asyncio.Lock()  # held by whatever changes the site or those
        self.clock: Clock | None = None
        self._after_scan, self._beside_scans = after_scan, beside_scans
        self._group: asyncio.TaskGroup | None = None
        self._tasks: dict[str, list[asyncio.Task[None]]] = {}

    @asynccontextmanager
    async def running(self, clock: Clock) -> AsyncIterator[None]:
        async with asyncio.TaskGroup() as group:
            self.clock, self._group = clock, group
            try:
                for name in self.loops:
                    self._start(self.loops[name])
                yield
            finally:
                self._group = None

    def enlist(self, name: str, host: Host) -> LoopRunner:
        """The site's loop of this name, in Learn-Only. It scans from now on if the others do."""
        supervisor = Supervisor(adjusted(self.site, name, self.changes[name]), self.links.tags, self.site.links)
        supervisor.place = list(self.site.loops).index(name)
        self.loops[name] = runner = LoopRunner(name, supervisor, host, self.links, self.sink)
        if self.sink.recording:
            runner.after_scan = self._scanned
            self._checkpoint(runner)
        self._start(runner)
        return runner

    async def dismiss(self, runner: LoopRunner) -> tuple[State, str | None]:
        """End its scans and switch it off. Returns the state that it was in, and why the DCS could not be told."""
        async with runner.turn:  # to break off a request would cut the connection that other loops share
            for task in self._tasks.pop(runner.name, ()):
                task.cancel()
        state, failure = runner.supervisor.state, await runner.request(Mode.LEARN_ONLY, leaving=True)
        runner.host.close()
        return state, failure

    def stored_changes(self, loop: str) -> dict[str, Change]:
        """As they are on disk."""
        original = self.site.loops[loop]
        return {path: Change(value, current_value(original, path)) for path, value in self.changes[loop].items()}

    def set_unused_aside(self, loop: str, parts: Mapping[str, Learned]) -> None:
        for part in parts.keys() - (self.loops[loop].host.learned if loop in self.loops else {}):
            self.sink.set_aside(loop, part, "it no longer fits the model in the site file", model=True)

    def _start(self, runner: LoopRunner) -> None:
        if self._group and self.clock:
            apart = min(_APART * self.clock.speed, runner.supervisor.settings.scan / len(self.site.loops))
            ahead = runner.supervisor.place // _TOGETHER * _TOGETHER  # loops in the groups before its own
            jobs = runner.run(self.clock, apart * ahead), self._beside_scans(runner)
            self._tasks[runner.name] = [self._group.create_task(job, name=f"loop {runner.name}") for job in jobs]

    def _scanned(self, runner: LoopRunner, now: float) -> None:
        if runner.scans % CHECKPOINT_EVERY == 0 or (runner.latest and runner.latest.number != runner.scans - 1):
            self._checkpoint(runner)
        self._after_scan(runner, now)

    def _checkpoint(self, runner: LoopRunner) -> None:
        changes, tables = self.stored_changes(runner.name), excerpt(self.site, runner.name)
        requested = runner.supervisor.state.requested.value
        runner.steps.append(("checkpoint", changes, runner.host.learned, requested, self.links.types, tables))
        runner.steps.append(("place", runner.supervisor.place))
