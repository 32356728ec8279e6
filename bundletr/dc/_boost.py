"""A search along the last prox step, for where q's curvature makes those steps short."""

from ..bundle._state import State
from ..model._objective import Evaluation
from ..run._method import Iteration

_CONCAVE = 0.25  # the share of a step's gain that q's curvature must have given
_LONGEST = 64.0  # in steps


class Boost:
    """Doubles the way beyond the step while that pays."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._before: Evaluation | None = None
        self._pause = self._failures = 0

    def note_step(self, before: Evaluation | None) -> None:
        state, centre = self._state, self._state.centre
        if before is None or before.tilt is None or centre.tilt is None or state.bisection.is_fixed:
            return
        bonus = centre.tilt.value - before.tilt.value - before.tilt.slope @ (centre.x - before.x)
        is_feasible = not (state.problem.infeasibility(before) or state.model.nonlinear)
        self._pause -= 1
        if is_feasible and self._pause < 0 and bonus > _CONCAVE * (before.value - centre.value):
            self._before = before

    def attempt(self) -> Iteration | None:
        before, self._before = self._before, None
        if before is None:
            return None
        state, problem = self._state, self._state.problem
        start = best = state.centre
        length = 1.0
        while length <= _LONGEST:
            x = problem.constraints.clip(start.x + length * (start.x - before.x) * (start.x != 0))
            if problem.constraints.infeasibility(x) or not (point := problem.evaluate(x)).is_finite:
                break
            state.learn(point)
            if not point.value < best.value:
                break
            best, length = point, 2 * length + 1
        self._failures = self._failures + 1 if best is start else 0
        self._pause = 2**self._failures - 1
        if best is start:
            return None
        state.move_to(best)
        return state.iteration("boost")
