"""Evidence against convexity: a cut that passes above a known value."""

import numpy as np

from subproblems._arrays import Array

from ..model._oracle import ORACLE_ROUNDING, Evaluation
from ._store import Bundle

NOISE_LIMIT = 1e-7  # a larger relative contradiction is not put down to an inexact oracle
_FAR = 1e-3  # weight times distance, as a share of the way travelled


def contradiction(bundle: Bundle, point: Evaluation, eps: float, size: float) -> float:
    """The worst overshoot beyond rounding, relative to the values or `size`; 0 if there is none.

    The old cuts are held against the new value, and the new cut against the old values.
    """
    (x, value, slope), trail = point, bundle.trail

    def relative(overshoot: float, cut: Array, other: Array, other_value: float) -> float:
        levels = abs(value) + abs(other_value)
        rounding = ORACLE_ROUNDING * eps * (levels + np.abs(cut) @ (np.abs(x) + np.abs(other)))
        return float((overshoot - rounding) / max(size, levels / 2))

    old_cuts = -bundle.errors_at(x, value)
    new_cut = value + (trail.points @ slope - x @ slope) - trail.values
    found = [0.0, relative(-bundle.error_of(point), slope, bundle.centre, bundle.value)]
    for j in np.flatnonzero(old_cuts > 0):
        found.append(relative(old_cuts[j], bundle.subgradients[j], bundle.centre, bundle.value))
    for j in np.flatnonzero(new_cut > 0):
        found.append(relative(new_cut[j], slope, trail.points[j], trail.values[j]))
    return max(found)


def audit_point(bundle: Bundle, x0: Array) -> Array | None:
    """Where one more call best tests a certificate that leans on a cut from far away.

    Such a cut nearly touches f at the centre as well as at its own point. A convex f is then
    affine in between, and a nonconvex one seldom is: the point halfway tells them apart.
    """
    worst, point = _FAR * np.abs(bundle.centre - x0).max(), None
    for j in np.flatnonzero(bundle.weights).tolist():
        source = bundle.source_of(j)
        if source is None:
            continue
        reliance = bundle.weights[j] * np.abs(source - bundle.centre).max()
        if reliance > worst:
            worst, point = reliance, (source + bundle.centre) / 2
    return point
