"""The keys that every loop kind shares."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, NamedTuple

from pydantic import Field, PlainValidator

from drivers.durations import format_duration
from drivers.expression import Expression, parse_expression
from drivers.problems import Key, Problem
from drivers.settings import Number, OpenRange, Period, Positive, Range, Settings, name_problems, readable

if TYPE_CHECKING:
    from runtime.loops.controller import Controller

SHORTEST_SCAN = 0.05
HEARTBEAT_TOP = 32767
UNLIMITED = (-math.inf, math.inf)


class Variable(Settings):
    adjustable: ClassVar[tuple[str, ...]] = ()  # the fields that can be set while running


class Limited(Variable):
    limits: OpenRange | None = None
    engineer_limits: OpenRange | None = None
    critical: bool = True
    low_tag: str | None = None
    high_tag: str | None = None

    def problems(self) -> Iterator[Problem]:
        with readable:
            if not all(_within(end, self.engineer_limits) for end in self.limits or () if math.isfinite(end)):
                yield Problem(("limits",), "they are outside engineer_limits: narrow them, or widen those")


class Input(Limited):
    adjustable: ClassVar[tuple[str, ...]] = ("low", "high", "max_move")

    write: str = Field(description="the tag of the remote set point")
    readback: str = Field(description="the tag of the set point that the DCS is using")
    remote: str | None = None
    limits: Range = Field(description="the hard limits, as [low, high]")
    max_move: Positive = Field(description="the largest move in one scan")


class Output(Limited):
    adjustable: ClassVar[tuple[str, ...]] = ("target", "low", "high")

    read: str = Field(description="the tag of the measurement")
    target: Number | None = None
    analyzer: bool = False
    target_tag: str | None = None
    prediction_tag: str | None = None

    def problems(self) -> Iterator[Problem]:
        yield from super().problems()
        with readable:
            if self.target is None and self.limits in (None, UNLIMITED):
                yield Problem((), "an output needs something to aim for: add a target, limits or both")
        with readable:
            if self.target is not None and not _within(self.target, self.engineer_limits):
                yield Problem(("target",), "it is outside engineer_limits: move it, or widen those")
        with readable:
            if self.target is not None and not _within(self.target, self.limits):
                yield Problem(("target",), "it is outside the limits, which will win: move it inside", warning=True)

    @property
    def aim(self) -> float:
        """Where the output belongs: its target, or else well inside its limits."""
        if self.target is not None:
            return self.target
        low, high = self.limits or UNLIMITED
        if math.isfinite(high - low):
            return (low + high) / 2
        return low + (abs(low) / 10 or 1) if math.isfinite(low) else high - (abs(high) / 10 or 1)


class Disturbance(Variable):
    read: str = Field(description="the tag of the measurement")


Role = Literal["number", "flag", "setpoint", "active", "heartbeat", "report", "report-flag"]
_ROLES: dict[str, Role] = {
    "heartbeat": "heartbeat",
    "active": "active",
    "write": "setpoint",
    "readback": "number",
    "remote": "flag",
    "read": "number",
    "request_tag": "flag",
    "target_tag": "number",
    "low_tag": "number",
    "high_tag": "number",
    "mode_tag": "report",
    "prediction_tag": "report",
    "ready_tag": "report-flag",
    "alarm_tag": "report-flag",
}


class TagUse(NamedTuple):
    key: Key
    tag: str
    role: Role

    @property
    def written(self) -> bool:
        return self.role not in ("number", "flag")


class LoopSettings(Settings):
    adjustable: ClassVar[tuple[str, ...]] = ("blind_for",)

    kind: str
    scan: Period = Field(description='the time between scans, such as "30s"')
    heartbeat: str | None = None
    active: str | None = None
    permissive: Annotated[Expression, PlainValidator(parse_expression)] | None = None
    request_tag: str | None = None
    mode_tag: str | None = None
    ready_tag: str | None = None
    alarm_tag: str | None = None
    watchdog: Period | None = None
    engage_timeout: Period | None = None
    blind_for: Period | None = None
    mv: Mapping[str, Input] = Field(description="a table for each input that the loop moves")
    cv: Mapping[str, Output] = Field(description="a table for each output that the loop controls")
    dv: Mapping[str, Disturbance] = {}

    @abstractmethod
    def controller(self) -> "Controller": ...

    @property
    @abstractmethod
    def blind_time(self) -> float: ...

    @property
    def watchdog_time(self) -> float:
        return self.watchdog or max(3 * self.scan, 5.0)

    @property
    def engage_time(self) -> float:
        return self.engage_timeout or max(10 * self.scan, 60.0)

    def scans(self, seconds: float) -> int:
        return max(1, math.floor(seconds / self.scan + 0.5))

    def variables(self) -> Iterator[tuple[str, str, Variable]]:
        """Each variable's group (mv, cv or dv), name and settings."""
        for group in ("mv", "cv", "dv"):
            with readable:
                yield from ((group, name, variable) for name, variable in getattr(self, group).items())

    def tag_uses(self) -> Iterator[TagUse]:
        owners: list[tuple[Key, Settings]] = [((group, name), variable) for group, name, variable in self.variables()]
        for key, owner in (((), self), *owners):
            for field, role in _ROLES.items():
                if (tag := getattr(owner, field, None)) is not None:
                    yield TagUse((*key, field), tag, role)
        if permissive := getattr(self, "permissive", None):
            yield from (TagUse(("permissive",), tag, "flag") for tag in permissive.tags)

    def problems(self) -> Iterator[Problem]:
        with readable:
            if self.scan < SHORTEST_SCAN:
                yield Problem(("scan",), f'it is too short: write at least "{format_duration(SHORTEST_SCAN)}"')
        for name in ("watchdog", "engage_timeout"):
            with readable:
                if (seconds := getattr(self, name)) and seconds < 1.5 * self.scan:
                    yield Problem((name,), "it would run out between two scans: allow at least two, better three")
        groups: dict[str, str] = {}
        for group, name, _ in self.variables():
            yield from name_problems([name], group)
            if groups.setdefault(name, group) != group:
                yield Problem((group, name), f"{groups[name]}.{name} has this name already: rename one of them")
        for group in ("mv", "cv"):
            with readable:
                if not getattr(self, group):
                    yield Problem((group,), f"there are none: add a table {group}.NAME")
        yield from self._handshake_warnings()

    def _handshake_warnings(self) -> Iterator[Problem]:
        advice = "name a tag here if the DCS has one"
        for name, loss in (("heartbeat", "that Millpilot has stopped"), ("active", "when Millpilot is in control")):
            with readable:
                if getattr(self, name) is None:
                    yield Problem((name,), f"without it the DCS cannot tell {loss}: {advice}", warning=True)
        with readable:
            for name, mv in self.mv.items():
                if mv.remote is None:
                    message = f"without it Millpilot cannot tell that the DCS has taken control back: {advice}"
                    yield Problem(("mv", name, "remote"), message, warning=True)


def _within(value: float, limits: tuple[float, float] | None) -> bool:
    return limits is None or limits[0] <= value <= limits[1]
