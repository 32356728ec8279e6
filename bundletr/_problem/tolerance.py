"""What `tol` means at the current value, and how much of it rounding leaves within reach."""

from __future__ import annotations

import numpy as np

from subproblems.linalg import EPS

from .objective import Evaluation, Objective

_FLOOR = 0.01  # of the decrease: a far start must not loosen the tolerance by much


class Tolerance:
    """Absolute errors in the value, derived from `tol` and the objective's own scale.

    Attributes
    ----------
    first_value : float
        The first feasible value, which the decrease is measured from; -inf until there is one.
    first_change : float
        What the subgradient there predicts over a step of the size of that point.
    noise : float
        The largest relative inconsistency seen in the oracle's answers.
    noise_level : float
        The size of the noise in the values, where a diagnosis found some.
    fraction : float
        Of the allowed error, to aim for.
    precision : float
        The relative error of a conic solver that the values come from.
    """

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self.fraction, self.precision, self.noise_level = 0.9, 0.0, 0.0
        self._value = self._rounding = 0.0
        self.first_value, self.first_change, self.noise = -np.inf, 0.0, 0.0

    @classmethod
    def at(cls, value: float, first_value: float, first_change: float) -> Tolerance:
        """The scales of an earlier run, without its `tol`."""
        tolerance = cls(0.0)
        tolerance._value, tolerance.first_value, tolerance.first_change = (
            value,
            first_value,
            first_change,
        )
        return tolerance

    def move_to(self, centre: Evaluation, objective: Objective) -> None:
        self._value = centre.value
        of_values = objective.oracle.value_eps * float(np.abs(centre.component_values).sum())
        self._rounding = of_values + 8 * EPS * objective.value_size(centre)

    def resume(self, earlier: Tolerance) -> None:
        self.first_value, self.first_change = earlier.first_value, earlier.first_change

    @property
    def size(self) -> float:
        """What `tol` is relative to: ``abs(f)`` plus a floor of at most 1."""
        return abs(self._value) + min(1.0, max(self._scale, self.first_change))

    @property
    def working_size(self) -> float:
        """The same with the floor that the decrease so far supports."""
        return abs(self._value) + min(1.0, _FLOOR * self._scale)

    @property
    def resolution(self) -> float:
        """Smaller differences in the value mean nothing."""
        if not (self.noise or self.precision or self.noise_level):
            return self._rounding
        inexact = max(
            self.noise * self.size, self.precision * self.working_size, 2 * self.noise_level
        )
        return max(self._rounding, inexact)

    @property
    def is_within_reach(self) -> bool:
        return self.resolution <= self._tol * self.size

    @property
    def absolute(self) -> float:
        """The error to work toward: `tol` of the whole decrease too, as far as rounding allows."""
        wanted = self._tol * min(self.working_size, self._scale)
        return max(self.fraction * wanted, self.resolution)

    @property
    def without_floor(self) -> float:
        """The same without a floor, for a method that can prove a gap of any size."""
        wanted = self._tol * min(abs(self._value), self._scale)
        return max(self.fraction * wanted, self.resolution)

    @property
    def _scale(self) -> float:
        """The decrease so far, or a stand-in for it where the start was nearly optimal."""
        return max(self.first_value - self._value, 0.1 * abs(self._value), 1e-6 * self.first_change)
