"""An ellipsoid, and the smallest one around the part of it that a half-space keeps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bundletr._driver.solver import Method, Record
from bundletr._driver.status import Stop
from bundletr._problem.inputs import require_memory
from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance
from subproblems import Backend, BundleStep
from subproblems.backends import as_backend
from subproblems.bundle_qp import Models
from subproblems.composite import Minorant
from subproblems.linalg import Array

from .adaptive import AdaptiveBisection
from .bisection import Kind, Trial
from .metric import Metric
from .options import BundleTrustRegion
from .search import BundleSolver
from .state import State
from .store import WALL, Bundle
from .subproblem import GAP, Statement, Subproblem

_FACTORS = {"serious": 2.0, "shorter": 0.5}
_SHALLOWEST = -0.5  # depth times n; at -1 a cut no longer gives a smaller ellipsoid
_DEEPEST = 0.9  # near 1, rounding could cut x off
_LEAST_FACTOR, _MOST_FACTOR = 2.0, 100.0  # by which step 4 divides t
_MOST_SOLVES, _MOST_TRIMS = 200, 100  # for one trial point, and before one solve
_ROOM = 10.0  # a new radius, in the size of x, the last radius, or the move that calls for it
_NEAR_THE_EDGE = 0.5  # of the radius of the ball that an ellipsoid began as
_MISSED = 10.0  # in targets: such a gain shows that a spent ellipsoid held no minimizer
_MATRICES = 6  # of n by n: the ellipsoid, the metric, and the copies that a step makes


class Ellipsoid(NamedTuple):
    """The points ``centre + radius * shape @ z`` with ``norm(z) <= 1``.

    A cut keeps the determinant of `shape`, so `radius` alone measures the volume. Unlike the
    matrix of the quadratic form, this factor cannot turn indefinite by rounding.
    """

    centre: Array
    shape: Array
    radius: float

    def reach(self, slope: Array) -> float:
        """The largest value of ``slope @ (y - centre)`` in it."""
        return self.radius * float(np.linalg.norm(slope @ self.shape))

    def cut(self, slope: Array, depth: float) -> Ellipsoid:
        """Keep ``slope @ (y - centre) <= -depth * reach(slope)``, for ``-1 / n < depth < 1``."""
        n, normal = len(self.centre), slope @ self.shape
        normal /= np.linalg.norm(normal)
        axis = self.shape @ normal
        centre = self.centre - self.radius * (1 + n * depth) / (n + 1) * axis
        along = n * (1 - depth) / (n + 1)
        across = n * math.sqrt((1 - depth**2) / (n**2 - 1)) if n > 1 else along
        mean = across * (along / across) ** (1 / n)
        shape = across / mean * self.shape + np.outer((along - across) / mean * axis, normal)
        return Ellipsoid(centre, shape, mean * self.radius)


class EllipsoidRule(AdaptiveBisection):
    """The ellipsoid limits the steps, so t needs no search: enough decrease is always serious."""

    def _is_long_enough(self, trial: Trial) -> bool:
        return True

    def _next_t(self, kind: Kind, trial: Trial) -> float:
        return self.t * _FACTORS.get(kind, 1.0)


class CentredSubproblem(Subproblem):
    """Takes its proximal term from `ellipsoid`, while there is one.

    The step and its error are still stated at the bundle's centre x, so they give a certificate.
    """

    ellipsoid: Ellipsoid | None = None

    def solve(self, statement: Statement, t: float, metric: Metric) -> tuple[BundleStep, Minorant]:
        if self.ellipsoid is None:
            return super().solve(statement, t, metric)
        offset = self.ellipsoid.centre - statement.x
        shape = Metric.learnt("full", self.ellipsoid.shape, metric.units, metric.largest_partials)
        step, known = super().solve(_moved(statement, offset), t, shape)
        weights, rows, bounds = step.multipliers
        error = float(weights @ statement.model[1]) + statement.region.support(rows, bounds)
        decrease = step.decrease - step.error + error - float(step.subgradient @ offset)
        return replace(step, d=offset + step.d, error=error, decrease=decrease), known


def _moved(statement: Statement, offset: Array) -> Statement:
    """Errors are measured from each model's own height there, so that none is negative."""
    (cuts, errors, owners), region = statement.model, statement.region
    heights, shift = cuts @ offset - errors, region.rows @ offset
    return statement._replace(
        x=statement.x + offset,
        model=(cuts, Models(owners).maxima(heights)[owners] - heights, owners),
        region=replace(
            region,
            row_lower=region.row_lower - shift,
            row_upper=region.row_upper - shift,
            lower=region.lower - offset,
            upper=region.upper - offset,
        ),
    )


