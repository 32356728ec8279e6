"""Run a solver on a problem and keep the error after each oracle call."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bundletr.problems import Problem

Task = tuple[Problem, dict[str, Any]]  # with the keywords that give its constraints


class Trace(NamedTuple):
    errors: np.ndarray  # the least so far, relative to 1 + |f*|
    seconds: float
    oracle_seconds: float

    def calls_to(self, error: float) -> float:
        """Infinite if it was never reached."""
        return np.argmax(self.errors <= error) + 1 if self.errors[-1] <= error else np.inf


class _EnoughError(Exception):
    pass


def trace(solve: Callable[..., Any], task: Task, until: float = -np.inf) -> Trace:
    """Run to the solver's own stop, or until this error."""
    (problem, keywords), errors, in_oracle = task, [], []

    def recorded(x: np.ndarray) -> tuple[float, np.ndarray]:
        started = time.perf_counter()
        value, subgradient = problem.oracle(x)
        in_oracle.append(time.perf_counter() - started)
        errors.append((value - problem.f_star) / (1 + abs(problem.f_star)))
        if errors[-1] <= until:
            raise _EnoughError
        return value, subgradient

    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), suppress(_EnoughError):
        solve(recorded, problem.x0, **keywords)
    return Trace(np.fmin.accumulate(errors), time.perf_counter() - started, sum(in_oracle))
