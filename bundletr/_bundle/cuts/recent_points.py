"""The last points that the oracle was called at, for tests that need more than the cuts."""

import numpy as np

from subproblems.linalg import Array, Indices

# The recent points that are kept for tests of convexity: as many as fit in _MOST_RECENT_NUMBERS,
# within the other two limits. That keeps the test cheaper than the QP.
_FEWEST_RECENT_POINTS, _MOST_RECENT_POINTS, _MOST_RECENT_NUMBERS = 8, 500, 2 * 10**5


class RecentPoints:
    """A ring buffer of points, with some values at each. Serial numbers count the points from 0."""

    def __init__(self, n: int, values: int) -> None:
        affordable = _MOST_RECENT_NUMBERS // max(n, values // 10)
        size = min(_MOST_RECENT_POINTS, max(_FEWEST_RECENT_POINTS, affordable))
        self._points = np.zeros((size, n))
        self._values = np.zeros((size, values))
        self._uppers = np.zeros((size, values))
        self.count = 0

    @property
    def oldest(self) -> int:
        """The serial number of the first point that is still kept."""
        return max(0, self.count - len(self._points))

    @property
    def points(self) -> Array:
        return self._points[: self.count]

    @property
    def values(self) -> Array:
        return self._values[: self.count]

    @property
    def uppers(self) -> Array:
        return self._uppers[: self.count]

    def append(self, x: Array, values: Array, uppers: Array | None = None) -> int:
        slot = self.count % len(self._points)
        self._points[slot] = x
        self._values[slot] = values
        self._uppers[slot] = values if uppers is None else uppers
        self.count += 1
        return self.count - 1

    def places(self, serials: Indices) -> Indices:
        """The rows of `points` for these serial numbers, or -1 for points that were overwritten."""
        return np.where(serials >= self.oldest, serials % len(self._points), -1)
