"""The model of the problem at the centre: the sum of the models of its terms."""

import math
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bundletr._driver.resumption import Cuts
from bundletr._driver.solver import Certification
from bundletr._driver.status import Stop
from bundletr._problem.linear_constraints import project
from bundletr._problem.objective import Evaluation, Objective
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance
from subproblems import Backend, Multipliers, Polyhedron
from subproblems.bundle_qp import Models
from subproblems.composite import has_a_ray
from subproblems.linalg import EPS, Array, Mask

from . import constants
from .constraint_model import ConstraintModel
from .interfaces import Goal, MasterStep, Planes, Rows, Subproblem, TermModel
from .locality import Neighbourhood
from .metric import Metric
from .spectral_model import SpectralModel
from .store import Bundle
from .term_models import ConcavePart, CuttingPlanes, ExactTerms


class _Aggregate(NamedTuple):
    """A step, with the centre that it was taken from."""

    step: MasterStep
    centre: Evaluation


class Model:
    """The sum of the terms' models, under the linear constraints. It builds problem (IV.1.8).

    Attributes
    ----------
    bundle : Bundle
        The cuts of the black boxes.
    terms : list of TermModel
        The models that are added up.
    spectral : list of SpectralModel
        The terms that model largest eigenvalues.
    nonlinear : ConstraintModel or None
        The model of the nonlinear constraints, if there are any. It is the last of `terms`.
    """

    def __init__(
        self,
        problem: Problem,
        bundle: Bundle,
        nonlinear: ConstraintModel | None,
        backend: Backend,
        is_local: bool,
    ) -> None:
        self.constraints = problem.constraints
        self.known = problem.objective.known
        self.backend = backend
        self.bundle = bundle
        self.nonlinear = nonlinear
        self._cutting_planes = CuttingPlanes(bundle, is_local)
        self.terms: list[TermModel] = [self._cutting_planes]
        pencils = problem.oracle.pencils
        self.spectral = [SpectralModel(pencils[j], j, bundle) for j in pencils]
        self.terms += self.spectral
        if self.known is not None:
            self.terms.append(ExactTerms(self.known))
        if problem.objective.concave is not None:
            self.terms.append(ConcavePart(problem.x0))
        if nonlinear is not None:
            self.terms.append(nonlinear)
        self._beta = 0.0
        self._last: MasterStep | None = None
        self._certified: _Aggregate | None = None  # the last one with a finite error

    # The subproblem

    def aim_at(self, goal: Goal) -> None:
        self._beta = goal.beta
        for term in self.terms:
            term.aim_at(goal)

    def subproblem(self) -> Subproblem:
        x, planes = self.bundle.centre, self._planes()
        blocks = [rows for term in self.terms if (rows := term.rows()) is not None]
        if self._last is None:
            on_rows, on_bounds = np.zeros(len(self.constraints.row_norms)), np.zeros(len(x))
        else:
            _, on_rows, on_bounds = self._last.multipliers
        if blocks:
            on_rows = np.concatenate([on_rows, *(block.multipliers for block in blocks)])
        start = Multipliers(planes.weights, on_rows, on_bounds)
        return Subproblem(x, planes, *self._region(self._beta, blocks), start)

    def take(self, step: MasterStep) -> MasterStep:
        """Give each term its multipliers. The step keeps those of cuts, linear rows and bounds."""
        for term in reversed(self.terms):
            step = term.take(step)
        self._last = step
        if math.isfinite(step.known.error):
            self._certified = _Aggregate(step, self._centre)
        return step

    def linear_region(self) -> tuple[Polyhedron, Array]:
        """The steps that linear constraints and feasibility cuts allow, and the row tolerances."""
        rows = self._cutting_planes.rows()
        return self._region(0.0, [] if rows is None else [rows])

    def _planes(self) -> Planes:
        planes = self._cutting_planes.own_planes()
        for term in self.terms:
            planes = term.planes(planes)
        return planes

    def _region(self, beta: float, blocks: list[Rows]) -> tuple[Polyhedron, Array]:
        region = self.constraints.steps(self.bundle.centre, beta)
        tolerance = self.constraints.feasibility_tolerance(self.bundle.centre)
        for block in blocks:
            if len(block.matrix):
                region = region.with_rows(block.matrix, block.lower, block.upper)
                tolerance = np.append(tolerance, block.tolerance)
        return region, tolerance

    def trial_point(self, step: MasterStep, fraction: float, ends_feasible: bool) -> Array:
        """The centre plus a fraction of the step, cleared of rounding at the constraints."""
        constraints = self.constraints
        x = constraints.arrive(self.bundle.centre, fraction * step.d, step.multipliers.bounds)
        if not ends_feasible or not constraints.infeasibility(x):
            return x
        projected = None
        if self.known is not None and not x.all():  # zeros are to stay exact
            projected = project(constraints, x, self.backend, np.flatnonzero(x))
        if projected is None:
            projected = project(constraints, x, self.backend)
        return x if projected is None else projected

    def last_point(self) -> Array:
        """Where the last step ends."""
        assert self._last is not None
        return self.trial_point(self._last, 1.0, ends_feasible=True)

    def certification(self, x: Array, value: float) -> Certification:
        """The last multipliers, and their certificate moved to the point x with this value."""
        if self._certified is None:
            return Certification()
        step, centre = self._certified
        s, (_, rows, bounds) = step.subgradient, step.multipliers
        slack = self.constraints.steps(centre.x).support(rows, bounds) + step.known.error
        error = value - centre.value + step.cut_error + slack - float(s @ (x - centre.x))
        row_terms = np.abs(rows) @ self.constraints.row_sizes(centre.x)
        rounding = 4 * EPS * float(abs(value) + row_terms + np.abs(s) @ np.abs(x))
        of_nonlinear = None if self.nonlinear is None else self.nonlinear.multipliers
        return Certification(rows, bounds, s, max(error, 0.0) + rounding, "", of_nonlinear)

    # Updates from new points

    def add_cuts(self, point: Evaluation, eps: float, units: Array) -> None:
        for term in self.terms:
            term.add_cuts(point, eps, units)

    def add_rows(self, point: Evaluation, units: Array) -> None:
        for term in self.terms:
            term.add_rows(point, units)

    def add_feasibility_cuts(self, point: Evaluation) -> None:
        self._cutting_planes.add_feasibility_cuts(point)

    def move_to(self, point: Evaluation) -> None:
        self._centre = point
        for term in self.terms:
            term.move_to(point)

    def convexify(self, curvatures: Array, t: float) -> None:
        """Safeguard the cuts against these negative curvatures, measured in the metric."""
        self._cutting_planes.locality.note_contradiction(curvatures, constants.MOST_CURVATURE / t)

    def note_neighbourhood(self, near: Neighbourhood) -> None:
        for term in self.terms:
            term.note_neighbourhood(near)

    def be_strict(self, is_strict: bool) -> None:
        for term in self.terms:
            term.be_strict(is_strict)

    def load(self, cuts: Cuts | None) -> None:
        """Replace the cuts by those of an earlier run, or by none."""
        self.bundle.clear()
        if cuts is not None:
            self.bundle.load(cuts)

    # Properties of the model

    @property
    def has_cuts(self) -> bool:
        return len(self.bundle.component_values) > 0 or self.nonlinear is not None

    @property
    def gains_from_near_cuts(self) -> bool:
        """Whether cuts from right beside the centre could refute a long step."""
        return self.has_cuts and not any(term.error_at_the_centre for term in self.terms)

    @property
    def has_domain(self) -> bool:
        """Whether the objective is known to be infinite anywhere, or may be."""
        return bool(self.known and self.known.has_domain) or self.bundle.has_feasibility_cuts

    def has_a_ray(self, scale: float) -> bool:
        """Whether a conic solver proves the problem unbounded. f has changed by `scale` so far."""
        known, x = self.known, self.bundle.centre
        if known is None or not known.cones or self.has_cuts or not self.is_global:
            return False
        return has_a_ray(known, x, self.constraints.region, scale)

    @property
    def is_local(self) -> bool:
        return any(term.is_local for term in self.terms)

    @property
    def local_ending(self) -> Stop | None:
        return next((term.local_ending for term in self.terms if term.local_ending), None)

    @property
    def is_global(self) -> bool:
        """Whether all that the last step relied on is a lower bound that holds everywhere."""
        return not any(term.is_local or term.local_ending for term in self.terms)

    @property
    def can_become_exact(self) -> bool:
        return all(term.can_become_exact for term in self.terms)

    @property
    def radius(self) -> float:
        """How far from the centre the cuts of the last step were taken, at most."""
        bundles = [self.bundle] + ([] if self.nonlinear is None else [self.nonlinear.bundle])
        return max(bundle.radius for bundle in bundles)

    @property
    def eigenvectors(self) -> dict[int, Array]:
        """Guesses of the eigenvectors at the end of the last step, by component."""
        return {term.component: term.start for term in self.spectral}

    def curvatures(self, centre: Evaluation) -> Array | None:
        """The diagonal of the black boxes' Hessian, if they are all eigenvalues."""
        if not 0 < len(self.spectral) == len(centre.component_values):
            return None
        return reduce(add, [term.curvatures(centre) for term in self.spectral])

    def height(self, d: Array) -> float:
        """The cutting-plane model at the step d, relative to the value at the centre."""
        planes = self._planes()
        return Models(planes.components).height(planes.slopes @ d - planes.errors)

    def term_sizes(self, step: MasterStep) -> Array:
        """For each entry of the aggregate subgradient, the sum of the sizes of its summands."""
        _, rows, bounds = step.multipliers
        sizes = np.abs(bounds) + self.constraints.magnitudes.T @ np.abs(rows)
        for term in self.terms:
            sizes = term.term_sizes(step, self._centre, sizes)
        return np.asarray(sizes)

    # Quantities at a given point

    def secant(self, before: Evaluation, point: Evaluation) -> tuple[Array, Array] | None:
        """The secant pair s, y for the metric. y is 0 in variables on a bound or a known kink."""
        if self._last is None:
            return None
        is_free = (self._last.multipliers.bounds == 0) & self.smooth_variables(point.x)
        y = self._modelled_slope(point) - self._modelled_slope(before)
        return point.x - before.x, y * is_free

    def _modelled_slope(self, point: Evaluation) -> Array:
        return reduce(add, [term.modelled_slope(point) for term in self.terms])

    def smooth_variables(self, x: Array) -> Mask | np.bool_:
        return reduce(np.logical_and, (term.smooth_variables(x) for term in self.terms))

    def slope_sizes(self, point: Evaluation) -> Array:
        sizes = np.abs(point.slope)
        for term in self.terms:
            sizes = term.slope_sizes(point, sizes)
        return sizes

    def slope_along(self, step: MasterStep, point: Evaluation) -> float:
        """The objective's directional derivative along the step, at a point on the step."""
        if not len(point.component_values):  # an exact step is worth taking, however short
            return 0.0
        return float(step.d.dot(reduce(add, [term.slope_at(point, step) for term in self.terms])))

    def error_of(self, point: Evaluation) -> float:
        """The linearization error of the Lagrangian's cut from this point."""
        return sum(term.error_of(point) for term in self.terms)

    def overestimate(self, point: Evaluation) -> float:
        return sum(term.overestimate(point) for term in self.terms)

    def is_contradicted(
        self, pair: tuple[Evaluation, Evaluation], objective: Objective, tolerance: Tolerance
    ) -> bool:
        return any(term.is_contradicted(pair, objective, tolerance) for term in self.terms)

    def first_change(self, point: Evaluation, metric: Metric, problem: Problem) -> float:
        """By how much f changes over a step of the size of the point."""
        known, x, slope = self.known, point.x, point.subgradient
        if known is not None:
            slope = abs(slope) + known.slope_sizes(x)
        change = metric.slope(slope) * metric.size(x)
        if known is None or not known.has_domain or (beside := problem.neighbour(x)) is None:
            return change
        of_others = 100 * abs(known.others_value(beside) - known.others_value(x))
        return change + (of_others if np.isfinite(of_others) else 0.0) or 1.0
