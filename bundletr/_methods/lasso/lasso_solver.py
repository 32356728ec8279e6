"""LASSO and related problems: prox steps on a working set, until the duality gap closes."""

import math
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bundletr._driver import endings
from bundletr._driver.solver import Certification, Record
from bundletr._driver.status import Status, Stop
from bundletr._problem.linear_constraints import find_anchor, project
from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance
from subproblems.backends import as_backend
from subproblems.composite import Box, Face
from subproblems.linalg import Array, Indices, or_one

from .gap import LEAST_CURVATURE, optimality
from .prox_steps import FIRST_STEP, LONGEST_STEP, RestrictedSteps
from .working_set import FEW, Choice, WorkingSet

# Constraints, and inequalities among them: Newton's system is dense in these.
_MOST_ROWS, _MOST_SIDED = 300, 20
_PATIENCE = 4  # rounds without progress
_STALLED = Stop(
    Status.STALLED,
    "Rounding keeps the duality gap above tol. Raise tol, centre columns that are nearly "
    "collinear, or use method='bundle-tr'.",
)


def why_not_lasso(problem: Problem) -> str:
    """The reason why this solver cannot take the problem, or an empty string."""
    known = problem.objective.known
    if known is None or problem.oracle.black_boxes or known.has_others:
        return "a black box, or terms other than quadratics, L1 and disjoint groups"
    if problem.nonlinear is not None or problem.objective.concave is not None:
        return "nonlinear constraints or a difference"
    if not known.smooth.losses:
        return "an objective without a SquaredLoss"
    if np.any(np.abs(known.smooth.linear) > known.norms.weights):
        return "a linear term beyond the weights of L1"
    region = problem.constraints.region
    if len(region.row_lower) > _MOST_ROWS or sum(region.row_lower < region.row_upper) > _MOST_SIDED:
        return f"more than {_MOST_ROWS} constraints, or {_MOST_SIDED} inequalities"
    return ""


class LassoStart(NamedTuple):
    x: Array
    t: float


