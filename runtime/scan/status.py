"""A loop's state as the JSON of `status`."""

import math
from collections.abc import Mapping
from typing import Any

from drivers.link import Tag
from drivers.reading import Quality, Reading
from runtime.loops.settings import UNLIMITED, Input, Output
from runtime.scan.modes import Phase
from runtime.scan.runner import LoopRunner
from runtime.site.adjust import engineer_limits
from runtime.site.schema import Site

_UNREAD = Reading(math.nan, Quality.BAD, 0.0, "it has not been read yet")


def reading_status(reading: Reading, tag: Tag) -> dict[str, Any]:
    value = for_json(reading.value)
    return {
        "value": bool(value) if tag.is_flag and value is not None else value,
        "quality": reading.quality.value,
        "reason": reading.reason,
        "units": tag.units,
        **({"source_time": reading.source_time.isoformat()} if reading.source_time else {}),
    }


def loop_status(runner: LoopRunner, site: Site, tags: Mapping[str, Tag]) -> dict[str, Any]:
    supervisor = runner.supervisor
    settings, state, alarms = supervisor.settings, supervisor.state, supervisor.alarms
    readings, proposed = supervisor.readings, supervisor.record.proposed if supervisor.record else {}
    seen, in_force = supervisor.seen, supervisor.in_force

    def variable(name: str, tag: str, own: Any) -> dict[str, Any]:
        status = {"tag": tag, **reading_status(readings.get(tag, _UNREAD), tags[tag])}
        settable = [key for key in own.adjustable if key != "target" or not getattr(own, "target_from", None)]
        status |= {"description": tags[tag].description, "settable": settable}
        if isinstance(own, Input | Output):
            original = site.loops[runner.name]
            ends = engineer_limits(original.mv.get(name) or original.cv[name], site)
            status["engineer_limits"] = [for_json(end) for end in ends]
            status["low"], status["high"] = own.limits or UNLIMITED
        status |= {field: getattr(own, field) for field in own.adjustable if field not in status}
        if getattr(own, "lab", None):
            status["takes_lab"] = True
        if coming := supervisor.schedule.ahead().get(name):
            status["scheduled"] = coming._asdict()
        if ramping := in_force.ramping.get(name):
            status["ramping"] = dict(ramping)
        if isinstance(own, Input) and (own.windup_low or own.windup_high):
            status["saturated"] = in_force.saturated.get(name)
        return {**status, **supervisor.proposal.variables.get(name, {})}

    def input_state(name: str) -> str:
        if seen is None or seen.values[name] is None:
            return "bad"
        if state.phase is not Phase.ENGAGED:
            return "idle"
        return "moved" if name in seen.movable - supervisor.proposal.left_alone else "feedforward"

    status: dict[str, Any] = {
        "kind": settings.kind,
        "scan": settings.scan,
        "requested": state.requested.value,
        "mode": state.mode.value,
        "ready": state.ready,
        "active": state.active,
        "reasons": alarms.reasons(state),
        "not_ready": None if state.ready else alarms.why_not_ready(),
        "alarms": [
            {"id": found.condition.id, "cause": found.cause, "effect": found.condition.effect.value}
            for found in alarms.standing.values()
        ],
        "advisories": list(alarms.advisories.values()),
        "scans": runner.scans,
        "overruns": runner.overruns,
        **alarms.counts,
        "tuning": {field: getattr(settings, field) for field in settings.adjustable},
        "mv": {
            name: {**variable(name, mv.readback, mv), "proposed": proposed.get(name), "state": input_state(name)}
            for name, mv in settings.mv.items()
        },
        "cv": {
            name: {**variable(name, cv.read, cv), "state": seen.feedback[name].value if seen else "predicted"}
            for name, cv in settings.cv.items()
        },
        "dv": {
            name: {
                **variable(name, dv.read, dv),
                "state": "measured" if seen and seen.values[name] is not None else "held",
            }
            for name, dv in settings.dv.items()
        },
        **(supervisor.proposal.status or runner.host.first_status),
    }
    for group, name, _ in settings.variables():
        if name in in_force.out:
            status[group][name]["state"] = "switched-out"
    if test := supervisor.test:
        place = "reasons" if test.running else "summary"
        status |= {"step_test": test.status(), place: [*status.get(place, ()), test.sentence()]}
    return {key: for_json(value) for key, value in status.items()}


def for_json(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: for_json(inner) for key, inner in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
