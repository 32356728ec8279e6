"""The whole subproblem through cvxpy: for its own terms, and wherever the other routes fail."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array, Matrix, admissible, or_one, row_norms, transformed
from .._routes import Multipliers
from .norms import Norms
from .problem import CompositeQP, CompositeStep, Duals, Minorant
from .smooth import Smooth

CONIC_ERROR = 1e-9  # of a conic solver's values, relative to their size
_CLARABEL = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), CONIC_ERROR / 100),
    **dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-8),
}


def run(problem: Any, solver: str = "CLARABEL") -> str:
    """Solve a cvxpy problem quietly: "optimal", "infeasible", or another word."""
    import cvxpy as cp

    is_clarabel = solver.upper() == "CLARABEL"
    for options in (_CLARABEL, {}) if is_clarabel else ({},):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(solver=solver, warm_start=False, **options)
            except cp.SolverError:
                continue
        if options and problem.status == "optimal_inaccurate":
            return "optimal"
        if problem.status in ("optimal", "infeasible"):
            break
    return str(problem.status)


def solve_conic(qp: CompositeQP, start: Duals) -> CompositeStep:
    """Solve a subproblem that has no proxes. The slope of h is the one that makes d stationary."""
    program = _Program(qp)
    status = run(program.problem, _solver(qp))
    if status not in ("optimal", "optimal_inaccurate"):
        zero = np.zeros(len(qp.x))
        return qp.step(zero, zero, start, Minorant(zero, math.inf))
    d, multipliers = program.d.value, program.multipliers()
    weights, rows, bounds = multipliers
    slope = -program.proximity_slope() - weights @ qp.cuts - rows @ qp.region.rows - bounds
    error = float(slope @ d) - program.change_in_known() + program.error
    landed = np.clip(_landed(qp, d, program.size), qp.region.lower, qp.region.upper)
    step = qp.step(landed, d, start._replace(multipliers=multipliers), Minorant(slope, error))
    return replace(step, converged=status == "optimal")


def has_no_step(qp: CompositeQP) -> bool:
    """Whether the solver proves that no allowed step ends in the domain of the cones."""
    import cvxpy as cp

    implied = [one for cone in qp.known.cones for one in cone.expression.domain]
    problem = cp.Problem(cp.Minimize(0), [*_Program(qp).problem.constraints, *implied])
    return run(problem, _solver(qp)) == "infeasible"


def _solver(qp: CompositeQP) -> str:
    return getattr(qp.backend, "solver", "CLARABEL")


class _Program:
    """The subproblem in cvxpy, with the step and the cost each of a size near 1."""

    def __init__(self, qp: CompositeQP) -> None:
        import cvxpy as cp

        self._qp, (known, region) = qp, (qp.known, qp.region)
        self.size, self._length = _sizes(qp)
        self.error = CONIC_ERROR / 10 * self.size
        self._z, factor = cp.Variable(len(qp.x)), self._length * qp.factor
        self.d = factor @ self._z if factor.ndim == 2 else cp.multiply(factor, self._z)
        self._limits = [
            _Limits(qp, region.rows, region.row_lower, region.row_upper, self.d),
            _Limits(
                qp, sparse.eye_array(len(qp.x), format="csr"), region.lower, region.upper, self.d
            ),
        ]
        constraints = [one for limits in self._limits for one in limits.constraints]
        self._known = _quadratic(known.smooth, qp.gradient, self.d, self.size)
        self._known += _norms(known.norms, qp.x + self.d, self.size)
        for cone in known.cones:
            self._known += cone.expression / self.size
            constraints += [cp.vec(cone.variable, order="C") == qp.x + self.d, *cone.constraints]
        cost = self._known + self._length**2 / (2 * self.size) * cp.sum_squares(self._z)
        if len(qp.cuts):
            levels = cp.Variable(qp.models.count)
            self._cuts = (qp.cuts @ self.d - qp.errors) / self.size <= levels[qp.owners]
            cost, constraints = cost + cp.sum(levels), [*constraints, self._cuts]
        self.problem = cp.Problem(cp.Minimize(cost), constraints)

    def multipliers(self) -> Multipliers:
        qp, weights = self._qp, np.zeros(0)
        if len(qp.cuts):
            weights = np.atleast_1d(self._cuts.dual_value).clip(0)
            weights = weights * (weights > 1e-6 * np.abs(self._cuts.expr.value))
            weights /= or_one(qp.models.sums(weights))[qp.owners]
        rows, bounds = (self.size * limits.multipliers() for limits in self._limits)
        return Multipliers(weights, rows, bounds)

    def proximity_slope(self) -> Array:
        factor, z = self._qp.factor, self._length * self._z.value
        return np.linalg.solve(factor.T, z) if factor.ndim == 2 else z / factor

    def change_in_known(self) -> float:
        qp = self._qp
        return self.size * float(self._known.value) - qp.norms_value - qp.cones_value


class _Limits:
    """``lower <= rows @ d <= upper``, each row divided by its typical size."""

    def __init__(self, qp: CompositeQP, rows: Matrix, lower: Array, upper: Array, d: Any) -> None:
        self._lower, self._upper = lower, upper
        self._sizes = or_one(abs(rows) @ (_sizes(qp)[1] * _widths(qp.factor)))
        equal = lower == upper
        self._parts = []
        for sign, limits, chosen in ((0, upper, equal), (1, upper, ~equal), (-1, lower, ~equal)):
            at = np.flatnonzero(chosen & (np.abs(limits) < 1e12 * self._sizes))
            if len(at):
                factors = (sign or 1) / self._sizes[at]
                miss = (sparse.diags_array(factors) @ rows[at]) @ d - factors * limits[at]
                self._parts.append((at, factors, miss <= 0 if sign else miss == 0))
        self.constraints = [constraint for *_, constraint in self._parts]

    def multipliers(self) -> Array:
        total = np.zeros(len(self._sizes))
        for at, factors, constraint in self._parts:
            duals, misses = constraint.dual_value, constraint.expr.value
            total[at] += factors * duals * (np.abs(duals) > 1e-6 * np.abs(misses))
        return admissible(total, self._lower, self._upper)


def _widths(factor: Array) -> Array:
    return row_norms(factor) if factor.ndim == 2 else factor


def _sizes(qp: CompositeQP) -> tuple[float, float]:
    """The unit of the cost, and that of z: the step that t allows, or the size of x if less."""
    slopes = np.vstack([qp.gradient, qp.known.norms.weights, qp.cuts[-1:]])
    allowed = float(row_norms(transformed(slopes, qp.factor)).max())
    size = qp.scale or allowed**2 or 1.0
    of_x = float(np.abs(qp.x / _widths(qp.factor)).max()) or 1 / _widths(qp.factor).max()
    return size, min(math.sqrt(size), of_x) if qp.x.any() or qp.scale else math.sqrt(size)


def _quadratic(smooth: Smooth, gradient: Array, d: Any, size: float) -> Any:
    """The change in the quadratic terms along d, over `size`."""
    import cvxpy as cp

    total = gradient / size @ d
    if smooth.ridge.any():
        total += cp.sum_squares(cp.multiply(np.sqrt(smooth.ridge / (2 * size)), d))
    for matrix, _, _, weight in smooth.losses:
        if matrix.shape[0]:
            total += cp.sum_squares(math.sqrt(weight / (2 * size)) * (matrix @ d))
    for matrix, weight in smooth.forms:
        total += weight / (2 * size) * cp.quad_form(d, matrix, assume_PSD=True)
    return total


def _norms(norms: Norms, x: Any, size: float) -> Any:
    import cvxpy as cp

    kinks, total = np.flatnonzero(norms.weights), 0.0
    if len(kinks):
        total += cp.norm1(cp.multiply(norms.weights[kinks] / size, x[kinks]))
    order, counts = np.argsort(norms.labels, kind="stable"), np.bincount(norms.labels)
    for count in np.unique(counts[1:]):  # groups of one size make one matrix
        members = order[(counts[norms.labels[order]] == count) & (norms.labels[order] > 0)]
        scaled = cp.multiply(norms.group_weights[norms.labels[members]] / size, x[members])
        total += cp.sum(cp.norm(cp.reshape(scaled, (-1, int(count)), order="C"), 2, axis=1))
    return total


def _landed(qp: CompositeQP, d: Array, size: float) -> Array:
    """Interior-point solvers stop just short of a kink. Go the rest of the way."""
    norms, x = qp.known.norms, qp.x + d
    own = np.where(norms.weights > 0, norms.weights * np.abs(x), np.inf)
    shared = (norms.group_weights * norms.group_norms(x))[norms.labels]
    costs = np.minimum(own, np.where(norms.labels > 0, shared, np.inf))
    is_small = np.abs(x) <= 1e-6 * max(np.abs(x).max(), np.abs(d).max(), np.abs(qp.x).max())
    is_free = costs <= CONIC_ERROR * size
    return np.where(is_free & (is_small | is_free.all()), -qp.x, d)