class LassoSteps:
    """An iteration solves on the working set, and evaluates the whole objective once."""

    columns: ClassVar[tuple[str, ...]] = ("t", "gap", "working", "nonzeros", "inner")

    def __init__(
        self, problem: Problem, tol: float, warm_start: Any, step: float | None, sigma: float
    ) -> None:
        assert problem.objective.known is not None
        self._problem, self._known = problem, problem.objective.known
        self._constraints, self._backend = problem.constraints, as_backend("auto")
        self._tolerance, self._earlier = Tolerance(tol), warm_start
        self._step, self._sigma = step, sigma
        self._t = step or (warm_start.t if isinstance(warm_start, LassoStart) else FIRST_STEP)
        self._y = np.zeros(len(problem.constraints.row_norms))
        region = problem.constraints.region
        self._working_set = WorkingSet(
            self._known, Box(region.lower, region.upper), len(self._y) > 0
        )
        self._lower_bound = -math.inf
        self._behind_the_bound = (self._y, np.zeros(problem.n))  # the multipliers that prove it
        self._mark, self._idle_rounds = (math.inf, math.inf), 0

    def start(self) -> Stop | None:
        starts = self._starts()
        self._point = min(map(self._problem.evaluate, starts), key=lambda point: point.value)
        if not self._point.is_finite:
            raise ValueError("the objective overflows at x0; expected a start where it is finite")
        if self._constraints.infeasibility(self._point.x):
            x, feasible = self._sparse_anchor(self._point)
            self._point = self._problem.evaluate(x)
            if not feasible:
                return endings.FEASIBILITY_UNKNOWN if feasible is None else endings.INFEASIBLE
        change = self._known.smooth.lever(self._point.x) ** 2
        self._tolerance = replace(
            self._tolerance, first_value=self._point.value, first_change=change
        )
        self._measure()
        return None

    def _starts(self) -> list[Array]:
        """The candidate starts. A dense one must compete with the sparsest point."""
        x0, clip = self._problem.x0, self._constraints.clip
        x = x0 if self._earlier is None else clip(self._earlier.x)
        is_dense = np.count_nonzero(x) > max(FEW, len(x) / 2)
        return [x, clip(0 * x)] if is_dense and self._step is None else [x]

    def _sparse_anchor(self, point: Evaluation) -> tuple[Array, bool | None]:
        order, count = np.argsort(-np.abs(point.subgradient)), FEW + 2 * len(self._y)
        while count < len(order) and self._step is None:
            free = np.union1d(order[:count], np.flatnonzero(point.x))
            if (x := project(self._constraints, point.x, self._backend, free)) is not None:
                return x, True
            count *= 4
        return find_anchor(self._constraints, point.x, self._backend)

    def _measure(self) -> None:
        """Measure the duality gap at the new point, and note whether the round made progress."""
        point, known = self._point, self._known
        self._tolerance = tolerance = self._tolerance.at(point, self._problem.objective)
        value = point.value - self._problem.objective.constant - known.norms.value(point.x)
        gradient = point.subgradient - known.norms.gradient(point.x)
        self._quadratics = (value, gradient)
        self._state = optimality(known, self._constraints.region, point.x, value, gradient, self._y)
        bound = point.value - self._proven_gap() - tolerance.resolution
        if bound >= self._lower_bound - tolerance.resolution:
            scale = self._state.scale
            self._behind_the_bound = (scale * self._y, scale * self._state.bound_multipliers)
        self._lower_bound = max(self._lower_bound, bound)
        is_feasible = not self._constraints.infeasibility(point.x)
        if is_feasible and point.value <= self._problem.best.value + tolerance.resolution:
            self._problem.settle_on(point)
        now = (point.value + tolerance.resolution, float(self._state.residuals.max()))
        self._idle_rounds += 1
        if now[0] < self._mark[0] - tolerance.resolution or now[1] < 0.999 * self._mark[1]:
            self._mark, self._idle_rounds = (now[0], min(now[1], self._mark[1])), 0

    def _proven_gap(self) -> float:
        """The duality gap, plus the gain that rounding in the slopes could hide.

        Where the simple bound on that gain is too large, a Newton step gives a sharper one.
        """
        state, x, target = self._state, self._point.x, self._tolerance.without_floor
        hidden = state.hidden
        if state.gap <= self._tolerance.absolute and target < state.gap + hidden:
            is_free = self._working_set.in_use(x) & (state.bound_multipliers == 0)
            free = np.flatnonzero(is_free & self._known.norms.is_smooth_at(x))
            steps = LONGEST_STEP / or_one(self._known.smooth.diagonal)
            face, slopes = (
                Face(self._known.smooth, self._known.norms, x, steps, free),
                state.slopes[free],
            )
            gain = abs(float(face.solve(slopes[None])[0] @ slopes)) / 2
            hidden = min(hidden, gain / (LONGEST_STEP * LEAST_CURVATURE))
        return min(state.gap + hidden, self._point.value - self._problem.objective.constant)

    def step(self) -> Record | Stop:
        tolerance = self._tolerance
        gap = self._problem.best.value - self._lower_bound - tolerance.resolution
        is_spent = self._idle_rounds >= _PATIENCE
        if gap <= (tolerance.absolute if is_spent else tolerance.without_floor):
            return endings.BY_THE_GAP if tolerance.is_within_reach else endings.ROUNDING
        if is_spent:
            return _STALLED
        (columns, is_last), outside = self._choice()
        t, target, inner = self._t, tolerance.without_floor, self._restricted(columns)
        if self._step is not None:
            inner.step(np.full(len(columns), t), must=True)
        elif not (self._may_shortcut and inner.shortcut(0 if is_last else outside, target)):
            self._t = inner.solve(t, outside, target)
        x, self._y = np.zeros(self._problem.n), inner.y
        x[columns] = inner.x
        projected = project(self._constraints, x, self._backend, np.flatnonzero(x))
        self._point = self._problem.evaluate(x if projected is None else projected)
        self._measure()
        row = (t, self._state.gap, len(columns), np.count_nonzero(x), inner.newton_steps)
        named = dict(zip(self.columns, row, strict=True))
        return Record(self._point.x, self._point.value, named, residual=self._state.gap)

    @property
    def _may_shortcut(self) -> bool:
        """Whether to try `Shortcut`, which cannot handle constraint rows.

        It is also skipped where rounding delays the proof of optimality, as that needs long prox
        steps.
        """
        is_held_up = self._idle_rounds > 0 or self._state.gap <= self._tolerance.without_floor
        return not (len(self._y) or is_held_up)

    def _choice(self) -> tuple[Choice, float]:
        """The working set, and the largest residual of a coordinate that is not yet in use."""
        if self._step is not None:
            return Choice(np.arange(self._problem.n), is_last=True), 0.0
        in_use = self._working_set.in_use(self._point.x)
        outside = float(np.max(self._state.residuals * ~in_use))
        choice = self._working_set.choose(in_use, self._state.pull)
        return choice, outside * (len(choice.columns) < self._problem.n)

    def _restricted(self, columns: Indices) -> RestrictedSteps:
        known, (value, gradient) = self._working_set.problem_on(columns), self._quadratics
        start, constraints = (
            (self._point.x[columns], self._y),
            self._constraints.restricted(columns),
        )
        return RestrictedSteps(known, constraints, self._sigma, start, (value, gradient[columns]))

    def certification(self) -> Certification:
        if self._lower_bound == -math.inf:
            return Certification()
        value = self._problem.best.value
        error = max(value - self._lower_bound, 0.0)
        is_proven = error <= self._tolerance.allowed  # before that, the latest ones say more
        latest = (self._y, self._state.bound_multipliers)
        rows, bounds = self._behind_the_bound if is_proven else latest
        return Certification(rows, bounds, np.zeros(self._problem.n), error)

    def warm_start(self) -> LassoStart:
        return LassoStart(self._problem.best.x, FIRST_STEP if self._step else self._t)
