"""Puts an ``mpc`` loop's forecast, targets and limits to the optimiser, and turns its plan into set points."""

import numpy as np

from drivers.durations import SAME_MOMENT
from runtime.control.arrays import Array
from runtime.control.optimiser import Optimiser, Tuning
from runtime.control.probe import Probe
from runtime.loops.controller import Feedback, Observation
from runtime.loops.mpc_account import MpcAccount
from runtime.loops.mpc_model import MpcModel
from runtime.loops.mpc_settings import MpcSettings
from runtime.loops.mpc_sources import Sources
from runtime.loops.mpc_targets import Destination, Targets
from runtime.loops.mpc_tuning import grid_of, limits_of, tuning_of


class Planner:
    def __init__(self, settings: MpcSettings, model: MpcModel, sources: Sources) -> None:
        self._model, self._sources, self._optimiser = model, sources, Optimiser(settings.solver)
        self._settings, self._grid, self._targets = settings, grid_of(settings), Targets()
        self._prediction, self._length = len(self._grid.shares), settings.scans(settings.horizon.model)
        self._ahead = settings.scan * np.arange(1.0, self._prediction + 1)
        self._prepared: tuple[Array, Tuning] | None = None
        self._probe: Probe | None = None
        self.homes: dict[str, float] = {}  # the inputs' own targets, in the last plan
        self.probed = False  # whether the last plan had a probing move in it
        self.destination: Destination | None = None  # the last plan's, if the steady-state layer is in use

    @property
    def collinear(self) -> bool:
        return self._targets.collinear

    def take(self, settings: MpcSettings) -> None:
        """Take up new settings, or a change in the model."""
        if settings is not self._settings:
            self._settings, self.destination = settings, None
        self._taken: object = None
        self._sizes = np.array([mv.probe for mv in settings.mv.values()])
        self._aims = np.array([cv.target or 0.0 for cv in settings.cv.values()])
        self._plain = not any(cv.reference_time for cv in settings.cv.values())
        if self._probe:
            self._probe.set_responses(self._probed_responses())

    def _input_targets(self) -> dict[str, float]:
        held = self._sources.held
        aims = {
            name: held.get(mv.target_from) if mv.target_from else mv.target for name, mv in self._settings.mv.items()
        }
        return {name: aim for name, aim in aims.items() if aim is not None}

    def plan(self, seen: Observation) -> tuple[dict[str, float], MpcAccount]:
        """The set points of the movable inputs, and the plan that they begin. Raises SolverError."""
        settings, sources, forecast = self._settings, self._sources, self._model.forecast
        self.homes = homes = self._input_targets()
        self.destination = None
        self._prepare(seen, homes)
        parts, levels = forecast.free_response(self._prediction), np.array(forecast.levels)
        free = parts.sum(axis=1) + levels[:, None]
        inputs, input_targets = self._effects(sources.held), self._effects(homes) if homes else None
        aims, limits = self._aims, self._limits
        if self._targets.in_use:
            probed = self._probe.offsets if self._probe else 0 * inputs  # which are not to be undone
            settled = forecast.settled(self._length) - self._model.responses[:, : len(inputs), -1] @ probed
            self.destination = self._targets.destination(seen.scans, settled, inputs - probed, input_targets)
            input_targets, aims, limits, _ = self.destination
        targets = aims[:, None] if self._plain and not (seen.scheduled or seen.ramps) else self._course(seen, aims)
        reach = self._reach(inputs) if sources.curves else None
        if (nudges := self._nudges(seen, inputs)) is not None and self._probe:
            # The plan is to expect the probe's effect, or feedback would cancel it.
            down, up = reach or self._reach(inputs)
            inputs, reach = inputs + nudges, (down - nudges[:, None], up - nudges[:, None])
            free += np.einsum("oik,i->ok", self._model.responses[:, : len(inputs), : self._prediction], nudges)
            targets = targets + self._probe.effect(self._prediction)
            input_targets = None if input_targets is None else input_targets + self._probe.offsets
        plan = self._optimiser.solve(free, inputs, targets, limits, input_targets=input_targets, reach=reach)
        account = MpcAccount(
            *(settings, sources, self._grid, self._tuning, limits, plan, levels, parts, targets),
            aims=aims,
            inputs=inputs,
            input_errors=0 * inputs if input_targets is None else input_targets - inputs,
            nudges=0 * inputs if nudges is None else nudges,
            movable=seen.movable,
            saturated=seen.saturated,
            steered=self._targets.in_use,
        )
        return {
            name: float(sources.curves[name].setpoint(value)) if name in sources.curves else value
            for name, value in zip(settings.mv, (inputs + plan.moves[:, 0]).tolist(), strict=True)
            if name in seen.movable
        }, account

    def _prepare(self, seen: Observation, homes: dict[str, float]) -> None:
        """Targets and limits can change every scan, and the optimiser's matrices do not depend on them."""
        settings, responses = self._settings, self._model.responses
        left_out = [own is Feedback.LEFT_OUT for own in seen.feedback.values()]
        if self._taken == (key := (seen.movable, left_out, tuple(homes))):
            return
        counted, own = ~np.array(left_out), responses[:, : len(settings.mv)]
        tuning = tuning_of(settings, self._sources, seen.movable, counted, homes)
        self._limits = limits_of(settings, self._sources, counted)
        self._targets.take(settings, own[..., -1], tuning, self._limits, counted)
        self._tuning = tuning = self._targets.steering() if self._targets.in_use else tuning
        if not (self._prepared and self._prepared[0] is responses and self._prepared[1].equals(tuning)):
            self._optimiser.prepare(own, self._grid, tuning)
        self._prepared, self._taken = (responses, tuning), key

    def _effects(self, values: dict[str, float]) -> Array:
        return np.array([self._sources.effect(name, values.get(name, 0.0)) for name in self._settings.mv])

    def _course(self, seen: Observation, aims: Array) -> Array:
        """Each output's way from where it is now to its aim, along any ramp, and on to a target that is scheduled."""
        ahead, rows = self._ahead, []
        for (name, cv), level, aim in zip(self._settings.cv.items(), self._model.forecast.levels, aims, strict=True):
            rows.append(level + (aim - level) * _done(ahead, cv.reference_time))
            if cv.target is None or abs(aim - cv.target) > cv.tolerance:  # a target that is given up leads nowhere
                continue
            if ramp := seen.ramps.get(name):
                rows[-1] += (ramp.target - cv.target) * _done(ahead, cv.reference_time, ramp.after)
            if coming := seen.scheduled.get(name):
                change = coming.target - (ramp.target if ramp else cv.target)
                rows[-1] += change * _done(ahead - coming.after, cv.reference_time, cv.ramp_time)
        return np.array(rows)

    def _reach(self, inputs: Array) -> tuple[Array, Array]:
        """How far down and up each input can have gone by the end of each block, in the model's units."""
        sources, rows = self._sources, []
        for (name, mv), present in zip(self._settings.mv.items(), inputs, strict=True):
            travel = mv.max_move * np.outer([-1, 1], self._grid.ends)
            curve = sources.curves.get(name)
            rows.append(curve.effect(sources.held.get(name, 0.0) + travel) - present if curve else travel)
        down, up = np.array(rows).transpose(1, 0, 2)
        return down, up

    def _nudges(self, seen: Observation, inputs: Array) -> Array | None:
        """This scan's probing moves. There are none but in Normal."""
        self.probed = False
        if not (seen.pending and seen.may_learn and self._sizes.any()):
            self._probe = None
            return None
        self._probe = self._probe or Probe(self._probed_responses())
        limits, movable, (down, up) = self._limits, self._tuning.movable, self._reach(inputs)
        room = (  # half of a move is always left for control
            np.clip(limits.input_low - inputs, down[:, 0] / 2, 0.0) * movable,
            np.clip(limits.input_high - inputs, 0.0, up[:, 0] / 2) * movable,
        )
        nudges = self._probe.step(seen.scans, self._sizes, max(self._model.response_times), room)
        self.probed = bool(nudges.any())
        return nudges

    def _probed_responses(self) -> Array:
        """An integrating output is held on its target, since it would wander off with the probe."""
        settles = ~np.array(self._model.integrating)
        responses: Array = self._model.responses[:, : len(self._settings.mv)] * settles[:, None, None]
        return responses


def _done(since: Array, lag: float, ramp: float = 0.0) -> Array:
    """The share of a change that should be done, these seconds after it began."""
    since = np.maximum(since, 0.0)
    if ramp:
        first, last = (own + (lag * np.expm1(-own / lag) if lag else 0.0) for own in (since, (since - ramp).clip(0)))
        return np.asarray((first - last) / ramp)
    return -np.expm1(-since / lag) if lag else (since > SAME_MOMENT).astype(float)
