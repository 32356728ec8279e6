"""A smooth function along a direction, as a search sees it."""

import math

import numpy as np

from subproblems._arrays import Array

from ._point import Point

_UNCHANGED = 0.99  # of the first slope


class Line:
    """The function ``t -> f(origin.x + t * direction)``. Each t is evaluated once.

    Attributes
    ----------
    origin : Point
    direction : ndarray
        One of descent.
    guess : float
        A first t to try.
    flatness : float
        The share of the first slope that the direction's rule would like the search to get below.
    """

    _shortfall = 0.0  # the share by which an interpolated step is to stop short

    def __init__(self, origin: Point, direction: Array, guess: float, flatness: float) -> None:
        self.origin, self.direction, self.guess, self.flatness = origin, direction, guess, flatness
        self._points = {0.0: origin}

    def point(self, t: float) -> Point:
        if t not in self._points:
            self._points[t] = self.origin._at(self._x(t))
        return self._points[t]

    def value(self, t: float) -> float:
        """Infinite where f is not finite."""
        return self.point(t).value

    def slope(self, t: float) -> float:
        """NaN where f or its gradient is not finite."""
        return float(self.point(t).gradient @ self.direction)

    def differ(self, t: float, other: float) -> bool:
        """Whether the two steps give different points."""
        return not np.array_equal(self._x(t), self._x(other))

    def decreases(self, t: float, share: float, reference: float | None = None) -> bool:
        """Armijo's condition ``value(t) <= reference + share * t * slope(0)``.

        The reference is ``value(0)`` by default. Where rounding hides the change in the value, the
        slopes at the two ends stand in for it.
        """
        start, first = self.origin.value, self.slope(0)
        if self.value(t) <= (start if reference is None else reference) + share * t * first:
            return math.isfinite(self.slope(t))
        is_hidden = abs(self.value(t) - start) <= self.origin._rounding
        return is_hidden and (first + self.slope(t)) / 2 <= share * first

    def _is_futile(self, t: float) -> bool:
        """Whether a longer step was refused, and this one changes neither value nor slope.

        The slopes then disagree with the values, and rounding alone lets the step pass.
        """
        is_hidden = abs(self.value(t) - self.origin.value) <= 2 * self.origin._rounding
        return is_hidden and t < max(self._points) and self.slope(t) < _UNCHANGED * self.slope(0)

    def _x(self, t: float) -> Array:
        return self.origin.x + t * self.direction
