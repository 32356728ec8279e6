"""The problem ``minimize q(x) + sum(g(A @ x - b))``, and the scales that its data suggest."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from subproblems.composite import AffineMap, Box, Known, Mapped, Steps, Within
from subproblems.linalg import Array, Matrix, largest, or_one
from subproblems.polyhedron import Polyhedron


class Iterate(NamedTuple):
    """A point, and for each term a subgradient at some z. At a solution z is ``A @ x - b``.

    If a term has a conjugate, its slope may be any point in the conjugate's domain.
    """

    x: Array
    points: tuple[Array, ...]
    slopes: tuple[Array, ...]


class Engine(Protocol):
    """A method's state. It holds only numbers and arrays, so that a checkpoint can store it."""

    @property
    def step_size(self) -> float:
        """The current step size, in the method's own natural unit."""

    def advance(self, split: Split, iterate: Iterate) -> tuple[Iterate, int]:
        """The next iterate that is worth testing, and the inner steps that it took."""


class Split:
    """The quadratics q, and all else as terms. The last ones are the rows and the bounds, if any.

    Parameters
    ----------
    typical : callable
        Returns feasible points at which to read the objective's scale. It is called once, when
        that scale is first needed.

    Attributes
    ----------
    factored : (float, callable) or None
        The ADMM penalty last used, and the solver of its linear system, kept for reuse.
    """

    def __init__(self, known: Known, region: Polyhedron, typical: Callable[[], list[Array]]):
        self.known, self.smooth, self.region = known, known.smooth, region
        self.box, self.n = Box(region.lower, region.upper), len(region.lower)
        self._typical = typical
        self.costs = known.with_norms_as_atoms().atoms
        self.has_rows = len(region.row_lower) > 0
        self.has_bounds = bool(np.isfinite(region.lower).any() or np.isfinite(region.upper).any())
        limits = Within(Box(region.row_lower, region.row_upper))
        rows = [Mapped(limits, AffineMap(region.rows, np.zeros(len(region.row_lower))))]
        bounds = [Mapped(Within(self.box), AffineMap.identity(self.n))] if self.has_bounds else []
        self.terms = (*self.costs, *rows[: self.has_rows], *bounds)
        self.factored: tuple[float, Callable[[Array], Array]] | None = None

    def start(self, x: Array) -> Iterate:
        """The first iterate. Its slopes are zero, and need not be subgradients."""
        points = tuple(term.map(x) for term in self.terms)
        return Iterate(x, points, tuple(np.zeros(len(z)) for z in points))

    def pull(self, slopes: tuple[Array, ...] | list[Array]) -> Array:
        pulls = (term.map.pull(y) for term, y in zip(self.terms, slopes, strict=True))
        return sum(pulls, np.zeros(self.n))

    def multipliers(self, iterate: Iterate) -> tuple[Array, Array]:
        """The multipliers of the rows, and those of the bounds."""
        rows = iterate.slopes[len(self.costs)] if self.has_rows else np.zeros(0)
        return rows, iterate.slopes[-1] if self.has_bounds else np.zeros(self.n)

    @cached_property
    def convexity(self) -> Array:
        """A diagonal that lies below the Hessian of q."""
        losses = (loss for loss in self.smooth.losses if _has_one_entry_a_row(loss.matrix))
        return self.smooth.ridge + sum(loss.weight * loss.squares for loss in losses)

    @cached_property
    def size(self) -> float:
        """The objective's scale: its least size at the typical points, other than 0.

        Failing that, it is the change that the slopes allow over a move of the size of x.
        """
        points = self._typical()
        values = [abs(self.known.fresh_value(x)) for x in points]
        linear, diagonal = self.smooth.linear, self.smooth.diagonal
        of_linear = np.sum(linear**2 / np.where(diagonal > 0, diagonal, np.inf)) / 2
        if size := min((v for v in values if 0 < v < math.inf), default=0.0) + of_linear:
            return float(size)
        x, widths = points[0], self.box.upper - self.box.lower
        moves = np.where(np.isfinite(widths), widths, largest(x) or 1.0)
        return float(self.known.slope_sizes(x) @ moves) or 1.0

    @cached_property
    def lengths(self) -> Array:
        """Each variable's length in a joint move that changes the objective by about its size."""
        diagonal, linear = self.smooth.diagonal, np.abs(self.smooth.linear)
        slopes = [(term.map, self._slope_sizes(term)) for term in self.costs]
        partials = np.sqrt(2 * self.size * diagonal) + linear
        units = self._units(sum((inner.column_sizes(y) for inner, y in slopes), partials))
        first = float(linear @ units + sum(y @ inner.row_sizes(units) for inner, y in slopes))
        second = float(diagonal @ units**2)
        return units * 2 * self.size / (first + math.sqrt(first**2 + 2 * second * self.size) or 1.0)

    def _units(self, partials: Array) -> Array:
        """A variable without a slope takes its unit from the rows that it shares with others."""
        units = 1 / np.where(partials > 0, partials, np.inf)
        if self.has_rows and units.any() and not units.all():
            rows = self.terms[len(self.costs)].map
            sizes = rows.row_sizes(units)
            implied = rows.column_sizes(1 / np.where(sizes > 0, sizes, np.inf))
            units = np.where(units > 0, units, 1 / np.where(implied > 0, implied, np.inf))
        return np.where(units > 0, units, np.median(units[units > 0]) if units.any() else 1.0)

    def _slope_sizes(self, term: Mapped) -> Array:
        """Typical slopes of a term. For a sum of squares, they follow from the objective's size."""
        if not term.is_smooth:
            return term.slope_sizes
        of_squares = term.smooth_slope_size(self.size)
        return np.minimum(np.where(term.slope_sizes > 0, term.slope_sizes, np.inf), of_squares)

    @cached_property
    def steps(self) -> tuple[Steps, ...]:
        """For each term, the natural prox step: a typical move divided by a typical slope."""
        return tuple(map(self._natural_step, self.terms))

    def _natural_step(self, term: Mapped) -> Steps:
        moves, slopes = or_one(term.map.row_sizes(self.lengths)), self._slope_sizes(term)
        of_a_limit = self.size / (self.n * moves)
        steps = moves / np.where(slopes > 0, slopes, of_a_limit)
        return steps if term.atom.is_separable else float(np.exp(np.log(steps).mean()))

    @cached_property
    def metric(self) -> Array:
        """The diagonal of the proximal term, for a step size of 1."""
        return self.size / (self.n * self.lengths**2)

    @cached_property
    def hessian(self) -> Array:
        """The Hessian of q, as a dense matrix."""
        if self.smooth.is_diagonal:
            return np.diag(self.smooth.ridge)
        return self.smooth.hessian_rows(np.arange(self.n))


def _has_one_entry_a_row(matrix: Matrix) -> bool:
    if not sparse.issparse(matrix):
        is_likely = np.count_nonzero(matrix[:1]) <= 1
        return bool(is_likely and np.count_nonzero(matrix, axis=1).max(initial=0) <= 1)
    return matrix.nnz <= matrix.shape[0] and np.diff(matrix.tocsr().indptr).max(initial=0) <= 1
