"""One step of a descent method: a direction, its safeguard, and a search."""

import math
from copy import deepcopy
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from subproblems._arrays import Array

from ..model._inputs import describe, real_array
from ._directions import Direction, Steepest
from ._line import Line
from ._point import Point
from ._searches import Search

_SHORTFALL = 0.25  # steepest descent zigzags if its steps are exact


class Safeguard(NamedTuple):
    """The two constants of Helou Neto's algorithm 3, and the steps between restarts."""

    angle: float = 0.0
    length: float = 0.0
    restart: int | None = None


class Descent:
    """Works on copies of the two rules, so a restart is a new copy of the direction's.

    Attributes
    ----------
    curvature : float
        Along the last step, for the guess along a direction that has no length of its own.
    """

    def __init__(
        self, direction: Direction, search: Search, safeguard: Safeguard, curvature: float
    ) -> None:
        self._fresh, self._search, self._safeguard = direction, deepcopy(search), safeguard
        self.curvature = curvature
        self._restart()

    def step(self, point: Point) -> tuple[Point, float]:
        """The next point and its t. Where the direction fails, steepest descent stands in."""
        if self._steps == self._safeguard.restart:
            self._restart()
        self._steps += 1
        direction = self._checked(self._direction(point), point)
        if direction is not None and (found := self._along(point, direction, self._direction))[1]:
            return found
        if direction is not None and np.array_equal(direction, -point.gradient):
            return point, 0.0
        self._restart()
        return self._along(point, -point.gradient, Steepest())

    def _restart(self) -> None:
        self._direction, self._steps = deepcopy(self._fresh), 0

    def _checked(self, given: Array, point: Point) -> Array | None:
        """None if the angle condition fails; stretched if the length condition does."""
        direction, gradient = real_array(given, "the direction").ravel(), point.gradient
        if direction.shape != gradient.shape:
            raise ValueError(
                f"the direction has {len(direction)} entries; expected {len(gradient)}"
            )
        length, slope = norm(direction), norm(gradient)
        if not direction @ gradient < -self._safeguard.angle * length * slope:
            return None
        return direction * max(1.0, float(self._safeguard.length * slope / length))

    def _along(self, point: Point, direction: Array, rule: Direction) -> tuple[Point, float]:
        guess = 1.0
        if not getattr(rule, "has_length", True):
            guess = float(-(point.gradient @ direction) / (direction @ direction) / self.curvature)
        line = Line(point, direction, guess, getattr(rule, "flatness", Steepest.flatness))
        line._shortfall = _SHORTFALL * (type(rule) is Steepest)
        t = self._search(line)
        if not isinstance(t, int | float | np.floating) or not 0 <= t < math.inf:
            raise ValueError(f"the search returned {describe(t)}; expected a step of at least 0")
        if not (line.differ(t, 0) and math.isfinite(line.slope(t))) or line._is_futile(t):
            return point, 0.0
        found = line.point(t)
        move, turn = found.x - point.x, found.gradient - point.gradient
        curvature = float((move @ turn) / (move @ move))
        self.curvature = curvature if 0 < curvature < math.inf else max(self.curvature / 4, 1e-290)
        return found, float(t)
