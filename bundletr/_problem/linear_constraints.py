"""Bounds and affine rows: what counts as meeting them, and how to find a point that does."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subproblems import Backend, Polyhedron, solve_bundle_qp
from subproblems.linalg import EPS, Array, Indices, dense, excess, or_one, row_norms
from subproblems.lp import equilibrate, least_violation

from .scipy_forms import read_bounds, read_constraints

_FEASIBLE = 1e-12  # the violation that counts as none, relative to the terms of the row
_CONSISTENT = 1e-9  # the same for a conflict between rows
_SMALLEST_SIZE = 1e-3  # of a variable in those tests, so that they can be met at x = 0
_LARGEST_SIZE = 100.0  # likewise, so that a large offset in x excuses no more than its rounding
_LP_ERROR = 1e-4  # a relative violation that no inaccuracy of the linear program explains
_ROUNDS = 3  # a long step leaves a rounding error for the next to remove


class Constraints:
    """Bounds and linear constraints on the flattened variables."""

    def __init__(self, bounds: Any, constraints: dict[int, Any], shape: tuple[int, ...]) -> None:
        lower, upper = read_bounds(bounds, shape)
        rows, row_lower, row_upper, self._row_counts = read_constraints(constraints, len(lower))
        self._places = list(constraints)
        self.has_rows = len(row_lower) > 0
        self.has_bounds = bounds is not None
        self.stated = Polyhedron(rows, row_lower, row_upper, lower, upper)
        self._factors = self.row_norms = np.zeros(0)
        if self.has_rows:
            # Powers of two change no digit, and keep the squares of the entries finite.
            largest = dense(abs(rows).max(axis=1)).ravel()
            self._factors = np.ldexp(1.0, -np.frexp(or_one(largest))[1].clip(-1000, 1000))
            rows = sparse.diags_array(self._factors) @ rows
            self.row_norms = or_one(row_norms(rows))
        limits = (self._factors * row_lower, self._factors * row_upper)
        self.region = Polyhedron(rows, *limits, lower, upper)  # scaled; the solvers use this one
        self.magnitudes = abs(rows)

    def restricted(self, columns: Indices) -> Constraints:
        """The constraints on these variables, with the others at zero."""
        part = copy(self)
        part.stated, part.region = self.stated.restricted(columns), self.region.restricted(columns)
        part.magnitudes = abs(part.region.rows)
        return part

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.region.lower), self.region.upper)

    def violations(self, x: Array) -> Array:
        """The violation of each row in the user's own units, for x within the bounds."""
        return _violations(self.stated, x)

    def row_sizes(self, x: Array) -> Array:
        """The size of the terms that each row adds up at x."""
        return np.asarray(self.magnitudes @ np.maximum(np.abs(x), _SMALLEST_SIZE))

    def infeasibility(self, x: Array) -> float:
        """The sum of the violations of the normalized rows; exactly 0 for a feasible x."""
        if not self.has_rows or self.is_met(x, _FEASIBLE):
            return 0.0
        return float(np.sum(_violations(self.region, x) / self.row_norms))

    def is_met(self, x: Array, fraction: float) -> bool:
        """Whether each row holds at x to rounding plus this fraction of its terms."""
        return bool(np.all(_violations(self.region, x) <= self._allowed(x, fraction)))

    def holds_as_stated(self, x: Array) -> bool:
        """Whether x is within the bounds, and meets the rows as they were before `admit`."""
        if not np.array_equal(self.clip(x), x):
            return False
        misses = self._factors * self.violations(x)
        return not len(misses) or bool(np.all(misses <= self._allowed(x, 2 * _CONSISTENT)))

    def _allowed(self, x: Array, fraction: float) -> Array:
        ordinary = self.magnitudes @ np.clip(np.abs(x), _SMALLEST_SIZE, _LARGEST_SIZE)
        return np.asarray(fraction * ordinary + 16 * EPS * self.row_sizes(x))

    def feasibility_tolerance(self, x: Array) -> Array:
        """By how much one step from x may miss each row."""
        return 4 * EPS * self.row_sizes(x) if self.has_rows else self.row_norms

    def steps(self, x: Array, beta: float = 1.0) -> Polyhedron:
        """The steps from x that remove the fraction `beta` of each violation (IV.1.7.b)."""
        region = self.region
        lower, upper = region.row_lower, region.row_upper
        if not (self.has_rows or self.has_bounds):
            return region
        if self.has_rows:
            values, is_equality = region.rows @ x, lower == upper
            lower, upper = lower - values, upper - values
            lower[is_equality | (lower > 0)] *= beta
            upper[is_equality | (upper < 0)] *= beta
        return Polyhedron(region.rows, lower, upper, region.lower - x, region.upper - x)

    def arrive(self, x: Array, d: Array, bound_multipliers: Array) -> Array:
        """``x + d`` within the bounds, snapped to each active bound that it misses by rounding."""
        if not self.has_bounds:
            return x + d
        end = self.clip(x + d)
        if not np.count_nonzero(bound_multipliers):
            return end
        bound = np.where(bound_multipliers > 0, self.region.upper, self.region.lower)
        rounding = 4 * EPS * np.abs(x) + 1e-13 * np.abs(d)
        return np.where((bound_multipliers != 0) & (np.abs(end - bound) <= rounding), bound, end)

    def admit(self, x: Array) -> bool:
        """Move the limits so that they hold at x, if rounding in the data can explain the miss."""
        region = self.region
        if not self.is_met(x, _CONSISTENT):
            return False
        values = region.rows @ x
        is_equality = region.row_lower == region.row_upper
        self.region = replace(
            region,
            row_lower=np.where(is_equality, values, np.minimum(region.row_lower, values)),
            row_upper=np.where(is_equality, values, np.maximum(region.row_upper, values)),
        )
        return True

    def split(self, multipliers: Array) -> dict[int, Array]:
        """The multipliers in the user's units, by the position of their constraint object."""
        scaled = multipliers * self._factors
        spans = zip(self._places, self._row_counts, accumulate(self._row_counts), strict=True)
        return {place: scaled[end - count : end] for place, count, end in spans}


