"""What a station hands on to outlive it, and what it is given back."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from drivers.reading import Reading
from runtime.loops.controller import Learned, Observation, Proposal
from runtime.scan.record import Event, ScanRecord
from runtime.site.adjust import Change

Step = tuple[Any, ...]
"""Something that was done to a loop, as its name and plain arguments. `studies.replay` does each again."""


class Actor(NamedTuple):
    user: str
    origin: str  # an address, or a kind of place
    comment: str = ""


SCRIPT = Actor("script", "scenario")
DCS_SCREEN = Actor("operator", "DCS screen")


class Entry(NamedTuple):
    """A line of the audit trail."""

    by: Actor
    loop: str
    action: str
    subject: str = ""
    old: float | str | None = None
    new: float | str | None = None


class Scanned(NamedTuple):
    """One scan, whole. Nothing in it changes afterwards."""

    loop: str
    number: int
    readings: Mapping[str, Reading]  # as the links gave them
    steps: Sequence[Step]  # since the last scan ended
    seen: Observation
    proposal: Proposal
    record: ScanRecord
    moved: bool  # whether its moves reached the DCS


@dataclass(frozen=True)
class Restored:
    """What an earlier run left, by loop and then by name."""

    changes: Mapping[str, Mapping[str, Change]] = field(default_factory=dict)
    models: Mapping[str, Mapping[str, Learned]] = field(default_factory=dict)
    alarms: Sequence[Mapping[str, Any]] = ()
    engaged: Collection[str] = ()  # the loops that were expected to control


class Sink:
    """This one keeps nothing. Only ``save_change`` and ``settled`` may wait."""

    recording = False  # whether it wants scans and alarms, which cost a study time

    def faults(self) -> dict[str, str]:
        """By alarm."""
        return {}

    def date(self, moment: float | None = None) -> float:
        """Seconds since 1970, now or at a moment of the scans' clock."""
        return moment or 0.0

    async def save_change(self, loop: str, path: str, change: Change, entry: Entry) -> None:
        """Returns once both are on disk. Raises OSError if they cannot be."""

    def note(self, entry: Entry) -> None:
        """Add to the audit trail."""

    async def settled(self) -> str | None:
        """Wait a little for entries and alarms to reach the disk. Returns why they may not have."""
        return None

    def save_model(self, loop: str, parts: Mapping[str, Learned]) -> None:
        """Keep the latest of each part."""

    def save_alarms(self, alarms: Sequence[Mapping[str, Any]], engaged: Collection[str]) -> None:
        """Keep the latest list, and which loops are expected to control."""

    def set_aside(self, loop: str, name: str, why: str, *, model: bool) -> None:
        """A restored change, or part of a model, is no longer in use."""

    def event(self, loop: str, event: Event) -> None:
        """Something that the operator is told."""

    def record(self, scanned: Scanned) -> None:
        """Add to history."""
