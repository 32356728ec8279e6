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
from subproblems.backends import as_backend
from subproblems.linalg import EPS, Array, dense, or_one, row_norms

from .running import DEFAULT_TOL


@dataclass(frozen=True, eq=False)
class KKTReport:
    """How well a point meets the conditions of Karush, Kuhn and Tucker.

    Attributes
    ----------
    ok : bool
        Whether the three residuals are within `tol`, and `curvature` is not clearly negative.
    multipliers, bound_multipliers
        Those that fit best, as in a `Result`.
    stationarity : float
        The largest entry of the Lagrangian's gradient, each over that of f if this exceeds 1
        (less, if f is small all around).
    complementarity : float
        The sum of each multiplier times the distance to its limit, over f's size likewise.
    violation : float
        The largest, of the bounds too.
    curvature : float or None
        With `hess`, the least eigenvalue of the Lagrangian's Hessian along the active constraints,
        or ``inf`` if they leave no direction. At a regular minimum it is at least 0.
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
    fun, args, jac, bounds, constraints
        As for `minimize`.
    x : array_like
    hess : callable, "jax" or "torch", optional
        The Hessian of `fun`, for the second-order test. The constraints' come from differences.
        The name of a library must be that in `jac`.
    tol : float

    Returns
    -------
    KKTReport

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
    """1, or less for an objective whose gradient is small all around."""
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
    """A basis of the steps that keep to the rows and bounds whose limits are this near."""
    is_active = tangents.is_equality | (tangents.values >= -np.abs(tangents.slopes) @ near)
    is_held = np.minimum(-tangents.lower, tangents.upper) <= near
    active = np.vstack([tangents.slopes[is_active], np.eye(len(near))[is_held]])
    if not len(active):
        return np.eye(len(near))
    return np.asarray(null_space(active / or_one(row_norms(active))[:, None], rcond=1e-8))
