"""The set of allowed points or steps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .linalg import Array, Indices, Mask, Matrix, support


class Box(NamedTuple):
    """``lower <= x <= upper``."""

    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def is_inside(self, x: Array) -> Mask:
        return (self.lower < x) & (x < self.upper)

    def bound_multipliers(self, x: Array, pull: Array) -> Array:
        """The part of `pull` that the bounds active at x hold back."""
        return pull * (x == np.where(pull > 0, self.upper, self.lower))


@dataclass(frozen=True)
class Polyhedron:
    """A set of points that is given by linear constraints and bounds.

    It holds the x with ``row_lower <= rows @ x <= row_upper`` and ``lower <= x <= upper``. Equal
    limits make an equality, and an infinite limit is no limit. The rows may be linearly dependent.

    Attributes
    ----------
    rows : ndarray or sparse array, shape (m, n)
        The matrix of the linear constraints.
    row_lower, row_upper : ndarray, shape (m,)
        The limits on ``rows @ x``.
    lower, upper : ndarray, shape (n,)
        The bounds on x.
    """

    rows: Matrix
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array

    @classmethod
    def whole_space(cls, n: int) -> Polyhedron:
        """Return the polyhedron in n variables that has no rows and no bounds."""
        none = np.zeros(0)
        return cls(np.zeros((0, n)), none, none, np.full(n, -np.inf), np.full(n, np.inf))

    def with_rows(self, rows: Array, lower: Array, upper: Array) -> Polyhedron:
        """Return a new polyhedron with the further constraints ``lower <= rows @ x <= upper``."""
        blocks = [self.rows, rows]
        stacked = sparse.vstack(blocks, "csr") if sparse.issparse(self.rows) else np.vstack(blocks)
        row_lower = np.append(self.row_lower, lower)
        return Polyhedron(
            stacked, row_lower, np.append(self.row_upper, upper), self.lower, self.upper
        )

    def restricted(self, columns: Indices) -> Polyhedron:
        """Return the polyhedron in the variables `columns` alone, with the others fixed at zero."""
        limits = (self.row_lower, self.row_upper, self.lower[columns], self.upper[columns])
        return Polyhedron(self.rows[:, columns], *limits)

    def support(self, row_multipliers: Array, bound_multipliers: Array) -> float:
        """Return an upper bound on a linear function over the set, from the limits alone.

        Parameters
        ----------
        row_multipliers : ndarray, shape (m,)
            A multiplier for each row: positive for its upper limit, negative for its lower one.
        bound_multipliers : ndarray, shape (n,)
            A multiplier for each variable's bounds, with the same signs.

        Returns
        -------
        float
            An upper bound on ``(rows.T @ row_multipliers + bound_multipliers) @ x`` in the set.
        """
        of_rows = support(row_multipliers, self.row_lower, self.row_upper)
        return of_rows + support(bound_multipliers, self.lower, self.upper)
