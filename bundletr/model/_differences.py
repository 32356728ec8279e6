"""Gradients by finite differences."""

from collections.abc import Callable

import numpy as np

from subproblems._arrays import Array


def central_differences(
    value_at: Callable[[Array], Array],
    x: Array,
    value: Array,
    lower: Array,
    upper: Array,
    eps: float,
) -> Array:
    """Estimate one gradient for each value, of relative precision `eps`, within the bounds.

    The step is that of a forward difference, as a longer one would straddle more kinks. A side
    that is out of bounds or not finite is replaced by x itself.
    """
    steps = np.sqrt(eps) * np.maximum(np.abs(x), 1.0)

    def sample(i: int, coordinate: float) -> tuple[float, Array]:
        if coordinate == x[i]:
            return coordinate, value
        point = x.copy()
        point[i] = coordinate
        there = value_at(point)
        return (coordinate, there) if np.isfinite(there).all() else (x[i], value)

    gradient = np.zeros((len(value), len(x)))
    for i in np.flatnonzero(lower < upper).tolist():
        left, left_value = sample(i, max(x[i] - steps[i], lower[i]))
        right, right_value = sample(i, min(x[i] + steps[i], upper[i]))
        gradient[:, i] = (right_value - left_value) / (right - left) if right > left else np.nan
    return gradient
