"""One loop's scan, between its read and its write: no socket, clock or database.

A scan is ``begin``, the loop's own step, ``finish`` and, once the writes have been tried, ``conclude``. The loop's step
is the only slow part, and it shares no state with the rest, so it can run elsewhere and be given up on.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from drivers.link import LinkSettings, Tag
from drivers.problems import InputError, suggest
from drivers.reading import Reading
from runtime.loops.controller import Observation, Proposal
from runtime.loops.settings import LoopSettings
from runtime.scan import modes
from runtime.scan.alarms import Alarms
from runtime.scan.conditioner import Conditioner
from runtime.scan.excitation import Plan
from runtime.scan.guard import guarded_move, guarded_tracking
from runtime.scan.handshake import Handshake
from runtime.scan.in_force import InForce
from runtime.scan.instrument import LabResult
from runtime.scan.modes import Condition, Effect, Mode, Phase, State
from runtime.scan.record import Finding, Purpose, ScanRecord, Write
from runtime.scan.reports import Reports
from runtime.scan.schedule import Schedule
from runtime.scan.screens import Screens
from runtime.scan.senses import Senses
from runtime.scan.step_test import StepTest, fault_among, objection
from runtime.scan.trail import Trail

_MOST_SOLVER_FAILURES = 3
_STARTING = [Finding(Condition.NOT_READY, "", "the loop has only just started")]


@dataclass(frozen=True)
class Missed:
    """The loop's step gave no proposal."""

    why: str
    crashed: bool = False


