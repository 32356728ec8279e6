"""The loop that every method runs in."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from subproblems._arrays import Array

from ..model._inputs import describe
from ..model._problem import Problem
from ._budget import Budget, BudgetSpent
from ._method import Iteration, Search
from ._progress import Progress
from ._result import Result, build_result
from ._status import Status, Stop

_PARTIAL_NOTE = (
    "bundletr: the result so far is on this exception as .partial_result; "
    "pass it as warm_start to continue."
)


@dataclass(frozen=True)
class Step:
    """What the callback sees after an iteration.

    Attributes
    ----------
    x : ndarray
        A copy in the shape of x0: the best point so far, or the iterate of a proximal method.
    fun, maxcv : float
        The objective and the largest constraint violation there.
    nit, nfev : int
    """

    x: Array
    fun: float
    maxcv: float
    nit: int
    nfev: int


class Driver:
    """Runs a search under the budget, reports each iteration, and builds the result."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        callback: Callable[[Step], object] | None,
        progress: Progress,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback is {describe(callback)}; expected a callable or None")
        self._problem, self._budget = problem, budget
        self._callback, self._progress = callback, progress
        self._rows: list[dict[str, Any]] = []
        self._iteration = 0  # the one under way
        problem.oracle.before_call = lambda: budget.allow_call(
            problem.oracle.calls, self._iteration
        )

    def run(self, search: Search, method: str) -> Result:
        with np.errstate(all="ignore"):  # inf and NaN are handled on purpose
            try:
                return self._result(search, method, self._loop(search))
            except BaseException as error:
                stop = Stop(Status.STOPPED, f"Interrupted by {type(error).__name__}.")
                with suppress(Exception):  # the first error is the one to report
                    vars(error)["partial_result"] = self._result(search, method, stop)
                    error.add_note(_PARTIAL_NOTE)
                raise
            finally:
                self._progress.close()

    def _loop(self, search: Search) -> Stop:
        try:
            stop = search.start()
            while stop is None:
                self._iteration += 1
                outcome = search.step()
                stop = outcome if isinstance(outcome, Stop) else self._report(outcome)
        except BudgetSpent as spent:
            return spent.stop
        return stop

    def _report(self, iteration: Iteration) -> Stop | None:
        problem = self._problem
        row = {
            "value": iteration.value,
            "violation": problem.max_violation(iteration.x, iteration.violation),
            **iteration.columns,
            "calls": problem.oracle.calls,
            "seconds": self._budget.elapsed,
        }
        self._rows.append(row)
        self._progress.update(len(self._rows), row)
        if self._callback is None:
            return None
        shown = iteration if iteration.is_iterate else problem.best
        x, value, maxcv = shown.x, shown.value, problem.max_violation(shown.x, shown.violation)
        step = Step(problem.shaped(x), value, maxcv, len(self._rows), problem.oracle.calls)
        try:
            problem.oracle.call_user(self._callback, step)
        except StopIteration:
            return Stop(Status.STOPPED, "The callback raised StopIteration.")
        return None

    def _result(self, search: Search, method: str, stop: Stop) -> Result:
        columns = ("value", "violation", *search.columns, "calls", "seconds")
        history = {
            name: np.array([row.get(name, np.nan) for row in self._rows]) for name in columns
        }
        fields = {"method": method, "nit": len(self._rows), "history": history}
        return build_result(self._problem, stop, search.proof(), search.memory(), **fields)
