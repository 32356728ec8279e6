"""The statement of the subproblem, and of its answer."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from subproblems.backends import Backend
from subproblems.bundle_qp.gram import Kept
from subproblems.bundle_qp.routes import Multipliers
from subproblems.bundle_qp.standard import ROUNDING, Accuracy, Models
from subproblems.bundle_qp.step import BundleStep
from subproblems.linalg import EPS, Array, Indices, Matrix, excess, row_norms, transformed
from subproblems.polyhedron import Box, Polyhedron

from .known import Known


class Minorant(NamedTuple):
    """``h(x + p) >= h(x) + slope @ p - error`` for every p."""

    slope: Array
    error: float


class Duals(NamedTuple):
    """What one subproblem hands to the next: multipliers, and the slopes of kinked known terms."""

    multipliers: Multipliers
    of_norms: Array
    of_atoms: tuple[Array, ...] = ()
    # The squared diagonal factor of the subproblem that gave these duals.
    steps: Array | float = np.inf


@dataclass(frozen=True)
class CompositeStep(BundleStep):
    """A step whose subgradient and error include those of a minorant of h."""

    known: Minorant
    tangent: Array  # the step at which that minorant touches the quadratic terms
    duals: Duals


@dataclass(frozen=True)
class CompositeQP:
    """Minimize ``model(d) + h(x + d) - h(x) + |z|**2 / 2`` over ``d = factor @ z`` in the region.

    The model is that of `solve_bundle_qp`, but may have no cuts.
    """

    x: Array
    known: Known
    gradient: Array  # the gradient of known.smooth at x
    cuts: Matrix  # sparse only if the known terms are a diagonal quadratic
    errors: Array
    owners: Indices
    region: Polyhedron
    factor: Array
    leeway: Array
    accuracy: Accuracy
    backend: Backend
    scale: float = 0.0  # the size of the objective, where that is known
    length: float = 1.0  # the longest move that matters, which x may be far below
    kept: Kept | None = None

    @classmethod
    def without_cuts(cls, x: Array, known: Known, gradient: Array, **rest: Any) -> CompositeQP:
        """A prox step on the known terms alone."""
        return cls(x, known, gradient, np.zeros((0, len(x))), x[:0], np.zeros(0, np.intp), **rest)

    @cached_property
    def models(self) -> Models:
        return Models(self.owners)

    @cached_property
    def box(self) -> Box:
        """The bounds on ``x + d``."""
        return Box(self.x + self.region.lower, self.x + self.region.upper)

    @cached_property
    def norms_value(self) -> float:
        return self.known.norms.value(self.x)

    @cached_property
    def cones_value(self) -> float:
        """The cones' value at x, or 0 outside their domain.

        Outside it the step is still useful, but its error means nothing.
        """
        value = self.known.cones_value(self.x)
        return value if np.isfinite(value) else 0.0

    def proximity(self, d: Array) -> float:
        z = np.linalg.solve(self.factor, d) if self.factor.ndim == 2 else d / self.factor
        return float(z @ z) / 2

    def cost(self, d: Array) -> float:
        """The objective at d, without the atoms and the cones."""
        of_cuts = self.models.height(self.cuts @ d - self.errors) if len(self.errors) else 0.0
        of_smooth = d @ (self.gradient + self.known.smooth.times(d) / 2)
        of_norms = self.known.norms.value(self.x + d) - self.norms_value
        return float(of_cuts + of_smooth + of_norms + self.proximity(d))

    def meets_rows(self, d: Array) -> bool:
        region = self.region
        if not len(self.leeway):
            return True
        misses = np.abs(excess(region.rows @ d, region.row_lower, region.row_upper))
        return bool(np.all(misses <= self.leeway + ROUNDING * self._row_norms * np.linalg.norm(d)))

    @cached_property
    def _row_norms(self) -> Array:
        return row_norms(self.region.rows)

    def landed(self, d: Array, cost: float, fraction: float) -> Array:
        """Snap ``x + d`` to the kinks that it misses by at most this cost and fraction of x."""
        norms, end = self.known.norms, self.x + d
        costs = np.where(norms.weights > 0, norms.weights * np.abs(end), np.inf)
        if norms.has_groups:
            of_groups = (norms.group_weights * norms.group_norms(end))[norms.labels]
            costs = np.minimum(costs, np.where(norms.labels > 0, of_groups, np.inf))
        is_small = np.abs(end) <= fraction * max(np.abs(d).max(), np.abs(self.x).max())
        d = np.where((costs <= cost) & (is_small | np.all(costs <= cost)), -self.x, d)
        return np.clip(d, self.region.lower, self.region.upper)

    def norms_minorant(self, slope: Array) -> Minorant:
        """The norms' minorant with this subgradient. They are homogeneous, so it is exact at 0."""
        return Minorant(slope, max(self.norms_value - float(slope @ self.x), 0.0))

    def step(self, d: Array, tangent: Array, duals: Duals, *minorants: Minorant) -> CompositeStep:
        """Put an answer together, as not yet converged.

        An error that is not finite becomes ``inf``, so that no certificate can rest on it.
        """
        (weights, rows, bounds), region = duals.multipliers, self.region
        slopes, errors = zip(*minorants, strict=True)
        error = sum(errors)
        known = Minorant(sum(slopes[1:], slopes[0]), error if math.isfinite(error) else math.inf)
        subgradient = known.slope + weights @ self.cuts + rows @ region.rows + bounds
        error = known.error + float(weights @ self.errors) + region.support(rows, bounds)
        pull = transformed(subgradient, self.factor)
        decrease = float(pull @ pull) + error
        plain = (d, duals.multipliers, subgradient, error, decrease, False)
        return CompositeStep(*plain, known, tangent, duals)

    def gap(self, step: CompositeStep) -> float:
        """The duality gap beyond rounding, without the atoms and the cones."""
        dual_value = -(step.decrease + step.error) / 2
        return self.cost(step.d) - dual_value - 8 * EPS * (self.norms_value + abs(step.decrease))

    def allowance(self, step: CompositeStep) -> float:
        return self.accuracy.allowance(max(abs(step.decrease), step.decrease - step.error))

    def is_solved_by(self, step: CompositeStep) -> bool:
        return self.gap(step) <= self.allowance(step) and self.meets_rows(step.d)
