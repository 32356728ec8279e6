"""One problem as a method sees it, with the best point found so far."""

import math
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from subproblems.composite import Form, Smooth
from subproblems.linalg import EPS, Array, Matrix, or_one

from .batch import BlackBox
from .derivatives.autodiff import Autodiff, advice_on_nan
from .derivatives.differences import smooth_differences
from .executors import check_executor
from .inputs import describe, read_matrix, require_memory, starting_point
from .linear_constraints import Constraints
from .nonlinear_constraints import NonlinearConstraints
from .objective import Evaluation, Linearization, Objective
from .oracle import CountedOracle, Sample
from .scipy_forms import sort_constraints
from .terms.algebra import differentiated, objective_parts

_INSIDE = (1e-2, 1e-8)  # of a variable's size or range: how far a start is moved off a bound


class Incumbent(NamedTuple):
    """The best point found so far, with its value and its infeasibility."""

    x: Array
    value: float
    infeasibility: float
    of_oracles: float = math.nan  # the part of the value that the black boxes gave
    violation: float = 0.0  # the largest of the nonlinear constraints
    rounding_bound: float = 0.0
    of_concave_oracles: float = 0.0
    gap: float = 0.0  # by how much the true value may be lower; infinite if it may be any higher


class Problem:
    """The objective, the constraints and the start, in flat variables.

    The objective is p - q, where q holds the subtracted terms, if there are any.

    Attributes
    ----------
    is_convex : bool
        Whether the black boxes are certainly convex, so that contradictory answers are inexact.
    pencils : list
        For each `MaxEigenvalue`, whether it is added (not subtracted), and its affine matrix.
    """

    def __init__(
        self,
        fun: Any,
        x0: Any,
        jac: Any,
        args: Any,
        bounds: Any,
        constraints: Any,
        hess: Any = None,
        is_convex: bool = False,
    ) -> None:
        self.is_convex = is_convex
        self.trusts_uppers = True
        self._has_centres = False
        start = starting_point(x0)
        self.shape, self.n = start.shape, start.size
        parts = objective_parts(fun, jac)
        linear, nonlinear = sort_constraints(constraints)
        self.constraints = Constraints(bounds, linear, self.shape)
        self.x0 = self.constraints.clip(start.ravel())
        self._box = (self.constraints.region.lower, self.constraints.region.upper)
        self.autodiff = Autodiff(*self._box)
        parts = differentiated(parts, self.autodiff)
        self.objective = Objective(parts, args, self.shape)
        self.pencils = [
            (weight > 0, pencil)
            for weight, term in parts
            if isinstance(term, BlackBox) and (pencil := term.pencil)
        ]
        self.oracle = self.objective.oracle
        self._hess = self._read_hess(hess, jac)
        self.has_hessian = not (hess is None or isinstance(hess, HessianUpdateStrategy))
        self.nonlinear = None
        if nonlinear:
            self.nonlinear = NonlinearConstraints(nonlinear, self.shape, self.x0, self._box)
        self.best = Incumbent(self.x0, math.nan, math.inf)

    def with_objective(self, objective: Objective) -> "Problem":
        """The same problem with its objective in another form, for a run that has not begun."""
        other = copy(self)
        other.objective = objective
        other.oracle = objective.oracle
        return other

    def _read_hess(self, hess: Any, jac: Any) -> Any:
        """A callable, or None where the method is left to its own updates or differences."""
        if isinstance(hess, LinearOperator):  # calling it would multiply by x
            return lambda *_: hess
        if hess is None or isinstance(hess, HessianUpdateStrategy):
            return None
        if callable(hess):
            return hess
        if isinstance(hess, str) and hess in ("2-point", "3-point", "cs"):
            return None
        if isinstance(jac, str) and isinstance(hess, str) and hess == jac:
            return self.oracle.black_boxes[0].fun.hessian  # type: ignore[attr-defined]
        raise TypeError(
            f"hess is {describe(hess)}; expected a callable, a LinearOperator, '2-point', "
            "'3-point', 'cs', BFGS(), SR1(), None, or the library that jac names"
        )

    @property
    def uses_differences(self) -> bool:
        in_constraints = self.nonlinear is not None and self.nonlinear.uses_differences
        return in_constraints or any(oracle.uses_differences for oracle in self.oracles)

    @property
    def oracles(self) -> list[CountedOracle]:
        """The oracle of the added terms, and that of the subtracted terms if there are any."""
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
        """Everything that a run changes in this object, in the form that `resume` takes."""
        region, nonlinear = self.constraints.region, self.nonlinear
        oracles = [
            (one.calls, one.value_eps, one.eps, one.uses_differences, one.accuracy, one.starts)
            for one in self.oracles
        ]
        learnt = None if nonlinear is None else (nonlinear.sizes, nonlinear.uses_differences)
        return (
            self.best,
            oracles,
            (region.row_lower, region.row_upper),
            learnt,
            (self.trusts_uppers, self._has_centres),
        )

    def resume(self, progress: Any) -> None:
        self.best, oracles, (lower, upper), learnt, (self.trusts_uppers, self._has_centres) = (
            progress
        )
        for one, counts in zip(self.oracles, oracles, strict=True):
            one.calls, one.value_eps, one.eps, one.uses_differences, one.accuracy = counts[:-1]
            one.starts = counts[-1]
        self.constraints.region = replace(self.constraints.region, row_lower=lower, row_upper=upper)
        if self.nonlinear is not None and learnt is not None:
            self.nonlinear.sizes, self.nonlinear.uses_differences = learnt

    def ask_for(self, accuracy: float) -> None:
        """Set the total gap that the on-demand black boxes are allowed from now on."""
        self.oracle.accuracy = accuracy

    def start_from(self, eigenvectors: dict[int, Array]) -> None:
        """Set the starting guesses of the eigenvectors, for each `MaxEigenvalue` component."""
        self.oracle.starts = eigenvectors

    def evaluate(self, x: Array) -> Evaluation:
        """Call the oracle and the constraints at x, which must be within the bounds."""
        point, sample = self.probe(x)
        return point if sample is None else self.complete(point, sample)

    def probe(self, x: Array) -> tuple[Evaluation, Sample | None]:
        """The first half of `evaluate`, without the finite differences of the objective."""
        point, sample = self.objective.sample(x)
        if self.objective.concave is not None and math.isfinite(point.value):
            concave = self.objective.linearize_concave(x, *self._box)
            point = point._replace(
                value=point.value - concave.value,
                subgradient=point.subgradient - concave.slope,
                concave=concave,
                rounding_bound=16 * EPS * abs(concave.value),
            )
        if not self.trusts_uppers:
            point = point.without_uppers()
        if not math.isfinite(point.value):
            if point.is_refused and math.isnan(self.best.value):
                self.best = Incumbent(x, math.inf, math.inf)
            return point, sample
        if self.nonlinear is not None:
            limits = self.nonlinear.evaluate(x)
            violation = float(limits.violations.max(initial=0.0))
            point = point._replace(limits=limits, violation=violation)

        # Feasible points come first, and then those with a proven value.
        best = self.best
        is_unproven = point.gap == math.inf
        value = point.value if point.uppers is None else point.reported[0]
        rank = (self.infeasibility(point), is_unproven, value + point.rounding_bound)
        best_rank = (best.infeasibility, best.gap == math.inf, best.value + best.rounding_bound)
        is_left_to_the_method = is_unproven and self._has_centres and not best.infeasibility
        if rank < best_rank and not is_left_to_the_method:
            self.settle_on(point)
        return point, sample

    def note_centre(self, point: Evaluation) -> None:
        """Take the centre as the best point, as long as no point has a proven upper value.

        Among unproven values, the lowest may only be the least accurate.
        """
        self._has_centres = True
        if self.best.gap == math.inf and self.infeasibility(point) <= self.best.infeasibility:
            self.settle_on(point)

    def distrust_uppers(self) -> None:
        """Treat no upper value from an oracle as proven from now on."""
        self.trusts_uppers = False
        self.best = self.best._replace(gap=math.inf)

    def complete(self, point: Evaluation, sample: Sample | None) -> Evaluation:
        return self.objective.complete(point, sample, *self._box)

    def assume_smooth(self, typical: Array | None = None) -> None:
        """Switch to the finite differences for smooth functions, which need no warning.

        Their steps are scaled to the entries of x0. A run that stalls on them passes a `typical`
        point, and gets differences of a higher order that are scaled to that point.
        """
        sizes = or_one(np.minimum(np.abs(self.x0 if typical is None else typical), 1.0))
        self.oracle.differences = partial(
            smooth_differences, sizes, extrapolate=typical is not None
        )
        if self.nonlinear is not None:
            self.nonlinear.differences = self.oracle.differences

    def evaluate_concave(self, x: Array) -> Linearization:
        """Evaluate only the subtracted terms. This counts as a call."""
        self.oracle.count()
        return self.objective.linearize_concave(x, *self._box)

    def infeasibility(self, point: Evaluation) -> float:
        """A sum of the violations, and exactly 0 for a feasible point."""
        total = self.constraints.infeasibility(point.x) if self.constraints.has_rows else 0.0
        if point.limits is not None and not point.limits.is_met:
            total += float(np.nan_to_num(point.limits.violations.sum(), nan=math.inf))
        return total

    def hessian(self, x: Array) -> Smooth:
        """A quadratic with the Hessian at x: the user's, the known terms', or by differences."""
        if self._hess is not None:
            matrix = self._users_hessian(x)
        elif self.oracle.black_boxes:
            matrix = self.hessian_matrix(self.evaluate(x))
        else:
            assert self.objective.known is not None
            return self.objective.known.smooth
        zero = np.zeros(self.n)
        return Smooth(zero, zero, forms=(Form(matrix),))

    def _users_hessian(self, x: Array) -> Matrix:
        given = self.oracle.call_at(self._hess, x)
        name = "the matrix from hess"
        if isinstance(given, LinearOperator):
            require_memory(3 * self.n**2, name, "return a sparse matrix, or use 'cg-pr'")
            product = partial(self.oracle.call_user, given.matvec)
            given = np.transpose([np.array(product(unit)) for unit in np.eye(given.shape[1])])
        matrix = read_matrix(given, name)
        if matrix.shape != (self.n, self.n):
            raise ValueError(f"{name} has shape {matrix.shape}; expected ({self.n}, {self.n})")
        return matrix

    def hessian_matrix(self, point: Evaluation) -> Matrix:
        """The user's Hessian, or else differences of the gradient."""
        if self._hess is not None:
            return self._users_hessian(point.x)

        def gradient_at(y: Array) -> Array:
            there = self.complete(*self.objective.sample(y))
            return there.subgradient if there.is_finite else y * np.nan

        require_memory(3 * self.n**2, "the Hessian", "give a sparse hess, or use 'cg-pr'")
        eps = self.oracle.eps ** (2 / 3 if self.oracle.uses_differences else 1)
        rows = self.oracle.differences(gradient_at, point.x, point.subgradient, *self._box, eps)
        return np.nan_to_num(rows + rows.T, posinf=0.0, neginf=0.0) / 2

    def settle_on(self, point: Evaluation) -> None:
        """Make this the best point. A method may prefer it to one that rounding made lower."""
        value, of_oracles = point.reported
        parts = (self.infeasibility(point), of_oracles, point.violation, point.rounding_bound)
        of_subtracted = 0.0 if point.concave is None else point.concave.of_oracles
        self.best = Incumbent(point.x, value, *parts, of_subtracted, point.gap)

    def prefer(self, best: Incumbent) -> None:
        """Make this the best point, whatever was found since."""
        self.best = best

    def max_violation(self, x: Array, of_nonlinear: float) -> float:
        """The largest violation of any constraint, those inside cvxpy terms included."""
        violation = of_nonlinear
        if self.constraints.has_rows:
            violation = max(violation, float(self.constraints.violations(x).max()))
        if (known := self.objective.known) is not None and known.cones:
            violation = max(violation, max(cone.violation(x) for cone in known.cones))
        return violation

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

        If there are none, return those that were refused as outside the domain, or else a point
        just inside the bounds.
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
        for x in self.starts_inside():
            if (point := self.evaluate(x)).is_finite:
                return [point]
        found = self._what_is_not_finite(points[0])
        advice = advice_on_nan(
            black_box.jac for one in self.oracles for black_box in one.black_boxes
        )
        raise ValueError(
            f"{found} at x0 (within the bounds); expected a start where it is finite"
            + (advice if found.startswith("the subgradient") else "")
        )

    def starts_inside(self) -> list[Array]:
        """x0 moved off the bounds that it lies on, where a logarithm or a quotient may fail."""
        (lower, upper), x0 = self._box, self.x0
        inward = (x0 == lower).astype(float) - (x0 == upper)
        lengths = np.minimum(upper - lower, np.where(x0 != 0, np.abs(x0), np.abs(x0).max() or 1.0))
        return [x0 + fraction * inward * lengths for fraction in _INSIDE if inward.any()]

    def _what_is_not_finite(self, point: Evaluation) -> str:
        if self.nonlinear is not None and point.limits is not None and not point.limits.is_finite:
            rows = np.flatnonzero(~np.isfinite(point.limits.values))
            name = self.nonlinear.name_of(rows[0]) if len(rows) else "the Jacobian of a constraint"
            return f"{name} is not finite"
        if math.isfinite(point.value):
            return f"the subgradient has an entry of size {np.abs(point.subgradient).max()}"
        return f"the value of fun is {point.value}"

    def neighbour(self, x: Array) -> Array | None:
        """A nearby point in no special direction, unless the bounds allow none."""
        move = 0.01 * np.maximum(np.abs(x), 1.0) * np.cos(1.0 + 2 * np.arange(self.n))
        ahead, behind = self.constraints.clip(x + move), self.constraints.clip(x - move)
        point = np.where(ahead == x, behind, ahead)
        return None if np.array_equal(point, x) else point

    def shaped(self, flat: Array) -> Array:
        """A copy in the shape of x0."""
        return flat.reshape(self.shape).copy()