def _violations(region: Polyhedron, x: Array) -> Array:
    return np.abs(excess(region.rows @ x, region.row_lower, region.row_upper))


class Anchor(NamedTuple):
    """A feasible point, or else the least infeasible one; `feasible` is None if that is unknown."""

    x: Array
    feasible: bool | None


def find_anchor(constraints: Constraints, x: Array, backend: Backend) -> Anchor:
    """Project x on the feasible set; where that fails, let a linear program decide."""
    projected = project(constraints, x, backend)
    if projected is not None:
        return Anchor(projected, True)
    closest = _least_infeasible(constraints, x)
    if closest is None:
        return Anchor(x, None)
    if not constraints.is_met(closest, _LP_ERROR):
        return Anchor(closest, False)
    projected = project(constraints, closest, backend)
    if projected is not None and projected is not closest:
        return Anchor(projected, True)
    return Anchor(closest, constraints.admit(closest))


def project(
    constraints: Constraints, x: Array, backend: Backend, free: Indices | None = None
) -> Array | None:
    """The nearest feasible point, in the units that the columns of the rows suggest.

    If `free` is given, only those variables move.
    """
    if not constraints.infeasibility(x):
        return x
    if free is not None and not len(free):
        return None
    for _ in range(_ROUNDS):
        region = constraints.steps(x) if free is None else constraints.steps(x).restricted(free)
        step = solve_bundle_qp(
            np.zeros((1, len(region.lower))),
            np.zeros(1),
            1.0,
            region,
            scaling=equilibrate(region.rows)[1],
            backend=backend,
            leeway=constraints.feasibility_tolerance(x),
        )
        if not step.converged:
            return None
        x = x.copy()
        x[slice(None) if free is None else free] += step.d
        x = constraints.clip(x)
        if not constraints.infeasibility(x):
            return x
    return None


def _least_infeasible(constraints: Constraints, x: Array) -> Array | None:
    closest = None
    for _ in range(_ROUNDS):
        step = least_violation(constraints.steps(x))
        if step is None:
            break
        before, x = constraints.infeasibility(x), constraints.clip(x + step)
        closest = x
        if not 0 < constraints.infeasibility(x) < 1e-3 * before:  # else it may be the LP's error
            break
    return closest
