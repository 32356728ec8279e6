"""Evidence against convexity: a cut that passes above a known value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bundletr._problem.objective import Evaluation
from bundletr._problem.oracle import ORACLE_ROUNDING
from subproblems.linalg import Array, in_batches, row_norms

from ..cuts.store import Bundle, Misses

# A smaller relative contradiction of convexity is put down to rounding or to a solver's tolerance.
# It is a tenth of the default `tol`.
NOISE_LIMIT = 1e-7
# The length of a step that tests a cut from far away, in sizes of x.
_AUDIT_STEP = 0.01


class Contradiction(NamedTuple):
    """By how much cuts pass above values, beyond rounding."""

    relative: Array  # for each component, as a fraction of its values or of the objective's size
    curvatures: Array  # for each component, over the squared distance from the cut to the value
    overshoot: float  # the largest


def contradiction(
    bundle: Bundle,
    point: Evaluation,
    eps: float,
    size: Array | float,
    misses: Misses | None = None,
    lengths: Callable[[Array], Array] = row_norms,
) -> Contradiction:
    """Compare the old cuts with the new values, and the new cuts with the old values."""
    x, values, slopes, recent = point.x, point.component_values, point.slopes, bundle.recent
    relative, curvatures, largest = (np.zeros(len(values)) for _ in range(3))
    misses = misses or bundle.misses(point)
    if not misses.overshoot:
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
    way = lengths(x - bundle.centre)
    note(everyone, misses.at_centre, np.abs(slopes) @ spans, bundle.component_values, way)
    is_above = (misses.of_old_cuts < 0) & bundle.is_plane
    for j in in_batches(np.flatnonzero(is_above), len(x)):
        components, terms = bundle.components[j], np.abs(bundle.subgradients_of(j)) @ spans
        others = bundle.component_values[components]
        distances, places = way + bundle.distances[j], recent.places(bundle.sources[j])
        distances[places >= 0] = lengths(recent.points[places[places >= 0]] - x)
        note(components, misses.of_old_cuts[j], terms, others, distances)
    for j in in_batches(np.flatnonzero((misses.at_recent < 0).any(axis=1)), len(x)):
        terms = (np.abs(x) + np.abs(recent.points[j])) @ np.abs(slopes).T
        distances = lengths(recent.points[j] - x)[:, None]
        note(everyone, misses.at_recent[j], terms, recent.values[j], distances)
    return Contradiction(relative, curvatures, float(largest.max(initial=0.0)))


def audit_step(bundle: Bundle, way: Array, distance: float) -> Array:
    """A short step along a way in the bundle's units, to test a cut from this distance."""
    length = min(_AUDIT_STEP * bundle.centre_size, distance / 4)
    return bundle.centre + length * bundle.units * way / np.linalg.norm(way)
