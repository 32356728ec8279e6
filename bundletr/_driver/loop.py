"""The loop that every method runs in."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from bundletr._problem.inputs import describe
from bundletr._problem.problem import Problem
from subproblems.clock import time_limit
from subproblems.linalg import Array

from .budget import Budget, BudgetSpent
from .reporting import LOGGER, Progress, Table
from .result import Result, build_result
from .solver import Certification, Record, Solver
from .stagnation import Stagnation
from .status import Status, Stop
from .verification import refutation

_PARTIAL_NOTE = (
    "bundletr: the result so far is on this exception as .partial_result; "
    "pass it as warm_start to continue."
)


@dataclass(frozen=True)
class Step:
    """The state of a run that the callback receives after each iteration.

    Attributes
    ----------
    x : ndarray
        The best point so far or, for a proximal method, the current iterate. It is a copy, in the
        shape of x0.
    fun : float
        The value of the objective at `x`.
    maxcv : float
        The largest constraint violation at `x`.
    nit : int
        The number of iterations so far.
    nfev : int
        The number of oracle calls so far.

    Examples
    --------
    >>> from bundletr import minimize
    >>> def stop_below_1(step):
    ...     if step.fun < 1:
    ...         raise StopIteration
    >>> result = minimize(lambda x: (x @ x, 2 * x), [3.0, 4.0], callback=stop_below_1)
    >>> print(result.status, result.fun < 1)
    STOPPED True
    """

    x: Array
    fun: float
    maxcv: float
    nit: int
    nfev: int


class Saver(Protocol):
    """A checkpoint, as the driver sees it."""

    @property
    def is_replaying(self) -> bool:
        """Whether the run is going over steps that an earlier process has reported."""

    def after_step(self, is_last: bool) -> None:
        """Called between two steps, when the solver's state is complete and can be saved."""

    def close(self) -> None:
        """Called when the run is over, for whatever reason."""


class Bookmark(NamedTuple):
    """Where the driver is in a run."""

    iterations: int
    has_started: bool
    stagnation: Stagnation


class Driver:
    """Runs a solver under the budget, reports each iteration, and builds the result."""

    def __init__(
        self,
        problem: Problem,
        tol: float,
        budget: Budget,
        callback: Callable[[Step], object] | None,
        progress: Progress,
        present: Callable[[Any, Result], Result] | None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback is {describe(callback)}; expected a callable or None")
        self._problem, self._budget, self._present = problem, budget, present
        self._callback, self._progress, self._table = callback, progress, Table()
        self._tol, self._stagnation = tol, Stagnation(tol, problem.n)
        self._rows: list[dict[str, Any]] = []
        self._earlier_seconds, self.has_started = 0.0, False
        problem.oracle.before_call = lambda: budget.allow_call(
            problem.oracle.calls, self.has_started * (len(self._rows) + 1)
        )

    @property
    def iterations(self) -> int:
        return len(self._rows)

    def bookmark(self) -> Bookmark:
        return Bookmark(self.iterations, self.has_started, self._stagnation)

    def resume(self, history: dict[str, Array], bookmark: Bookmark) -> None:
        """Go on from where an earlier process was."""
        iterations, self.has_started, self._stagnation = bookmark
        columns = {name: column[:iterations].tolist() for name, column in history.items()}
        self._rows = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        self._earlier_seconds = self._rows[-1]["seconds"] if self._rows else 0.0

    def history(self, solver: Solver) -> dict[str, Array]:
        columns = ("value", "violation", *solver.columns, "calls", "seconds")
        missing = dict.fromkeys(columns, np.nan)
        rows = [missing | row for row in self._rows]
        return {name: np.array([row[name] for row in rows]) for name in columns}

    def run(self, solver: Solver, method: str, saver: Saver | None) -> Result:
        result = None
        with np.errstate(all="ignore"):  # inf and NaN are handled on purpose
            try:
                try:
                    result = self._finished(solver, method, self._loop(solver, saver))
                finally:
                    self._progress.close()
                    if saver is not None:
                        saver.close()
            except BaseException as error:
                with suppress(Exception):  # the first error is the one to report
                    stop = Stop(Status.STOPPED, f"Interrupted by {type(error).__name__}.")
                    certification = solver.certification()
                    so_far = result or self._result(solver, method, stop, certification)
                    vars(error)["partial_result"] = so_far
                    error.add_note(f"{_PARTIAL_NOTE} {certification.caveat}".strip())
                raise
        return result

    def _loop(self, solver: Solver, saver: Saver | None) -> Stop:
        try:
            with self._budget.within_subproblems():
                stop = None if self.has_started else solver.start()
                self.has_started = True
                while stop is None:
                    if isinstance(outcome := solver.step(), Stop):
                        return outcome
                    self._record(outcome)
                    stop = None if saver and saver.is_replaying else self._call_back(outcome)
                    stop = self._stagnation.check(self._problem, outcome) or stop
                    if saver is not None:
                        saver.after_step(is_last=stop is not None)
        except BudgetSpent as spent:
            return spent.stop
        return stop

    def _finished(self, solver: Solver, method: str, stop: Stop) -> Result:
        certification = solver.certification()
        if stop.is_success and (refuted := refutation(self._problem, self._tol, certification)):
            stop = refuted
            certification = certification._replace(subgradient=None, proven_tol=np.inf)
        self._table.close(method, stop, self._problem.oracle.calls)
        return self._result(solver, method, stop, certification)

    def _record(self, iteration: Record) -> None:
        row = {
            "value": iteration.value,
            "violation": self._problem.max_violation(iteration.x, iteration.violation),
            **iteration.columns,
            "calls": self._problem.oracle.calls,
            "seconds": self._earlier_seconds + self._budget.elapsed,
        }
        self._rows.append(row)
        if self._progress.is_wanted:
            self._progress.update(self.iterations, row, iteration.proven_tol)
        if LOGGER.isEnabledFor(logging.INFO):
            self._table.add(self.iterations, row)

    def _call_back(self, iteration: Record) -> Stop | None:
        if self._callback is None:
            return None
        problem = self._problem
        shown = iteration if iteration.is_iterate else problem.best
        maxcv = problem.max_violation(shown.x, shown.violation)
        value = shown.value if iteration.shown_value is None else iteration.shown_value
        step = Step(problem.shaped(shown.x), value, maxcv, len(self._rows), problem.oracle.calls)
        try:
            problem.oracle.call_user(self._callback, step)
        except StopIteration:
            return Stop(Status.STOPPED, "The callback raised StopIteration.")
        except (TypeError, AttributeError) as error:
            if "'Step'" in str(error):
                error.add_note("bundletr: the callback gets a Step; the point is its attribute x.")
            raise
        return None

    def _result(
        self, solver: Solver, method: str, stop: Stop, certification: Certification
    ) -> Result:
        fields = {"method": method, "nit": self.iterations, "history": self.history(solver)}
        with time_limit(self._budget.seconds_for_the_result):
            result = build_result(self._problem, stop, certification, solver.warm_start(), **fields)
        return result if self._present is None else self._present(solver, result)
