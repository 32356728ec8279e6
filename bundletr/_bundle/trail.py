"""The most recent points with the value of each model there."""

import numpy as np

from subproblems.linalg import Array, Indices

_FEWEST_POINTS, _MOST_POINTS, _MOST_NUMBERS = 8, 500, 2 * 10**5


class Trail:
    """A ring of points, each known by a serial number: the `count` of those before it."""

    def __init__(self, n: int, models: int) -> None:
        affordable = max(_FEWEST_POINTS, _MOST_NUMBERS // max(n, models // 10))
        self._points = np.zeros((min(_MOST_POINTS, affordable), n))
        self._levels = np.zeros((len(self._points), models))
        self.count = 0

    @property
    def points(self) -> Array:
        return self._points[: self.count]

    @property
    def component_values(self) -> Array:
        return self._levels[: self.count]

    def append(self, x: Array, component_values: Array) -> int:
        slot = self.count % len(self._points)
        self._points[slot], self._levels[slot] = x, component_values
        self.count += 1
        return self.count - 1

    def places(self, serials: Indices) -> Indices:
        """Where in `points` these are, or -1 if they are gone."""
        is_kept = max(0, self.count - len(self._points)) <= serials
        return np.where(is_kept, serials % len(self._points), -1)
