"""The sum of the terms that enter the subproblem exactly."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from subproblems.linalg import Array

from .norms import Box, Norms
from .smooth import Loss, Smooth, column_squares


class Prox(Protocol):
    """A convex function that is known by its value and its proximal map."""

    def value(self, x: Array) -> float: ...

    def prox(self, v: Array, step: float) -> Array: ...


class Cone(Protocol):
    """A convex function of a cvxpy variable, which is infinite outside the constraints."""

    variable: Any
    expression: Any
    constraints: list[Any]

    def value(self, x: Array) -> float: ...

    def violation(self, x: Array) -> float: ...

    def forget(self) -> None:
        """Drop what was kept of the last evaluation."""

    def fingerprint(self, x: Array) -> list[Array]:
        """Numbers at x that stand for the term's data."""


@dataclass(frozen=True)
class NormsAsProx:
    """Groups that cannot be held beside the others, or in the metric at hand."""

    norms: Norms

    def value(self, x: Array) -> float:
        return self.norms.value(x)

    def prox(self, v: Array, step: float) -> Array:
        everywhere = Box(np.full(len(v), -np.inf), np.full(len(v), np.inf))
        return self.norms.prox(v, np.full(len(v), step), everywhere)


@dataclass(frozen=True)
class Known:
    """h, by the kinds of term that have solvers of their own."""

    smooth: Smooth
    norms: Norms
    proxes: tuple[Prox, ...] = ()
    cones: tuple[Cone, ...] = ()

    @classmethod
    def zero(cls, n: int) -> Known:
        return cls(Smooth(np.zeros(n), np.zeros(n)), Norms.l1(np.zeros(n)))

    def __add__(self, other: Known) -> Known:
        mine, theirs = self.smooth, other.smooth
        sums = (mine.ridge + theirs.ridge, mine.linear + theirs.linear)
        smooth = Smooth(*sums, mine.losses + theirs.losses, mine.forms + theirs.forms)
        norms = replace(self.norms, weights=self.norms.weights + other.norms.weights)
        total = Known(smooth, norms, self.proxes + other.proxes, self.cones + other.cones)
        return total._with_groups_of(other.norms) if other.norms.has_groups else total

    def _with_groups_of(self, other: Norms) -> Known:
        norms = self.norms
        if np.any(norms.labels * other.labels):
            return self.with_prox_for_groups(other)
        labels = np.where(other.labels, other.labels + len(norms.group_weights) - 1, norms.labels)
        group_weights = np.append(norms.group_weights, other.group_weights[1:])
        return replace(self, norms=Norms(norms.weights, labels, group_weights))

    def with_prox_for_groups(self, norms: Norms) -> Known:
        groups = NormsAsProx(replace(norms, weights=np.zeros(len(norms.weights))))
        return replace(self, proxes=(groups, *self.proxes))

    def with_curvature(self, x: Array, root: Array) -> Known:
        """The terms plus ``norm(root @ (y - x))**2 / 2``."""
        losses = (*self.smooth.losses, Loss(root, root @ x, column_squares(root)))
        return replace(self, smooth=replace(self.smooth, losses=losses)) if len(root) else self

    @property
    def has_domain(self) -> bool:
        """Whether there are proxes or cones, which may be infinite."""
        return bool(self.proxes or self.cones)

    @property
    def is_smooth(self) -> bool:
        return not (self.has_domain or self.norms.has_groups or self.norms.weights.any())

    @property
    def is_diagonal_quadratic(self) -> bool:
        """Whether there is nothing but a ridge and a linear term."""
        return self.is_smooth and self.smooth.is_diagonal

    @property
    def is_linear(self) -> bool:
        return self.is_diagonal_quadratic and not self.smooth.ridge.any()

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The value, and a subgradient of all but the proxes and cones."""
        value, gradient = self.smooth.evaluate(x)
        return value + self.norms.value(x) + self.others_value(x), gradient + self.norms.gradient(x)

    def fresh_value(self, x: Array) -> float:
        """The value alone, with nothing taken from an earlier evaluation."""
        for cone in self.cones:
            cone.forget()
        return self.smooth.value(x) + self.norms.value(x) + self.others_value(x)

    def cones_value(self, x: Array) -> float:
        return sum(cone.value(x) for cone in self.cones)

    def others_value(self, x: Array) -> float:
        """Of the proxes and cones."""
        return sum(term.value(x) for term in self.proxes) + self.cones_value(x)

    def slope_sizes(self, x: Array, value: float = np.inf) -> Array:
        """The size of the terms in each entry of a subgradient, but for proxes and cones.

        Given the value, residuals count at their own size and not at that of their terms.
        """
        smooth, norms = self.smooth, self.norms
        of_smooth = np.sqrt(smooth.diagonal) * self._residual(x, value) + np.abs(smooth.linear)
        return of_smooth + norms.weights + norms.group_weights[norms.labels]

    def value_size(self, x: Array, value: float) -> float:
        """The size of the terms in the value at x."""
        linear = float(np.abs(self.smooth.linear) @ np.abs(x))
        return abs(value) + linear + self.smooth.lever(x) * self._residual(x, value)

    def _residual(self, x: Array, value: float) -> float:
        lever = self.smooth.lever(x)
        if self.smooth.forms or value == np.inf:
            return lever
        return min(lever, float(np.sqrt(2 * (abs(value) + np.abs(self.smooth.linear) @ np.abs(x)))))
