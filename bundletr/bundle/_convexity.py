"""Evidence against convexity: a cut that passes above a known value."""

import numpy as np

from subproblems._arrays import Array

from ..model._objective import Evaluation
from ..model._oracle import ORACLE_ROUNDING
from ._store import WALL, Bundle

NOISE_LIMIT = 1e-7  # a larger relative contradiction is not put down to an inexact oracle
_FAR = 1e-3  # weight times distance, as a share of the way travelled


def contradiction(bundle: Bundle, point: Evaluation, eps: float, size: float) -> float:
    """The worst overshoot beyond rounding, relative to the values or `size`; 0 if there is none.

    The old cuts are held against the new values, and the new cuts against the old values.
    """
    x, levels, slopes, trail = point.x, point.levels, point.slopes, bundle.trail

    def worst(overshoots: Array, terms: Array, both_levels: Array) -> float:
        beyond = overshoots - ORACLE_ROUNDING * eps * (both_levels + terms)
        return float(np.max(beyond / np.maximum(size, both_levels / 2), initial=0.0))

    spans, with_centre = np.abs(x) + np.abs(bundle.centre), np.abs(levels) + np.abs(bundle.levels)
    found = worst(-bundle.errors_of(point), np.abs(slopes) @ spans, with_centre)
    old_cuts = -bundle.errors_at(x, levels)
    if len(j := np.flatnonzero((old_cuts > 0) & (bundle.owners != WALL))):
        terms = np.abs(bundle.subgradients[j]) @ spans
        found = max(found, worst(old_cuts[j], terms, with_centre[bundle.owners[j]]))
    new_cuts = levels + (trail.points @ slopes.T - slopes @ x) - trail.levels
    if len(j := np.flatnonzero((new_cuts > 0).any(axis=1))):
        terms = (np.abs(x) + np.abs(trail.points[j])) @ np.abs(slopes).T
        found = max(found, worst(new_cuts[j], terms, np.abs(levels) + np.abs(trail.levels[j])))
    return found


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
