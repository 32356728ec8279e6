"""One problem as a method sees it, with the best point found so far."""

import math
from typing import Any, NamedTuple

import numpy as np

from subproblems._arrays import Array

from ._constraints import Constraints
from ._inputs import starting_point
from ._oracle import CountedOracle, Evaluation


class Incumbent(NamedTuple):
    x: Array
    value: float
    infeasibility: float


class Problem:
    """The objective, the constraints and the start, in flat variables."""

    def __init__(
        self, fun: Any, x0: Any, jac: Any, args: Any, bounds: Any, constraints: Any
    ) -> None:
        start = starting_point(x0)
        self.shape, self.n = start.shape, start.size
        self.oracle = CountedOracle(fun, jac, args, self.shape)
        self.constraints = Constraints(bounds, constraints, self.shape)
        self.x0 = self.constraints.clip(start.ravel())
        self.best = Incumbent(self.x0, math.nan, math.inf)

    def evaluate(self, x: Array) -> Evaluation:
        """Call the oracle at x, which must be within the bounds."""
        value, beside = self.oracle.sample(x)
        if math.isfinite(value):
            infeasibility = self.constraints.infeasibility(x)
            if (infeasibility, value) < (self.best.infeasibility, self.best.value):
                self.best = Incumbent(x, value, infeasibility)
        region = self.constraints.region
        return self.oracle.complete(x, value, beside, region.lower, region.upper)

    def evaluate_starts(self, earlier: Array | None) -> list[Evaluation]:
        """Evaluate an earlier run's point, if any, and x0. Return the finite ones, best first."""
        starts = [self.x0]
        if earlier is not None:  # a second point, to tell whether the objective is the same
            other = self.neighbour(earlier) if np.array_equal(earlier, self.x0) else self.x0
            starts = [earlier] if other is None else [earlier, other]
        points = [self.evaluate(x) for x in starts]
        finite = [point for point in points if point.is_finite]
        if finite:
            return sorted(finite, key=lambda p: (self.constraints.infeasibility(p.x), p.value))
        found = f"the value of fun is {points[0].value}"
        if math.isfinite(points[0].value):
            found = f"the subgradient has an entry of size {np.abs(points[0].subgradient).max()}"
        raise ValueError(f"{found} at x0 (within the bounds); expected a start where it is finite")

    def neighbour(self, x: Array) -> Array | None:
        """A nearby point in no special direction, unless the bounds allow none."""
        move = 0.01 * np.maximum(np.abs(x), 1.0) * np.cos(1.0 + 2 * np.arange(self.n))
        ahead, behind = self.constraints.clip(x + move), self.constraints.clip(x - move)
        point = np.where(ahead == x, behind, ahead)
        return None if np.array_equal(point, x) else point

    def shaped(self, flat: Array) -> Array:
        """A copy in the shape of x0."""
        return flat.reshape(self.shape).copy()
