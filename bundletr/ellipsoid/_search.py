"""One run: steps within an ellipsoid, and the bundle method's own where there is none."""

from typing import Any

import numpy as np

from subproblems import BundleStep

from ..bundle._search import BundleSearch
from ..bundle._state import State
from ..model._objective import Evaluation
from ..run._method import Iteration
from ..run._status import Stop
from ._ellipsoid import Ellipsoid
from ._rule import EllipsoidRule
from ._step import step_within
from ._subproblem import CentredSubproblem

_ROOM = 10.0  # a new radius, in the size of x, the last radius, or the move that calls for it
_NEAR_THE_EDGE = 0.5  # of the radius of the ball that an ellipsoid began as
_MISSED = 10.0  # in targets: such a gain shows that a spent ellipsoid held no minimizer


class EllipsoidSearch(BundleSearch):
    """A spent ellipsoid ends nothing: only the bundle method's stopping test does."""

    columns = (*BundleSearch.columns, "radius")

    def __init__(self, state: State, memory: Any, subproblem: CentredSubproblem) -> None:
        super().__init__(state, memory)
        self._subproblem = subproblem
        self._ball: Ellipsoid | None = None  # what the present ellipsoid began as
        self._left_at: Evaluation | None = None  # the centre when the last one was given up

    def step(self) -> Iteration | Stop:
        outcome = super().step()
        if isinstance(outcome, Iteration) and (ellipsoid := self._subproblem.ellipsoid):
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
        if left_at.value - state.centre.value > _MISSED * state.tolerance.target:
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
