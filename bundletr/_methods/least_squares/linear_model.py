"""The linear model of the residuals at a point, and what rounding leaves of it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from subproblems.linalg import EPS, Array, Mask, or_one

from .damped_step import svd
from .jacobian import USABLE, Column
from .residuals import Residuals, Sample, column_lengths, length

ROUNDINGS = 4  # that a residual may be off by
_WORST_ERROR = 1e-7  # that a column is given when the rank is decided


class Reduced(NamedTuple):
    """``|offset + rows @ d|`` is the part of ``|r + J d|`` that the free variables can change."""

    rows: Array
    offset: Array


class Model:
    """``r + J d``. Gains are fractions of the value, so that they have no unit.

    Attributes
    ----------
    columns : list of Column or None
        If the Jacobian comes from differences.
    """

    def __init__(
        self, residuals: Residuals, sample: Sample, jacobian: Array, columns: list[Column] | None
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

    @cached_property
    def reduced(self) -> Reduced:
        """Without the directions whose singular values the errors of the Jacobian could explain."""
        lengths = self.lengths[self.free]
        left, values, right = svd(self.jacobian[:, self.free] / lengths)
        errors = self._errors()[:, self.free] / lengths
        doubts = np.sum((np.abs(left).T @ errors) * np.abs(right), axis=1)
        kept = values > np.minimum(doubts, _WORST_ERROR) + ROUNDINGS * EPS * values.max(initial=0)
        rows = values[kept, None] * right[kept] * lengths
        return Reduced(rows, left[:, kept].T @ self.sample.r)

    @property
    def cosine(self) -> float:
        """Of the angle between the residuals and the span of the free columns."""
        return length(self.reduced.offset) / (self.sample.norm or 1.0)

    def noise_at(self, r: Array, x: Array) -> Array:
        """One rounding of each residual's terms, for residuals and variables of these sizes."""
        roundings = self.eps * np.abs(x) * self._is_usable
        return self.eps * np.abs(r) + np.abs(self.jacobian) @ roundings

    def gain(self, d: Array) -> float:
        change = self.jacobian @ d / self.sample.norm
        return -float(2 * self.slopes @ d / self.sample.norm + change @ change)

    def rounding(self, noise: Array | None = None) -> float:
        """The gain that rounding can hide."""
        fractions = ROUNDINGS * (self.noise if noise is None else noise) / self.sample.norm
        return float(fractions @ (2 * np.abs(self.sample.r) / self.sample.norm + fractions))

    def _errors(self) -> Array:
        if self.columns is None:
            return EPS * np.abs(self.jacobian)
        steps, truncation = np.array([(c.step, c.truncation) for c in self.columns]).T
        of_rounding = np.outer(self.noise, 1 / or_one(steps)) * (self.jacobian != 0)
        return of_rounding + truncation * np.abs(self.jacobian)
