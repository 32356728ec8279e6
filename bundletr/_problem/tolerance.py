"""Turn the relative `tol` into absolute tolerances, allowing for rounding and inexact oracles."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from subproblems.linalg import EPS

from .objective import Evaluation, Objective, total

DEFAULT_TOL = 1e-6
_FLOOR = 0.01  # as a fraction of the decrease, so that a far start loosens the tolerance little
# Where f is about 0 and has not fallen, its own size is no scale for a conic solver: the data of
# the cones would dwarf it. So that scale is at least this fraction of the tolerance's.
_LEAST_CONIC_SIZE = 1e-3

_LEAST_LEFT = 0.1  # the least fraction of the tolerance that a gap must leave; less costs too much
_OF_A_GAP = 0.05  # the fraction of a gap beyond `tol` that may be added to it


@dataclass(frozen=True)
class Tolerance:
    """Absolute errors in the value, derived from `tol` and the objective's own scale.

    Attributes
    ----------
    size : float
        What `tol` is relative to: ``abs(f)`` plus a floor of at most 1.
    solver_size : float
        The size of the values, for scaling a subproblem.
    resolution : float
        The smallest difference in the value that is not rounding or noise.
    if_exact : float
        The error to work toward with an exact oracle. It is `tol` times the smaller of the value's
        size and the whole decrease, as far as rounding allows.
    without_floor : float
        Like `if_exact` without the floor, for a method that can prove a gap of any size.
    absolute : float
        The error to work toward. A small oracle gap lowers it, and a large one raises it.
    """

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
    size: float = field(init=False)
    solver_size: float = field(init=False)
    resolution: float = field(init=False)
    if_exact: float = field(init=False)
    without_floor: float = field(init=False)
    absolute: float = field(init=False)
    has_a_first_value: bool = field(init=False)

    def __post_init__(self) -> None:
        height = abs(self.value)
        # The decrease so far, or a stand-in for it where the start was nearly optimal.
        scale = max(self.first_value - self.value, 0.1 * height, 1e-6 * self.first_change)
        size = height + min(1.0, max(scale, self.first_change))
        working_size = height + min(1.0, _FLOOR * scale)
        solver_size = max(working_size, _LEAST_CONIC_SIZE * size * (self.precision > 0))
        of_solvers = max(self.inconsistency * size, self.precision * solver_size)
        resolution = max(self.rounding, of_solvers, 2 * self.noise_level)
        if_exact = max(self.aim * (self.tol * min(working_size, scale)), resolution)
        left = self.tol * size - self.gap
        if not 0 < self.gap < math.inf:
            absolute = if_exact
        elif left > _LEAST_LEFT * if_exact:
            absolute = min(if_exact, max(self.aim * left, resolution))
        else:
            absolute = max(if_exact, _OF_A_GAP * self.gap * self.is_gap_fixed)
        vars(self).update(
            size=size,
            solver_size=solver_size,
            resolution=resolution,
            if_exact=if_exact,
            without_floor=max(self.aim * (self.tol * min(height, scale)), resolution),
            absolute=absolute,
            has_a_first_value=self.first_value > -math.inf,
        )

    def at(self, centre: Evaluation, objective: Objective) -> Tolerance:
        """The tolerances at a new centre."""
        of_values = objective.oracle.value_eps * float(total(np.abs(centre.component_values)))
        change = self.first_change or max(self.first_value - centre.value, 0.0)  # a flat start
        gap = centre.gap
        return Tolerance(  # `replace` would take twice as long, at each serious step
            self.tol,
            self.aim,
            self.precision,
            value=centre.value,
            rounding=of_values + 8 * EPS * objective.value_size(centre),
            first_value=self.first_value,
            first_change=change,
            inconsistency=self.inconsistency,
            noise_level=self.noise_level,
            gap=gap,
            is_gap_fixed=centre.accuracy == math.inf or gap > 2 * centre.accuracy,
        )

    def starting(self, change: float, is_feasible: bool) -> Tolerance:
        """Take the first value and change from the centre. Its value counts only if feasible."""
        first_value = self.value if is_feasible else -math.inf
        return replace(self, first_value=first_value, first_change=change)

    def continuing(self, earlier: Tolerance) -> Tolerance:
        return replace(self, first_value=earlier.first_value, first_change=earlier.first_change)

    @property
    def allowed(self) -> float:
        """The absolute error that ``OPTIMAL`` promises."""
        return self.tol * self.size

    @property
    def is_within_reach(self) -> bool:
        return self.resolution <= self.allowed
