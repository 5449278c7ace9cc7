"""Keeps a loop's own code at arm's length: it may raise, or never return, and the scan goes on."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future

import structlog

from runtime.loops.controller import Controller, Learned, Observation, Proposal
from runtime.scan import haste
from runtime.scan.supervisor import Missed
from runtime.scan.worker import Worker

_log = structlog.get_logger()


class Host:
    def __init__(self, name: str, build: Callable[[], Controller], stored: Mapping[str, Learned]) -> None:
        self._name, self._build = name, build
        self._controller: Controller | None = build()
        self.learned: Mapping[str, Learned] = {
            part: learned for part, learned in stored.items() if self._controller.restore(part, learned)
        }
        self.first_status = self._controller.status()
        self._worker: Worker | None = None
        self._job: Future[Proposal | Missed] | None = None
        self._unseen_scans = 0
        self.stepped = 0  # the scans by which `step_within` last had the loop advance
        self._last_crash = ""
        self._behind: Sequence[Observation] = ()

    def catch_up(self, past: Sequence[Observation]) -> None:
        """Have the next step run through these first."""
        self._behind = past

    def step(self, seen: Observation) -> Proposal | Missed:
        try:
            if self._controller is None:
                self._controller = self._build()
                for part, learned in self.learned.items():
                    self._controller.restore(part, learned)
            behind, self._behind = self._behind, ()
            for earlier in behind:
                self._controller.step(earlier)
            proposal = self._controller.step(seen)
        except Exception as error:
            self._controller = None  # its state cannot be trusted: start again from the last model that it learned
            why = f"the loop's code failed with {type(error).__name__}: {error}"
            if why != self._last_crash:
                _log.exception("loop_failed", loop=self._name)
            self._last_crash = why
            return Missed(why, crashed=True)
        if proposal.learned is not None:
            self.learned = proposal.learned
        return proposal

    async def step_within(self, seen: Observation, seconds: float) -> Proposal | Missed:
        """Step in a thread, and stop waiting after ``seconds`` of real time. A late answer is never used."""
        self._unseen_scans += seen.scans
        self.stepped = 0
        if self._job is None or self._job.done():
            seen, self._unseen_scans = seen._replace(scans=self._unseen_scans), 0
            self.stepped = seen.scans
            self._worker = self._worker or Worker(f"loop {self._name}")
            self._job = self._worker.submit(lambda: self.step(seen))
            try:
                async with asyncio.timeout(seconds):
                    with haste.allowed(seconds):
                        return await asyncio.wrap_future(self._job)
            except TimeoutError:
                pass
        return Missed("the solver ran out of time")

    def close(self) -> None:
        if self._worker:
            self._worker.stop()