def step_within(state: State, subproblem: CentredSubproblem) -> BundleStep | None:
    """The next step to try, or None if the ellipsoid is spent or rounding has spoilt it."""
    bundle, rule, target = state.model.bundle, state.bisection, state.tolerance.absolute
    assert subproblem.ellipsoid is not None
    for _ in range(_MOST_SOLVES):
        subproblem.ellipsoid = ellipsoid = _trimmed(subproblem.ellipsoid, bundle, target)
        step = state.model.solve(rule.t, 0.0)
        slope, offset = step.subgradient, ellipsoid.centre - bundle.centre
        height, reach = float(slope @ offset) - step.error, ellipsoid.reach(slope)
        if not (step.converged and reach - height > target):
            return None
        if smaller := _cut(ellipsoid, slope, height, reach):
            subproblem.ellipsoid = smaller
        elif (length := rule.t / ellipsoid.radius * reach / ellipsoid.radius) > 1:
            rule.jump(rule.t / min(max(length, _LEAST_FACTOR), _MOST_FACTOR))
        else:
            return step
    return None


def _trimmed(ellipsoid: Ellipsoid, bundle: Bundle, target: float) -> Ellipsoid:
    """Cut with the model's own slope at the ellipsoid's centre, which takes no QP."""
    is_cut = bundle.owners != WALL
    cuts, errors = bundle.subgradients[is_cut], bundle.errors[is_cut]
    models = Models(bundle.owners[is_cut])
    for _ in range(_MOST_TRIMS):
        heights = cuts @ (ellipsoid.centre - bundle.centre) - errors
        highest = models.least(-heights)
        slope, height = cuts[highest].sum(axis=0), float(heights[highest].sum())
        reach = ellipsoid.reach(slope)
        if not (reach - height > target and (smaller := _cut(ellipsoid, slope, height, reach))):
            break
        ellipsoid = smaller
    return ellipsoid


def _cut(ellipsoid: Ellipsoid, slope: Array, height: float, reach: float) -> Ellipsoid | None:
    """Cut with a minorant that is `height` above f(x) at the centre, if that is worth it."""
    if not (reach > 0 and len(slope) * height >= _SHALLOWEST * reach):
        return None
    return ellipsoid.cut(slope, min(height / reach, _DEEPEST))


