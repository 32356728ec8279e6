"""Why an oracle contradicts convexity: noise, a wrong subgradient, or a bend in the function.

Between two points that are very close, a right oracle's values change by what its slopes at the
two ends allow. Noise breaks that by the same amount at any distance, and a wrong subgradient by an
amount that is proportional to the distance. So two more calls tell the three apart.
"""

from typing import NamedTuple

import numpy as np

from subproblems._arrays import Array

from ..model._objective import Evaluation
from ..model._oracle import ORACLE_ROUNDING
from ..model._problem import Problem

_NEAR, _NEARER = 1e-6, 1e-4  # the first distance, in sizes of x; the second, in the first
_PLAINLY = 0.02  # the relative error of a slope that is plainly wrong


class Diagnosis(NamedTuple):
    noise: float = 0.0  # its size in the values; infinite if they do not change at all
    is_wrong: bool = False


def diagnose(problem: Problem, point: Evaluation, toward: Array) -> Diagnosis:
    """Sample the oracle beside a point, on the way toward another."""
    way, eps = toward - point.x, problem.oracle.eps
    sizes = np.maximum(np.abs(point.x), np.abs(toward))
    if not way.any():
        return Diagnosis()
    share = min(0.5, max(_NEAR, np.sqrt(eps)) * float(np.linalg.norm(sizes) / np.linalg.norm(way)))
    near, nearer = (problem.evaluate(point.x + s * way) for s in (share, share * _NEARER))
    if not (near.is_finite and nearer.is_finite):
        return Diagnosis()
    rounding = ORACLE_ROUNDING * eps * problem.objective.value_size(near)
    close_by, further = _mismatch(point, nearer) - rounding, _mismatch(nearer, near) - rounding
    if close_by > 10 * _NEARER * max(further, 0.0):
        return Diagnosis(noise=max(close_by, further))
    if further > 0 and np.array_equal(near.levels, point.levels):
        return Diagnosis(noise=np.inf)
    slope, move = near.slopes.sum(axis=0), near.x - nearer.x
    expected = abs(slope @ move) + 0.01 * np.abs(slope) @ np.abs(move)
    return Diagnosis(is_wrong=bool(further > _PLAINLY * expected))


def _mismatch(one: Evaluation, other: Evaluation) -> float:
    """By how much the change in the values lies outside what the two subgradients predict."""
    change, predictions = (
        other.levels - one.levels,
        [p.slopes @ (other.x - one.x) for p in (one, other)],
    )
    return float(np.abs(change - np.clip(change, *np.sort(predictions, axis=0))).sum())
