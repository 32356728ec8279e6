"""The duality gap of a LASSO-like problem at a point.

For a sum of squares q and any s, ``q(y) >= (2 s - s**2) q(x) + s ∇q(x) @ (y - x)``. The largest
s up to 1 for which the norms outweigh that slope gives a bound on the whole objective.
"""

from typing import NamedTuple

import numpy as np

from subproblems import Polyhedron
from subproblems.composite import Box, Known, Norms, shrink
from subproblems.linalg import EPS, Array, or_one, row_norms

_CANCELLED = 32 * EPS  # a slope this small relative to its terms counts as zero
_MANY = 1000  # with this many coordinates, it pays to skip those that L1 holds at zero
LEAST_CURVATURE = 1e-18  # assumed in any direction that is not flat, for columns of unit length


class Optimality(NamedTuple):
    gap: float
    hidden: float  # a bound on the gain from the slopes that were dismissed as rounding
    slopes: Array  # the shortest subgradient of the Lagrangian
    residuals: Array  # the sizes of the slopes, divided by the norms of the columns
    bound_multipliers: Array  # the multipliers of the bounds
    # The negative gradient of the Lagrangian without the norms, which they must balance.
    pull: Array
    scale: float  # the gap rests on this multiple of the multipliers


class _Coordinates(NamedTuple):
    """The data of each coordinate that the duality gap needs."""

    x: Array
    pull: Array
    linear: Array
    rounding: Array  # the rounding error in `pull`
    column_norms: Array
    lower: Array
    upper: Array


def optimality(
    known: Known, region: Polyhedron, x: Array, value: float, gradient: Array, y: Array
) -> Optimality:
    """Measure the gap, from the quadratic terms' value and gradient, and row multipliers y."""
    smooth, norms, pull = known.smooth, known.norms, -gradient
    term_sizes, row_slack = known.slope_sizes(x), 0.0
    if len(y):
        pull = pull - y @ region.rows
        magnitudes = abs(region.rows)
        # a multiplier's typical size.
        natural = magnitudes @ term_sizes / or_one(row_norms(magnitudes) ** 2)
        term_sizes = term_sizes + (np.abs(y) + natural) @ magnitudes
        row_slack = abs(region.support(y, 0 * x) - float(y @ (region.rows @ x)))
    sizes = (_CANCELLED * term_sizes, smooth.column_norms)
    at = _Coordinates(x, pull, smooth.linear, *sizes, region.lower, region.upper)
    measure = _measured if norms.has_groups or len(x) < _MANY else _measured_where_awake
    return measure(norms, at, value, row_slack)


def _measured_where_awake(
    norms: Norms, at: _Coordinates, value: float, row_slack: float
) -> Optimality:
    """`_measured`, skipping coordinates that L1 holds at zero: they add no gap and no slope."""
    awake = np.flatnonzero(~((at.x == 0) & (np.abs(at.pull) <= norms.weights)))
    of_awake = _Coordinates(*(entries[awake] for entries in at))
    part = _measured(norms.restricted(awake), of_awake, value, row_slack)
    slopes, residuals, bound_multipliers = np.zeros((3, len(at.x)))
    slopes[awake], residuals[awake], bound_multipliers[awake] = (
        part.slopes,
        part.residuals,
        part.bound_multipliers,
    )
    pull = at.pull - bound_multipliers
    return Optimality(part.gap, part.hidden, slopes, residuals, bound_multipliers, pull, part.scale)


def _measured(norms: Norms, at: _Coordinates, value: float, row_slack: float) -> Optimality:
    x, pull, linear = at.x, at.pull, at.linear
    slope, bound_multipliers = norms.nearest(x, pull, Box(at.lower, at.upper))
    scalable = pull - bound_multipliers + linear
    slopes = slope + bound_multipliers - pull
    # These slopes are left out of the gap, and counted in `hidden`.
    is_rounding = np.abs(slopes) <= at.rounding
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
        s if gap < value + of_norms else 0.0,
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
