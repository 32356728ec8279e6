"""Accelerated proximal gradient steps on the working set.

Dozens of them cost about one Newton step. They save several, as they put most coordinates on the
right side of their kinks.
"""

import math

import numpy as np

from subproblems._arrays import Array
from subproblems._clock import check_time
from subproblems._composite.known import Known
from subproblems._composite.norms import Box, shrink

_BACK_OFF = 0.9  # of the longest steps that the last move allows
_RECOVER = 1.5  # the growth of the steps between runs, as fewer coordinates move


class WarmUp:
    """FISTA, with steps that shrink to fit the curvature, and a restart where it overshoots.

    Attributes
    ----------
    x, gradient : ndarray
        The point, and the gradient of the quadratic terms there.
    """

    def __init__(self, known: Known, box: Box, x: Array, gradient: Array, units: Array) -> None:
        """`units` is a first guess of the steps."""
        self._known, self._box = known, box
        self._is_plain = not known.norms.has_groups and _is_everywhere(box)
        self.x, self.gradient, self._ahead = x, gradient, (x, gradient)
        self._momentum = 1.0
        self._set_steps(units)

    def run(self, count: int) -> None:
        check_time()
        times = self._known.smooth.times
        self._set_steps(_RECOVER * self._steps)
        for _ in range(count):
            ahead, slope = self._ahead
            found = self._prox(ahead - self._steps * slope)
            move = found - ahead
            change, push = times(move), move / self._steps
            curvature, allowed = move.dot(change), move.dot(push)
            if curvature > allowed:
                self._set_steps(self._steps * (_BACK_OFF * allowed / curvature))
            else:
                self._advance(found, slope + change, push)

    def _advance(self, x: Array, gradient: Array, push: Array) -> None:
        stride = x - self.x
        before = 1.0 if push.dot(stride) < 0 else self._momentum
        self._momentum = (1 + math.sqrt(1 + 4 * before**2)) / 2
        share = (before - 1) / self._momentum
        self._ahead = (x + share * stride, gradient + share * (gradient - self.gradient))
        self.x, self.gradient = x, gradient

    def _set_steps(self, steps: Array) -> None:
        self._steps, self._thresholds = steps, steps * self._known.norms.weights

    def _prox(self, v: Array) -> Array:
        if self._is_plain:
            return shrink(v, self._thresholds)
        return self._known.norms.prox(v, self._steps, self._box)

    def residual(self) -> float:
        """The largest slope that is left, over the norm of its column."""
        move = self._prox(self.x - self._steps * self.gradient) - self.x
        return float(np.abs(move / (self._steps * self._known.smooth.column_norms)).max())


def _is_everywhere(box: Box) -> bool:
    return bool(box.lower.max() == -np.inf and box.upper.min() == np.inf)
