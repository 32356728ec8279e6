"""A deadline for long subproblems. It belongs to the thread that set it."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numpy as np

_DEADLINE = ContextVar("deadline", default=math.inf)
_QUICK = 1e9  # fewer floating-point operations take no time worth predicting


class OutOfTime(Exception):  # noqa: N818
    """Raised inside a subproblem that cannot end before the deadline."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Within this block, subproblems raise `OutOfTime` after so many seconds."""
    token = _DEADLINE.set(time.perf_counter() + seconds)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    return _DEADLINE.get() - time.perf_counter()


def solver_seconds() -> float:
    """The time left, as another solver's option: positive, and finite even without a limit."""
    return min(max(_DEADLINE.get() - time.perf_counter(), 1e-3), 1e10)


def has_time(operations: float = 0.0) -> bool:
    """Whether so many operations on dense matrices can end before the deadline."""
    left = seconds_left()
    if operations > _QUICK and left < math.inf:
        left -= operations / _operations_per_second()
    return left >= 0


def check_time(operations: float = 0.0) -> None:
    """Call this in every long loop, and before a dense factorization of so many operations.

    Nothing can interrupt a factorization, so one that cannot end in time is not begun.
    """
    if time.perf_counter() > _DEADLINE.get() or (operations > _QUICK and not has_time(operations)):
        raise OutOfTime


@cache
def _operations_per_second() -> float:
    """The measured speed of a matrix product, which no factorization exceeds."""
    size, shortest = 400, math.inf
    matrix = np.ones((size, size))
    for _ in range(3):
        started = time.perf_counter()
        matrix @ matrix
        shortest = min(shortest, time.perf_counter() - started)
    return 2 * size**3 / max(shortest, 1e-6)
