"""Lower bounds from an iterate. Each term lies above its tangent, even before convergence."""

import math
from typing import NamedTuple

import numpy as np

from subproblems.composite import Mapped
from subproblems.linalg import EPS, Array, length

from .statement import Iterate, Split

_CANCELLED = 64 * EPS  # a slope this small relative to its terms counts as zero


class Proof(NamedTuple):
    """``f(y) >= height + slope @ (y - x)`` for all feasible y, and ``f(y) >= lower_bound``.

    Each comes with the multipliers of the rows and bounds that it rests on.
    """

    x: Array
    height: float
    slope: Array
    unsettled: Array  # the sizes of the slope, with zero where rounding explains it
    lower_bound: float
    multipliers: tuple[Array, Array]
    of_the_lower_bound: tuple[Array, Array]

    def lowest_within(self, axes: Array, split: Split) -> float:
        """A bound on f in the ellipsoid with these axes."""
        gains = np.minimum(self.unsettled * axes, _gains(split, self.x, self.slope))
        return self.height - min(float(gains.sum()), length(self.unsettled * axes))


def proof_of(split: Split, iterate: Iterate) -> Proof:
    x, (of_quadratics, gradient) = iterate.x, split.smooth.evaluate(iterate.x)
    heights, pulls = [], []
    for term, z, y in zip(split.terms, iterate.points, iterate.slopes, strict=True):
        heights.append(_tangent(term, z, y, term.map(x)))
        pulls.append(term.map.pull(y))
    height, slope = of_quadratics + sum(heights), sum(pulls, gradient)
    sizes = sum(map(np.abs, pulls), split.known.slope_sizes(x, height))
    unsettled = np.abs(slope) * (np.abs(slope) > _CANCELLED * sizes)
    least = _least(split)
    on_rows, on_bounds = split.multipliers(iterate)
    multipliers = (on_rows, _with_the_rest(split, iterate, on_bounds, slope))
    bounds = [(height - float(_gains(split, x, slope).sum()), multipliers)]
    for term, of_term, pull in zip(split.costs, heights, pulls, strict=False):
        if least == 0 and term.map.is_identity and term.atom.has("dual_norm"):
            # Scale the other terms' tangent down until the norm dominates it. The remaining
            # fraction of those terms is at least 0.
            others = slope - pull
            fraction = 1 / max(term.atom.dual_norm(-others) / term.weight, 1.0)
            bonus = fraction * (1 - fraction) * of_quadratics + _bonus(split, iterate, fraction)
            bound = fraction * (height - of_term - float(others @ x)) + bonus
            bounds.append((bound, (fraction * on_rows, fraction * on_bounds)))
    finite = [(least, (0 * on_rows, 0 * x)), *(one for one in bounds if math.isfinite(one[0]))]
    bound, behind_it = max(finite, key=lambda one: one[0])
    height = height if math.isfinite(height) else -math.inf
    return Proof(x, height, slope, unsettled, bound, multipliers, behind_it)


def _with_the_rest(split: Split, iterate: Iterate, on_bounds: Array, slope: Array) -> Array:
    """The bounds' multipliers, once the active bounds hold back the slope that is left."""
    if not split.has_bounds:
        return on_bounds
    box, z = split.box, iterate.points[-1]
    is_active = (z == box.lower) | (z == box.upper)
    return np.where(is_active, box.bound_multipliers(z, on_bounds - slope), on_bounds)


def _tangent(term: Mapped, z: Array, slope: Array, at: Array) -> float:
    """The value at `at` of the tangent with this slope. Without a conjugate, it must touch at z."""
    if term.atom.has("conjugate"):
        return float(slope @ at) - term.conjugate(slope)
    return term.at(z) + float(slope @ (at - z))


def _bonus(split: Split, iterate: Iterate, fraction: float) -> float:
    """The gain in the bound from using tangents with scaled slopes, rather than scaled tangents."""
    pairs = zip(split.costs, iterate.slopes, strict=False)
    curved = [(term, y) for term, y in pairs if term.is_smooth and term.atom.has("conjugate")]
    return sum(fraction * term.conjugate(y) - term.conjugate(fraction * y) for term, y in curved)


def _least(split: Split) -> float:
    """A trivial lower bound: 0 if no term is ever negative, and else ``-inf``."""
    is_positive = all(term.atom.least >= 0 for term in split.costs)
    return 0.0 if is_positive and not split.smooth.linear.any() else -math.inf


def _gains(split: Split, x: Array, slope: Array) -> Array:
    """The most that each variable can gain, by its bounds and by the curvature of q."""
    room = np.maximum(np.where(slope > 0, x - split.box.lower, split.box.upper - x), 0.0)
    sizes, convexity = np.abs(slope), split.convexity
    of_curvature = np.divide(slope**2, 2 * convexity, np.full(len(x), np.inf), where=convexity > 0)
    return np.where(sizes > 0, np.minimum(of_curvature, sizes * np.where(sizes > 0, room, 0)), 0.0)
