"""The bundle QP under many sparse rows, none of which is ever made dense.

Three means are tried in turn until an answer passes the check: the active rows of the last
subproblem; those of a backend's answer to the whole sparse QP; and an augmented Lagrangian.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ._arrays import Array, admissible, excess, pressed_limits
from ._search import minimize_on_segment
from ._sparse_newton import Iterate, SparseRows, newton_point
from ._standard import Answer, StandardQP
from .backends import Backend, QuadraticProgram, for_sparse_programs

_STIFF = 1e-10  # a softness is the inverse of a penalty
_SOFTNESS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, _STIFF, _STIFF, 1e-12)
_WARM_STEPS, _POLISH_STEPS, _NEWTON_STEPS = 3, 12, 40


@dataclass(frozen=True)
class SparseQP:
    """A QP of cuts alone, with further sparse rows."""

    cuts: StandardQP
    rows: SparseRows
    backend: Backend

    def solve(self, weights: Array, y: Array) -> tuple[Answer, Array]:
        """Solve from these multipliers; also return those of the sparse rows."""
        start = Iterate(np.zeros(self.cuts.rows.shape[1]), weights, y)
        point = self._polish(start, _WARM_STEPS)
        if not self._check(point).converged and (answer := self._ask_backend(start)):
            start, point = answer, self._polish(answer, _POLISH_STEPS)
        for softness in _SOFTNESS:
            if self._check(point).converged:
                break
            start = self._minimize_lagrangian(start, softness)
            point = self._polish(start, _WARM_STEPS)
        return self._check(point), point.y

    def _dual_terms(self, point: Iterate) -> tuple[float, float]:
        pull = point.weights @ self.cuts.rows + self.rows.matrix.T @ point.y
        limits = pressed_limits(point.y, self.rows.lower, self.rows.upper)
        return float(pull @ pull), self.cuts.support(point.weights) + float(point.y @ limits)

    def _check(self, point: Iterate) -> Answer:
        square, support = self._dual_terms(point)
        answer = self.cuts.check(point.z, point.weights, -0.5 * square - support)
        is_feasible = not self.rows.violated_side(point.z).any()
        return answer._replace(converged=answer.converged and is_feasible)

    def _newton(self, point: Iterate, side: Array, softness: float) -> Iterate:
        rows = self.rows.shifted(softness * point.y * (side != 0))
        return newton_point(self.cuts, rows, side, softness, point.weights, self.backend)

    def _admissible(self, point: Iterate, side: Array) -> Iterate:
        is_wrong = (point.y * side < 0) & (self.rows.lower < self.rows.upper)
        return point._replace(y=np.where(is_wrong, 0.0, point.y))

    def _polish(self, point: Iterate, steps: int) -> Iterate:
        """Hold the rows that look active; add those then violated, or else free those that pull."""
        side = self.rows.shifted(point.y).pressed_side(point.z)
        for _ in range(steps):
            found = self._newton(point, side, _STIFF)
            point = self._admissible(found, side)
            if self._check(point).converged:
                break
            entering = self.rows.violated_side(point.z) * (side == 0)
            side = side + entering if entering.any() else side * (point.y == found.y)
        return point

    def _ask_backend(self, start: Iterate) -> Iterate | None:
        """An answer to the whole QP, posed in units of the expected decrease."""
        backend, cuts, rows = for_sparse_programs(self.backend), self.cuts, self.rows
        if backend is None:
            return None
        (k, n), (square, support) = cuts.rows.shape, self._dual_terms(start)
        forced = np.abs(rows.excess(np.zeros(n))).max() ** 2
        unit = max(square + abs(support), forced, cuts.accuracy.absolute) or 1.0
        length, level = np.sqrt(unit), np.repeat([0.0, 1.0], [n, cuts.models.count])
        on_levels = -cuts.models.membership()
        blocks = [[sparse.csr_array(cuts.rows / length), on_levels], [rows.matrix, None]]
        solution = backend.solve(
            QuadraticProgram(
                hessian=sparse.diags_array(1 - level, format="csc"),
                linear=level,
                rows=sparse.block_array(blocks, format="csr"),
                lower=np.concatenate([cuts.lower, rows.lower / length]),
                upper=np.concatenate([cuts.upper / unit, rows.upper / length]),
                guess=np.concatenate([start.weights, start.y / length]),
            )
        )
        if solution is None or not np.isfinite(solution.x).all():
            return None
        y = admissible(solution.multipliers[k:] * length, rows.lower, rows.upper)
        return Iterate(solution.x[:n] * length, cuts.dual_feasible(solution.multipliers[:k]), y)

    def _minimize_lagrangian(self, start: Iterate, softness: float) -> Iterate:
        """Newton's method on the augmented Lagrangian at the multipliers of `start`."""
        rows, z, weights = self.rows.shifted(softness * start.y), start.z, start.weights
        side = rows.pressed_side(z)
        for _ in range(_NEWTON_STEPS):
            found = newton_point(self.cuts, rows, side, softness, weights, self.backend)
            move, weights = found.z - z, found.weights
            z = z + self._step_length(rows, softness, z, move) * move
            side, held = rows.pressed_side(z), side
            if np.array_equal(side, held):
                break
        return self._admissible(found._replace(z=z), held)

    def _step_length(self, rows: SparseRows, softness: float, z: Array, move: Array) -> float:
        heights, rises = self.cuts.rows @ z - self.cuts.upper, self.cuts.rows @ move
        values, changes = rows.matrix @ z, rows.matrix @ move
        along, square = float(z @ move), float(move @ move)

        def slope(length: float) -> float:
            tops = self.cuts.models.least(-(heights + length * rises))
            penalty = excess(values + length * changes, rows.lower, rows.upper) @ changes / softness
            return float(rises[tops].sum() + along + length * square + penalty)

        return minimize_on_segment(slope)
