"""Test a point of a smooth problem against the optimality conditions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from bundletr._methods.constrained.kkt import fit_multipliers
from bundletr._methods.constrained.tangents import Rows, Tangents
from bundletr._methods.smooth.smooth_solver import ANY_CONSTRAINTS, require_smooth
from bundletr._problem.derivatives.differences import smooth_differences
from bundletr._problem.inputs import require_number, starting_point
from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import DEFAULT_TOL
from subproblems.backends import as_backend
from subproblems.linalg import EPS, Array, dense, or_one, row_norms


@dataclass(frozen=True, eq=False)
class KKTReport:
    """The result of `check_kkt`: how well a point meets the Karush-Kuhn-Tucker conditions.

    The report itself is true if `ok` is.

    Attributes
    ----------
    ok : bool
        Whether `stationarity`, `complementarity` and `violation` are within ``tol``, and
        `curvature` is not clearly negative.
    multipliers : list of ndarray
        The Lagrange multipliers that fit the conditions best, one array for each constraint
        object. They are positive at an upper limit and negative at a lower limit.
    bound_multipliers : ndarray
        The multipliers of the bounds, in the shape of x and with the same signs.
    stationarity : float
        The largest absolute entry of the gradient of the Lagrangian. Each entry is first divided
        by ``max(abs(g[i]), floor)``, where g is the gradient of f. The floor is 1, or less if g is
        small at a nearby point too.
    complementarity : float
        The sum over the constraints of the multiplier times the distance to the limit. It is
        divided by the size of f, or by the same floor if that is larger.
    violation : float
        The largest violation of a constraint or a bound.
    curvature : float or None
        The smallest eigenvalue of the Hessian of the Lagrangian on the tangent space of the active
        constraints. At a regular minimum it is at least 0. It is ``inf`` if the active constraints
        leave no direction free, and None if ``hess`` was not given.
    """

    ok: bool
    multipliers: list[Array]
    bound_multipliers: Array
    stationarity: float
    complementarity: float
    violation: float
    curvature: float | None

    def __bool__(self) -> bool:
        return self.ok


def check_kkt(
    fun: Callable[..., Any],
    x: ArrayLike,
    *,
    args: Any = (),
    jac: bool | str | Callable[..., Any] | None = None,
    hess: str | Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float = DEFAULT_TOL,
) -> KKTReport:
    """Test whether x is a KKT point of a smooth problem, and find its multipliers.

    Parameters
    ----------
    fun : callable or Term
        The objective, as for `minimize`. It must be smooth.
    x : array_like
        The point to test.
    args, jac, bounds, constraints : optional
        As for `minimize`.
    hess : callable, "jax" or "torch", optional
        The Hessian of `fun`. If it is given, the second-order necessary condition is tested too,
        with finite differences for the Hessians of the constraints. For "jax" or "torch", `jac`
        must name the same library.
    tol : float, default 1e-6
        The largest residual and constraint violation to accept.

    Returns
    -------
    KKTReport
        The verdict ``ok``, the multipliers and the residuals.

    Examples
    --------
    >>> at_least_4 = {"type": "ineq", "fun": lambda x: x.sum() - 4}
    >>> report = check_kkt(lambda x: x @ x, [2, 2], constraints=at_least_4)
    >>> print(report.ok, report.multipliers[0].round(6))
    True [-4.]
    """
    require_number(tol, "tol")
    problem = Problem(fun, x, jac, args, bounds, constraints, hess)
    require_smooth(problem, "check_kkt", ANY_CONSTRAINTS)
    problem.assume_smooth()
    with np.errstate(all="ignore"):
        point, rows = problem.evaluate_starts(None)[0], Rows(problem)
        tangents = rows.at(point.x, point.limits)
        kkt = fit_multipliers(point, tangents, _floor(problem, point), tol, as_backend("auto"))
        of_linear, of_nonlinear = rows.split(kkt.multipliers)
        curvature, is_bent_down = None, False
        if hess is not None:
            hessian = _lagrangian_hessian(problem, point, of_nonlinear)
            free = _along_the_active(tangents, 10 * tol * np.maximum(np.abs(point.x), 1.0))
            curvature = float(np.linalg.eigvalsh(free.T @ hessian @ free).min(initial=np.inf))
            is_bent_down = curvature < -tol * max(1.0, np.abs(hessian).max())
    beyond_bounds = float(np.abs(starting_point(x).ravel() - point.x).max())
    violation = max(problem.max_violation(point.x, point.violation), beyond_bounds)
    row_sizes = np.abs(tangents.slopes) @ np.maximum(np.abs(point.x), 1.0)
    is_met = violation <= tol and bool(np.all(tangents.violations() <= tol * or_one(row_sizes)))
    return KKTReport(
        ok=kkt.residual <= tol and is_met and not is_bent_down,
        multipliers=problem.split(of_linear, of_nonlinear),
        bound_multipliers=problem.shaped(kkt.of_bounds),
        stationarity=kkt.stationarity,
        complementarity=kkt.complementarity,
        violation=violation,
        curvature=curvature,
    )


def _floor(problem: Problem, point: Evaluation) -> float:
    """The least scale of the residuals: 1, or less if the gradient is small near the point."""
    beside = problem.neighbour(point.x)
    if beside is None or not (other := problem.evaluate(beside)).is_finite:
        return 1.0
    return min(1.0, 100 * float(np.linalg.norm(other.subgradient))) or 1.0


def _lagrangian_hessian(problem: Problem, point: Evaluation, multipliers: Array) -> Array:
    hessian, nonlinear = dense(problem.hessian_matrix(point)), problem.nonlinear
    if nonlinear is None:
        return hessian

    def slope_at(y: Array) -> Array:
        return multipliers @ nonlinear.evaluate(y).slopes

    x, region = point.x, problem.constraints.region
    eps = EPS ** (2 / 3 if nonlinear.uses_differences else 1)
    bends = smooth_differences(
        np.ones(len(x)), slope_at, x, slope_at(x), region.lower, region.upper, eps
    )
    return hessian + (bends + bends.T) / 2


def _along_the_active(tangents: Tangents, near: Array) -> Array:
    """A basis of the null space of the constraints and bounds that are within `near` of x."""
    is_active = tangents.is_equality | (tangents.values >= -np.abs(tangents.slopes) @ near)
    is_held = np.minimum(-tangents.lower, tangents.upper) <= near
    active = np.vstack([tangents.slopes[is_active], np.eye(len(near))[is_held]])
    if not len(active):
        return np.eye(len(near))
    return np.asarray(null_space(active / or_one(row_norms(active))[:, None], rcond=1e-8))
