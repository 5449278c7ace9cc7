"""Turns each scan's findings and change of state into standing alarms, reasons and events."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from runtime.scan.modes import Condition, Effect, Mode, Phase, State
from runtime.scan.record import Event, Finding

_GRAVITY = {condition: place for place, condition in enumerate(Condition)}


class Alarms:
    def __init__(self) -> None:
        self.counts = Counter(fallbacks=0, resumes=0, hand_backs=0)
        self.standing: dict[tuple[Condition, str], Finding] = {}
        self.advisories: Mapping[str, str] = {}
        self._findings: list[Finding] = []
        self._latched: list[Finding] = []  # why control was given up, until it is taken up again
        self._events: list[Event] = []
        self._scans: dict[tuple[Condition, str], int] = {}  # through which each alarm has stood

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def scanned(self) -> None:
        self._scans = {key: self._scans.get(key, 0) + 1 for key in self.standing}

    def tell(self, event: Event) -> None:
        self._events.append(event)

    def requested(self, mode: Mode, before: State) -> None:
        if mode is not before.requested:
            self._events.append(Event("info", "mode_requested", f"{mode} is requested"))
        if mode is Mode.LEARN_ONLY and before.mode is not mode:
            self._events.append(Event("info", "mode_changed", f"{before.mode} -> {mode}"))
        if mode is not Mode.LEARN_ONLY:
            self._latched = [found for found in self._latched if found.condition.effect is not Effect.HAND_BACK]
            self._findings = [found for found in self._findings if found.condition.effect is not Effect.HAND_BACK]
        else:
            self._latched = self._handed_back
        self.update(self._findings)

    def transition(self, before: State, after: State, findings: Sequence[Finding]) -> None:
        if after.ready and not before.ready:
            self._events.append(Event("info", "ready", "the loop is ready for Normal"))
        if any(found.condition.effect is Effect.HAND_BACK for found in findings) and before.phase is not Phase.OFF:
            self._latch(findings, Effect.HAND_BACK, "hand_backs")
        elif before.phase is Phase.ENGAGED and after.phase is Phase.WAITING and not before.testing:
            self._latch(findings, Effect.FALL_BACK, "fallbacks")
        elif after.phase is Phase.ENGAGED and self._latched:
            self._latched = []
            self.counts["resumes"] += 1
            self._events.append(Event("warning", "resumed", "control has resumed, as the request still stood"))
        if after.mode is not before.mode:
            self._events.append(Event("info", "mode_changed", f"{before.mode} -> {after.mode}"))

    def update(self, findings: list[Finding]) -> None:
        self._findings = findings
        if not (findings or self._latched or self.standing):
            return
        standing = {(found.condition, found.subject): found for found in self._distinct() if found.condition.alarm}
        for key, found in standing.items():
            if key not in self.standing:
                text = f"{found.cause}; {found.condition.effect.value}"
                self._events.append(Event("error" if found in self._latched else "warning", "alarm", text))
        self._events += [
            Event("info", "cleared", f"cleared: {old.cause}", self._scans.pop(key, None))
            for key, old in self.standing.items()
            if key not in standing
        ]
        self.standing = standing

    def advise(self, advisories: Mapping[str, str]) -> None:
        """Things to see to, by subject. They are no alarms, and have no effect on the mode."""
        before, self.advisories = self.advisories, advisories
        self._events += [Event("warning", "advisory", text) for key, text in advisories.items() if key not in before]
        self._events += [
            Event("info", "cleared", f"cleared: {old}") for key, old in before.items() if key not in advisories
        ]

    def add(self, finding: Finding) -> None:
        self.update([*self._findings, finding])

    def replace(self, old: Sequence[Finding], new: Sequence[Finding]) -> None:
        """Any other finding stands."""
        if (gone := set(old)) or new:
            self.update([*new, *(found for found in self._findings if found not in gone)])

    def why_not_ready(self) -> str:
        barring = (Effect.NOT_READY, Effect.FALL_BACK, Effect.PREDICT)
        return next((found.cause for found in self._findings if found.condition.effect in barring), "not scanned yet")

    def reasons(self, state: State) -> list[str]:
        unmet = state.requested is not state.mode
        reasons = [
            # It stands until the next request, when its cause may be long gone.
            f"control was handed back on this fault: {found.cause}" if found in self._handed_back else found.cause
            for found in self._distinct()
            if found.condition is not Condition.NOT_READY
            or (unmet and not state.ready and state.requested is Mode.NORMAL)
        ]
        return reasons or ([f"{state.requested} is being taken up, over the next scans"] if unmet else [])

    @property
    def _handed_back(self) -> list[Finding]:
        return [found for found in self._latched if found.condition.effect is Effect.HAND_BACK]

    def _latch(self, findings: Iterable[Finding], effect: Effect, count: str) -> None:
        self._latched = [found for found in findings if found.condition.effect is effect]
        self.counts[count] += 1

    def _distinct(self) -> list[Finding]:
        """Gravest first, and each cause once: a dead link is one finding, not one for each tag."""
        latest = {(found.condition, found.subject): found for found in (*self._latched, *self._findings)}
        by_cause: dict[str, Finding] = {}
        for found in sorted(latest.values(), key=lambda found: _GRAVITY[found.condition]):
            by_cause.setdefault(found.cause, found)
        return list(by_cause.values())
