"""The program solved exactly, for the cases on which OSQP stalls: mostly output limits that are far out of reach.

It needs no slacks. The output samples that are outside their limits join the Hessian, DAQP solves for the hard limits,
and a line search goes towards that answer, until the set of samples outside stands still.
"""

import daqp
import numpy as np

from runtime.control.arrays import Array
from runtime.control.program import Program, Situation, SolverError

_MOST_ROUNDS = 200


def solve_exactly(program: Program, now: Situation) -> Array:
    moves = np.zeros_like(now.best)
    for round_ in range(_MOST_ROUNDS):
        side = np.sign(_excess(program.rows @ moves, now))
        answer = _solve_with(program, now, side)
        if np.array_equal(side, np.sign(_excess(program.rows @ answer, now))):
            return answer
        # Standing still can break an input limit, so the first step is always a whole one.
        step = (answer - moves) * (_best_fraction(program, now, moves, answer - moves) if round_ else 1.0)
        moves = moves + step
        if round_ and np.abs(step).max() < 1e-10:
            return moves
    raise SolverError(f"no answer after {_MOST_ROUNDS} rounds")


def _excess(outputs: Array, now: Situation) -> Array:
    excess: Array = outputs - np.clip(outputs, *now.room)
    return excess


def _solve_with(program: Program, now: Situation, side: Array) -> Array:
    outside = side != 0
    weighted = program.rows[outside].T * program.penalty[outside]
    hessian = program.hessian + weighted @ program.rows[outside]
    slope = -program.hessian @ now.best - weighted @ np.where(side > 0, now.room[1], now.room[0])[outside]
    low, high = np.r_[-now.step, now.travel[0]], np.r_[now.step, now.travel[1]]
    size = hessian.diagonal().mean()
    moves, _, status, _ = daqp.solve(hessian / size, slope / size, program.sums, high, low, primal_tol=1e-9)
    if status != 1 or not program.allows(moves, now):
        raise SolverError(f"neither OSQP nor DAQP found an answer (DAQP's status is {status})")
    return np.asarray(moves)


def _best_fraction(program: Program, now: Situation, start: Array, step: Array) -> float:
    """The cost is convex along the step, so bisect on its slope."""
    outputs, direction = program.rows @ start, program.rows @ step
    pull = program.hessian @ step
    at_start, curvature, weighted = pull @ (start - now.best), pull @ step, program.penalty * direction
    low, high = 0.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        slope = at_start + middle * curvature + weighted @ _excess(outputs + middle * direction, now)
        low, high = (middle, high) if slope < 0 else (low, middle)
    return high
