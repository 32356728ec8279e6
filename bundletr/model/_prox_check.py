"""Test that a term's prox belongs to its value, which no run could tell afterwards."""

import math
from itertools import product

import numpy as np

from subproblems._arrays import Array
from subproblems._composite.known import Prox

_STEPS, _SPREADS = (1e-4, 1e-2, 1.0, 1e2), (1.0, 100.0)
_PLAINLY = 1e-2  # of the change in value: an iterative prox may be this inexact


def check_prox(term: Prox, x0: Array) -> None:
    """Each prox gives a subgradient, which must hold against the prox of a point nearby."""
    rng = np.random.default_rng(0)
    for step, spread in product(_STEPS, _SPREADS):
        v = x0 + spread * np.maximum(np.abs(x0), 1.0) * rng.normal(size=len(x0))
        inputs = (v, 1.1 * v)
        points = [term.prox(one, step) for one in inputs]
        values = [term.value(point) for point in points]
        if not all(map(math.isfinite, values)):
            continue  # the solver says what is wrong with that
        move, change = points[1] - points[0], values[1] - values[0]
        least, most = (float((a - b) @ move) / step for a, b in zip(inputs, points, strict=True))
        rounding = 1e-9 * (abs(values[0]) + abs(values[1])) + 1e-12 * float(v @ v) / step
        slack = _PLAINLY * max(abs(change), abs(least), abs(most)) + rounding
        if not least - slack <= change <= most + slack:
            raise ValueError(
                f"the prox of a ProxTerm does not fit its value: between two points that it gave "
                f"for the step {step:g}, the value changes by {change:.3g}, but the prox implies "
                f"{least:.3g} to {most:.3g}. Check that both use the same weight, and prox its step"
            )
