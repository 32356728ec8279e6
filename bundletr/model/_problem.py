"""One problem as a method sees it, with the best point found so far."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from subproblems._arrays import Array, Matrix, or_one
from subproblems._composite.smooth import Form, Smooth

from ._autodiff import Autodiff, advice_on_nan
from ._constraints import Constraints
from ._differences import smooth_differences
from ._inputs import describe, read_matrix, require_memory, starting_point
from ._nonlinear import NonlinearConstraints
from ._objective import Evaluation, Objective, Tilt
from ._oracle import CountedOracle, Sample
from ._scipy_forms import sort_constraints
from ._workers import check_executor
from .terms._algebra import differentiated, objective_parts


class Incumbent(NamedTuple):
    x: Array
    value: float
    infeasibility: float
    of_boxes: float = math.nan  # the part of the value that the black boxes gave
    violation: float = 0.0  # the largest of the nonlinear constraints
    doubt: float = 0.0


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
        linear, nonlinear = sort_constraints(constraints)
        self.constraints = Constraints(bounds, linear, self.shape)
        self.x0 = self.constraints.clip(start.ravel())
        self._box = (self.constraints.region.lower, self.constraints.region.upper)
        self.autodiff = Autodiff(*self._box)
        self.objective = Objective(differentiated(parts, self.autodiff), args, self.shape)
        self.oracle = self.objective.oracle
        self._hess, self.has_hessian = self._read_hess(hess, jac), hess is not None
        self.nonlinear = None
        if nonlinear:
            self.nonlinear = NonlinearConstraints(nonlinear, self.shape, self.x0, self._box)
        self.best = Incumbent(self.x0, math.nan, math.inf)

    def _read_hess(self, hess: Any, jac: Any) -> Any:
        if hess is None or callable(hess):
            return hess
        if isinstance(jac, str) and isinstance(hess, str) and hess == jac:
            return self.oracle.boxes[0].fun.hessian  # type: ignore[attr-defined]
        raise TypeError(
            f"hess is {describe(hess)}; expected a callable, None, or the library that jac names"
        )

    @property
    def uses_differences(self) -> bool:
        in_constraints = self.nonlinear is not None and self.nonlinear.uses_differences
        return in_constraints or any(oracle.uses_differences for oracle in self.oracles)

    @property
    def oracles(self) -> list[CountedOracle]:
        """That of p, and that of q if there is one."""
        concave = self.objective.concave
        return [self.oracle] if concave is None else [self.oracle, concave.oracle]

    def use_executor(self, executor: Any) -> None:
        check_executor(executor)
        for oracle in self.oracles:
            oracle.executor = executor

    def close(self) -> None:
        for oracle in self.oracles:
            oracle.close()

    def progress(self) -> Any:
        """All that a run changes here, for `resume`."""
        region, nonlinear = self.constraints.region, self.nonlinear
        oracles = [
            (one.calls, one.value_eps, one.eps, one.uses_differences) for one in self.oracles
        ]
        learnt = None if nonlinear is None else (nonlinear.sizes, nonlinear.uses_differences)
        return self.best, oracles, (region.row_lower, region.row_upper), learnt

    def resume(self, progress: Any) -> None:
        self.best, oracles, (lower, upper), learnt = progress
        for one, counts in zip(self.oracles, oracles, strict=True):
            one.calls, one.value_eps, one.eps, one.uses_differences = counts
        self.constraints.region = replace(self.constraints.region, row_lower=lower, row_upper=upper)
        if self.nonlinear is not None and learnt is not None:
            self.nonlinear.sizes, self.nonlinear.uses_differences = learnt

    def evaluate(self, x: Array) -> Evaluation:
        """Call the oracle and the constraints at x, which must be within the bounds."""
        return self.complete(*self.probe(x))

    def probe(self, x: Array) -> tuple[Evaluation, Sample | None]:
        """The first half of `evaluate`, without the finite differences of the objective."""
        point, sample = self.objective.sample(x)
        if self.objective.concave is not None and math.isfinite(point.value):
            tilt = self.objective.tilt_at(x, *self._box)
            value, subgradient = point.value - tilt.value, point.subgradient - tilt.slope
            point = point._replace(value=value, subgradient=subgradient, tilt=tilt)
        if self.nonlinear is not None and math.isfinite(point.value):
            point = point._replace(limits=self.nonlinear.evaluate(x))
        if math.isfinite(point.value):
            rank = (self.infeasibility(point), point.value + point.doubt)
            if rank < (self.best.infeasibility, self.best.value + self.best.doubt):
                self.settle_on(point)
        elif point.is_refused and math.isnan(self.best.value):
            self.best = Incumbent(x, math.inf, math.inf)
        return point, sample

    def complete(self, point: Evaluation, sample: Sample | None) -> Evaluation:
        return self.objective.complete(point, sample, *self._box)

    def assume_smooth(self, typical: Array | None = None) -> None:
        """Let finite differences be those for smooth functions, which need no warning.

        Their steps follow the sizes in x0. A run that stalls on them gives a `typical` point, and
        gets differences of a higher order that follow its sizes.
        """
        sizes = or_one(np.minimum(np.abs(self.x0 if typical is None else typical), 1.0))
        self.oracle.differences = partial(
            smooth_differences, sizes, extrapolate=typical is not None
        )
        if self.nonlinear is not None:
            self.nonlinear.differences = self.oracle.differences

    def evaluate_concave(self, x: Array) -> Tilt:
        """Call q alone."""
        self.oracle.count()
        return self.objective.tilt_at(x, *self._box)

    def infeasibility(self, point: Evaluation) -> float:
        """A sum of the violations, and exactly 0 for a feasible point."""
        total = self.constraints.infeasibility(point.x)
        if point.limits is not None and not point.limits.is_met:
            total += float(np.nan_to_num(point.limits.violations.sum(), nan=math.inf))
        return total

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

    def hessian_matrix(self, point: Evaluation) -> Matrix:
        """The user's Hessian, or else differences of the gradient."""
        if self._hess is not None:
            return self.hessian(point.x).forms[0].matrix

        def gradient_at(y: Array) -> Array:
            there = self.complete(*self.objective.sample(y))
            return there.subgradient if there.is_finite else y * np.nan

        require_memory(3 * self.n**2, "the Hessian", "give a sparse hess, or use 'cg-pr'")
        eps = self.oracle.eps ** (2 / 3 if self.oracle.uses_differences else 1)
        rows = self.oracle.differences(gradient_at, point.x, point.subgradient, *self._box, eps)
        return np.nan_to_num(rows + rows.T, posinf=0.0, neginf=0.0) / 2

    def settle_on(self, point: Evaluation) -> None:
        """Make this the best point. A method may prefer it to one that rounding made lower."""
        parts = (self.infeasibility(point), float(point.levels.sum()), point.violation, point.doubt)
        self.best = Incumbent(point.x, point.value, *parts)

    def max_violation(self, x: Array, of_nonlinear: float) -> float:
        return max(of_nonlinear, self.constraints.max_violation(x), self.objective.violation(x))

    def split(self, of_linear: Array | None, of_nonlinear: Array | None) -> list[Array]:
        """The multipliers of each of the user's constraint objects; NaN where there are none."""
        unknown = np.full(len(self.constraints.row_norms), np.nan)
        parts = self.constraints.split(unknown if of_linear is None else of_linear)
        if self.nonlinear is not None:
            unknown = np.full(len(self.nonlinear), np.nan)
            parts |= self.nonlinear.split(unknown if of_nonlinear is None else of_nonlinear)
        return [parts[place] for place in sorted(parts)]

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
            return sorted(finite, key=lambda p: (self.infeasibility(p), p.value))
        if refused := [point for point in points if point.is_refused]:
            return refused
        found = f"the value of fun is {points[0].value}"
        if points[0].limits is not None and not points[0].limits.is_finite:
            found = "the Jacobian of a constraint is not finite"
        elif math.isfinite(points[0].value):
            found = f"the subgradient has an entry of size {np.abs(points[0].subgradient).max()}"
        advice = advice_on_nan(box.jac for one in self.oracles for box in one.boxes)
        raise ValueError(
            f"{found} at x0 (within the bounds); expected a start where it is finite"
            + (advice if found.startswith("the subgradient") else "")
        )

    def neighbour(self, x: Array) -> Array | None:
        """A nearby point in no special direction, unless the bounds allow none."""
        move = 0.01 * np.maximum(np.abs(x), 1.0) * np.cos(1.0 + 2 * np.arange(self.n))
        ahead, behind = self.constraints.clip(x + move), self.constraints.clip(x - move)
        point = np.where(ahead == x, behind, ahead)
        return None if np.array_equal(point, x) else point

    def shaped(self, flat: Array) -> Array:
        """A copy in the shape of x0."""
        return flat.reshape(self.shape).copy()
