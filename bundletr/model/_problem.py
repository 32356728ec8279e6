"""One problem as a method sees it, with the best point found so far."""

import math
from typing import Any, NamedTuple

import numpy as np

from subproblems._arrays import Array
from subproblems._composite.smooth import Form, Smooth

from ._constraints import Constraints
from ._inputs import describe, read_matrix, starting_point
from ._objective import Evaluation, Objective
from .terms._algebra import objective_parts


class Incumbent(NamedTuple):
    x: Array
    value: float
    infeasibility: float
    of_boxes: float = math.nan  # the part of the value that the black boxes gave


class Problem:
    """The objective, the constraints and the start, in flat variables."""

    def __init__(
        self,
        fun: Any,
        x0: Any,
        jac: Any,
        args: Any,
        bounds: Any,
        constraints: Any,
        hess: Any = None,
    ) -> None:
        start = starting_point(x0)
        self.shape, self.n = start.shape, start.size
        parts = objective_parts(fun, jac)
        if any(weight < 0 and not isinstance(term, float) for weight, term in parts):
            raise ValueError("fun is a difference of terms; expected a convex objective")
        self.objective = Objective(parts, args, self.shape)
        self.oracle = self.objective.oracle
        if not (hess is None or callable(hess)):
            raise TypeError(f"hess is {describe(hess)}; expected a callable or None")
        self._hess, self.has_hessian = hess, hess is not None
        self.constraints = Constraints(bounds, constraints, self.shape)
        self.x0 = self.constraints.clip(start.ravel())
        self.best = Incumbent(self.x0, math.nan, math.inf)

    def evaluate(self, x: Array) -> Evaluation:
        """Call the oracle at x, which must be within the bounds."""
        point, sample = self.objective.sample(x)
        if math.isfinite(point.value):
            rank = (self.constraints.infeasibility(x), point.value)
            if rank < (self.best.infeasibility, self.best.value):
                self.settle_on(point)
        elif point.is_refused and math.isnan(self.best.value):
            self.best = Incumbent(x, math.inf, math.inf)
        region = self.constraints.region
        return self.objective.complete(point, sample, region.lower, region.upper)

    def hessian(self, x: Array) -> Smooth:
        """A quadratic with the Hessian at x: the user's, or that of the known terms."""
        if self._hess is None:
            assert self.objective.known is not None
            return self.objective.known.smooth
        given = self.oracle.call_at(self._hess, x)
        name, zero = "the matrix from hess", np.zeros(self.n)
        matrix = read_matrix(given, name)
        if matrix.shape != (self.n, self.n):
            raise ValueError(f"{name} has shape {matrix.shape}; expected ({self.n}, {self.n})")
        return Smooth(zero, zero, forms=(Form(matrix),))

    def settle_on(self, point: Evaluation) -> None:
        """Make this the best point. A method may prefer it to one that rounding made lower."""
        infeasibility = self.constraints.infeasibility(point.x)
        self.best = Incumbent(point.x, point.value, infeasibility, float(point.levels.sum()))

    def max_violation(self, x: Array) -> float:
        return max(self.constraints.max_violation(x), self.objective.violation(x))

    def evaluate_starts(self, earlier: Array | None) -> list[Evaluation]:
        """Evaluate an earlier run's point, if any, and x0. Return the finite ones, best first.

        If there are none, return those that were refused as outside the domain.
        """
        starts = [self.x0]
        if earlier is not None:  # a second point, to tell whether the objective is the same
            other = self.neighbour(earlier) if np.array_equal(earlier, self.x0) else self.x0
            starts = [earlier] if other is None else [earlier, other]
        points = [self.evaluate(x) for x in starts]
        finite = [point for point in points if point.is_finite]
        if finite:
            return sorted(finite, key=lambda p: (self.constraints.infeasibility(p.x), p.value))
        if refused := [point for point in points if point.is_refused]:
            return refused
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
