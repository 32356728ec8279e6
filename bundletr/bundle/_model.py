"""The model of the objective: the cuts, the known terms, the metric and the constraints."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subproblems import BundleStep, Multipliers
from subproblems._arrays import EPS, Array
from subproblems._composite.problem import Minorant
from subproblems._models import Models

from ..model._feasibility import project
from ..model._objective import Evaluation
from ..model._problem import Problem
from ..run._method import Proof
from ._metric import Metric
from ._store import WALL, Bundle
from ._subproblem import Subproblem


def wall_margins(normals: Array, x: Array) -> Array:
    """How far from these walls rounding may leave a point near x."""
    return 1e-13 * (np.abs(normals) @ np.maximum(np.abs(x), 1e-3))


class _Solved(NamedTuple):
    step: BundleStep
    known: Minorant
    centre: Array
    value: float
    cut_error: float  # μ @ α


class CuttingPlaneModel:
    """Learns from evaluations, and solves (IV.1.8) at the centre from the last multipliers.

    In its steps, ``multipliers.cuts`` has an entry for each cut of the bundle, walls included.
    """

    def __init__(
        self, problem: Problem, bundle: Bundle, metric: Metric, subproblem: Subproblem
    ) -> None:
        self.bundle, self.metric, self.subproblem = bundle, metric, subproblem
        self.constraints, self.known = problem.constraints, problem.objective.known
        self.backend, self._neighbour = subproblem.backend, problem.neighbour
        self._last: _Solved | None = None
        self._last_with_proof: _Solved | None = None
        self._newest: Evaluation | None = None

    def learn(self, point: Evaluation, eps: float) -> None:
        """Keep the cuts, and adapt the metric in the variables that no bound or kink holds."""
        self.bundle.units = self.metric.units
        self.bundle.add(point, eps)
        slope = point.slopes.sum(axis=0)
        if self._newest is not None and self._last is not None:
            is_free = self._last.step.multipliers.bounds == 0
            if self.known is not None:
                is_free &= self.known.norms.is_smooth_at(point.x)
            self.metric.dilate((slope - self._newest.slopes.sum(axis=0)) * is_free)
        if self.known is not None:
            slope = np.abs(slope) + self.known.slope_sizes(point.x)
        self.metric.survey(slope)
        self._newest = point

    @property
    def has_domain(self) -> bool:
        """Whether the objective is known to be infinite anywhere, or may be."""
        return bool(self.known and self.known.has_domain) or WALL in self.bundle.owners

    @property
    def is_local(self) -> bool:
        """Whether some cuts are safeguarded."""
        return bool(self.bundle.bends.any())

    def knows(self, x: Array) -> bool:
        """Whether x is the centre or the newest point, so that a call there tells nothing."""
        is_newest = self._newest is not None and np.array_equal(x, self._newest.x)
        return is_newest or np.array_equal(x, self.bundle.centre)

    def solve(self, t: float, beta: float) -> BundleStep:
        bundle, x = self.bundle, self.bundle.centre
        region, leeway = self.constraints.steps(x, beta), self.constraints.leeway(x)
        rows, bounds = np.zeros(len(leeway)), np.zeros(len(x))
        if self._last is not None:
            _, rows, bounds = self._last.step.multipliers
        is_wall = bundle.owners == WALL
        cuts = ~is_wall if is_wall.any() else slice(None)
        if is_wall.any():
            normals = bundle.subgradients[is_wall]
            margins = wall_margins(normals, x)
            region = region.with_rows(normals, bundle.errors[is_wall] - 2 * margins)
            leeway = np.append(leeway, 2 * margins)
        start = Multipliers(bundle.weights[cuts], np.append(rows, bundle.weights[is_wall]), bounds)
        model = (bundle.subgradients[cuts], bundle.safe_errors[cuts], bundle.owners[cuts])
        step, known = self.subproblem.solve(x, model, t, self.metric, region, leeway, start)
        weights, (on_cuts, on_rows, bounds) = np.zeros(len(bundle)), step.multipliers
        weights[cuts], weights[is_wall] = on_cuts, on_rows[len(rows) :]
        bundle.set_weights(weights)
        step = replace(step, multipliers=Multipliers(weights, on_rows[: len(rows)], bounds))
        self._last = _Solved(step, known, x, bundle.value, float(bundle.weights @ bundle.errors))
        if np.isfinite(known.error):
            self._last_with_proof = self._last
        return step

    def height(self, d: Array) -> float:
        """Of the cuts at this step, above their levels at the centre."""
        is_cut = self.bundle.owners != WALL
        heights = self.bundle.subgradients @ d - self.bundle.safe_errors
        return float(Models(self.bundle.owners[is_cut]).maxima(heights[is_cut]).sum())

    def slope_along(self, step: BundleStep, point: Evaluation) -> float:
        """Of the objective, along the last step, at a point on it."""
        assert self._last is not None
        if not len(point.levels):  # an exact step is worth taking, however short
            return 0.0
        return float((point.slopes.sum(axis=0) + self._last.known.slope) @ step.d)

    def trial_point(self, step: BundleStep, share: float, should_be_feasible: bool) -> Array:
        """The centre plus a share of the step, cleared of rounding at the constraints."""
        centre, pressure = self.bundle.centre, step.multipliers.bounds
        x = self.constraints.arrive(centre, share * step.d, pressure)
        if not should_be_feasible or not self.constraints.infeasibility(x):
            return x
        projected = None
        if self.known is not None and not x.all():  # zeros are to stay exact
            projected = project(self.constraints, x, self.backend, np.flatnonzero(x))
        projected = project(self.constraints, x, self.backend) if projected is None else projected
        return x if projected is None else projected

    def last_point(self) -> Array:
        """Where the last step ends."""
        assert self._last is not None
        return self.trial_point(self._last.step, 1.0, should_be_feasible=True)

    def first_change(self, point: Evaluation) -> float:
        """By how much f changes over a step of the size of the point."""
        known, x = self.known, point.x
        slope = (
            point.subgradient if known is None else abs(point.subgradient) + known.slope_sizes(x)
        )
        change = self.metric.slope(slope) * self.metric.size(x)
        if known is None or not known.has_domain or (beside := self._neighbour(x)) is None:
            return change
        of_others = 100 * abs(known.others_value(beside) - known.others_value(x))
        return change + (of_others if np.isfinite(of_others) else 0.0) or 1.0

    def term_sizes(self, step: BundleStep) -> Array:
        """For each entry of the aggregate subgradient, the size of what was added up in it."""
        weights, rows, bounds = step.multipliers
        sizes = np.abs(bounds) + self.constraints.magnitudes.T @ np.abs(rows)
        for j in np.flatnonzero(weights):
            sizes += weights[j] * np.abs(self.bundle.subgradients[j])
        if self.known is not None:
            value = self.bundle.value - float(self.bundle.levels.sum())
            sizes += self.known.slope_sizes(self.bundle.centre, value)
        return np.asarray(sizes)

    def proof(self, x: Array, value: float) -> Proof:
        """The last multipliers, and their certificate moved to the point x with this value."""
        if self._last_with_proof is None:
            return Proof()
        step, known, centre, centre_value, cut_error = self._last_with_proof
        s, (_, rows, bounds) = step.subgradient, step.multipliers
        slack = self.constraints.steps(centre).support(rows, bounds) + known.error
        error = value - centre_value + cut_error + slack - float(s @ (x - centre))
        row_terms = np.abs(rows) @ self.constraints.row_sizes(centre)
        rounding = 4 * EPS * float(abs(value) + row_terms + np.abs(s) @ np.abs(x))
        return Proof(rows, bounds, s, max(error, 0.0) + rounding)
