"""What the scan tells a loop of any kind, and gets back. A loop knows nothing of modes, handshake or guard."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

from drivers.link import Tag
from runtime.control.arrays import Array
from runtime.loops.settings import LoopSettings


class Feedback(StrEnum):
    MEASURED = "measured"
    PREDICTED = "predicted"
    LEFT_OUT = "left-out"


class Sample(NamedTuple):
    """An analyzer's latest result. It is new to a loop when its number is."""

    number: int
    age: float  # seconds since it was drawn


class Scheduled(NamedTuple):
    target: float
    after: float  # seconds


class Observation(NamedTuple):
    """One scan's readings by variable name. A value is None unless its quality is good."""

    settings: LoopSettings  # as they are in force for this scan
    scans: int  # since the last observation
    values: Mapping[str, float | None]  # read-backs, outputs, measured disturbances and each `INPUT.actual`
    feedback: Mapping[str, Feedback]  # for each output
    movable: frozenset[str]  # the inputs that the plan may use
    in_control: bool  # whether the plan will be written
    may_learn: bool
    pending: Mapping[str, float]  # by input: what has been written and is not in the read-back yet
    samples: Mapping[str, Sample]  # for each sampled variable that has a value
    written_to: Mapping[str, Tag] = {}  # by input, for a plan that must allow for rounding
    scheduled: Mapping[str, Scheduled] = {}  # by output
    ramps: Mapping[str, Scheduled] = {}  # by variable: where the target in ``settings`` is going, and when it arrives
    saturated: Mapping[str, str] = {}  # by input: the side on which its limit in ``settings`` is only its read-back
    place: int = 0  # among the site's loops, so that those alike need not all do their heavy work in the same scan


class Results:
    """Tells a loop of each reading once."""

    def __init__(self) -> None:
        self._taken: dict[str, int] = {}

    def age_if_new(self, seen: Observation, name: str) -> float | None:
        """Seconds since the variable's value was true, or None if it has none or the loop has had it."""
        if (sample := seen.samples.get(name)) is None:
            return None if seen.values[name] is None else 0.0
        if self._taken.get(name) == sample.number:
            return None
        self._taken[name] = sample.number
        return sample.age


class Learned(NamedTuple):
    """One part of a learned model. It is restored only into a model of the same ``structure``."""

    structure: str
    state: dict[str, Any]


class Cause(NamedTuple):
    kind: str
    subject: str  # the variable, if it is about one
    text: str  # a clause that can follow "because"
    amount: float  # its part of a move, in the input's units


def off_target(name: str, value: float, target: float) -> str:
    return f"{name} is {abs(value - target):.2g} {'above' if value > target else 'below'} its target"


class Course(NamedTuple):
    ahead: Array  # seconds from the scan
    values: Array


class Account(Protocol):
    """A plan, explained. It is asked later and from other threads, so it holds nothing that changes."""

    def future(self) -> Mapping[str, Course]:
        """By variable: what outputs are predicted to do, and what inputs are planned to."""

    def causes(self) -> Mapping[str, Sequence[Cause]]:
        """By input: the parts of its move."""


@dataclass(frozen=True)
class PlainAccount:
    courses: Mapping[str, Course] = field(default_factory=dict)
    parts: Mapping[str, Sequence[Cause]] = field(default_factory=dict)

    def future(self) -> Mapping[str, Course]:
        return self.courses

    def causes(self) -> Mapping[str, Sequence[Cause]]:
        return self.parts


@dataclass(frozen=True)
class Proposal:
    setpoints: Mapping[str, float] = field(default_factory=dict)  # for the movable inputs
    failure: str | None = None  # why there are none
    not_ready: str | None = None  # why the model is not yet known to be accurate
    inaccurate: str | None = None  # why it is known not to be
    variables: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # more status, by variable
    status: Mapping[str, Any] = field(default_factory=dict)  # more status, for the loop
    learned: Mapping[str, Learned] | None = None  # the whole learned model, when it has changed
    published: Mapping[str, float] = field(default_factory=dict)  # by tag; one that is left out has no value
    advisories: Mapping[str, str] = field(default_factory=dict)  # by subject: what a person should see to
    left_alone: frozenset[str] = frozenset()  # inputs that only track their read-backs, even outside their limits
    account: Account | None = None
    trends: Mapping[str, float | None] = field(default_factory=dict)  # more for history, as SUBJECT.FIELD


class Controller(Protocol):
    def step(self, seen: Observation) -> Proposal: ...

    def status(self) -> Mapping[str, Any]:
        """The loop's status before the first step."""

    def restore(self, name: str, learned: Learned) -> bool:
        """Take one stored part of the model, before the first step. Returns whether it fits."""
