"""Systems in a changing subset of a matrix's coordinates, from few factorizations."""

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dgesv, dpotrf

from subproblems._arrays import Array, Indices, Mask

_LEAST_PIVOT = 1e-10  # beside the diagonal: with less, the columns count as dependent
_FEWEST_TO_BORDER = 100  # coordinates: a smaller system is factored anew sooner than bordered
_WIDEST_BORDER = 0.2  # as a share of the factored coordinates


class BorderedCholesky:
    """Keeps the factor of one subset. Coordinates that have joined or left it form a border."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self._is_factored = np.zeros(len(matrix), dtype=bool)
        self._factor = np.zeros((0, 0))

    def solve(self, free: Mask, right_side: Array) -> Array | None:
        """Solve in the free coordinates, with zeros elsewhere; None if they are dependent."""
        changed, size = np.flatnonzero(free != self._is_factored), len(self._factor)
        if not free.any():
            return np.zeros(len(free))
        if size >= _FEWEST_TO_BORDER and 0 < len(changed) <= _WIDEST_BORDER * size:
            return self._solve_bordered(changed[free[changed]], changed[~free[changed]], right_side)
        if len(changed) and not self._factorize(free):
            return None
        solution = np.zeros(len(free))
        solution[free] = self._backward(dtrsv(self._factor, right_side[free], lower=1))
        return solution

    def _factorize(self, free: Mask) -> bool:
        system = self._matrix.compress(free, axis=0).compress(free, axis=1)
        least = _LEAST_PIVOT * system.diagonal()
        factor, failure = dpotrf(system.T, lower=1, clean=0, overwrite_a=1)
        if failure or not np.all(factor.diagonal() ** 2 > least):
            return False
        self._factor, self._is_factored = factor, free
        return True

    def _backward(self, half: Array) -> Array:
        return dtrsv(self._factor, half, lower=1, trans=1)

    def _solve_bordered(self, joined: Indices, left: Indices, right_side: Array) -> Array | None:
        """By the Schur complement. A multiplier holds each coordinate that has left at zero."""
        base, count = np.flatnonzero(self._is_factored), len(joined)
        rows = self._matrix[joined]
        border = np.vstack([rows[:, base], left[:, None] == base, right_side[base]])
        halves = dtrsm(1.0, self._factor, border.T, lower=1, overwrite_b=1)
        schur = halves[:, :-1].T @ halves
        schur[:count, :count] -= rows[:, joined]
        schur[:count, -1] -= right_side[joined]
        *_, of_border, failure = dgesv(schur[:, :-1], schur[:, -1])
        if failure:
            return None
        solution = np.zeros(len(right_side))
        solution[base] = self._backward(halves[:, -1] - halves[:, :-1] @ of_border)
        solution[joined], solution[left] = of_border[:count], 0.0
        return solution
