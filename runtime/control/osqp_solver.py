"""The program in OSQP, set up once and updated from then on.

Variables: the moves; a slack for each limited output sample; and a constant. Rows: the moves; their running sums; the
limited outputs less their slacks; and the constant. The constant is there because polishing prints to standard output
when no row is active, and its row always is.
"""

import numpy as np
import osqp
from scipy import sparse

from runtime.control.arrays import Array, Mask
from runtime.control.program import Program, Situation

# At OSQP's default tolerance, a "solved" first move can be off by more than its whole bound.
_SETTINGS = {"eps_abs": 1e-6, "eps_rel": 1e-6, "polishing": True, "max_iter": 1000, "verbose": False}


class OsqpSolver:
    def __init__(self) -> None:
        self._program: Program | None = None
        self._solver = osqp.OSQP(algebra="builtin")

    def solve(self, program: Program, now: Situation) -> Array | None:
        """The moves, or None if OSQP does not reach an exact answer."""
        if program is not self._program:
            self._load(program)
        low = np.r_[-now.step, now.travel[0], now.room[0], 0.0]
        high = np.r_[now.step, now.travel[1], now.room[1], 0.0]
        slope = np.r_[-program.hessian @ now.best, np.zeros(len(program.rows) + 1)]
        self._solver.update(q=slope, l=low, u=high)
        result = self._solver.solve(raise_error=False)
        moves: Array = result.x[: len(now.best)].copy()
        if result.info.status_val == osqp.SolverStatus.OSQP_SOLVED and program.allows(moves, now):
            return moves if result.info.status_polish == 1 else None  # unpolished, it can be off by a part in 100
        self._solver.warm_start(x=np.zeros(len(slope)), y=np.zeros(len(low)))  # a bad iterate poisons later solves
        return None

    def _load(self, program: Program) -> None:
        moves, slacks = len(program.hessian), len(program.rows)
        cost = np.zeros((moves + slacks + 1,) * 2)
        cost[:moves, :moves] = program.hessian
        np.fill_diagonal(cost[moves:, moves:], np.r_[program.penalty, 1.0])
        cost_pattern = np.eye(len(cost), dtype=bool)
        cost_pattern[:moves, :moves] = np.tri(moves, dtype=bool).T
        limits = np.zeros((2 * moves + slacks + 1, len(cost)))
        limits[:-1, :moves] = np.vstack([np.eye(moves), program.sums, program.rows])
        np.fill_diagonal(limits[2 * moves :, moves:], -1.0)
        pattern = limits != 0
        pattern[2 * moves : -1, :moves] = program.causal
        cost_matrix, limit_matrix = _with_pattern(cost, cost_pattern), _with_pattern(limits, pattern)
        if self._program is not None and np.array_equal(self._program.soft, program.soft):
            self._solver.update(Px=cost_matrix.data, Ax=limit_matrix.data)
        else:
            self._solver = osqp.OSQP(algebra="builtin")
            bound = np.ones(len(limits))
            self._solver.setup(cost_matrix, np.zeros(len(cost)), limit_matrix, -bound, bound, **_SETTINGS)
        self._program = program


def _with_pattern(values: Array, pattern: Mask) -> "sparse.csc_matrix[np.float64]":
    """Zeros inside the pattern are stored, so that every model gives OSQP the same number of entries."""
    rows, columns = np.nonzero(pattern)
    return sparse.csc_matrix((values[rows, columns], (rows, columns)), shape=values.shape)
