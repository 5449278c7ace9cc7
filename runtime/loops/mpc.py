"""The ``mpc`` loop kind: model predictive control on step responses, which may adapt, or on state-space matrices."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, cast

import numpy as np

from runtime.control.accuracy import AccuracyMonitor, Criteria
from runtime.control.arrays import Array
from runtime.control.family import Evidence
from runtime.control.program import SolverError
from runtime.loops.adaptive_model import AdaptiveModel
from runtime.loops.controller import Feedback, Learned, Observation, Proposal, Results
from runtime.loops.mpc_model import MpcModel
from runtime.loops.mpc_outlook import Outlook, Prospects
from runtime.loops.mpc_planner import Planner
from runtime.loops.mpc_settings import MpcSettings
from runtime.loops.mpc_sources import Sources
from runtime.loops.mpc_tuning import trust_of
from runtime.loops.state_model import StateModel
from runtime.loops.verdict import verdict

_LARGEST = 1e100  # so that squares stay finite
_TOGETHER = 3  # outputs that learn in one scan, before the rest are asked to wait
_COLLINEAR = "the inputs can hardly tell some outputs apart, so those are steered together"


class Mpc:
    def __init__(self, settings: MpcSettings) -> None:
        self._settings, self._sources = settings, Sources(settings)
        matrices = settings.state_space
        self._model: MpcModel = StateModel(settings, matrices) if matrices else AdaptiveModel(settings)
        self._planner = Planner(settings, self._model, self._sources)
        self._outlook = Outlook(self._sources)
        self._monitors = [AccuracyMonitor(len(self._sources.names)) for _ in settings.cv]
        self._results = Results()
        self._lately = {  # what the model says that each sampled output did, scan by scan
            name: deque[float](maxlen=settings.scans(cv.sampling.delay + cv.sampling.overdue_time))
            for name, cv in settings.cv.items()
            if cv.sampling
        }
        self._heading = list(self._model.forecast.levels)  # where each output was last sent, or left
        self._steered = np.zeros(len(self._sources.names))
        self._restored = False
        self._unsteered = True  # since the last scan, or since the settings changed
        self._criteria: list[Criteria] = []
        self._status: tuple[object, Mapping[str, Any]] = None, {}

    def restore(self, name: str, learned: Learned) -> bool:
        self._restored = True
        return self._model.restore(name, learned)

    def status(self) -> Mapping[str, Any]:
        if self._restored:
            self._take_model(self._model.learners)
        moved = [monitor.confirmed for monitor in self._monitors]
        if self._status[0] != (key := b"".join(mask.tobytes() for mask in moved)):
            model, inputs = self._model.pairs(moved), self._settings.mv
            confirmed = all(pair["confirmed"] for row in model.values() for name, pair in row.items() if name in inputs)
            self._status = key, {"model": model, "confirmed": confirmed}
        return self._status[1]

    @property
    def integrating(self) -> list[bool]:
        """By output."""
        return self._model.integrating

    def response(self, output: str, source: str) -> Array:
        """To a unit step, over the model horizon, with what has been learned."""
        if self._restored:
            self._take_model(self._model.learners)
        response: Array = self._model.responses[
            list(self._settings.cv).index(output), self._sources.names.index(source)
        ]
        return response

    def step(self, seen: Observation) -> Proposal:
        if self._restored:
            self._take_model(self._model.learners)
        if seen.settings is not self._settings or not self._criteria:
            self._settings = cast(MpcSettings, seen.settings)
            self._unsteered |= not seen.saturated  # whose limits follow the read-back
            self._take_settings()
        with np.errstate(all="ignore"):
            learned = self._follow(seen, {name: _bounded(value) for name, value in seen.values.items()})
            try:
                (setpoints, account), failure = self._planner.plan(seen), None
            except SolverError as error:
                setpoints, account, failure = {}, None, str(error)
        settings = self._settings
        self._steered = np.array([float(seen.in_control and name in seen.movable) for name in self._sources.names])
        not_ready, inaccurate = verdict(settings, self._monitors, self._criteria)
        variables: dict[str, Mapping[str, Any]] = {
            name: {
                "estimate": self._model.forecast.levels[row],
                "predicted": float(account.plan.outputs[row, -1]) if account else None,
                "prediction_error": self._monitors[row].error,
            }
            for row, name in enumerate(settings.cv)
        }
        homes, prospects = self._planner.homes, Prospects({}, {}, [])
        variables |= {name: {"target": aim} for name, aim in homes.items() if settings.mv[name].target_from}
        if account and (destination := self._planner.destination):
            prospects = self._outlook.of(settings, seen, destination, homes)
            variables |= {name: {**variables.get(name, {}), **own} for name, own in prospects.variables.items()}
        summary = [_COLLINEAR] * self._planner.collinear + prospects.summary
        return Proposal(
            setpoints=setpoints,
            failure=failure,
            not_ready=self._model.unknown or not_ready,
            inaccurate=inaccurate,
            variables=variables,
            status={**self.status(), "summary": summary} if summary else self.status(),
            advisories=prospects.advisories,
            learned=self._model.learned() if learned else None,
            account=account,
        )

    def _follow(self, seen: Observation, values: Mapping[str, float | None]) -> bool:
        """Advance the model on what the inputs really did, correct it, judge it and teach it. True if it learned."""
        settings, model, forecast = self._settings, self._model, self._model.forecast
        moves, ages = self._sources.moves(seen, values)
        retargeted = self._retargeted(seen)
        change = forecast.advance(seen.scans, moves, ages)
        readings = [self._reading(seen, name, values[name], change[row]) for row, name in enumerate(settings.cv)]
        believed = (seen.feedback[name] is Feedback.MEASURED for name in settings.cv)
        forecast.correct([own[0] if measured else None for own, measured in zip(readings, believed, strict=True)])
        # With an input unread, what the outputs do says nothing about the model.
        inputs_known = all(values[name] is not None for name, mv in settings.mv.items() if mv.critical)
        teachable = seen.may_learn and all(values[name] is not None for name in settings.mv)
        learned: list[int] = []
        for row, ((name, cv), (present, age)) in enumerate(zip(settings.cv.items(), readings, strict=True)):
            criteria = self._criteria[row]
            drift = forecast.drift(row, criteria.look_ahead)
            self._monitors[row].update(seen.scans, change[row, :-1], present if inputs_known else None, drift, criteria)
            if learner := model.learners.get(row):
                lesson = (values[name] or 0.0) if teachable and present is not None else math.nan
                evidence = Evidence(
                    scans=seen.scans,
                    reading=lesson,
                    moves=model.past_moves,
                    change=moves,
                    steered=self._steered,
                    retargeted=retargeted,
                    tolerance=cv.tolerance,
                    age=age,
                    turn=seen.place + row // _TOGETHER,
                    crowded=len(learned) >= _TOGETHER,
                )
                learned += [row] * learner.observe(evidence)
        if learned:
            self._take_model(learned)
        return bool(learned)

    def _reading(self, seen: Observation, name: str, value: float | None, change: Array) -> tuple[float | None, int]:
        """What a new reading says that the output is now, if there is one; and how many scans old the reading is."""
        seconds = self._results.age_if_new(seen, name)
        present, age = None if seconds is None else value, round((seconds or 0.0) / self._settings.scan)
        if (lately := self._lately.get(name)) is not None:
            lately.extendleft([float(change.sum()) / seen.scans] * min(seen.scans, lately.maxlen or 0))
            present = None if present is None else present + sum(islice(lately, age))
        return present, age

    def _retargeted(self, seen: Observation) -> bool:
        """Whether the inputs have a reason to move that is not feedback on a load."""
        retargeted = self._planner.probed
        for row, (name, cv) in enumerate(self._settings.cv.items()):
            coming = seen.scheduled.get(name)
            target = coming.target if coming and coming.after < self._settings.horizon.prediction else cv.target
            if not seen.in_control:
                self._heading[row] = self._model.forecast.levels[row]
            elif target is not None and abs(target - self._heading[row]) >= cv.tolerance:
                self._heading[row], retargeted = target, True
        if not seen.in_control:
            self._unsteered = True
        elif self._unsteered and (to := self._planner.destination):
            tolerances = [cv.tolerance for cv in self._settings.cv.values()]
            retargeted |= bool((np.abs(to.outputs - self._model.forecast.levels) >= tolerances).any())
            self._unsteered = False
        return retargeted

    def _take_model(self, outputs: Iterable[int]) -> None:
        self._restored = False
        self._model.refresh(outputs)
        self._status = None, {}
        self._take_settings()

    def _take_settings(self) -> None:
        settings, model = self._settings, self._model
        self._planner.take(settings)
        window = settings.scans(settings.accuracy_window or settings.horizon.prediction)
        fallback_after = settings.scans(settings.fallback_after or settings.horizon.model)
        patience = 0 if settings.fallback_after else 3  # look-aheads; a horizon shorter than this would trip on a load
        self._criteria, trust = [], trust_of(settings)
        for row, (name, cv) in enumerate(settings.cv.items()):
            spacing, imbalance = settings.spacing(name), int(trust[row].imbalance_time)
            look_ahead = max(model.response_times[row] + 2 * imbalance * model.integrating[row], 3 * spacing // 2)
            longest = max(fallback_after, patience * look_ahead)
            self._criteria.append(Criteria(cv.tolerance, window, longest, look_ahead, spacing))
        model.forecast.tune(trust)


def _bounded(value: float | None) -> float | None:
    return value if value is None or -_LARGEST < value < _LARGEST else math.copysign(_LARGEST, value)
