"""Turn the relative `tol` into absolute tolerances, allowing for rounding and inexact oracles."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from subproblems.linalg import EPS

from .objective import Evaluation, Objective

_FLOOR = 0.01  # as a fraction of the decrease, so that a far start loosens the tolerance little
# Where f is about 0 and has not fallen, its own size is no scale for a conic solver: the data of
# the cones would dwarf it. So that scale is at least this fraction of the tolerance's.
_LEAST_CONIC_SIZE = 1e-3

_LEAST_LEFT = 0.1  # the least fraction of the tolerance that a gap must leave; less costs too much
_OF_A_GAP = 0.05  # the fraction of a gap beyond `tol` that may be added to it


@dataclass(frozen=True)
class Tolerance:
    """Absolute errors in the value, derived from `tol` and the objective's own scale."""

    tol: float
    aim: float = 0.9  # the fraction of the allowed error to aim for
    precision: float = 0.0  # the relative error of a conic solver that the values come from
    value: float = 0.0  # at the centre
    rounding: float = 0.0  # in that value
    first_value: float = -math.inf  # the first feasible value, from which the decrease is measured
    first_change: float = 0.0  # what the subgradient there predicts over a step of the size of x
    inconsistency: float = 0.0  # the largest relative contradiction among the oracle's answers
    noise_level: float = 0.0  # in the values, where a diagnosis found noise
    gap: float = 0.0  # between the oracle's upper value and its cut, at the centre
    is_gap_fixed: bool = True  # or else the oracle may narrow it on demand

    def at(self, centre: Evaluation, objective: Objective) -> Tolerance:
        of_values = objective.oracle.value_eps * float(np.abs(centre.component_values).sum())
        rounding = of_values + 8 * EPS * objective.value_size(centre)
        change = self.first_change or max(self.first_value - centre.value, 0.0)  # a flat start
        is_fixed = centre.accuracy == math.inf or centre.gap > 2 * centre.accuracy
        at_the_centre = replace(self, value=centre.value, rounding=rounding, first_change=change)
        return (
            replace(at_the_centre, gap=centre.gap, is_gap_fixed=is_fixed)
            if centre.gap or self.gap
            else at_the_centre
        )

    @property
    def has_a_first_value(self) -> bool:
        return self.first_value > -math.inf

    def starting(self, change: float, is_feasible: bool) -> Tolerance:
        """Take the first value and change from the centre. Its value counts only if feasible."""
        first_value = self.value if is_feasible else -math.inf
        return replace(self, first_value=first_value, first_change=change)

    def continuing(self, earlier: Tolerance) -> Tolerance:
        return replace(self, first_value=earlier.first_value, first_change=earlier.first_change)

    @cached_property
    def size(self) -> float:
        """What `tol` is relative to: ``abs(f)`` plus a floor of at most 1."""
        return abs(self.value) + min(1.0, max(self._scale, self.first_change))

    @property
    def working_size(self) -> float:
        """Like `size`, but with a floor that is a fraction of the decrease so far."""
        return abs(self.value) + min(1.0, _FLOOR * self._scale)

    @property
    def solver_size(self) -> float:
        """The size of the values, for scaling a subproblem."""
        return max(self.working_size, _LEAST_CONIC_SIZE * self.size * (self.precision > 0))

    @property
    def resolution(self) -> float:
        """The smallest difference in the value that is not rounding or noise."""
        of_solvers = max(self.inconsistency * self.size, self.precision * self.solver_size)
        return max(self.rounding, of_solvers, 2 * self.noise_level)

    @property
    def is_within_reach(self) -> bool:
        return self.resolution <= self.allowed

    @cached_property
    def absolute(self) -> float:
        """The error to work toward. A small oracle gap lowers it, and a large one raises it."""
        if not 0 < self.gap < math.inf:
            return self.if_exact
        left = self.allowed - self.gap
        if left > _LEAST_LEFT * self.if_exact:
            return min(self.if_exact, max(self.aim * left, self.resolution))
        return max(self.if_exact, _OF_A_GAP * self.gap * self.is_gap_fixed)

    @property
    def allowed(self) -> float:
        """The absolute error that ``OPTIMAL`` promises."""
        return self.tol * self.size

    @cached_property
    def if_exact(self) -> float:
        """The error to work toward with an exact oracle.

        It is `tol` times the smaller of the value's size and the whole decrease, as far as rounding
        allows.
        """
        wanted = self.tol * min(self.working_size, self._scale)
        return max(self.aim * wanted, self.resolution)

    @property
    def without_floor(self) -> float:
        """Like `if_exact` without the floor, for a method that can prove a gap of any size."""
        wanted = self.tol * min(abs(self.value), self._scale)
        return max(self.aim * wanted, self.resolution)

    @property
    def _scale(self) -> float:
        """The decrease so far, or a stand-in for it where the start was nearly optimal."""
        return max(self.first_value - self.value, 0.1 * abs(self.value), 1e-6 * self.first_change)
