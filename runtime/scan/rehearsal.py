"""Brings a controller with an edited model up to date, by running it over the loop's recent scans.

One that started from rest would not know of the moves whose effect is still to come, and would make them again.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from runtime.loops.controller import Learned, Observation
from runtime.loops.mpc_settings import MpcSettings
from runtime.loops.settings import LoopSettings
from runtime.scan.host import Host
from runtime.scan.supervisor import Missed

MOST_SCANS = 5000


class Rehearsal(NamedTuple):
    host: Host
    learned: Mapping[str, Learned]  # what it began with
    scans: int  # that it has been run over
    until: int  # the loop's count of observations by the last of them


def scans_needed(settings: LoopSettings) -> int:
    """A model horizon to fill the predictor, another to look ahead, and a window to be judged in."""
    if not isinstance(settings, MpcSettings):
        return 0
    window = settings.scans(settings.accuracy_window or settings.horizon.prediction)
    spacing = max(map(settings.spacing, settings.cv))
    return min(2 * settings.scans(settings.horizon.model) + max(window, 3 * spacing), MOST_SCANS)


def objection(host: Host, past: Sequence[Observation], present: Mapping[str, Any]) -> str | None:
    """Runs ``past``. Returns why the host may not take over from the controller whose status is ``present``."""
    if _directions(host.first_status) != _directions(present):
        return "a pair was added or removed, or its gain changed sign"
    if not past:
        return "there are no scans to try the new model on"
    host.catch_up(past[:-1])
    result = host.step(past[-1])
    why = result.why if isinstance(result, Missed) else result.failure or result.inaccurate or result.not_ready
    return why and f"tried on the recent scans, {why}"


def _directions(status: Mapping[str, Any]) -> dict[tuple[str, str], bool]:
    pairs = ((output, source, pair) for output, row in status["model"].items() for source, pair in row.items())
    return {(output, source): (pair["configured_gain"] or 0) > 0 for output, source, pair in pairs}
