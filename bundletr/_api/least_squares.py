"""Nonlinear least squares."""

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from bundletr._driver.loop import Step
from bundletr._driver.result import Result
from bundletr._methods.least_squares.fit_solver import METHODS, FitSolver
from bundletr._problem.batch import BlackBox
from bundletr._problem.inputs import memory_size, require_choice
from bundletr._problem.oracle import check_callables
from bundletr._problem.problem import Problem
from bundletr._problem.terms.algebra import Term
from subproblems.linalg import dense

from .running import RunOptions, reject_unknown, run

# Programs expect the result's jac as an array wherever a dense run fits, at these bytes each.
_DENSE_RUN = 64


def least_squares(
    residuals: Callable[..., Any],
    x0: ArrayLike,
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    method: str = "lm",
    bounds: Any = None,
    args: Any = (),
    tol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Step], object] | None = None,
    progress: bool | None = None,
    warm_start: Result | None = None,
    checkpoint: Any = None,
    **unknown: Any,
) -> Result:
    """Find a local minimum of half the sum of the squares of smooth residuals.

    Parameters
    ----------
    residuals : callable
        ``residuals(x, *args)`` returns m numbers in an array of a fixed shape. NaN or inf at a
        trial point shortens the step.
    x0 : array_like
        The start, with n entries in any shape.
    jac : callable, True, "jax" or "torch", optional
        ``jac(x, *args)`` returns the m by n Jacobian; True if `residuals` returns it as the second
        of a pair; or the library that `residuals` is written in. It is checked against differences
        before the run ends. By default differences take its place, at about 2 n calls each time.
        A SciPy sparse Jacobian stays sparse, unless it is small.
    method : {"lm", "gauss-newton"}
        Levenberg-Marquardt with Moré's scaling, or Gauss-Newton with a backtracking search.
    bounds : Bounds or sequence of (low, high), optional
        As for `minimize`: a pair for each variable. No call is made outside them.
    tol : float, optional
        The cosine allowed between the residuals and the span of the Jacobian's columns.
    args, maxfev, maxiter, time_limit, callback, progress, warm_start
        As for `minimize`. Calls for differences count, and those of `jac` do not.
    checkpoint : None
        These methods take none.

    Returns
    -------
    Result
        `fun` is half the sum of squares. It also has `residuals`, in their own shape, and the
        m by n `jac`, both at `x`; either is None if the run was cut short before it was known.
        `jac` is an array, or a ``csr_array`` if it is sparse and 64 m n bytes exceed the memory.

    Examples
    --------
    >>> import numpy as np
    >>> t, y = np.arange(4), [8, 4, 2, 1]
    >>> result = least_squares(lambda x: x[0] * x[1] ** t - y, [1, 1])
    >>> print(result.status, result.x.round(6))
    STATIONARY [8.  0.5]
    """
    reject_unknown(unknown, least_squares)
    require_choice(method, "method", METHODS)
    check_callables(residuals, jac, "residuals")
    if isinstance(residuals, Term):
        raise TypeError("residuals is a term; expected a function that returns an array")
    problem = Problem(residuals, x0, None if isinstance(jac, str) else jac, args, bounds, ())
    if isinstance(jac, str):
        function = problem.autodiff.wrap(residuals, jac, "residuals")
        black_box = BlackBox(function, function.slope)
        problem = problem.with_objective(problem.objective.with_black_boxes([black_box]))
    budgets = (maxfev, maxiter, time_limit)
    options = RunOptions(tol, budgets, callback, progress, warm_start, checkpoint, None)
    return run(problem, METHODS[method], options, present=_present)


def _present(solver: FitSolver, result: Result) -> Result:
    best, model, shape = solver.best, solver.model, solver.residuals.shape
    result["residuals"] = None if best is None else best.r.reshape(shape or ())
    jac = None if model is None else model.jacobian
    is_small = jac is not None and _DENSE_RUN * math.prod(jac.shape) <= memory_size()
    result["jac"] = dense(jac) if is_small else jac
    return result
