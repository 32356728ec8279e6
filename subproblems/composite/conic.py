"""The whole subproblem through cvxpy: for its own terms, and wherever the other routes fail."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from subproblems.backends import as_backend
from subproblems.bundle_qp.routes import Multipliers
from subproblems.bundle_qp.standard import Accuracy
from subproblems.linalg import Array, Matrix, admissible, largest, or_one, row_norms
from subproblems.polyhedron import Polyhedron

from .known import Known
from .scaled_cvxpy import CONIC_PRECISION, Outcome, falls_along_a_ray, run
from .statement import CompositeQP, CompositeStep, Duals, Minorant

_CANNOT_BIND = 1e12  # a limit that is so many steps away cannot bind, and only upsets the solver
_MARGIN = 100.0  # how far inside a formula's domain to aim, relative to the solver's last miss
_SLACK = 1e-6  # a multiplier below this times its slack is an interior-point artefact


def solve_conic(qp: CompositeQP, start: Duals) -> CompositeStep:
    """Solve through cvxpy. Every atom must have a conic form.

    The problem is scaled by the possible step length and, if that fails, by the size of x.
    """
    reach = _reach(qp)
    step, size = _solve(qp, start, reach), float(np.abs(qp.x).max())
    if step.converged or not 0 < size < reach / 10:
        return step
    return min(step, _solve(qp, start, size), key=lambda one: (not one.converged, one.error))


def _widths(qp: CompositeQP) -> Array:
    return row_norms(qp.factor) if qp.factor.ndim == 2 else qp.factor


def _allowed(qp: CompositeQP) -> float:
    """The step that t allows for a gain of the size of the objective."""
    return math.sqrt(qp.scale or 1.0) * float(_widths(qp).max())


def _reach(qp: CompositeQP) -> float:
    return max(float(np.abs(qp.x).max()), min(_allowed(qp), qp.length))


def _solve(qp: CompositeQP, start: Duals, unit: float) -> CompositeStep:
    """Solve in these units. The known terms' slope is taken as the one that makes d stationary."""
    program = _Program(qp, unit)
    solver_error = program.run(program.problem).error * program.size
    if solver_error == math.inf:
        zero = np.zeros(len(qp.x))
        return qp.step(zero, zero, start, Minorant(zero, math.inf))
    d, multipliers = program.d.value, program.multipliers()
    weights, rows, bounds = multipliers
    slope = -program.proximity_slope() - weights @ qp.cuts - rows @ qp.region.rows - bounds
    error = float(slope @ d) - program.change_in_known() + solver_error
    landed = program.landed()
    if not math.isfinite(qp.known.cones_value(qp.x + landed)) and program.move_inside():
        landed = program.landed()
    step = qp.step(landed, d, start._replace(multipliers=multipliers), Minorant(slope, error))
    accepted = max(qp.allowance(step), 100 * CONIC_PRECISION * program.size)
    return replace(step, converged=solver_error <= accepted)


def has_no_step(qp: CompositeQP) -> bool:
    """Whether the solver proves that no allowed step ends in the domain of the cones."""
    import cvxpy as cp

    program = _Program(qp, _reach(qp))
    feasibility = cp.Problem(cp.Minimize(0), [*program.problem.constraints, *program.domain])
    return program.run(feasibility).is_infeasible


def has_a_ray(known: Known, x: Array, region: Polyhedron, scale: float) -> bool:
    """Whether Clarabel proves that the terms fall without limit along a ray of the region.

    `scale` is how much they change over a step of the size of x.
    """
    import cvxpy as cp

    if not all(term.atom.has("conic") for term in known.atoms):
        return False
    size = largest(x)
    limits = (region.row_lower, region.row_upper, region.lower, region.upper)
    rays = Polyhedron(region.rows, *(np.where(np.isinf(one), one, 0.0) for one in limits))
    qp = CompositeQP.without_cuts(
        x,
        known,
        known.smooth.evaluate(x)[1],
        region=rays,
        factor=np.full(len(x), size / math.sqrt(scale)),
        leeway=np.zeros(len(region.row_lower)),
        accuracy=Accuracy(0.0, 0.0),
        backend=as_backend("auto"),
        scale=scale,
    )
    program = _Program(qp, size)
    unlimited = cp.Problem(cp.Minimize(program.known), program.problem.constraints)
    return falls_along_a_ray(unlimited, size)


