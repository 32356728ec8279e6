"""When a fall of the objective counts as unbounded, for the methods that have a certificate."""

from collections.abc import Callable

import numpy as np

from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import largest
from subproblems.lp import linear_lower_bound

from .solver import Certification

# f must fall by BOTTOMLESS times its first scale, or by BOTTOMLESS_IF_STALLED times if rounding
# then ends the run. Both lie beyond what units alone can explain.
BOTTOMLESS, BOTTOMLESS_IF_STALLED = 1e20, 1e12
# Distances travelled, in sizes of x0. Beyond RUN_AWAY a run has diverged. Within _LEAST_TRAVEL no
# fall counts, as a flat start of a nonconvex function makes any fall look large.
RUN_AWAY, _LEAST_TRAVEL = 1e100, 1e6


def travel_and_fall(problem: Problem, tolerance: Tolerance) -> tuple[float, float]:
    """Of the best point, relative to the first scales. Both are 0 without a proven fall."""
    best = problem.best
    fall = tolerance.first_value - best.value
    if best.infeasibility or best.gap == np.inf or not fall > 0:
        return 0.0, 0.0
    scale = max(abs(tolerance.first_value), tolerance.first_change)
    return largest(best.x) / max(1.0, largest(problem.x0)), fall / scale if scale else np.inf


def is_unbounded(
    problem: Problem,
    tolerance: Tolerance,
    certification: Callable[[], Certification],
    has_stalled: bool,
) -> bool:
    """Whether f has fallen that far, and the certificate lets it fall further."""
    travel, fall = travel_and_fall(problem, tolerance)
    if not _LEAST_TRAVEL < travel <= RUN_AWAY:
        return travel > RUN_AWAY
    least = BOTTOMLESS
    if has_stalled:  # a conic solver's precision ends a run before rounding does
        least = 1 / max(1 / BOTTOMLESS_IF_STALLED, tolerance.precision)
    slope = certification().subgradient if fall > least else None
    return slope is not None and linear_lower_bound(slope, problem.constraints.region) == -np.inf
