"""The bundle QP under many sparse rows, none of which is ever made dense.

Three means are tried in turn until an answer passes the check: the active rows of the last
subproblem; those of a backend's answer to the whole sparse QP; and an augmented Lagrangian.

Active rows are factored and eliminated, which leaves the backend a QP in the number of cuts. They
are held by a stiff penalty and not exactly, so they may be dependent.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from subproblems.backends import Backend, QuadraticProgram, for_sparse_programs
from subproblems.fill import check_time_to_factor
from subproblems.linalg import (
    Array,
    Matrix,
    admissible,
    excess,
    minimize_on_segment,
    pressed_limits,
)

from .dense import solve_dense
from .standard import ROUNDING, Accuracy, Answer, StandardQP

_STIFF = 1e-10  # a softness is the inverse of a penalty
_SOFTNESS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, _STIFF, _STIFF, 1e-12)
_WARM_STEPS, _POLISH_STEPS, _NEWTON_STEPS = 3, 12, 40


@dataclass(frozen=True)
class SparseRows:
    """``lower <= matrix @ z <= upper`` within `leeway`; the rows have unit length or none."""

    matrix: Matrix
    lower: Array
    upper: Array
    leeway: Array

    def excess(self, z: Array) -> Array:
        return excess(self.matrix @ z, self.lower, self.upper)

    def violated_side(self, z: Array) -> Array:
        """+1 or -1 for each row that z misses by more than leeway and rounding, else 0."""
        misses = self.excess(z)
        return np.sign(misses) * (np.abs(misses) > self.leeway + ROUNDING * np.linalg.norm(z))

    def pressed_side(self, z: Array) -> Array:
        """+1 or -1 for each row that z is beyond, and +1 for each equality."""
        return np.where(self.lower == self.upper, 1.0, np.sign(self.excess(z)))

    def shifted(self, amounts: Array) -> "SparseRows":
        return replace(self, lower=self.lower - amounts, upper=self.upper - amounts)


class Iterate(NamedTuple):
    z: Array
    weights: Array  # of the cuts
    y: Array  # the multipliers of the sparse rows


def newton_point(
    cuts: StandardQP, rows: SparseRows, side: Array, softness: float, start: Array, backend: Backend
) -> Iterate:
    """Minimize the cost plus ``residual**2 / (2 * softness)`` on rows with a nonzero `side`."""
    (k, n), active = cuts.rows.shape, np.flatnonzero(side)
    limits = pressed_limits(side, rows.lower, rows.upper)[active]
    right_sides = np.zeros((n + len(active), k + 1))
    right_sides[:n, :k], right_sides[n:, k] = cuts.rows.T, limits
    solve = _saddle_solver(rows.matrix[active], softness)
    solved = solve(right_sides).T
    response, base = solved[:k], solved[k]  # (z, y) = base - weights @ response
    heights = cuts.rows @ base[:n]
    reduced = replace(
        cuts,
        rows=np.hstack([response[:, :n], np.sqrt(softness) * response[:, n:]]),
        upper=cuts.upper - cuts.models.centred(heights, start),
        accuracy=Accuracy(1e-3 * cuts.accuracy.relative, 1e-3 * cuts.accuracy.absolute),
    )
    answer = solve_dense(reduced, start, backend)
    z, y = base[:n] + answer.z[:n], np.zeros(len(side))
    y[active] = base[n:] - answer.y @ response[:, n:]
    residual = limits + (softness * y - rows.matrix @ z)[active]  # left by cancellation
    return Iterate(z + solve(np.concatenate([np.zeros(n), residual]))[:n], answer.y, y)


def _saddle_solver(rows: Matrix, softness: float) -> Callable[[Array], Array]:
    """A solver for the system ``[[I, rows.T], [rows, -softness * I]]``."""
    m, n = rows.shape
    blocks = [[sparse.eye_array(n), rows.T], [rows, -softness * sparse.eye_array(m)]]
    system = sparse.block_array(blocks, format="csc")
    check_time_to_factor(system)
    # Minimum degree gives less fill, but takes quadratic time if one row or column is dense.
    has_dense_line = np.diff(system.indptr).max() > 10 * np.sqrt(m + n)
    factors = splu(
        system,
        permc_spec="COLAMD" if has_dense_line else "MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )

    def solve(right_sides: Array) -> Array:
        solution = factors.solve(right_sides)
        for _ in range(1 + (softness < 1e-7)):  # iterative refinement, in place of pivoting
            solution += factors.solve(right_sides - system @ solution)
        return solution

    return solve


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
        """Solve on the rows that look active. Add violated rows, or drop wrong-signed ones."""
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
