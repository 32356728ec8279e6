"""A weighted L1 norm plus the Euclidean norms of disjoint groups, within bounds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subproblems.linalg import EPS, Array, Indices, Mask, or_one
from subproblems.polyhedron import Box

_MOST_ROOT_STEPS = 60


def shrink(values: Array, amounts: Array) -> Array:
    """Soft thresholding."""
    return values - np.minimum(np.maximum(values, -amounts), amounts)


@dataclass(frozen=True)
class Norms:
    """``weights @ abs(x) + sum(group_weights[g] * norm(x[labels == g]))``.

    Group 0 holds the coordinates that are in no group, and it alone has weight 0.
    """

    weights: Array
    labels: Indices
    group_weights: Array

    @classmethod
    def l1(cls, weights: Array) -> Norms:
        return cls(weights, np.zeros(len(weights), dtype=np.intp), np.zeros(1))

    @property
    def has_groups(self) -> bool:
        return len(self.group_weights) > 1

    def restricted(self, columns: Indices) -> Norms:
        """The same function of these coordinates, which must not split a group."""
        if not self.has_groups:
            return Norms.l1(self.weights[columns])
        kept, labels = np.unique(np.append(0, self.labels[columns]), return_inverse=True)
        return Norms(self.weights[columns], labels[1:], self.group_weights[kept])

    def group_sums(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.labels, values, len(self.group_weights)), dtype=float)

    def group_norms(self, x: Array) -> Array:
        return np.sqrt(self.group_sums(x * x))

    def value(self, x: Array) -> float:
        of_groups = self.group_weights @ self.group_norms(x) if self.has_groups else 0.0
        return float(self.weights @ np.abs(x) + of_groups)

    def bends(self, x: Array) -> Array:
        """For each coordinate, its group's weight over the group's norm: the norm's curvature."""
        return (self.group_weights / or_one(self.group_norms(x)))[self.labels]

    def gradient(self, x: Array) -> Array:
        """The shortest subgradient."""
        of_l1 = self.weights * np.sign(x)
        return of_l1 + self.bends(x) * x if self.has_groups else of_l1

    def is_smooth_at(self, x: Array) -> Mask:
        """The coordinates that no kink holds at zero."""
        is_smooth = (x != 0) | (self.weights == 0)
        if self.has_groups:
            is_smooth &= ((self.group_norms(x) > 0) | (self.group_weights == 0))[self.labels]
        return np.asarray(is_smooth)

    def nearest(self, x: Array, pull: Array, box: Box) -> tuple[Array, Array]:
        """The subgradient at x and the bound multipliers whose sum is nearest to `pull`."""
        slope = np.where(x == 0, np.clip(pull, -self.weights, self.weights), self.gradient(x))
        bound_multipliers = box.bound_multipliers(x, pull - slope)
        if self.has_groups:
            rest = pull - slope - bound_multipliers
            fractions = np.minimum(1.0, self.group_weights / or_one(self.group_norms(rest)))
            slope += rest * (fractions * (self.group_norms(x) == 0))[self.labels]
        return slope, bound_multipliers

    def prox(self, v: Array, steps: Array, box: Box) -> Array:
        """Minimize ``value(x) + sum((x - v)**2 / (2 * steps))`` within the box."""
        shrunk = shrink(v, steps * self.weights)
        if not self.has_groups:
            return box.clip(shrunk)
        shrunk = shrunk - box.bound_multipliers(np.zeros(len(v)), shrunk)
        thresholds = steps * self.group_weights[self.labels]
        radii = self._radii(shrunk, or_one(thresholds), box)[self.labels]
        return box.clip(shrunk * np.where(thresholds > 0, radii / or_one(radii + thresholds), 1.0))

    def _radii(self, v: Array, thresholds: Array, box: Box) -> Array:
        """The norm r of each group of the prox, ``clip(v * r / (r + thresholds))``.

        Newton's method on ``r / norm(prox) = 1``, which is linear for equal steps and no bounds.
        """
        radii = low = self.group_norms(box.clip(np.zeros(len(v))))
        high = self.group_norms(box.clip(v))
        for _ in range(_MOST_ROOT_STEPS):
            radius = radii[self.labels]
            free = v * radius / (radius + thresholds)
            clipped = box.clip(free)
            divisors = np.where(clipped == free, radius + thresholds, radius)
            squares = (np.where(clipped == free, v, clipped) / divisors) ** 2
            ratios = np.sqrt(self.group_sums(squares))
            low, high = np.where(ratios > 1, radii, low), np.where(ratios > 1, high, radii)
            is_done = (np.abs(ratios - 1) <= 4 * EPS) | (high - low <= 4 * EPS * high)
            if is_done[1:].all():
                break
            newton = radii + (ratios - 1) * ratios**2 / or_one(self.group_sums(squares / divisors))
            inside = np.where((low < newton) & (newton <= high), newton, (low + high) / 2)
            radii = np.where(is_done, radii, inside)
        return radii
