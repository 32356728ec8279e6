"""Evidence against convexity: a cut that passes above a known value."""

from typing import Any, NamedTuple

import numpy as np

from bundletr._problem.objective import Evaluation
from bundletr._problem.oracle import ORACLE_ROUNDING
from subproblems.linalg import Array, in_batches

from .store import WALL, Bundle

NOISE_LIMIT = 1e-7  # a larger relative contradiction is not put down to an inexact oracle


class Contradiction(NamedTuple):
    """By how much cuts pass above values, beyond rounding."""

    relative: Array  # for each model, as a fraction of its values or of the objective's size
    bends: Array  # for each model, over the squared distance between the cut and the value
    overshoot: float  # the largest


class Misses(NamedTuple):
    """How far cuts pass below values, once a new point is known."""

    at_centre: Array  # the new cuts, one for each model
    on_trail: Array  # the same, with a row for each point of the trail
    at_point: Array  # the old cuts


def misses_with(bundle: Bundle, point: Evaluation) -> Misses:
    x, component_values, slopes, trail = point.x, point.component_values, point.slopes, bundle.trail
    on_trail = trail.component_values - (component_values + (trail.points @ slopes.T - slopes @ x))
    return Misses(bundle.errors_of(point), on_trail, bundle.errors_at(x, component_values))


def contradiction(
    bundle: Bundle, point: Evaluation, eps: float, size: Array | float, misses: Misses | None = None
) -> Contradiction:
    """Hold the old cuts against the new values, and the new cuts against the old values."""
    x, component_values, slopes, trail = point.x, point.component_values, point.slopes, bundle.trail
    relative, bends, largest = np.zeros((3, len(component_values)))
    at_centre, on_trail, at_point = misses = misses or misses_with(bundle, point)
    if not np.count_nonzero(np.concatenate(misses, axis=None) < 0):
        return Contradiction(relative, bends, 0.0)
    sizes, models = size + relative, np.arange(len(component_values))

    def note(owners: Any, below: Array, terms: Array, others: Array, distances: Any) -> None:
        both_levels = np.abs(component_values[owners]) + np.abs(others)
        beyond = -below - ORACLE_ROUNDING * eps * (both_levels + terms)
        if np.count_nonzero(beyond > 0):
            owners = np.broadcast_to(owners, beyond.shape)
            np.fmax.at(relative, owners, beyond / np.maximum(sizes[owners], both_levels / 2))
            np.fmax.at(bends, owners, np.where(distances > 0, beyond / distances**2, 0.0))
            np.fmax.at(largest, owners, beyond)

    spans, way = np.abs(x) + np.abs(bundle.centre), bundle.distance(x, bundle.centre)
    note(models, at_centre, np.abs(slopes) @ spans, bundle.component_values, way)
    for j in in_batches(np.flatnonzero((at_point < 0) & (bundle.owners != WALL)), len(x)):
        owners, terms = bundle.owners[j], np.abs(bundle.subgradients[j]) @ spans
        note(owners, at_point[j], terms, bundle.component_values[owners], way + bundle.distances[j])
    for j in in_batches(np.flatnonzero((on_trail < 0).any(axis=1)), len(x)):
        terms = (np.abs(x) + np.abs(trail.points[j])) @ np.abs(slopes).T
        distances = bundle.distance(x, trail.points[j])[:, None]
        note(models, on_trail[j], terms, trail.component_values[j], distances)
    return Contradiction(relative, bends, float(largest.max(initial=0.0)))