class EllipsoidSolver(BundleSolver):
    """A spent ellipsoid ends nothing: only the bundle method's stopping test does."""

    columns = (*BundleSolver.columns, "radius")

    def __init__(self, state: State, warm_start: Any, subproblem: CentredSubproblem) -> None:
        super().__init__(state, warm_start)
        self._subproblem = subproblem
        self._ball: Ellipsoid | None = None  # what the present ellipsoid began as
        self._left_at: Evaluation | None = None  # the centre when the last one was given up

    def step(self) -> Record | Stop:
        outcome = super().step()
        if isinstance(outcome, Record) and (ellipsoid := self._subproblem.ellipsoid):
            outcome.columns["radius"] = ellipsoid.radius
        return outcome

    def _plan(self, beta: float) -> BundleStep | Stop:
        if self._suits_an_ellipsoid():
            if radius := self._new_radius():
                self._open(radius)
            if self._ball and (step := step_within(self.state, self._subproblem)):
                return step
        if self._ball:
            self._close()
        return super()._plan(beta)

    def _suits_an_ellipsoid(self) -> bool:
        state, watch = self.state, self.state.watch
        is_in_trouble = watch.is_stuck or watch.has_run_away or watch.is_unbounded()
        is_convex = state.is_convex and not state.guard.is_wrong
        return state.merit.is_feasible and is_convex and not is_in_trouble

    def _new_radius(self) -> float | None:
        """Of a ball to start from, if one is due."""
        state, x, ball, left_at = self.state, self.state.centre.x, self._ball, self._left_at
        if ball is not None:
            travel = np.linalg.norm((x - ball.centre) / ball.shape.diagonal())
            return _ROOM * ball.radius if travel > _NEAR_THE_EDGE * ball.radius else None
        if left_at is None:
            return _ROOM * state.model.metric.size(x)
        if left_at.value - state.centre.value > _MISSED * state.tolerance.absolute:
            return _ROOM * float(state.model.bundle.distance(x, left_at.x))
        return None

    def _open(self, radius: float) -> None:
        state = self.state
        self._ball = Ellipsoid(state.centre.x, np.diag(state.model.metric.units), radius)
        self._subproblem.ellipsoid = self._ball
        state.bisection = EllipsoidRule(state.bisection.t, radius)

    def _close(self) -> None:
        state = self.state
        self._ball = self._subproblem.ellipsoid = None
        self._left_at = state.centre
        state.bisection = state.rule(state.bisection.t, state.model.metric.size(state.centre.x))
        state.watch.forget()  # the setbacks may have been the ellipsoid's fault


@dataclass(frozen=True)
class EllipsoidBundle(Method):
    """Kiwiel's ellipsoid trust-region bundle method, as in Aguila Fumey (1991), (II.1.79-81).

    The cuts shrink an ellipsoid around the minimizers, which is both the trust region and the
    metric. The first ellipsoid is chosen and enlarged automatically, and the run ends on the
    certificate of `BundleTrustRegion`; ``docs/ellipsoid.md`` gives the departures.

    It is for black boxes of few variables, with bounds and linear constraints.

    Parameters
    ----------
    qp : {"auto", "daqp", "osqp", "cvxpy"} or subproblems.Backend
        The QP solver.
    max_cuts : int, optional
        The most cuts kept, at least 2. By default as in `BundleTrustRegion`.
    """

    name: ClassVar[str] = "ellipsoid"

    qp: str | Backend = BundleTrustRegion.qp
    max_cuts: int | None = None

    def __post_init__(self) -> None:
        self._bundle_options()  # which checks them

    def _bundle_options(self) -> BundleTrustRegion:
        return BundleTrustRegion(self.qp, "full", self.max_cuts)

    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> EllipsoidSolver:
        _check(problem)
        tolerance = Tolerance(tol)
        subproblem = CentredSubproblem(None, as_backend(self.qp), tolerance, GAP)
        model = self._bundle_options()._model(problem, subproblem)
        state = State(problem, tolerance, model, AdaptiveBisection)
        return EllipsoidSolver(state, warm_start, subproblem)


def _check(problem: Problem) -> None:
    if problem.objective.concave is not None:
        raise ValueError("ellipsoid cannot take a difference of terms; proximal-dc can")
    if problem.objective.known is not None:
        raise ValueError("ellipsoid cannot take known terms such as L1 or Quadratic; bundle-tr can")
    if problem.nonlinear is not None:
        raise ValueError("ellipsoid cannot take nonlinear constraints; bundle-tr can")
    n, rows = problem.n, problem.constraints.region.rows.shape[0]
    require_memory((_MATRICES * n + 2 * rows) * n, f"ellipsoid with {n} variables", "use bundle-tr")
