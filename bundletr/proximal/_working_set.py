"""LASSO and its kin: prox steps on a working set of coordinates, until the duality gap closes."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from subproblems._arrays import Array, Indices
from subproblems._composite.norms import Norms
from subproblems.backends import as_backend

from ..bundle import _endings as endings
from ..model._feasibility import find_anchor, project
from ..model._objective import Evaluation
from ..model._problem import Problem
from ..model._tolerance import Tolerance
from ..run._method import Iteration, Proof
from ..run._status import Status, Stop
from ._gap import optimality
from ._semismooth import FIRST_STEP, SemismoothSteps

_FEWEST_NEW = 50  # coordinates that may join the working set; more if it is larger
_MOST_ROWS = 300  # of constraints: Newton's system is dense in them
_PATIENCE = 4  # rounds without progress
_OPTIMAL = Stop(Status.OPTIMAL, "The duality gap shows the value to be within tol of the optimum.")
_STALLED = Stop(
    Status.STALLED,
    "Rounding keeps the duality gap above tol. Raise tol, centre columns that are nearly "
    "collinear, or use method='bundle-tr'.",
)


def why_not_lasso(problem: Problem) -> str:
    """What keeps this solver from the problem, or nothing."""
    known = problem.objective.known
    if known is None or problem.oracle.boxes or known.has_domain:
        return "a black box, a ProxTerm, a CvxpyTerm or groups that overlap"
    if not known.smooth.losses:
        return "an objective without a SquaredLoss"
    if np.any(np.abs(known.smooth.linear) > known.norms.weights):
        return "a linear term beyond the weights of L1"
    if len(problem.constraints.row_norms) > _MOST_ROWS:
        return f"more than {_MOST_ROWS} constraints"
    return ""


class Memory(NamedTuple):
    x: Array
    t: float


class WorkingSetSteps:
    """An iteration solves on the working set, and evaluates the whole objective once."""

    columns: ClassVar[tuple[str, ...]] = ("t", "gap", "working", "nonzeros", "inner")

    def __init__(
        self, problem: Problem, tol: float, memory: Any, step: float | None, sigma: float
    ) -> None:
        assert problem.objective.known is not None
        self._problem, self._known = problem, problem.objective.known
        self._constraints, self._backend = problem.constraints, as_backend("auto")
        self._tolerance, self._earlier = Tolerance(tol), memory
        self._step, self._sigma = step, sigma
        self._t = step or (memory.t if isinstance(memory, Memory) else FIRST_STEP)
        self._y = np.zeros(len(problem.constraints.row_norms))
        self._lower_bound = -math.inf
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
        self._tolerance.first_value = self._point.value
        self._tolerance.first_change = self._known.smooth.lever(self._point.x) ** 2
        self._measure()
        return None

    def _starts(self) -> list[Array]:
        """A dense start is worth keeping only if it is better than the sparsest point."""
        x0, clip = self._problem.x0, self._constraints.clip
        x = x0 if self._earlier is None else clip(self._earlier.x)
        is_dense = np.count_nonzero(x) > max(_FEWEST_NEW, len(x) / 2)
        return [x, clip(0 * x)] if is_dense and self._step is None else [x]

    def _sparse_anchor(self, point: Evaluation) -> tuple[Array, bool | None]:
        order, count = np.argsort(-np.abs(point.subgradient)), _FEWEST_NEW + 2 * len(self._y)
        while count < len(order) and self._step is None:
            free = np.union1d(order[:count], np.flatnonzero(point.x))
            if (x := project(self._constraints, point.x, self._backend, free)) is not None:
                return x, True
            count *= 4
        return find_anchor(self._constraints, point.x, self._backend)

    def _measure(self) -> None:
        """Take the gap at the new point, and note whether the round gained anything."""
        point, known, tolerance = self._point, self._known, self._tolerance
        tolerance.move_to(point, self._problem.objective)
        value = point.value - self._problem.objective.constant - known.norms.value(point.x)
        gradient = point.subgradient - known.norms.gradient(point.x)
        self._state = optimality(known, self._constraints.region, point.x, value, gradient, self._y)
        self._lower_bound = max(self._lower_bound, point.value - self._state.gap)
        is_feasible = not self._constraints.infeasibility(point.x)
        if is_feasible and point.value <= self._problem.best.value + tolerance.resolution:
            self._problem.settle_on(point)
        now = (point.value + tolerance.resolution, float(self._state.residuals.max()))
        self._idle_rounds += 1
        if now[0] < self._mark[0] - tolerance.resolution or now[1] < 0.999 * self._mark[1]:
            self._mark, self._idle_rounds = (now[0], min(now[1], self._mark[1])), 0

    def step(self) -> Iteration | Stop:
        tolerance = self._tolerance
        if self._problem.best.value - self._lower_bound <= tolerance.target:
            return _OPTIMAL if tolerance.is_within_reach else endings.ROUNDING
        if self._idle_rounds >= _PATIENCE:
            return _STALLED
        columns, outside = self._working_set()
        inner = SemismoothSteps(self._known, self._constraints, columns, self._backend, self._sigma)
        x, t = np.zeros(self._problem.n), self._t
        if self._step is None:
            x[columns], self._y, self._t = inner.solve(
                self._point.x[columns], self._y, t, outside, tolerance.target
            )
        else:
            x, self._y = inner.euclidean_step(self._point.x, self._y, t)
        projected = project(self._constraints, x, self._backend, np.flatnonzero(x))
        self._point = self._problem.evaluate(x if projected is None else projected)
        self._measure()
        row = (t, self._state.gap, len(columns), np.count_nonzero(x), inner.newton_steps)
        return Iteration(
            self._point.x, self._point.value, dict(zip(self.columns, row, strict=True))
        )

    def _working_set(self) -> tuple[Indices, float]:
        """The coordinates in use and those that most want to be; and the largest such wish."""
        x, norms, region = self._point.x, self._known.norms, self._constraints.region
        if self._step is not None:
            return np.arange(len(x)), 0.0
        is_inside = (region.lower < x) & (x < region.upper)
        is_in = _with_groups(norms, (x != 0) | (norms.is_smooth_at(x) & is_inside))
        scores = self._state.residuals * ~is_in
        if norms.has_groups:
            scores = np.where(norms.labels > 0, norms.group_norms(scores)[norms.labels], scores)
        wishing, room = np.flatnonzero(scores), max(_FEWEST_NEW, int(is_in.sum()))
        if len(wishing) > room:
            wishing = wishing[np.argpartition(scores[wishing], -room)[-room:]]
        is_in[wishing] = True
        is_in[0] |= not is_in.any()
        columns = np.flatnonzero(_with_groups(norms, is_in))
        is_most = len(columns) > max(len(x) / 2, 1000)  # a copy of so many would not pay
        return np.arange(len(x)) if is_most else columns, float(scores.max())

    def proof(self) -> Proof:
        if self._lower_bound == -math.inf:
            return Proof()
        value = self._problem.best.value
        error = max(value - self._lower_bound, 0.0) + self._tolerance.resolution / 2
        return Proof(self._y, self._state.pressure, np.zeros(self._problem.n), error)

    def memory(self) -> Memory:
        return Memory(self._problem.best.x, FIRST_STEP if self._step else self._t)


def _with_groups(norms: Norms, is_in: Any) -> Any:
    """The mask with every group that it touches."""
    if not norms.has_groups:
        return is_in
    return is_in | ((norms.group_sums(is_in) > 0)[norms.labels] & (norms.labels > 0))