class _Program:
    """The subproblem in cvxpy, with a cost of size 1 and all variables of the size of x."""

    def __init__(self, qp: CompositeQP, unit: float) -> None:
        import cvxpy as cp

        self._qp, region, n = qp, qp.region, len(qp.x)
        self.size, self._unit, widths = qp.scale or 1.0, unit, _widths(qp)
        self._stretch = min(_allowed(qp) / unit, 1.0) / widths.max()
        self._z, factor = cp.Variable(n), self._stretch * qp.factor
        self.d = factor @ self._z if factor.ndim == 2 else cp.multiply(factor, self._z)
        identity, steps = sparse.eye_array(n, format="csr"), (self.d, self._stretch * widths)
        self._limits = [
            _Limits(region.rows, region.row_lower, region.row_upper, *steps, self._unit),
            _Limits(identity, region.lower, region.upper, *steps, self._unit),
        ]
        self.known, constraints = self._known_terms()
        constraints += [one for limits in self._limits for one in limits.constraints]
        self._others = self._stretch**2 / (2 * self.size) * cp.sum_squares(self._z)
        if len(qp.errors):
            levels, factor = cp.Variable(qp.models.count), self._unit / self.size
            self._cuts = factor * qp.cuts @ self.d - factor * qp.errors <= levels[qp.owners]
            self._others += cp.sum(levels) / self._unit
            constraints.append(self._cuts)
        self.problem = cp.Problem(cp.Minimize(self.known + self._others), constraints)

    @property
    def domain(self) -> list[Any]:
        """The conditions under which the cones' formulas hold, as far as cvxpy can impose them."""
        implied = (one for cone in self._qp.known.cones for one in cone.expression.domain)
        return [one for one in implied if one.is_dcp()]

    def run(self, problem: Any) -> Outcome:
        solver = getattr(self._qp.backend, "solver", "CLARABEL")
        return run(problem, self._unit, solver, _reach(self._qp) / self._unit)

    def landed(self) -> Array:
        """The solver's step, on the kinks and within the bounds."""
        return self._qp.landed(self.d.value, CONIC_PRECISION * self.size, fraction=1e-6)

    def move_inside(self) -> bool:
        """Solve again with a margin, after a step that misses the domain by the solver's error.

        Return whether that gave a step. It serves as a trial point, and proves nothing.
        """
        import cvxpy as cp

        sides = (one.expr for one in self.domain if isinstance(one, cp.constraints.Inequality))
        inside = [side <= -_MARGIN * miss for side in sides if (miss := np.max(side.value)) > 0]
        problem = cp.Problem(self.problem.objective, [*self.problem.constraints, *inside])
        return bool(inside) and self.run(problem).error < math.inf

    def multipliers(self) -> Multipliers:
        qp, weights = self._qp, np.zeros(0)
        if len(qp.errors):
            weights = self._unit * np.atleast_1d(self._cuts.dual_value).clip(0)
            weights *= weights > _SLACK * np.abs(self._cuts.expr.value) / self._unit
            weights /= or_one(qp.models.sums(weights))[qp.owners]
        rows, bounds = (self.size * limits.multipliers() for limits in self._limits)
        return Multipliers(weights, rows, bounds)

    def proximity_slope(self) -> Array:
        factor, z = self._qp.factor, self._stretch * self._z.value
        return np.linalg.solve(factor.T, z) if factor.ndim == 2 else z / factor

    def change_in_known(self) -> float:
        """By the solver's own cost, since the formulas may not hold at its inexact point."""
        qp = self._qp
        at_the_end = self.size * float(self.problem.solution.opt_val - self._others.value)
        of_atoms = sum(term.value(qp.x) for term in qp.known.atoms)
        return at_the_end - qp.norms_value - qp.cones_value - of_atoms

    def _known_terms(self) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        total, constraints, end = self._quadratics() + self._norms(), [], self._qp.x + self.d
        for term in self._qp.known.atoms:
            total += (
                term.weight
                / self.size
                * term.atom.conic(term.map.explicit() @ end - term.map.offset)
            )
        for cone in self._qp.known.cones:
            total += cone.expression / self.size
            constraints += [cp.vec(cone.variable, order="C") == end, *cone.constraints]
        return total, constraints

    def _quadratics(self) -> Any:
        """The change of the quadratic terms along d."""
        import cvxpy as cp

        smooth, d, half = self._qp.known.smooth, self.d, 1 / (2 * self.size)
        total = self._qp.gradient / self.size @ d
        roots = [(sparse.diags_array(np.sqrt(smooth.ridge)), 1.0)] * bool(smooth.ridge.any())
        roots += [(loss.matrix, loss.weight) for loss in smooth.losses if len(loss.target)]
        for matrix, weight in roots:
            residuals = self._unit * math.sqrt(weight * half) * (matrix @ d)
            total += cp.sum_squares(residuals) / self._unit**2
        for matrix, weight in smooth.forms:
            total += weight * half * cp.quad_form(d, matrix, assume_PSD=True)
        return total

    def _norms(self) -> Any:
        import cvxpy as cp

        norms, x, factor = self._qp.known.norms, self._qp.x + self.d, self._unit / self.size
        kinks, total = np.flatnonzero(norms.weights), 0.0
        if len(kinks):
            total += cp.norm1(cp.multiply(factor * norms.weights[kinks], x[kinks]))
        order, counts = np.argsort(norms.labels, kind="stable"), np.bincount(norms.labels)
        for count in np.unique(counts[1:]):  # groups of one size make one matrix
            members = order[(counts[norms.labels[order]] == count) & (norms.labels[order] > 0)]
            scaled = cp.multiply(factor * norms.group_weights[norms.labels[members]], x[members])
            total += cp.sum(cp.norm(cp.reshape(scaled, (-1, int(count)), order="C"), 2, axis=1))
        return total / self._unit


