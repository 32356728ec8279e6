"""Nonlinear least squares."""

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from bundletr._driver.loop import Step
from bundletr._driver.result import Result
from bundletr._methods.least_squares.fit_solver import METHODS, FitSolver
from bundletr._problem.batch import BlackBox
from bundletr._problem.inputs import require_choice
from bundletr._problem.oracle import check_callables
from bundletr._problem.problem import Problem
from bundletr._problem.terms.algebra import Term
from subproblems.linalg import dense
from subproblems.memory import memory_size

from .running import RunOptions, reject_unknown, run

# Bytes per Jacobian entry in a dense run. If such a run fits, programs expect a dense result.jac.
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
    """Solve a smooth nonlinear least-squares problem, with optional bounds.

    It finds a local minimum of ``0.5 * sum(residuals(x)**2)``.

    Parameters
    ----------
    residuals : callable
        ``residuals(x, *args)`` returns m numbers in an array of a fixed shape. If it returns NaN
        or ``inf`` at a trial point, the solver tries a shorter step.
    x0 : array_like
        The starting point, with n entries in any shape.
    jac : callable, True, "jax" or "torch", optional
        How to get the m by n Jacobian. A callable ``jac(x, *args)`` returns it. True says that
        `residuals` returns the pair of the residuals and the Jacobian. "jax" or "torch" names the
        library that `residuals` is written in. The Jacobian is checked against finite differences
        before the run ends. A SciPy sparse Jacobian stays sparse, unless it is small. By default
        finite differences are used, at about 2 n calls for each Jacobian.
    method : {"lm", "gauss-newton"}, default "lm"
        Levenberg-Marquardt with Moré's scaling, or Gauss-Newton with a backtracking line search.
    bounds : scipy.optimize.Bounds or sequence of (low, high), optional
        As for `minimize`: a pair for each variable. No call is made outside the bounds.
    tol : float, default 1e-6
        The largest cosine to accept for the angle between the residual vector and the span of the
        Jacobian's columns. At a stationary point the two are orthogonal.
    args, maxfev, maxiter, time_limit, callback, progress, warm_start : optional
        As for `minimize`. Calls made for finite differences count towards `maxfev`, and calls of
        `jac` do not.
    checkpoint : None
        These methods do not support checkpoints, so any other value is an error.

    Returns
    -------
    Result
        ``fun`` is half the sum of squares. There are two more attributes, both evaluated at ``x``:
        ``residuals``, in the shape that the function returns, and the m by n Jacobian ``jac``.
        Either is None if the run ended before it was computed. ``jac`` is a dense array, unless
        the Jacobian is sparse and ``64 * m * n`` bytes exceed the memory. Then it is a
        ``csr_array``.

    Examples
    --------
    Fit an exponential decay ``x[0] * x[1]**t`` to four observations.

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
