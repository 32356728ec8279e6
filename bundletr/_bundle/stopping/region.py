"""The certified region: an ellipsoid around the centre, and the gain that a cut allows in it.

Its axes are a radius times the length of each variable. A sum of n like terms changes by its own
size only if one variable moves n times as far as its size, so those lengths are generous, and a
proof takes a cut for each kink. In many variables that costs too much. There the region of radius 1
is "small": it has about the size of x.
"""

from dataclasses import dataclass

import numpy as np

from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import Array, length

from ..interfaces import MasterStep
from ..models.model import Model
from ..steps.metric import Metric

# The steepest slope so far sets a variable's scale. But where that scale is below _LEAST_SCALE, the
# slope counts only up to _MOST_STEEPER times those of the cuts that the certificate uses.
_LEAST_SCALE, _MOST_STEEPER = 1e-3, 1e3
# A slope below this fraction of the terms that cancel in it is rounding, and counts as zero.
_CANCELLED = 1e-12
# The axes of a local region follow the slopes at x. Each counts as at least this fraction of a
# typical slope.
_FAINT_SLOPE = 1e-3
# The radius in many variables wherever a small region will not do, as along a variable in which the
# cuts show no kink.
LONG_RADIUS = 1e3


@dataclass(frozen=True, eq=False)
class Region:
    """The region at the present centre, for a run that began at `x0`."""

    x0: Array
    model: Model
    metric: Metric
    tolerance: Tolerance
    is_small: bool = False

    def is_proven(self, step: MasterStep, radius: float) -> bool:
        allowed = self.allowed if self.is_small and radius <= 1 else self.tolerance.absolute
        return self.gain(step, radius) <= allowed and step.error <= self.tolerance.absolute

    @property
    def allowed(self) -> float:
        """The gain that a small region may hold: all that tol promises, if the run aims at less."""
        tolerance = self.tolerance
        promised = tolerance.aim * (tolerance.tol * abs(tolerance.value) - tolerance.gap)
        return max(tolerance.absolute, promised)

    def gain(self, step: MasterStep, radius: float) -> float:
        """The largest decrease that the aggregate cut allows within this radius and the bounds."""
        s, term_sizes = step.subgradient, self.model.term_sizes(step)
        lengths = self.lengths(term_sizes)
        axes = radius * lengths
        if self.is_small and radius <= 1:
            has_no_kink = np.abs(s) >= np.maximum(term_sizes / 2, 2 * self._surprise(step))
            axes = np.where(has_no_kink, LONG_RADIUS * lengths, self.small_axes())
        return step.error + self._largest(np.where(abs(s) > _CANCELLED * term_sizes, s, 0), axes)

    def slope_term(self, step: MasterStep) -> float:
        """The part of the gain in a small region that is not the cut's error, at little cost."""
        return self._largest(step.subgradient, self.small_axes())

    def lengths(self, term_sizes: Array) -> Array:
        """Each variable's scale: its size, its travel, or the move that changes f by its size."""
        model, size = self.model, self.tolerance.size
        partials = np.maximum(self.metric.partials, term_sizes)
        if model.is_local:  # the slopes from far away may be huge, and say nothing here
            partials = np.maximum(term_sizes, _FAINT_SLOPE * np.median(self.metric.partials))
        # One very steep cut, as from a bound, must not shrink the scale of a variable to nothing.
        present = np.maximum(_MOST_STEEPER * term_sizes, size / _LEAST_SCALE)
        partials = np.where(term_sizes > 0, np.minimum(partials, present), partials)
        natural = size / np.where(partials > 0, partials, np.inf)
        lengths = self._sizes()
        if model.known is not None and model.known.has_domain:
            natural = np.where(partials > 0, natural, lengths.max())  # their slopes are not seen
        lengths = np.maximum(lengths, natural)
        return np.where(lengths > 0, lengths, lengths.max() or 1.0)

    def _sizes(self) -> Array:
        x = self.model.bundle.centre
        return np.maximum(np.abs(x), np.abs(x - self.x0))

    def small_axes(self) -> Array:
        """Each variable's size or travel, but at least the mean of those, in its own unit.

        Where x is about 0, they are the move of all the variables that changes f by its size.
        """
        sizes, units = self._sizes(), self.metric.units
        natural = self.tolerance.size / (float(self.metric.partials.dot(units)) or np.inf)
        return np.maximum(sizes, max(float((sizes / units).mean()), natural) * units)

    def _surprise(self, step: MasterStep) -> Array:
        """How far the black boxes' slope at the centre is from the mean of their cuts."""
        return np.abs(self.model.centre.slope - step.multipliers.cuts @ self.model.bundle.matrix)

    def _largest(self, s: Array, axes: Array) -> float:
        """A bound on ``-s @ d`` for steps d within the bounds and the ellipsoid with these axes."""
        if not self.model.constraints.has_bounds:
            return length(s * axes)
        x, bounds = self.model.bundle.centre, self.model.constraints.region
        room, slopes = np.where(s > 0, x - bounds.lower, bounds.upper - x), np.abs(s)
        gains = slopes * axes
        whole = length(gains)
        is_stopped = room < gains * axes / (whole or 1.0)  # by a bound, short of the best step
        in_parts = float(slopes[is_stopped].dot(room[is_stopped])) + length(gains[~is_stopped])
        return min(whole, in_parts, float(slopes.dot(np.minimum(axes, room))))
