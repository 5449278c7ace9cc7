"""Runs one loop against its links: the schedule, the deadlines, and the order of writes."""

import asyncio
import math
from collections.abc import Callable, Mapping
from functools import partial

import structlog

from drivers.link import always
from drivers.turns import due
from runtime.loops.controller import Proposal
from runtime.scan.clock import Clock
from runtime.scan.host import Host
from runtime.scan.links import Links
from runtime.scan.modes import Mode
from runtime.scan.past import Past
from runtime.scan.record import Purpose, ScanRecord
from runtime.scan.rehearsal import MOST_SCANS, Rehearsal, scans_needed
from runtime.scan.sink import Scanned, Sink, Step
from runtime.scan.supervisor import Missed, Supervisor

_SOLVER_SHARE = 0.8  # of a scan
_SHORTEST_ALLOWANCE = 0.25  # real seconds; an ordinary PC can lose this much to its other work

_log = structlog.get_logger()


def _is_cancelling() -> bool:
    """A frame that kept its own task would, once cancelled, keep a removed loop's memory until a full collection."""
    return bool((task := asyncio.current_task()) and task.cancelling())


class LoopRunner:
    def __init__(self, name: str, supervisor: Supervisor, host: Host, links: Links, sink: Sink) -> None:
        self.name, self.supervisor, self.host = name, supervisor, host
        self.scans = self.overruns = 0
        # Values entered on the DCS's screens, until the station has saved them.
        self.entered: asyncio.Queue[Mapping[str, float]] = asyncio.Queue()
        self._links, self._sink = links, sink
        self.steps: list[Step] = []
        self.latest: Scanned | None = None
        self.after_scan: Callable[[LoopRunner, float], None] = lambda *_: None
        self._types: Mapping[str, str] = {}
        self._dispensable = links.named.keys() - supervisor.vital_links
        self._saved = host.learned
        self._writing = asyncio.Lock()
        self.turn = asyncio.Lock()  # held through each scheduled scan
        self.past = Past()
        self._due = math.inf  # when the scan that is awaited, or under way, was to begin
        self._make_room()

    async def run(self, clock: Clock, after: float = 0.0) -> None:
        """Scan on absolute deadlines, the first ``after`` now, until cancelled. A late scan is counted and skipped."""
        period, origin, tick = self.supervisor.settings.scan, clock.now() + after, 0
        # Python 3.11's wait_for, which the protocol libraries use, drops a cancellation that comes with a reply.
        while not _is_cancelling():
            self._due = deadline = origin + tick * period
            await clock.sleep_until(deadline)
            if clock.now() - deadline <= period / 2:
                due.set(deadline + period)
                async with self.turn:
                    await self.scan(deadline, clock)
            else:
                self.overruns += 1
            following = max(tick + 1, math.ceil((clock.now() - origin) / period))
            self.overruns += following - tick - 1
            tick = following

    async def scan(self, now: float, clock: Clock | None = None) -> None:
        """One scan. With no clock, time stands still meanwhile, as it does in a lock-step study."""
        supervisor = self.supervisor
        try:
            readings = await self._links.read(supervisor.tag_names, now, self._dispensable if clock else ())
            if self._links.types and self._links.types is not self._types:
                self._types = self._links.types
                self.steps.append(("types", self._types))
            self.steps.append(("begin", now))
            self.past.add(seen := supervisor.begin(now, readings))
            if clock is None:
                record = self._finish(self.host.step(seen), seen.scans)
                sent = await self._send(record, lambda _: True)
            else:
                allowance = max(supervisor.settings.scan, _SHORTEST_ALLOWANCE * clock.speed)
                alive_until = now + supervisor.settings.watchdog_time
                fresh_until = min(clock.now() + allowance, alive_until)
                result = await self.host.step_within(seen, _SOLVER_SHARE * allowance / clock.speed)

                def in_time(purpose: Purpose) -> bool:
                    return clock.now() <= (fresh_until if purpose.is_setpoint else alive_until)

                record = self._finish(result, self.host.stepped)
                sent = await self._send(record, in_time)
            moved = Purpose.MOVE in sent
            self.latest = Scanned(self.name, self.scans, readings, self.steps, seen, supervisor.current, record, moved)
            self.steps = []
            self._sink.record(self.latest)
        except Exception as error:
            _log.exception("scan_failed", loop=self.name)
            supervisor.abandon(f"the scan failed with {type(error).__name__}: {error}")
            self.steps = []
            await self._release()
        self.scans += 1
        supervisor.alarms.scanned()
        self._publish()
        try:
            self.after_scan(self, now)
        except Exception:
            _log.exception("alarms_failed", loop=self.name)

    def is_scanning(self, clock: Clock) -> bool:
        settings = self.supervisor.settings
        patience = max(settings.watchdog_time + settings.scan, clock.speed * _SHORTEST_ALLOWANCE)
        return self.latest is not None and clock.now() - self.latest.record.time <= patience

    def is_hung(self, clock: Clock) -> bool:
        """Whether a scan has outlasted the solver's share and a time-out of every link for each of its exchanges."""
        solver = max(self.supervisor.settings.scan / clock.speed, _SHORTEST_ALLOWANCE)
        return (clock.now() - self._due) / clock.speed > solver + (1 + len(Purpose)) * self._links.patience

    def hand_over(self, rehearsal: Rehearsal) -> int:
        """To another controller, between scans. Returns how many past scans it will have been run over."""
        since = list(self.past.to_rehearse(self.past.count - rehearsal.until, self.supervisor.settings))
        rehearsal.host.catch_up(since)
        self.host.close()
        self.host, self._saved = rehearsal.host, rehearsal.host.learned
        self._make_room()
        return rehearsal.scans + len(since)

    async def request(self, mode: Mode, *, leaving: bool = False) -> str | None:
        """Switching off has reached the DCS when this returns, or else it returns why not."""
        self.supervisor.request(mode)
        self.steps.append(("mode", mode.value))
        failure = await self._release(leaving=leaving) if mode is Mode.LEARN_ONLY else None
        self._publish()
        return failure

    def _make_room(self) -> None:
        """Twice what this model needs, since the next may have longer horizons."""
        wanted = min(2 * scans_needed(self.supervisor.settings), MOST_SCANS)
        self.past.keep(wanted if self._sink.recording else 0)

    def _finish(self, result: Proposal | Missed, stepped: int) -> ScanRecord:
        late = isinstance(result, Missed) and not result.crashed
        self.steps.append(("finish", stepped, result.why if isinstance(result, Missed) and late else None))
        return self.supervisor.finish(result)

    async def _release(self, *, leaving: bool = False) -> str | None:
        async with self._writing:  # after any set point that is already on its way
            if self.supervisor.state.active:
                return None
            try:
                return await self._links.write(self.supervisor.farewell(leaving=leaving))
            except Exception as error:
                return f"{self.supervisor.settings.active} could not be written: {error}"

    async def _send(self, record: ScanRecord, in_time: Callable[[Purpose], bool]) -> list[Purpose]:
        if record.changes:
            self.entered.put_nowait(record.changes)
        tags = self._links.tags
        down = {
            tags[name].channel: own.reason for name, own in record.readings.items() if own.link_down and tags[name].link
        }
        sent, failure = [], None
        for purpose, values in record.writes:
            async with self._writing:
                switched_off = record.state.active and not self.supervisor.state.active
                fresh = always if purpose in (Purpose.PUBLISH, Purpose.RELEASE) else partial(in_time, purpose)
                if switched_off or not fresh():
                    break
                # A link that has just timed out is not tried again, so it costs one time-out a scan.
                if down and (lost := [down[tags[name].channel] for name in values if tags[name].channel in down]):
                    deaf = all(write.purpose is not Purpose.HEARTBEAT for write in record.writes)
                    if not deaf:  # a deaf loop is holding already
                        failure = purpose, f"{', '.join(values)} could not be written: {lost[0]}"
                    break
                if why := await self._links.write(values, fresh):
                    failure = purpose, why
                    break
            sent.append(purpose)
        self.supervisor.conclude(sent, failure)
        unsent = [write.purpose.name for write in record.writes[len(sent) :]]
        self.steps.append(("conclude", unsent, failure and (failure[0].name, failure[1])))
        return sent

    def _publish(self) -> None:
        for event in self.supervisor.alarms.take_events():
            self._sink.event(self.name, event)
        if self.host.learned is not self._saved:
            before, self._saved = self._saved, self.host.learned
            self._sink.save_model(
                self.name, {part: own for part, own in self._saved.items() if own is not before.get(part)}
            )
