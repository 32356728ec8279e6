"""The feasible set: bounds and affine rows, and what counts as meeting them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from subproblems import Polyhedron
from subproblems._arrays import EPS, Array, excess, or_one, row_norms

from ._scipy_forms import read_bounds, read_constraints

_FEASIBLE = 1e-12  # the violation that counts as none, relative to the terms of the row
_SMALLEST_SIZE = 1e-3  # of a variable in that test, so that it can be met at x = 0


class Constraints:
    """Bounds and linear constraints on the flattened variables."""

    def __init__(self, bounds: Any, constraints: Any, shape: tuple[int, ...]) -> None:
        lower, upper = read_bounds(bounds, shape)
        rows, row_lower, row_upper, self._row_counts = read_constraints(constraints, len(lower))
        self.stated = Polyhedron(rows, row_lower, row_upper, lower, upper)
        self.region = self.stated  # the one that is worked with; see `admit`
        self.row_norms = or_one(row_norms(rows))
        self.magnitudes = abs(rows)

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.region.lower, self.region.upper)

    def max_violation(self, x: Array) -> float:
        """The largest violation in the user's own units, for x within the bounds."""
        return float(np.abs(_excess(self.stated, x)).max(initial=0.0))

    def excess(self, x: Array) -> Array:
        """h(x): by how much each row is above (positive) or below (negative) its limits."""
        return _excess(self.region, x)

    def row_sizes(self, x: Array) -> Array:
        """The size of the terms that each row adds up at x."""
        return np.asarray(self.magnitudes @ np.maximum(np.abs(x), _SMALLEST_SIZE))

    def infeasibility(self, x: Array) -> float:
        """The sum of |h(x)| over rows of unit length, and exactly 0 for a feasible x."""
        if not len(self.row_norms):
            return 0.0
        violations = np.abs(self.excess(x))
        if np.all(violations <= _FEASIBLE * self.row_sizes(x)):
            return 0.0
        return float(np.sum(violations / self.row_norms))

    def leeway(self, x: Array) -> Array:
        """By how much one step from x may miss each row."""
        return 32 * EPS * self.row_sizes(x)

    def steps(self, x: Array, beta: float = 1.0) -> Polyhedron:
        """The steps from x that remove the share `beta` of each violation (IV.1.7.b)."""
        region = self.region
        values = region.rows @ x
        lower, upper = region.row_lower - values, region.row_upper - values
        is_equality = region.row_lower == region.row_upper
        lower[is_equality | (lower > 0)] *= beta
        upper[is_equality | (upper < 0)] *= beta
        return Polyhedron(region.rows, lower, upper, region.lower - x, region.upper - x)

    def admit(self, x: Array) -> None:
        """Move the limits so that they hold at x, for rows that conflict only by rounding."""
        region = self.region
        values = region.rows @ x
        is_equality = region.row_lower == region.row_upper
        self.region = replace(
            region,
            row_lower=np.where(is_equality, values, np.minimum(region.row_lower, values)),
            row_upper=np.where(is_equality, values, np.maximum(region.row_upper, values)),
        )

    def split(self, per_row: Array) -> list[Array]:
        """One array for each of the user's constraint objects."""
        return np.split(per_row, np.cumsum(self._row_counts))[:-1] if self._row_counts else []


def _excess(region: Polyhedron, x: Array) -> Array:
    return excess(region.rows @ x, region.row_lower, region.row_upper)
