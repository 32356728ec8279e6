"""The model of the problem at the centre: the cutting planes, and the models of other terms."""

import math

import numpy as np

from bundletr._driver.solver import Certification
from bundletr._problem.linear_constraints import project
from bundletr._problem.objective import Evaluation, total
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance
from subproblems import Backend, Multipliers, Polyhedron
from subproblems.bundle_qp import Models
from subproblems.linalg import EPS, Array, Mask, in_batches

from ..constraints.model import ConstraintModel
from ..cuts.store import Bundle
from ..interfaces import MasterStep, Planes, Rows, Subproblem
from ..steps.metric import Metric
from .eigenvalues import SpectralModel
from .locality import MOST_CURVATURE, Locality
from .terms import ConcavePart, FeasibilityCuts, KnownTerms, TermModel

# A cut whose error is this multiple of the rise in f comes from far out. A quadratic gives 1.
_WILD_RISE = 1.5


class Model:
    """The maximum of each component's cuts, under the linear constraints. It states (IV.1.8).

    Attributes
    ----------
    centre : Evaluation
        x of the thesis.
    bundle : Bundle
        The cuts of the black boxes.
    beta : float
        The fraction of the linear constraints' violation that a step must remove.
    terms : list of TermModel
        What else the problem has. A plain problem has nothing. `spectral`, `concave`, `nonlinear`,
        `locality` and `domain` name those of them that other parts need.
    last : MasterStep or None
        The solution of the last subproblem.
    is_strict : bool
        Whether a stopping test has asked for the strict locality measures.
    curvatures : ndarray or None
        The diagonal of the black boxes' Hessian at the centre, if they are all eigenvalues.
    """

    centre: Evaluation

    def __init__(
        self,
        problem: Problem,
        bundle: Bundle,
        nonlinear: ConstraintModel | None,
        backend: Backend,
        is_local: bool,
    ) -> None:
        self.problem = problem
        self.constraints = problem.constraints
        self.known = problem.objective.known
        self.backend = backend
        self.bundle = bundle
        self.spectral = [SpectralModel(one, j, bundle) for j, one in problem.oracle.pencils.items()]
        self.concave = None if problem.objective.concave is None else ConcavePart()
        self.nonlinear = nonlinear
        self.locality = Locality(bundle, is_local) if is_local else None
        self.domain: FeasibilityCuts | None = None
        known = None if self.known is None else KnownTerms(self.known)
        every = (self.locality, *self.spectral, known, self.concave, nonlinear)
        self.terms: list[TermModel] = [term for term in every if term is not None]
        self.beta = 0.0
        self.is_strict = False
        self.curvatures: Array | None = None
        self.last: MasterStep | None = None
        self._certified: tuple[MasterStep, Evaluation] | None = None  # with its centre

    # The subproblem

    def subproblem(self) -> Subproblem:
        x, planes = self.centre.x, self.planes()
        if self.last is None:
            on_rows, on_bounds = np.zeros(len(self.constraints.row_norms)), np.zeros(len(x))
        else:
            _, on_rows, on_bounds = self.last.multipliers
        region = self.constraints.steps(x, self.beta)
        tolerance = self.constraints.feasibility_tolerance(x)
        for term in self.terms:
            if (rows := term.rows()) is not None:
                region, tolerance = _with_rows(region, tolerance, rows)
                on_rows = np.append(on_rows, rows.multipliers)
        start = Multipliers(planes.weights, on_rows, on_bounds)
        return Subproblem(x, planes, region, tolerance, start)

    def planes(self) -> Planes:
        bundle = self.bundle
        planes = Planes(
            bundle.matrix, bundle.errors, bundle.components, bundle.weights, bundle.serials
        )
        if self.domain is not None:
            planes = self.domain.without_them(planes)
        for term in self.terms:
            planes = term.planes(planes)
        return planes

    def take(self, step: MasterStep) -> MasterStep:
        """Give each term its multipliers. The step keeps those of cuts, linear rows and bounds."""
        for term in self.terms[::-1]:
            step = term.take(step)
        bundle, weights = self.bundle, step.multipliers.cuts
        bundle.set_weights(weights)
        # As in Kiwiel (2006), a decrease counts from the value that the centre was accepted with.
        self.last = step._replace(
            error=step.error - bundle.noise,
            decrease=step.decrease - bundle.noise,
            cut_error=step.cut_error + float(weights.dot(bundle.errors)) - bundle.noise,
            noise=bundle.noise,
        )
        if step.known.error < math.inf:
            self._certified = (self.last, self.centre)
        return self.last

    def linear_region(self) -> tuple[Polyhedron, Array]:
        """The steps that linear constraints and feasibility cuts allow, and the row tolerances."""
        x = self.centre.x
        limits = (self.constraints.steps(x, 0.0), self.constraints.feasibility_tolerance(x))
        return limits if self.domain is None else _with_rows(*limits, self.domain.rows())

    def trial_point(self, step: MasterStep, fraction: float, ends_feasible: bool) -> Array:
        """The centre plus a fraction of the step, cleared of rounding at the constraints."""
        constraints = self.constraints
        x = constraints.arrive(self.centre.x, fraction * step.d, step.multipliers.bounds)
        if not (ends_feasible and constraints.has_rows and constraints.infeasibility(x)):
            return x
        projected = None
        if self.known is not None and not x.all():  # zeros are to stay exact
            projected = project(constraints, x, self.backend, np.flatnonzero(x))
        if projected is None:
            projected = project(constraints, x, self.backend)
        return x if projected is None else projected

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

    def add_cuts(self, point: Evaluation, metric: Metric, t: float) -> None:
        is_local = None if self.locality is None else self.locality.components
        self.bundle.units = metric.units
        self.bundle.add(point, self.problem.oracle.eps, is_local=is_local)
        for term in self.terms:
            term.add_cuts(point, metric, t)

    def move_to(self, point: Evaluation) -> None:
        self.centre = point
        self.bundle.move_to(point)
        for term in self.terms:
            term.move_to(point)
        if 0 < len(self.spectral) == len(point.component_values):
            self.curvatures = np.sum([term.curvatures(point) for term in self.spectral], axis=0)

    def allow_for_a_domain(self) -> FeasibilityCuts:
        if self.domain is None:
            self.domain = FeasibilityCuts(self.bundle)
            self.terms.insert(0, self.domain)
        return self.domain

    def allow_for_curvatures(self, curvatures: Array, t: float) -> None:
        """Safeguard the cuts against these negative curvatures, measured in the metric."""
        if self.locality is None:
            self.locality = Locality(self.bundle, is_local=False)
            self.locality.be_strict(self.is_strict)
            self.terms.insert(0, self.locality)
        self.locality.note_contradiction(curvatures, MOST_CURVATURE / t)

    def be_strict(self, is_strict: bool) -> None:
        self.is_strict = is_strict
        for term in self.terms:
            term.be_strict(is_strict)

    # Properties of the model

    @property
    def has_cuts(self) -> bool:
        return len(self.bundle.component_values) > 0 or self.nonlinear is not None

    @property
    def has_domain(self) -> bool:
        """Whether the objective is known to be infinite anywhere, or may be."""
        return self.domain is not None or bool(self.known and self.known.has_domain)

    @property
    def is_local(self) -> bool:
        """Whether the last step relied on cuts that hold only near the centre."""
        return bool(self.terms) and any(term.is_local for term in self.terms)

    @property
    def is_global(self) -> bool:
        """Whether all that the last step relied on is a lower bound that holds everywhere."""
        return self.concave is None and not self.is_local

    @property
    def is_exact_at_the_centre(self) -> bool:
        return not (self.bundle.noise or (self.concave and self.concave.error))

    def height(self, d: Array) -> float:
        """The cutting-plane model at the step d, relative to the value at the centre."""
        planes = self.planes()
        return Models(planes.components).height(planes.slopes @ d - planes.errors)

    def term_sizes(self, step: MasterStep) -> Array:
        """For each entry of the aggregate subgradient, the sum of the sizes of its summands."""
        weights, rows, bounds = step.multipliers
        sizes = np.abs(bounds) + self.constraints.magnitudes.T @ np.abs(rows)
        for some in in_batches(weights.nonzero()[0], len(sizes)):
            sizes = sizes + weights[some] @ abs(self.bundle.matrix[some])
        for term in self.terms:
            sizes = term.term_sizes(self.centre, sizes)
        return np.asarray(sizes)

    # Quantities at a given point

    def secant(self, before: Evaluation, point: Evaluation) -> tuple[Array, Array]:
        """The secant pair s, y for the metric. y is 0 in variables on a bound or a known kink."""
        s, y = point.x - before.x, point.slope - before.slope
        if self.last is None:
            return s, 0 * s
        if self.nonlinear is not None:
            y = y + self.nonlinear.modelled_slope(point) - self.nonlinear.modelled_slope(before)
        if self.known is not None:
            y = y * self.smooth_variables(point.x)
        y[self.last.multipliers.bounds.nonzero()[0]] = 0.0
        return s, y

    def smooth_variables(self, x: Array) -> Mask | np.bool_:
        return np.True_ if self.known is None else self.known.norms.is_smooth_at(x)

    def slope_sizes(self, point: Evaluation) -> Array:
        sizes = np.abs(point.slope)
        for term in self.terms:
            sizes = term.slope_sizes(point, sizes)
        return sizes

    def slope_and_error(self, step: MasterStep, point: Evaluation) -> tuple[float, float]:
        """At a point on the step: the slope along it, and the linearization error of its cut."""
        slope, error = point.slope, float(total(self.bundle.errors_of(point)))
        for term in self.terms:
            slope = slope + term.slope_at(point, step)
            error += term.error_of(point)
        has_black_boxes = point.component_values.size > 0  # an exact step is never too short
        return float(step.d.dot(slope)) * has_black_boxes, error

    def is_far_out(self, point: Evaluation, tolerance: Tolerance) -> bool:
        """Whether f rose far, and faster than a quadratic. Such slopes must not set the units."""
        if self.last is None:
            return False
        error, value = self.slope_and_error(self.last, point)[1], self.centre.value
        return error > max(tolerance.first_change + abs(value), _WILD_RISE * (point.value - value))

    def first_change(self, point: Evaluation, metric: Metric) -> float:
        """By how much f changes over a step of the size of the point."""
        known, x, slope = self.known, point.x, point.subgradient
        if known is not None:
            slope = abs(slope) + known.slope_sizes(x)
        change = metric.dual_norm(slope) * metric.size(x)
        if known is None or not known.has_domain or (beside := self.problem.neighbour(x)) is None:
            return change
        of_others = 100 * abs(known.others_value(beside) - known.others_value(x))
        return change + (of_others if np.isfinite(of_others) else 0.0) or 1.0


def _with_rows(region: Polyhedron, tolerance: Array, rows: Rows) -> tuple[Polyhedron, Array]:
    if not len(rows.matrix):
        return region, tolerance
    wider = region.with_rows(rows.matrix, rows.lower, rows.upper)
    return wider, np.append(tolerance, rows.tolerance)
