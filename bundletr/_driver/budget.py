"""Limits on calls, iterations and time."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bundletr._problem.inputs import require_count, require_number
from subproblems.clock import OutOfTime, time_limit

from .status import Status, Stop

DEFAULT_MAXITER = 10_000  # applies only where no budget is given
_GRACE = 0.5  # seconds past the limit for a subproblem to finish, since it may end the run
_ADVICE = "Raise that limit, or continue with warm_start=result."


class BudgetSpent(Exception):  # noqa: N818
    """Raised in place of an oracle call that the budget does not allow."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


class Budget:
    """The limits of a run. They are checked before each oracle call, after any stopping test."""

    def __init__(self, maxfev: Any, maxiter: Any, time_limit: Any) -> None:
        if maxfev is None and maxiter is None and time_limit is None:
            maxiter = DEFAULT_MAXITER
        self._maxfev = math.inf if _is_absent(maxfev) else require_count(maxfev, "maxfev", 1)
        self._maxiter = math.inf if _is_absent(maxiter) else require_count(maxiter, "maxiter", 0)
        self._seconds = math.inf
        if not _is_absent(time_limit):
            self._seconds = 0.0 if time_limit == 0 else require_number(time_limit, "time_limit")
        self._started = time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @contextmanager
    def within_subproblems(self) -> Iterator[None]:
        """Within this block, the time limit also ends a subproblem that is under way."""
        try:
            with time_limit(self._seconds - self.elapsed + _GRACE):
                yield
        except OutOfTime:
            _spent(Status.TIME_LIMIT, f"time_limit={self._seconds:g}")

    @property
    def seconds_for_the_result(self) -> float:
        """The time for the subproblems behind a result, which has some even after the limit."""
        return max(self._seconds - self.elapsed, 0.0) + _GRACE

    def allow_call(self, calls: int, iteration: int) -> None:
        """Raise unless one more call may be made, in this iteration (0 for the start)."""
        if calls >= self._maxfev:
            _spent(Status.EVALUATION_LIMIT, f"maxfev={self._maxfev}")
        if iteration > self._maxiter:
            _spent(Status.ITERATION_LIMIT, f"maxiter={self._maxiter}")
        if calls and self._seconds < math.inf and self.elapsed >= self._seconds:
            _spent(Status.TIME_LIMIT, f"time_limit={self._seconds:g}")


def _is_absent(limit: Any) -> bool:
    return limit is None or (isinstance(limit, float) and limit == math.inf)


def _spent(status: Status, limit: str) -> None:
    raise BudgetSpent(Stop(status, f"Reached {limit} before tol was met. {_ADVICE}"))