class _Limits:
    """``lower <= rows @ d <= upper``, for a d whose entries are `widths` times `unit` in size."""

    def __init__(
        self, rows: Matrix, lower: Array, upper: Array, d: Any, widths: Array, unit: float
    ) -> None:
        self._lower, self._upper, self._unit = lower, upper, unit
        sizes, equal = or_one(abs(rows) @ widths), lower == upper
        self._parts = []
        for sign, limits, chosen in ((0, upper, equal), (1, upper, ~equal), (-1, lower, ~equal)):
            at = np.flatnonzero(
                chosen & np.isfinite(limits) & (sign * limits < _CANNOT_BIND * unit * sizes)
            )
            if len(at):
                # A row far from its limit is scaled down, or the solver would take that limit for
                # the scale of the problem.
                factors = (sign or 1) / np.maximum(sizes[at], sign * limits[at] / unit)
                miss = (sparse.diags_array(factors) @ rows[at]) @ d - factors * limits[at]
                self._parts.append((at, factors, miss <= 0 if sign else miss == 0))
        self.constraints = [constraint for *_, constraint in self._parts]

    def multipliers(self) -> Array:
        total = np.zeros(len(self._lower))
        for at, factors, constraint in self._parts:
            duals, slacks = constraint.dual_value, np.abs(constraint.expr.value)
            total[at] += factors * duals * (np.abs(duals) * self._unit**2 > _SLACK * slacks)
        return admissible(total, self._lower, self._upper)
