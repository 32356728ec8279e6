"""Why an oracle contradicts convexity: noise, a wrong subgradient, or a nonconvex function.

Between two points that are very close, a right oracle's values change by what its slopes at the
two ends allow. Noise breaks that by the same amount at any distance, and a wrong subgradient by an
amount that is proportional to the distance. So two more calls tell the three apart.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bundletr._problem.objective import Evaluation
from bundletr._problem.oracle import ORACLE_ROUNDING
from bundletr._problem.problem import Problem
from subproblems.linalg import Array, Indices

# A diagnosis samples at the distance _NEAR_SAMPLE, in sizes of x, and at the fraction
# _NEARER_SAMPLE of that. Curvature is invisible there, and four decades tell noise from an error
# that grows with the step.
_NEAR_SAMPLE, _NEARER_SAMPLE = 1e-6, 1e-4
# A slope with this relative error is wrong. Less could come from a kink between the samples.
_WRONG_SLOPE = 0.02
# Within _JUMP_DISTANCE, in sizes of x, a change of _JUMP times what the slopes allow is a
# discontinuity. A continuous function is seldom that much steeper between two such points.
_JUMP_DISTANCE, _JUMP = 1e-3, 10.0


class Diagnosis(NamedTuple):
    noise: float = 0.0  # its size in the values; infinite if they do not change at all
    is_wrong: bool = False


def diagnose(problem: Problem, point: Evaluation, toward: Array) -> Diagnosis:
    """Sample the oracle beside a point, on the way toward another."""
    way, eps = toward - point.x, problem.oracle.eps
    if not way.any():
        return Diagnosis()
    sizes = np.maximum(np.abs(point.x), np.abs(toward))
    distance = max(_NEAR_SAMPLE, np.sqrt(eps))
    fraction = min(0.5, distance * float(np.linalg.norm(sizes) / np.linalg.norm(way)))
    near = problem.evaluate(point.x + fraction * way)
    nearer = problem.evaluate(point.x + fraction * _NEARER_SAMPLE * way)
    if not (near.is_finite and nearer.is_finite):
        return Diagnosis()
    rounding = ORACLE_ROUNDING * eps * problem.objective.value_size(near)
    close_by = _mismatch(point, nearer) - rounding
    further = _mismatch(nearer, near) - rounding
    if close_by > 10 * _NEARER_SAMPLE * max(further, 0.0):
        return Diagnosis(noise=max(close_by, further))
    if further > 0 and np.array_equal(near.component_values, point.component_values):
        return Diagnosis(noise=np.inf)
    expected = _expected_change(near.slope, near.x - nearer.x)
    return Diagnosis(is_wrong=bool(further > _WRONG_SLOPE * expected))


def faulty_row(problem: Problem, x: Array, rows: Indices) -> tuple[int, Diagnosis] | None:
    """The first of these nonlinear constraints that is wrong or noisy beside x.

    A row is wrong only if two steps show it, as a kink may fake one, and these calls are free.
    """
    constraints, beside = problem.nonlinear, problem.neighbour(x)
    if constraints is None or beside is None or not len(rows):
        return None
    move = 100 * max(_NEAR_SAMPLE, np.sqrt(constraints.eps)) * (beside - x)
    multiples = (1, 1 + _NEARER_SAMPLE, 2, 3)
    points = [problem.constraints.clip(x + multiple * move) for multiple in multiples]
    limits = [constraints.evaluate(point) for point in points]
    if not all(one.is_finite for one in limits):
        return None
    misses = [
        _misses(b.values - a.values, a.slopes @ (q - p), b.slopes @ (q - p))
        for (p, a), (q, b) in pairwise(zip(points, limits, strict=True))
    ]
    close_by, *further = misses - ORACLE_ROUNDING * constraints.eps * limits[0].terms
    is_noisy = close_by > 10 * _NEARER_SAMPLE * np.maximum(np.max(further, axis=0), 0.0)
    expected = _expected_change(limits[0].slopes, move)
    is_wrong = np.min(further, axis=0) > _WRONG_SLOPE * expected
    for row in rows.tolist():
        if is_noisy[row]:
            return row, Diagnosis(noise=float(np.max(misses, axis=0)[row]))
        if is_wrong[row] and not constraints.uses_differences:
            return row, Diagnosis(is_wrong=True)
    return None


def jump_between(one: Evaluation, other: Evaluation) -> float:
    """The change in the value, if the points are very close and no slope comes near to it."""
    move = np.abs(other.x - one.x)
    if move.max() > _JUMP_DISTANCE * np.abs(one.x).max():
        return 0.0
    steepest = np.maximum(np.abs(one.slopes), np.abs(other.slopes)).sum(axis=0)
    mismatch = _mismatch(one, other)
    return mismatch if mismatch > _JUMP * float(steepest @ move) else 0.0


def _expected_change(slopes: Array, move: Array) -> Any:
    return np.abs(slopes @ move) + 0.01 * np.abs(slopes) @ np.abs(move)


def _mismatch(one: Evaluation, other: Evaluation) -> float:
    move = other.x - one.x
    changes = other.component_values - one.component_values
    misses = _misses(changes, one.slopes @ move, other.slopes @ move)
    return float(np.maximum(misses - one.gaps - other.gaps, 0.0).sum())


def _misses(changes: Array, *predictions: Array) -> Array:
    """By how much the changes in the values lie outside what the two ends' slopes predict."""
    return np.abs(changes - np.clip(changes, *np.sort(predictions, axis=0)))
