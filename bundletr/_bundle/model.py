"""The model of the objective: the cuts, the known terms, the metric and the constraints."""

from typing import NamedTuple

import numpy as np

from bundletr._driver.solver import Certification
from bundletr._problem.linear_constraints import project
from bundletr._problem.objective import Evaluation, Linearization
from bundletr._problem.problem import Problem
from subproblems import BundleStep, Multipliers, Polyhedron
from subproblems.bundle_qp import Models
from subproblems.composite import Minorant
from subproblems.linalg import EPS, Array, Mask, in_batches, or_one

from .metric import Metric
from .nonlinear import NonlinearModel
from .rows import wall_rows, with_rows
from .store import WALL, Bundle
from .subproblem import Statement, Subproblem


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
        self,
        problem: Problem,
        bundle: Bundle,
        metric: Metric,
        subproblem: Subproblem,
        nonlinear: NonlinearModel | None,
    ) -> None:
        self.bundle, self.metric, self.nonlinear = bundle, metric, nonlinear
        self.constraints, self.known = problem.constraints, problem.objective.known
        self._subproblem, self.backend = subproblem, subproblem.backend
        self._neighbour = problem.neighbour
        self.concave: Linearization | None = None  # q's cut; its value is that at the centre
        self.tilt_error = 0.0  # by how much that lies below q there
        self._last: _Solved | None = None
        self._last_with_proof: _Solved | None = None
        self._newest: Evaluation | None = None

    def move_to(self, point: Evaluation) -> None:
        self.bundle.move_to(point)
        self.concave, self.tilt_error = point.concave, 0.0
        if self.nonlinear is not None:
            self.nonlinear.move_to(point)

    def learn(self, point: Evaluation, eps: float, t: float | None = None) -> float:
        """Keep the cuts, and adapt the metric in the variables that no bound or kink holds.

        Given t, return the factor for it that goes with the new metric.
        """
        self.bundle.units, factor = self.metric.units, 1.0
        self.bundle.add(point, eps)
        if self._newest is not None and self._last is not None:
            is_free = self._last.step.multipliers.bounds == 0
            if self.known is not None:
                is_free &= self.known.norms.is_smooth_at(point.x)
            gradient_change = (self._modelled(point) - self._modelled(self._newest)) * is_free
            move = point.x - self._newest.x
            factor = self.metric.update(move, gradient_change, t if self.can_become_exact else None)
        self.metric.survey(self._slope_sizes(point), self.bundle.centre)
        if self.nonlinear is not None:
            self.nonlinear.learn(point, self.metric.units)
        self._newest = point
        return factor

    def _modelled(self, point: Evaluation) -> Array:
        """The slope of the part of the Lagrangian that cuts stand for."""
        slope = point.slope
        if self.nonlinear is None or point.limits is None:
            return slope
        return slope + self.nonlinear.multipliers @ point.limits.slopes

    def _slope_sizes(self, point: Evaluation) -> Array:
        sizes = np.abs(point.slope)
        if self.known is not None:
            sizes += self.known.slope_sizes(point.x)
        if point.concave is not None:
            sizes += np.abs(point.concave.slope)
        if point.limits is not None and len(slopes := np.abs(point.limits.slopes)):
            fractions = (slopes / or_one(slopes.max(axis=1))[:, None]).max(axis=0)
            sizes = np.where(sizes > 0, sizes, fractions * sizes.max())
        return sizes

    @property
    def has_cuts(self) -> bool:
        return len(self.bundle.component_values) > 0 or self.nonlinear is not None

    @property
    def has_domain(self) -> bool:
        """Whether the objective is known to be infinite anywhere, or may be."""
        return bool(self.known and self.known.has_domain) or self.bundle.has_walls

    @property
    def is_local(self) -> bool:
        """Whether the last step leant on safeguarded cuts, or on tangents of curved equalities."""
        is_curved = self.nonlinear is not None and self.nonlinear.is_local
        return self.bundle.is_safeguarded or is_curved

    @property
    def can_become_exact(self) -> bool:
        """Not with merged or safeguarded cuts or curved rows, which need a steadier metric."""
        return self.nonlinear is None and not (self.bundle.is_safeguarded or self.bundle.merges)

    @property
    def bend(self) -> float:
        """The curvature of the Lagrangian that the safeguards allow for."""
        bend, nonlinear = float(self.bundle.bends.max(initial=0.0)), self.nonlinear
        if nonlinear is None:
            return bend
        return bend + float(nonlinear.multipliers[: nonlinear.sides] @ nonlinear.bundle.bends)

    def knows(self, x: Array) -> bool:
        """Whether x is the centre or the newest point, so that a call there tells nothing."""
        is_newest = self._newest is not None and not np.count_nonzero(x != self._newest.x)
        return is_newest or not np.count_nonzero(x != self.bundle.centre)

    def linear_region(self, beta: float = 0.0) -> tuple[Polyhedron, Array]:
        """The steps that the linear constraints and the walls allow, and their leeway."""
        x, constraints = self.bundle.centre, self.constraints
        feasibility_cuts = [wall_rows(self.bundle)] if self.bundle.has_walls else []
        return with_rows(
            constraints.steps(x, beta), constraints.feasibility_tolerance(x), *feasibility_cuts
        )

    def solve(self, t: float, beta: float) -> BundleStep:
        bundle, (cuts, feasibility_cuts) = self.bundle, self._cuts_and_walls()
        if self._last is None:
            rows, bounds = np.zeros(len(self.constraints.row_norms)), np.zeros(len(bundle.centre))
        else:
            _, rows, bounds = self._last.step.multipliers
        more = [] if self.nonlinear is None else [self.nonlinear.rows()]
        weights, (slopes, errors) = bundle.weights, self._cuts()
        on_rows = np.concatenate(
            [rows, weights[feasibility_cuts], *(one.multipliers for one in more)]
        )
        statement = Statement(
            bundle.centre,
            (slopes[cuts], errors[cuts], bundle.owners[cuts]),
            *with_rows(*self.linear_region(beta), *more),
            start=Multipliers(weights[cuts], on_rows, bounds),
            concave=None if self.concave is None else self.concave.slope,
        )
        return self._keep(*self._subproblem.solve(statement, t, self.metric))

    def _cuts_and_walls(self) -> tuple[Mask | slice, Mask | slice]:
        """Indices into the bundle, which copy nothing if there are no walls."""
        if not self.bundle.has_walls:
            return slice(None), slice(0)
        return self.bundle.owners != WALL, self.bundle.owners == WALL

    def _cuts(self) -> tuple[Array, Array]:
        if self.nonlinear is None:
            return self.bundle.subgradients, self.bundle.safe_errors
        return self.nonlinear.lagrangian_cuts(self.bundle)

    def _keep(self, step: BundleStep, known: Minorant) -> BundleStep:
        """Hand each multiplier to the owner of its row."""
        bundle, (cuts, feasibility_cuts), m = (
            self.bundle,
            self._cuts_and_walls(),
            len(self.constraints.row_norms),
        )
        weights, (on_cuts, on_rows, bounds) = np.zeros(len(bundle)), step.multipliers
        after_walls = m + len(weights) - len(on_cuts)
        weights[cuts], weights[feasibility_cuts] = on_cuts, on_rows[m:after_walls]
        bundle.set_weights(weights)
        cut_error = float(weights @ bundle.errors)
        if self.nonlinear is not None:
            cut_error += self.nonlinear.take(on_rows[after_walls:])
        step = BundleStep(
            step.d,
            Multipliers(weights, on_rows[:m], bounds),
            step.subgradient,
            step.error - self.tilt_error,
            step.decrease - self.tilt_error,
            step.converged,
        )
        self._last = _Solved(step, known, bundle.centre, bundle.value, cut_error)
        if np.isfinite(known.error):
            self._last_with_proof = self._last
        return step

    def height(self, d: Array) -> float:
        """Of the cuts at this step, above their levels at the centre."""
        is_cut, _ = self._cuts_and_walls()
        slopes, errors = self._cuts()
        heights = slopes @ d - errors
        return Models(self.bundle.owners[is_cut]).height(heights[is_cut])

    def slope_along(self, step: BundleStep, point: Evaluation) -> float:
        """Of the objective, along the last step, at a point on it."""
        assert self._last is not None
        if not len(point.component_values):  # an exact step is worth taking, however short
            return 0.0
        slope = point.slope + self._last.known.slope + self._turn(point)
        return float((slope if point.concave is None else slope - point.concave.slope) @ step.d)

    def error_of(self, point: Evaluation) -> float:
        """The linearization error of the Lagrangian's cut from this point."""
        error, nonlinear = float(self.bundle.safe_errors_of(point).sum()), self.nonlinear
        if nonlinear is None:
            return error
        error += float(nonlinear.multipliers[: nonlinear.sides] @ nonlinear.errors_of(point))
        return error + float(self._turn(point) @ (point.x - self.bundle.centre)) / 2

    def _turn(self, point: Evaluation) -> Array:
        """The change in the gradient of λ @ h from the centre to this point."""
        nonlinear = self.nonlinear
        if nonlinear is None or point.limits is None:
            return np.zeros(len(point.x))
        changes = (point.limits.slopes - nonlinear.centre.slopes)[nonlinear.sides :]
        return nonlinear.multipliers[nonlinear.sides :] @ changes

    def bonus_of(self, point: Evaluation) -> float:
        """By how much q exceeds its cut at this point."""
        if self.concave is None or point.concave is None:
            return 0.0
        return (
            point.concave.value
            - self.concave.value
            - float(self.concave.slope @ (point.x - self.bundle.centre))
        )

    def trial_point(self, step: BundleStep, fraction: float, should_be_feasible: bool) -> Array:
        """The centre plus a fraction of the step, cleared of rounding at the constraints."""
        centre, bound_multipliers = self.bundle.centre, step.multipliers.bounds
        x = self.constraints.arrive(centre, fraction * step.d, bound_multipliers)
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
        for some in in_batches(np.flatnonzero(weights), len(sizes)):
            sizes += weights[some] @ np.abs(self.bundle.subgradients[some])
        if self.known is not None:
            value = self.bundle.value - float(self.bundle.component_values.sum())
            sizes += self.known.slope_sizes(self.bundle.centre, value)
        if self.nonlinear is not None:
            sizes += self.nonlinear.term_sizes()
        return np.asarray(sizes if self.concave is None else sizes + np.abs(self.concave.slope))

    def certification(self, x: Array, value: float) -> Certification:
        """The last multipliers, and their certificate moved to the point x with this value."""
        if self._last_with_proof is None:
            return Certification()
        step, known, centre, centre_value, cut_error = self._last_with_proof
        s, (_, rows, bounds) = step.subgradient, step.multipliers
        slack = self.constraints.steps(centre).support(rows, bounds) + known.error
        error = value - centre_value + cut_error + slack - float(s @ (x - centre))
        row_terms = np.abs(rows) @ self.constraints.row_sizes(centre)
        rounding = 4 * EPS * float(abs(value) + row_terms + np.abs(s) @ np.abs(x))
        of_nonlinear = None if self.nonlinear is None else self.nonlinear.multipliers
        return Certification(rows, bounds, s, max(error, 0.0) + rounding, "", of_nonlinear)
