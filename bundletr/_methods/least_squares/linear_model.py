"""The linear model of the residuals at a point, and what rounding leaves of it."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from subproblems.linalg import Array, Mask, Matrix, or_one

from .jacobian import USABLE, Column
from .residuals import Residuals, Sample, column_lengths

ROUNDINGS = 4  # that a residual may be off by


class Model(ABC):
    """``r + J d``. Gains are fractions of the value, so that they have no unit.

    Attributes
    ----------
    columns : list of Column or None
        If the Jacobian comes from differences.
    """

    def __init__(
        self, residuals: Residuals, sample: Sample, jacobian: Matrix, columns: list[Column] | None
    ) -> None:
        self.sample, self.jacobian, self.columns = sample, jacobian, columns
        self.lower, self.upper, self.eps = residuals.lower, residuals.upper, residuals.eps
        self.lengths = column_lengths(jacobian)
        self._is_usable = np.array([c.error < USABLE for c in columns] if columns else True)
        self.noise = self.noise_at(sample.r, sample.x)
        self.slopes = jacobian.T @ (sample.r / (sample.norm or 1.0))  # the gradient of |r|

    @cached_property
    def is_held(self) -> Mask:
        """Which variables the gradient presses on a bound."""
        return self.sample.x == np.where(self.slopes > 0, self.lower, self.upper)

    @cached_property
    def free(self) -> Mask:
        return ~self.is_held & (self.lengths > 0)

    @property
    @abstractmethod
    def cosine(self) -> float:
        """Of the angle between the residuals and the span of the free columns."""

    @abstractmethod
    def step(self, scales: Array, radius: float, lower: Array, upper: Array) -> Array:
        """The move of the free variables, times their scales, within a radius and limits."""

    def noise_at(self, r: Array, x: Array) -> Array:
        """One rounding of each residual's terms, for residuals and variables of these sizes."""
        roundings = self.eps * np.abs(x) * self._is_usable
        return self.eps * np.abs(r) + abs(self.jacobian) @ roundings

    def noise_in_x(self) -> Array:
        """The move of each variable that the rounding of its residuals could stand for."""
        lengths = or_one(self.lengths)
        return np.asarray(abs(self.jacobian).T @ (self.noise / self.sample.norm) / lengths) * (
            self.sample.norm / lengths
        )

    def lone_gains(self, scales: Array) -> Array:
        """What each variable gains alone within its bounds, on a parabola of these scales."""
        x, cosines = self.sample.x, self.slopes / self.sample.norm / scales
        moves = np.clip(-cosines, (self.lower - x) * scales, (self.upper - x) * scales)
        return -moves * (2 * cosines + moves)

    def gain(self, d: Array) -> float:
        change = self.jacobian @ d / self.sample.norm
        return -float(2 * self.slopes @ d / self.sample.norm + change @ change)

    def rounding(self, noise: Array | None = None) -> float:
        """The gain that rounding can hide."""
        fractions = ROUNDINGS * (self.noise if noise is None else noise) / self.sample.norm
        return float(fractions @ (2 * np.abs(self.sample.r) / self.sample.norm + fractions))
