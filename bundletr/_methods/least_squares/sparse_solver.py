"""Sparse linear least squares: by LSMR while that is quick, and otherwise by factorization."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from subproblems.clock import OutOfTime, check_time
from subproblems.linalg import EPS, Array, Matrix

from .residuals import length
from .sparse_factors import STABLE, factorize, front_width

_ROUGH = 1e-4  # the share of the residuals, or of their gradient, that a step may leave
# That share is `_FINE` if the lengths of the rows differ by the factor `_UNEVEN`.
_FINE, _UNEVEN = 1e-14, 1e3
_FEW, _FIRST, _MOST = 20, 100, 20_000  # iterations of LSMR
# a dense block in the factors may have `_FILL` entries for each nonzero, plus `_SMALL`.
_FILL, _SMALL = 4, 4e6
_DAMPINGS = (STABLE, 1e-10, 1e-14)
_REFINEMENTS = 4
_ROUNDINGS = 8
_CONVERGED = (0, 1, 2, 4, 5)  # LSMR's reasons to stop


class Goal(NamedTuple):
    """A solve ends once the residual's or gradient's norm is this small, relative to ``|r|``."""

    residuals: float
    gradient: float


class Solution(NamedTuple):
    z: Array
    is_converged: bool


class SparseSolver:
    """Minimizes ``|r + matrix @ z|**2 + |damping * z|**2``, for columns no longer than 1.

    One serves a whole run, and remembers at which damping LSMR was too slow.
    """

    def __init__(self) -> None:
        self._width: int | None = None
        self._slow_at = -math.inf

    def solve(self, matrix: Matrix, r: Array, damping: float = 0.0) -> Solution:
        """Solve roughly, but accurately enough for a step."""
        slope = length(matrix.T @ r) / (length(r) or 1.0)
        share = _share(matrix)
        return self._solve(matrix, r, damping, Goal(share, max(share * slope, EPS)))

    def solve_fully(self, matrix: Matrix, r: Array) -> Solution:
        """Solve until the gradient is lost in rounding, so that small singular values count."""
        return self._solve(matrix, r, 0.0, Goal(_share(matrix), EPS))

    def _solve(self, matrix: Matrix, r: Array, damping: float, goal: Goal) -> Solution:
        size, found = length(r), Solution(np.zeros(matrix.shape[1]), False)
        if not (size and matrix.nnz):
            return Solution(found.z, True)
        r = r / size
        if self._width is None:
            found = _iterated(matrix, r, damping, goal, _FIRST)
            if not found.is_converged:
                self._width = front_width(matrix)
        if self._width is not None:
            fits = self._width**2 <= _FILL * matrix.nnz + _SMALL
            if damping > self._slow_at:  # iterate for about as long as factors would take
                most = _FEW + 2 * self._width if fits else _MOST
                found = _iterated(matrix, r, damping, goal, most)
            if fits and not found.is_converged:
                self._slow_at = max(self._slow_at, damping)
                try:
                    found = _factored(matrix, r, damping, goal) or found
                except OutOfTime:  # too little is left for factors, but perhaps not for LSMR
                    found = _iterated(matrix, r, damping, goal, _MOST)
        return Solution(size * found.z, found.is_converged)


def _share(matrix: Matrix) -> float:
    """The relative tolerance. It is tight for uneven rows, or the small ones would be ignored."""
    lengths = abs(matrix) @ np.ones(matrix.shape[1])
    lengths = lengths[lengths > 0]
    is_uneven = len(lengths) and lengths.max() > _UNEVEN * np.quantile(lengths, 0.1)
    return _FINE if is_uneven else _ROUGH


def _iterated(matrix: Matrix, r: Array, damping: float, goal: Goal, most: int) -> Solution:
    def times(z: Array) -> Array:
        check_time()
        return np.asarray(matrix @ z)

    operator = LinearOperator(matrix.shape, times, matrix.T.dot, dtype=float)
    z, reason = lsmr(operator, -r, damping, goal.gradient, goal.residuals, 0, most)[:2]
    return Solution(z, reason in _CONVERGED)


def _factored(matrix: Matrix, r: Array, damping: float, goal: Goal) -> Solution | None:
    if not damping:
        return _undamped(matrix, r, goal)
    solve = factorize(matrix, max(damping, _DAMPINGS[-1]))
    return Solution(z, True) if solve and np.isfinite(z := solve(r)).all() else None


def _undamped(matrix: Matrix, r: Array, goal: Goal) -> Solution:
    """Iterated Tikhonov regularization, with less damping for as long as a gradient is left.

    A correction must gain more than the rounding of the matrix explains. That decides the rank.
    """
    z, left, sizes = np.zeros(matrix.shape[1]), r, abs(matrix)
    for damping in _DAMPINGS:
        solve = factorize(matrix, damping)
        if solve is None:
            return Solution(z, False)
        for _ in range(_REFINEMENTS):
            correction = solve(left)
            change = matrix @ correction
            doubt = _ROUNDINGS * EPS * np.abs(left) @ (sizes @ np.abs(correction))
            if not -change @ (2 * left + change) > doubt:
                break
            z, left = z + correction, left + change
            if length(left) <= goal.residuals:
                return Solution(z, True)
        if length(matrix.T @ left) <= _ROUNDINGS * EPS * length(sizes.T @ np.abs(left)):
            break
        del solve  # one set of factors at a time
    return Solution(z, True)
