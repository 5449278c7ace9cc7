"""An ``mpc`` loop's account of one plan: where it is heading, and why it moves as it does."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from runtime.control.arrays import Array
from runtime.control.grid import Grid
from runtime.control.optimiser import Limits, Plan, Tuning
from runtime.loops.controller import Cause, Course, off_target
from runtime.loops.mpc_settings import MpcSettings
from runtime.loops.mpc_sources import Sources

_TOUCHING = 1e-3  # of max_move


@dataclass(frozen=True)
class MpcAccount:
    """Inputs are in the model's units."""

    settings: MpcSettings
    sources: Sources
    grid: Grid
    tuning: Tuning
    limits: Limits
    plan: Plan
    levels: Array
    free: Array  # [output, source, scans ahead - 1]
    targets: Array  # a column, or a course
    aims: Array  # where that leads, unless a target is about to change
    inputs: Array  # with any probing move
    input_errors: Array
    nudges: Array
    movable: frozenset[str]
    saturated: Mapping[str, str]
    steered: bool  # by steady-state targets

    def future(self) -> Mapping[str, Course]:
        settings, plan = self.settings, self.plan
        ahead = settings.scan * np.arange(plan.outputs.shape[1] + 1.0)
        courses = {name: Course(ahead, np.r_[self.levels[n], plan.outputs[n]]) for n, name in enumerate(settings.cv)}
        moves = np.repeat(plan.moves, self.grid.blocks.astype(int), axis=1)
        for name, effects in zip(settings.mv, self.inputs[:, None] + moves.cumsum(axis=1), strict=True):
            if name in self.movable:
                setpoints = self.sources.setpoint(name, np.r_[effects, effects[-1]])
                courses[name] = Course(np.r_[ahead[: len(effects)], ahead[-1]], setpoints)
        return courses

    def causes(self) -> Mapping[str, list[Cause]]:
        kinds, columns = zip(*self._parts(), strict=True)
        found = {}
        for place, (name, amounts) in enumerate(zip(self.settings.mv, np.array(columns).T, strict=True)):
            if name in self.movable:
                scale = self._slope(name, place)
                parts = zip(kinds, (amounts * scale).tolist(), strict=True)
                found[name] = own = [Cause._make((*kind, amount)) for kind, amount in parts if amount]
                if nudge := float(self.nudges[place]):
                    own.append(Cause("probe", name, "it is being probed, to keep the model fresh", nudge * scale))
        return found

    def _slope(self, name: str, place: int) -> float:
        """The set point's change for each unit of effect, over this move."""
        move, least = self.plan.moves[place, 0] + self.nudges[place], 1e-6 * self.tuning.max_move[place]
        move = move if abs(move) > least else least
        ends = self.sources.setpoint(name, self.inputs[place] - self.nudges[place] + np.array([0.0, move]))
        return float((ends[1] - ends[0]) / move)

    def _parts(self) -> Iterator[tuple[tuple[str, str, str], Array]]:
        """Each cause, with what it adds to every input's move."""
        settings, law, inputs = self.settings, self.plan.law, len(self.inputs)
        probed = np.einsum("okim,i->ok", law.matrix.reshape(*self.plan.outputs.shape, inputs, -1)[..., :1], self.nudges)
        errors = self.targets - self.levels[:, None] - probed
        parts = law.from_outputs(np.concatenate([errors[:, None], -self.free], axis=1))
        for row, (name, cv) in enumerate(settings.cv.items()):
            text, aim = off_target(name, self.levels[row], cv.aim), self.aims[row]
            if abs(self.targets[row, -1] - aim) > abs(self.levels[row] - aim) + cv.tolerance:
                text = f"the target of {name} is about to change"
            elif abs(aim - cv.aim) > cv.tolerance / 5:
                text = f"{name} is heading for {aim:.4g}, as its target is given up"
            yield ("error", name, text), parts[:, row, 0]
        by_source = parts[..., 1:].sum(axis=1)
        yield ("earlier-moves", "", "earlier moves have yet to take full effect"), by_source[:, :inputs].sum(axis=1)
        for place, name in enumerate(settings.dv, inputs):
            yield ("disturbance", name, f"a change in {name} has yet to take full effect"), by_source[:, place]
        yield ("drift", "", "an output is drifting"), by_source[:, -1]
        home = "where it should come to rest" if self.steered else "its own target"
        for name, error, part in zip(
            settings.mv, self.input_errors, (law.homing_gain * self.input_errors).T, strict=True
        ):
            yield ("input-target", name, f"{name} is {'below' if error > 0 else 'above'} {home}"), part
        if self.plan.limited:
            yield from self._limit_parts()

    def _limit_parts(self) -> Iterator[tuple[tuple[str, str, str], Array]]:
        settings, tuning, limits, plan = self.settings, self.tuning, self.limits, self.plan
        excess = plan.outputs - np.clip(plan.outputs, limits.output_low[:, None], limits.output_high[:, None])
        excess *= self.grid.shares
        soft, hard = plan.law.from_limits(plan.moves.ravel() - plan.best, tuning.limit_weight[:, None] * excess)
        for name, own, part in zip(settings.cv, excess, soft.T, strict=True):
            side = "high" if own.max() > -own.min() else "low"
            yield ("output-limit", name, f"{name} would pass its {side} limit"), part
        for place, (name, mv) in enumerate(settings.mv.items()):
            course, near = self.inputs[place] + self.grid.sums @ plan.moves[place], _TOUCHING * tuning.max_move[place]
            ends = {"low": course <= limits.input_low[place] + near, "high": course >= limits.input_high[place] - near}
            move = abs(plan.moves[place, 0] + self.nudges[place]) * self._slope(name, place)
            side = min(ends, key=lambda own: ends[own].argmax() if ends[own].any() else len(course))
            if ends[side].any() and side == self.saturated.get(name):
                text = f"the DCS loop of {name} is saturated"
            elif ends[side][0]:
                text = f"{name} is at its {side} limit"
            elif ends[side].any() and move < (1 - _TOUCHING) * mv.max_move:
                text = f"{name} will reach its {side} limit"
            else:
                text = f"{name} may move only {mv.max_move:g} a scan"
            yield ("input-limit", name, text), hard[:, place]