class Supervisor:
    def __init__(self, settings: LoopSettings, tags: Mapping[str, Tag], links: Mapping[str, LinkSettings]) -> None:
        self.settings = settings  # may be replaced at any time, by the same loop with other values
        self.state, self.place = State(), 0
        self.alarms, self.schedule = Alarms(), Schedule()
        self.readings: Mapping[str, Reading] = {}
        self.seen: Observation | None = None
        self.proposal = self.current = Proposal()  # the latest, and the latest scan's
        self.record: ScanRecord | None = None
        self.screen_request: tuple[Mode, Mode] | None = None  # in the latest scan: from, and to
        self.test: StepTest | None = None  # the latest, until the loop controls again
        self._tags, self.in_force = tags, InForce(settings)
        self._resting: dict[str, float] = {}  # the inputs that are switched out or stuck, and where they are to stay
        self._senses, self._handshake = Senses(settings), Handshake(settings, tags)
        self.screens, self._reports = Screens(settings), Reports(settings, tags)
        self._conditioner = Conditioner([*self._senses.tag_names, *self.screens.tag_names], tags, links)
        # A link that is only written is read too, to learn its health and its tags' types.
        unread = {tags[use.tag].link: use.tag for use in settings.tag_uses() if use.written and tags[use.tag].link}
        read = {tags[name].link for name in self._conditioner.to_read}
        self.tag_names = (*self._conditioner.to_read, *(name for link, name in unread.items() if link not in read))
        self.vital_links = {tags[name].link for name in Conditioner(self._senses.vital, tags, links).to_read}
        self._trails = {name: Trail(cascaded=tags[mv.write].link is None) for name, mv in settings.mv.items()}
        self._verdict = _STARTING
        self._findings: list[Finding] = []
        self._unreported: list[Finding] = []
        self._failures = 0
        self._now = math.nan

    def request(self, mode: Mode) -> None:
        if mode is Mode.STEP_TEST and not self._testing:
            return
        before, self.state = self.state, modes.request(self.state, mode)
        self.alarms.requested(mode, before)
        if (test := self._testing) and mode is not Mode.STEP_TEST:
            if self.state.testing:
                test.stop(f"{mode} was requested")
            else:
                test.close(f"{mode} was requested")

    def why_no_test(self, plan: Plan) -> str | None:
        if self.state.phase is not Phase.OFF:
            return "one is running already" if self.state.testing else "it starts from Learn-Only: request that first"
        if self.seen is None:
            return "the loop has not scanned yet"
        return fault_among(self._findings) or objection(plan, self.seen._replace(settings=self.settings))

    def start_test(self, plan: Plan) -> None:
        if self.state.phase is Phase.OFF:
            self.test = StepTest(plan, self.settings, self._tags, self.alarms.tell)
            self.request(Mode.STEP_TEST)

    @property
    def _testing(self) -> StepTest | None:
        return self.test if self.test and self.test.running else None

    def lab_result(self, name: str, value: float, ago: float) -> LabResult:
        """What a lab's ``value``, for a sample drawn ``ago`` seconds back, makes of a bias. Raises InputError."""
        variables = self.settings.measured()
        if name not in variables:
            raise InputError(f'the loop measures no variable "{name}"; {suggest(name, variables)}')
        if variables[name].lab is None:
            raise InputError(f"{name} takes no lab results: add lab = {{ limit = ... }} to it in the site file")
        return self._senses.instruments[name].compare(variables[name], value, self._now - ago)

    def begin(self, now: float, readings: Mapping[str, Reading]) -> Observation:
        """``now`` is the scan's place in the schedule, not the moment at which it happened to run."""
        settings = self.settings
        scans = 1 if math.isnan(self._now) else settings.scans(now - self._now)
        readings = self._senses.corrected(now, settings, self._conditioner.apply(now, readings))
        self._now, self.readings = now, readings
        requested, self._changes = self.screens.requests(now, readings)
        self._changes = self.schedule.fall_due(now) | self._changes
        self.screen_request = (self.state.requested, requested) if requested else None
        if requested:
            self.request(requested)
        self.in_force.update(now, settings, self.state, readings)
        settings, out, saturated = self.in_force.settings, self.in_force.out, self.in_force.saturated
        self._senses.follow(settings, out)
        earlier = self._findings
        self._findings = [
            *self.in_force.findings(),
            *self.screens.findings(readings),
            *self._unreported,
            *self._senses.findings(now, settings, self.state, readings),
            *self._handshake.findings(now, settings, self.state, readings),
        ]
        if test := self._testing:
            test.notice(self._findings, self.settings)
            self._findings += test.findings()
        self._unread = next((f.cause for f in self._findings if f.condition is Condition.INPUT_UNREAD), "")
        self._advance(self._findings + self._verdict, may_engage=True)
        self.alarms.replace(earlier, self._findings)  # now, since status may be read while the solver runs
        state, values = self.state, self._senses.values(readings)
        self._moving = state.phase is Phase.ENGAGED and all(
            f.condition.effect is not Effect.HOLD for f in self._findings
        )
        followed = frozenset(
            name
            for name, mv in settings.mv.items()
            if values[name] is not None
            and (state.phase is not Phase.ENGAGED or not mv.remote or readings[mv.remote].good)
        )
        movable = followed - out - {name for name, side in saturated.items() if side == "both"}
        feedback = self._senses.feedback(now, settings, state, values)
        may_learn = state.mode is not Mode.PREDICTIVE_ONLY
        in_control = state.phase is Phase.ENGAGED and not state.testing
        pending, self._resting = {}, {}
        for name, mv in settings.mv.items():
            if self._moving and in_control and name in followed:
                resolution = max(self._tags[mv.write].resolution, self._tags[mv.readback].resolution)
                coming = self._trails[name].pending(readback := values[name] or 0.0, resolution)
                if name in movable:
                    pending[name] = coming
                else:  # to track a read-back that is late would play the last moves over and over
                    self._resting[name] = readback + coming
            else:
                self._trails[name].clear()
        samples = self._senses.samples(now, values)
        written = {name: self._tags[mv.write] for name, mv in settings.mv.items()}
        self.seen = Observation(
            *(settings, scans, values, feedback, movable, in_control, may_learn, pending, samples, written),
            scheduled=self.schedule.ahead(),
            ramps=self.in_force.ramps,
            saturated=saturated,
            place=self.place,
        )
        return self.seen

    def finish(self, result: Proposal | Missed) -> ScanRecord:
        crashed = isinstance(result, Missed) and result.crashed
        test = self._testing
        if test and self.seen and self.state.mode is Mode.STEP_TEST and isinstance(result, Proposal):
            result = test.propose(self.seen, result, moving=self._moving)
        proposed, findings = self._judge(result)
        if test:
            test.notice(findings, self.settings)
        findings += self._findings
        self._advance(findings + self._verdict, may_engage=False)
        setpoints = self._setpoints(proposed, findings)
        self.alarms.update(findings + self._verdict)
        writes = self._handshake.writes(self.state, setpoints, not crashed and not self._senses.deaf(self.readings))
        self.current = Proposal() if isinstance(result, Missed) else result
        internal, linked = self._reports.values(self.state, bool(self.alarms.standing), self.current)
        if internal := internal | self._reports.tracking(self.readings):
            writes.insert(0, Write(Purpose.PUBLISH, internal))
        if linked:
            writes.append(Write(Purpose.REPORT, linked))
        self.record = ScanRecord(self._now, self.readings, self.state, proposed, writes, self._changes)
        return self.record

    def conclude(self, sent: Sequence[Purpose], failure: tuple[Purpose, str] | None) -> None:
        self._handshake.conclude(self._now, sent, failure, self._unread)
        unreported = failure is not None and failure[0] is Purpose.REPORT
        self._unreported = [Finding(Condition.SCREEN_FAULT, "", failure[1])] if failure and unreported else []
        if failure:
            self.alarms.add(self._unreported[0] if unreported else Finding(Condition.WRITE_FAILED, "", failure[1]))

    def farewell(self, *, leaving: bool) -> dict[str, float]:
        """What to write at once on switching off. A runtime that is ``leaving`` is no longer ready either."""
        state = self.state._replace(ready=self.state.ready and not leaving)
        alarm = bool(self.alarms.standing)
        internal, linked = (
            self._reports.values(state, alarm, self.current)[0],
            self._reports.values(state, alarm, Proposal())[1],
        )
        release = {self.settings.active: 0.0} if self.settings.active else {}
        return internal | release | linked

    def abandon(self, why: str) -> None:
        """Hand back because the scan itself raised."""
        findings = [Finding(Condition.CRASHED, "", why), *_STARTING]
        self.current = Proposal()
        self._advance(findings, may_engage=False)
        self.alarms.update(findings)

    def _advance(self, findings: list[Finding], may_engage: bool) -> None:
        before = self.state
        self.state = modes.advance(before, [found.condition for found in findings], may_engage=may_engage)
        if self.state != before:
            self.alarms.transition(before, self.state, findings)
        if (test := self._testing) and not self.state.testing:
            test.close(next((own.cause for own in findings if own.condition.effect is Effect.HAND_BACK), None))
        elif self.state.phase is Phase.ENGAGED and not self.state.testing:
            self.test = None

    def _judge(self, result: Proposal | Missed) -> tuple[dict[str, float], list[Finding]]:
        """The guarded set points, and what is wrong with the result."""
        assert self.seen is not None
        if isinstance(result, Missed) and result.crashed:
            self._verdict = _STARTING
            return {}, [Finding(Condition.CRASHED, "", result.why)]
        if isinstance(result, Missed):
            return {}, self._solver_failed(result.why)
        self.proposal, self._verdict = result, []
        self.alarms.advise(result.advisories)
        if result.inaccurate:
            self._verdict = [Finding(Condition.INACCURATE, "", f"the model is inaccurate: {result.inaccurate}")]
        elif why := result.not_ready or self._unread:
            self._verdict = [Finding(Condition.NOT_READY, "", why if why == self._unread else f"not ready: {why}")]
        if result.failure:
            return {}, self._solver_failed(f"the solver failed: {result.failure}")
        proposed, findings = {}, []
        moved = self.seen.movable - result.left_alone
        for name, mv in self.seen.settings.mv.items():
            if name in moved and (readback := self.seen.values[name]) is not None:
                if not math.isfinite(wanted := result.setpoints.get(name, math.nan)):
                    return {}, self._solver_failed(f"the solver gave no usable number for {mv.write}")
                trail, tag = self._trails[name], self._tags[mv.write]
                pending = self.seen.pending.get(name)
                asked, wanted = trail.to_ask(wanted, None if pending is None else readback + pending, mv)
                if (value := guarded_move(asked, readback, mv, tag)) is not None:
                    proposed[name] = value
                    if pending is not None:
                        trail.note(value, wanted, mv.resolution * (asked != wanted) + tag.resolution / 2)
                else:
                    findings.append(self._unwritable(mv.write))
        self._failures = 0
        return proposed, findings

    def _solver_failed(self, why: str) -> list[Finding]:
        self._failures += 1
        if self._failures >= _MOST_SOLVER_FAILURES and self.state.phase is not Phase.OFF:
            return [Finding(Condition.SOLVER_GAVE_UP, "", f"{why}, {self._failures} scans in a row")]
        return [Finding(Condition.SOLVER_FAILED, "", why)]

    def _setpoints(self, proposed: Mapping[str, float], findings: list[Finding]) -> Write | None:
        """Moves when all is well. Otherwise tracking, which is also how a failed write is found to work again."""
        assert self.seen is not None
        if not self.state.active or self._unread or self._failures:
            return None
        moving, values = self._moving and self.state.phase is Phase.ENGAGED, {}
        for name, mv in self.settings.mv.items():
            if moving and name in proposed:
                values[mv.write] = proposed[name]
            elif (readback := self.seen.values[name]) is not None:
                resting = self._resting.get(name) if moving else None
                if (value := guarded_tracking(readback, mv, self._tags[mv.write], resting)) is not None:
                    if resting is not None:
                        self._trails[name].note(value, value, 0.0)
                    values[mv.write] = value
                elif not self._handshake.claimed:  # a claim now would hand the DCS a stale set point
                    findings.append(self._unwritable(mv.write))
                    return None
            elif not self._handshake.claimed:
                return None
        return Write(Purpose.MOVE if moving else Purpose.TRACK, values)

    def _unwritable(self, tag: str) -> Finding:
        return Finding(Condition.UNWRITABLE, tag, f"{tag} can hold no value within max_move of its read-back")
