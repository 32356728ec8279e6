"""Evidence against convexity: a cut that passes above a known value, and where to look for one."""

from typing import Any, NamedTuple

import numpy as np

from bundletr._problem.objective import Evaluation
from bundletr._problem.oracle import ORACLE_ROUNDING
from subproblems.linalg import Array, in_batches

from . import constants
from .store import FEASIBILITY, Bundle, Misses


class Contradiction(NamedTuple):
    """By how much cuts pass above values, beyond rounding."""

    relative: Array  # for each component, as a fraction of its values or of the objective's size
    curvatures: Array  # for each component, over the squared distance from the cut to the value
    overshoot: float  # the largest


def contradiction(
    bundle: Bundle, point: Evaluation, eps: float, size: Array | float, misses: Misses | None = None
) -> Contradiction:
    """Hold the old cuts against the new values, and the new cuts against the old values."""
    x, values, slopes, recent = point.x, point.component_values, point.slopes, bundle.recent
    relative, curvatures, largest = (np.zeros(len(values)) for _ in range(3))
    misses = misses or bundle.misses(point)
    if not any(np.count_nonzero(some < 0) for some in misses):
        return Contradiction(relative, curvatures, 0.0)
    sizes = size + relative

    def note(components: Any, below: Array, terms: Array, others: Array, distances: Any) -> None:
        both_values = np.abs(values[components]) + np.abs(others)
        beyond = -below - ORACLE_ROUNDING * eps * (both_values + terms)
        if np.count_nonzero(beyond > 0):
            each = np.broadcast_to(components, beyond.shape)
            np.fmax.at(relative, each, beyond / np.maximum(sizes[each], both_values / 2))
            np.fmax.at(curvatures, each, np.where(distances > 0, beyond / distances**2, 0.0))
            np.fmax.at(largest, each, beyond)

    everyone = np.arange(len(values))
    spans = np.abs(x) + np.abs(bundle.centre)
    way = bundle.distance(x, bundle.centre)
    note(everyone, misses.at_centre, np.abs(slopes) @ spans, bundle.component_values, way)
    is_above = (misses.of_old_cuts < 0) & (bundle.components != FEASIBILITY)
    for j in in_batches(np.flatnonzero(is_above), len(x)):
        components, terms = bundle.components[j], np.abs(bundle.subgradients_of(j)) @ spans
        others = bundle.component_values[components]
        note(components, misses.of_old_cuts[j], terms, others, way + bundle.distances[j])
    for j in in_batches(np.flatnonzero((misses.at_recent < 0).any(axis=1)), len(x)):
        terms = (np.abs(x) + np.abs(recent.points[j])) @ np.abs(slopes).T
        distances = bundle.distance(x, recent.points[j])[:, None]
        note(everyone, misses.at_recent[j], terms, recent.values[j], distances)
    return Contradiction(relative, curvatures, float(largest.max(initial=0.0)))


def audit_point(bundle: Bundle, centre: Evaluation, x0: Array) -> Array | None:
    """Where one more call best tests a certificate that leans on a cut from far away.

    Such a cut nearly touches f at the centre as well as at its own point. A convex f is then
    affine in between, and a nonconvex one seldom is: the point halfway tells them apart. But far
    out, many functions level off into planes. A cut from there is tested near the centre, where it
    rises above the others, and a convex f must rise with it.
    """
    worst = constants.AUDITED_RELIANCE * np.abs(bundle.centre - x0).max()
    doubted = None
    for j in np.flatnonzero(bundle.weights).tolist():
        source = bundle.source_of(j)
        if source is None:
            continue
        reliance = bundle.weights[j] * np.abs(source - bundle.centre).max()
        if reliance > worst:
            worst = reliance
            doubted = (j, source)
    if doubted is None:
        return None
    j, source = doubted
    halfway = (source + centre.x) / 2
    size = max(np.abs(centre.x).max(), np.abs(x0).max())
    if np.abs(source - centre.x).max() <= constants.FAR_OUT * size:
        return halfway
    is_rival = (bundle.components == bundle.components[j]) & (bundle.weights > 0)
    rivals = np.vstack([bundle.subgradients_of(is_rival), centre.slopes[bundle.components[j]]])
    leads = (bundle.subgradients_of(np.array([j])) - rivals) * bundle.units
    way = np.asarray(np.linalg.lstsq(leads, np.ones(len(leads)))[0], dtype=float)
    if not way.any():
        return halfway
    return audit_step(bundle, way, float(bundle.distance(source, bundle.centre)))


def audit_step(bundle: Bundle, way: Array, distance: float) -> Array:
    """A short step along a way in the bundle's units, to test a cut from this distance."""
    length = min(constants.AUDIT_STEP * bundle.centre_size, distance / 4)
    return bundle.centre + length * bundle.units * way / np.linalg.norm(way)
