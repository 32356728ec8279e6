"""The set of allowed points or steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ._arrays import Array, Matrix, pressed_limits


@dataclass(frozen=True)
class Polyhedron:
    """The set ``row_lower <= rows @ x <= row_upper``, ``lower <= x <= upper``.

    Equal limits make an equality and an infinite limit is absent. Rows may be dependent.

    Attributes
    ----------
    rows : ndarray or sparse array, shape (m, n)
    row_lower, row_upper : ndarray, shape (m,)
    lower, upper : ndarray, shape (n,)
    """

    rows: Matrix
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array

    @classmethod
    def whole_space(cls, n: int) -> Polyhedron:
        """The polyhedron with no rows and no bounds."""
        none = np.zeros(0)
        return cls(np.zeros((0, n)), none, none, np.full(n, -np.inf), np.full(n, np.inf))

    def support(self, row_multipliers: Array, bound_multipliers: Array) -> float:
        """An upper bound on ``(rows.T @ row_multipliers + bound_multipliers) @ x`` in the set."""
        row_limits = pressed_limits(row_multipliers, self.row_lower, self.row_upper)
        bounds = pressed_limits(bound_multipliers, self.lower, self.upper)
        return float(row_multipliers @ row_limits + bound_multipliers @ bounds)
