"""From x0, or an earlier run, to a first centre that the weight β can work from."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from bundletr._driver import endings
from bundletr._driver.budget import BudgetSpent
from bundletr._driver.solver import Record
from bundletr._driver.status import Stop
from bundletr._problem.linear_constraints import find_anchor
from bundletr._problem.objective import Evaluation
from subproblems.linalg import Array

from .entrance import keep_walls, next_attempt
from .memory import WarmStart, recall
from .state import State


class Start:
    """Evaluates the start, and enters the objective's domain if that is needed.

    Attributes
    ----------
    remark : str
        What the user should know about the earlier run.
    """

    def __init__(self, state: State, earlier: Any) -> None:
        self._state, self._earlier, self.remark = state, earlier, ""
        self._attempt: Array | None = None  # the last one, while none has succeeded

    def evaluate(self) -> Stop | None:
        state, problem = self._state, self._state.problem
        earlier = None if self._earlier is None else problem.constraints.clip(self._earlier.x)
        origin = problem.x0 if earlier is None else earlier
        points = problem.evaluate_starts(earlier)
        state.merit.anchor, feasible = find_anchor(problem.constraints, origin, state.model.backend)
        if not feasible:
            with suppress(BudgetSpent):
                problem.evaluate(state.merit.anchor)
            return endings.FEASIBILITY_UNKNOWN if feasible is None else endings.INFEASIBLE
        if points[0].is_finite:
            self._begin(points, self._recall(points))
        else:
            self._attempt = points[0].x
            keep_walls(state.model, points[0], has_centre=False)
        return None

    @property
    def must_enter(self) -> bool:
        """β leads to the linear constraints only where nothing else limits the steps."""
        model = self._state.model
        is_limited = model.has_domain or model.nonlinear is not None
        return self._attempt is not None or (bool(self._state.merit.of_linear) and is_limited)

    def enter(self) -> Record | Stop:
        """One attempt at a point in the domain that meets the linear constraints."""
        state, model = self._state, self._state.model
        x = next_attempt(model, model.bundle.centre if self._attempt is None else self._attempt)
        if isinstance(x, Stop):
            return x
        point, self._attempt = state.problem.evaluate(x), x
        if keep_walls(model, point, state.has_started) >= -1:
            return state.iteration("outside", beta=1.0)
        if not point.is_finite:
            return endings.NOT_FINITE
        self._attempt = None
        if state.has_started:
            state.learn(point)
            state.move_to(point)
        else:
            self._begin([point])
        return state.iteration("serious", beta=1.0)

    def _begin(self, points: list[Evaluation], longest_t: float = math.inf) -> None:
        state, first, metric = self._state, points[0], self._state.model.metric
        state.model.move_to(first)
        state.model.learn(first, state.problem.oracle.eps)
        state.move_to(first)
        for point in points[1:]:
            state.learn(point)
        t = min(metric.size(first.x) / (metric.slope(first.subgradient) or 1.0), longest_t)
        state.bisection = state.rule(t, max(1.0, float(np.linalg.norm(first.x))))
        state.has_started = True

    def _recall(self, points: list[Evaluation]) -> float:
        """Take up the earlier run, if any, and return the t that it ended with."""
        earlier, state = self._earlier, self._state
        if not isinstance(earlier, WarmStart) or earlier.cuts is None:
            return math.inf
        if not recall(earlier, state.model, points, state.problem.oracle.eps):
            self.remark = endings.OTHER_OBJECTIVE
            return math.inf
        if not earlier.has_other_known_terms(points):
            state.tolerance.resume(earlier.tolerance)
        return earlier.t
