"""The rule, common to all methods, that ends a run which has stopped making progress."""

import math

from bundletr._problem.problem import Problem
from subproblems.linalg import EPS

from .solver import Record
from .status import Status, Stop

# The patience is the number of steps allowed without progress. It grows with n, because a proof of
# optimality does not lower the value and may need many cuts per variable, up to a full bundle.
_FEWEST_STEPS, _STEPS_A_VARIABLE, _MOST_VARIABLES = 300, 20, 500
_GAIN = 0.1  # the least fall of the value that counts, as a fraction of tol
_CLOSER = 0.9  # the factor by which the infeasibility or the residual must fall to count


class Stagnation:
    """Remembers the value, infeasibility and residual at the last progress, and when it was."""

    def __init__(self, tol: float, n: int) -> None:
        self._tol = tol
        self._patience = _FEWEST_STEPS + _STEPS_A_VARIABLE * min(n, _MOST_VARIABLES)
        self._first_value = self._value = self._infeasibility = self._residual = math.inf
        self._steps = self._steps_at_gain = self._calls_at_gain = 0

    def check(self, problem: Problem, iteration: Record) -> Stop | None:
        """Stop once the steps without progress reach both the patience and the earlier steps."""
        value, infeasibility = problem.best.value, problem.best.infeasibility
        is_closer = infeasibility < _CLOSER * self._infeasibility
        if is_closer:  # values are comparable only at about the same infeasibility
            self._infeasibility = infeasibility
            self._first_value = self._value = value
        scale = min(abs(value), self._first_value - value)
        is_lower = value < self._value - _GAIN * self._tol * scale - 4 * EPS * abs(value)
        if is_lower:
            self._value = value
        is_nearer = 0 < iteration.residual < _CLOSER * self._residual

        self._steps += iteration.steps
        if is_closer or is_lower or is_nearer:
            self._residual = iteration.residual if iteration.residual > 0 else math.inf
            self._steps_at_gain = self._steps
            self._calls_at_gain = problem.oracle.calls
        idle_steps = self._steps - self._steps_at_gain
        if idle_steps < self._patience or idle_steps < self._steps_at_gain:
            return None
        idle = problem.oracle.calls - self._calls_at_gain
        return Stop(
            Status.STALLED,
            f"The last {idle} calls gained nothing, and tol is not met. x may be a minimum that "
            "the method cannot confirm, or the oracle's answers may be inexact. Raise tol, or "
            "start again from x.",
        )
