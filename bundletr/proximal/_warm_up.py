"""A few accelerated proximal gradient steps on the working set.

Together they cost about one Newton step. They save several, as they put most coordinates on the
right side of their kinks.
"""

import numpy as np

from subproblems._arrays import Array
from subproblems._composite.known import Known
from subproblems._composite.norms import Box

_STEPS = 40


def warmed_up(known: Known, box: Box, x: Array, gradient: Array, units: Array) -> Array:
    """Go on from x, given the gradient of the quadratic terms there and a first guess of steps."""
    ahead, slope_ahead, steps, momentum = x, gradient, units, 1.0
    for _ in range(_STEPS):
        found = known.norms.prox(ahead - steps * slope_ahead, steps, box)
        move = found - ahead
        change = known.smooth.times(move)
        curvature, allowed = move @ change, move @ (move / steps)
        if curvature > allowed:
            steps = steps * (0.9 * allowed / curvature)
            continue
        before, momentum = momentum, (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        share, slope = (before - 1) / momentum, slope_ahead + change
        ahead, slope_ahead = found + share * (found - x), slope + share * (slope - gradient)
        x, gradient = found, slope
    return x
