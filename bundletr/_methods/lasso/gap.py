"""The duality gap of a LASSO-like problem at a point.

For a sum of squares q and any s, ``q(y) >= (2 s - s**2) q(x) + s ∇q(x) @ (y - x)``. The largest
s up to 1 for which the norms outweigh that slope gives a bound on the whole objective.
"""

from typing import NamedTuple

import numpy as np

from subproblems import Polyhedron
from subproblems.composite import Box, Known, Norms, shrink
from subproblems.linalg import EPS, Array, or_one, row_norms

_CANCELLED = 32 * EPS  # a slope this small beside its terms is zero
_MANY = 1000  # coordinates, from which it pays to pick out those that matter
LEAST_CURVATURE = 1e-18  # in any direction that is not flat, for columns of unit length


class Optimality(NamedTuple):
    gap: float
    hidden: float  # the most that the slopes which were put down to rounding could still gain
    slopes: Array  # the shortest subgradient of the Lagrangian
    residuals: Array  # their sizes, over the norms of the columns
    bound_multipliers: Array  # the multipliers of the bounds
    pull: Array  # on the norms


class _Coordinates(NamedTuple):
    """What the gap needs to know of each."""

    x: Array
    pull: Array
    linear: Array
    rounding: Array  # in the pull
    column_norms: Array
    lower: Array
    upper: Array


def optimality(
    known: Known, region: Polyhedron, x: Array, value: float, gradient: Array, y: Array
) -> Optimality:
    """From the value and gradient of the quadratic terms at x, and multipliers y of the rows."""
    smooth, norms, pull = known.smooth, known.norms, -gradient
    term_sizes, row_slack = known.slope_sizes(x), 0.0
    if len(y):
        pull = pull - y @ region.rows
        magnitudes = abs(region.rows)
        natural = magnitudes @ term_sizes / or_one(row_norms(magnitudes) ** 2)  # of a multiplier
        term_sizes = term_sizes + (np.abs(y) + natural) @ magnitudes
        row_slack = abs(region.support(y, 0 * x) - float(y @ (region.rows @ x)))
    sizes = (_CANCELLED * term_sizes, smooth.column_norms)
    at = _Coordinates(x, pull, smooth.linear, *sizes, region.lower, region.upper)
    measure = _measured if norms.has_groups or len(x) < _MANY else _measured_where_awake
    return measure(norms, at, value, row_slack)


def _measured_where_awake(
    norms: Norms, at: _Coordinates, value: float, row_slack: float
) -> Optimality:
    """A coordinate that its weight holds at zero adds nothing to the gap, and has no slope."""
    awake = np.flatnonzero(~((at.x == 0) & (np.abs(at.pull) <= norms.weights)))
    of_awake = _Coordinates(*(entries[awake] for entries in at))
    part = _measured(norms.restricted(awake), of_awake, value, row_slack)
    slopes, residuals, bound_multipliers = np.zeros((3, len(at.x)))
    slopes[awake], residuals[awake], bound_multipliers[awake] = (
        part.slopes,
        part.residuals,
        part.bound_multipliers,
    )
    return Optimality(
        part.gap, part.hidden, slopes, residuals, bound_multipliers, at.pull - bound_multipliers
    )


def _measured(norms: Norms, at: _Coordinates, value: float, row_slack: float) -> Optimality:
    x, pull, linear = at.x, at.pull, at.linear
    slope, bound_multipliers = norms.nearest(x, pull, Box(at.lower, at.upper))
    scalable = pull - bound_multipliers + linear
    slopes = slope + bound_multipliers - pull
    is_rounding = np.abs(slopes) <= at.rounding  # these are forgiven here, and charged as hidden
    s = _largest_scale(norms, scalable, linear, at.rounding * is_rounding)
    scaled = s * scalable - linear
    scaled -= shrink(scaled, norms.weights) * (norms.labels == 0)
    squares, of_norms = value - float(linear @ x), norms.value(x)
    gap = (1 - s) ** 2 * squares + abs(of_norms - float(scaled @ x)) + s * row_slack
    residuals = np.abs(slopes) / at.column_norms
    ignored = np.where(is_rounding, residuals, 0.0)
    hidden = float(ignored @ ignored) / (2 * LEAST_CURVATURE)
    return Optimality(
        min(gap, value + of_norms),
        hidden,
        slopes,
        residuals,
        bound_multipliers,
        pull - bound_multipliers,
    )


def _largest_scale(norms: Norms, scalable: Array, linear: Array, rounding: Array) -> float:
    """An s for which ``s * scalable - linear`` is a subgradient of the norms at 0."""
    beyond = shrink(scalable - linear, norms.weights + rounding)
    alone = np.flatnonzero((beyond != 0) & (norms.labels == 0))
    room = norms.weights[alone] + np.sign(scalable[alone]) * linear[alone]
    s = np.min(room / or_one(np.abs(scalable[alone]) - rounding[alone]), initial=1.0)
    if norms.has_groups:
        s = min(s, 1 / np.max(norms.group_norms(beyond)[1:] / norms.group_weights[1:], initial=1.0))
    return max(float(s), 0.0)
