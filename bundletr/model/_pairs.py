"""Whether two arrays from a function of one variable may be its values and their derivatives."""

from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from ._inputs import precision, real_array

_DISTANCES = (0.0137, 0.731, 11.3, 1270.0)  # from the start, which counts as at least 1
_STEPS = (1e-6, 1e-4, 1e-2)  # relative: rounding spoils the short ones, and curvature the long
_SLACK = 0.01


def may_be_derivative(pair_at: Callable[[float], Any], x: float, low: float, high: float) -> bool:
    """False if the second item is plainly not the slope of the first, somewhere in the bounds.

    Far points are tried only if the near ones leave it open, as where both items are 0.
    """
    steepest = 0.0
    for distance, side in product(_DISTANCES, (1, -1)):
        room = high - x if side > 0 else x - low
        y = x + side * min(distance * max(abs(x), 1.0), room * distance / (1 + distance))
        ends = [min(max(y * (1 + step), low), high) for step in _STEPS]
        with suppress(Exception):  # no method asked for this point, and it may have no value
            here = pair_at(y)
            steepest = np.fmax(steepest, np.abs(real_array(here[1], "a slope")).max())
            if y not in ends and all(_differ(here, pair_at(z), z - y, steepest) for z in ends):
                return False
    return True


def _differ(here: Any, there: Any, step: float, steepest: float) -> bool:
    """Whether a secant lies outside the slopes at its two ends."""
    values = real_array([here[0], there[0]], "the values")
    slopes = real_array([here[1], there[1]], "the slopes")
    secant = (values[1] - values[0]) / step
    miss = np.maximum(secant - slopes.max(axis=0), slopes.min(axis=0) - secant)
    rounding = 4 * precision(here[0]) * np.abs(values).max(axis=0) / abs(step)
    return bool(np.any(miss > _SLACK * np.abs(secant) + _SLACK**3 * steepest + rounding))
