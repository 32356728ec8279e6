"""Evidence against convexity: a cut that passes above a known value."""

from typing import Any, NamedTuple

import numpy as np

from subproblems._arrays import Array, in_batches

from ..model._objective import Evaluation
from ..model._oracle import ORACLE_ROUNDING
from ._store import WALL, Bundle

NOISE_LIMIT = 1e-7  # a larger relative contradiction is not put down to an inexact oracle
_FAR = 1e-3  # weight times distance, as a share of the way travelled
_FAR_OUT = 2.0  # in sizes of x
_SHORT = 0.01  # in sizes of x


class Contradiction(NamedTuple):
    """By how much cuts pass above values, beyond rounding."""

    relative: Array  # for each model, as a share of its values or of the objective's size
    bends: Array  # for each model, over the squared distance between the cut and the value
    overshoot: float  # the largest


class Misses(NamedTuple):
    """How far cuts pass below values, once a new point is known."""

    at_centre: Array  # the new cuts, one for each model
    on_trail: Array  # the same, with a row for each point of the trail
    at_point: Array  # the old cuts


def misses_with(bundle: Bundle, point: Evaluation) -> Misses:
    x, levels, slopes, trail = point.x, point.levels, point.slopes, bundle.trail
    on_trail = trail.levels - (levels + (trail.points @ slopes.T - slopes @ x))
    return Misses(bundle.errors_of(point), on_trail, bundle.errors_at(x, levels))


def contradiction(
    bundle: Bundle, point: Evaluation, eps: float, size: Array | float, misses: Misses | None = None
) -> Contradiction:
    """Hold the old cuts against the new values, and the new cuts against the old values."""
    x, levels, slopes, trail = point.x, point.levels, point.slopes, bundle.trail
    relative, bends, largest = np.zeros((3, len(levels)))
    at_centre, on_trail, at_point = misses = misses or misses_with(bundle, point)
    if not np.count_nonzero(np.concatenate(misses, axis=None) < 0):
        return Contradiction(relative, bends, 0.0)
    sizes, models = size + relative, np.arange(len(levels))

    def note(owners: Any, below: Array, terms: Array, others: Array, distances: Any) -> None:
        both_levels = np.abs(levels[owners]) + np.abs(others)
        beyond = -below - ORACLE_ROUNDING * eps * (both_levels + terms)
        if np.count_nonzero(beyond > 0):
            owners = np.broadcast_to(owners, beyond.shape)
            np.fmax.at(relative, owners, beyond / np.maximum(sizes[owners], both_levels / 2))
            np.fmax.at(bends, owners, np.where(distances > 0, beyond / distances**2, 0.0))
            np.fmax.at(largest, owners, beyond)

    spans, way = np.abs(x) + np.abs(bundle.centre), bundle.distance(x, bundle.centre)
    note(models, at_centre, np.abs(slopes) @ spans, bundle.levels, way)
    for j in in_batches(np.flatnonzero((at_point < 0) & (bundle.owners != WALL)), len(x)):
        owners, terms = bundle.owners[j], np.abs(bundle.subgradients[j]) @ spans
        note(owners, at_point[j], terms, bundle.levels[owners], way + bundle.distances[j])
    for j in in_batches(np.flatnonzero((on_trail < 0).any(axis=1)), len(x)):
        terms = (np.abs(x) + np.abs(trail.points[j])) @ np.abs(slopes).T
        distances = bundle.distance(x, trail.points[j])[:, None]
        note(models, on_trail[j], terms, trail.levels[j], distances)
    return Contradiction(relative, bends, float(largest.max(initial=0.0)))


def audit_point(bundle: Bundle, centre: Evaluation, x0: Array) -> Array | None:
    """Where one more call best tests a certificate that leans on a cut from far away.

    Such a cut nearly touches f at the centre as well as at its own point. A convex f is then
    affine in between, and a nonconvex one seldom is: the point halfway tells them apart. But far
    out, many functions level off into planes. A cut from there is tested near the centre, where it
    rises above the others, and a convex f must rise with it.
    """
    worst, doubted = _FAR * np.abs(bundle.centre - x0).max(), None
    for j in np.flatnonzero(bundle.weights).tolist():
        source = bundle.source_of(j)
        if source is None:
            continue
        reliance = bundle.weights[j] * np.abs(source - bundle.centre).max()
        if reliance > worst:
            worst, doubted = reliance, (j, source)
    if doubted is None:
        return None
    j, source = doubted
    if np.abs(source - centre.x).max() <= _FAR_OUT * max(np.abs(centre.x).max(), np.abs(x0).max()):
        return (source + centre.x) / 2
    is_rival = (bundle.owners == bundle.owners[j]) & (bundle.weights > 0)
    rivals = np.vstack([bundle.subgradients[is_rival], centre.slopes[bundle.owners[j]]])
    leads = (bundle.subgradients[j] - rivals) * bundle.units
    way = np.linalg.lstsq(leads, np.ones(len(leads)))[0]
    if not way.any():
        return (source + centre.x) / 2
    return audit_step(bundle, way, float(bundle.distance(source, bundle.centre)))


def audit_step(bundle: Bundle, way: Array, distance: float) -> Array:
    """A short step along a way in the bundle's units, to test a cut from this distance."""
    length = _SHORT * bundle.centre_size
    return bundle.centre + min(length, distance / 4) * bundle.units * way / np.linalg.norm(way)
