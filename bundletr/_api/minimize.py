"""The main entry point."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from numpy.typing import ArrayLike

from bundletr._bundle.ellipsoid import EllipsoidBundle
from bundletr._bundle.level import LevelBundle
from bundletr._bundle.options import BundleTrustRegion
from bundletr._driver.loop import Step
from bundletr._driver.result import Result
from bundletr._driver.solver import Method
from bundletr._methods.constrained import constrained_options as _constrained
from bundletr._methods.dc import ProximalDC
from bundletr._methods.proximal_point import ProximalPoint, is_the_default
from bundletr._methods.smooth import descent, trust_options
from bundletr._problem.inputs import describe, require_choice
from bundletr._problem.problem import Problem

from .running import DEFAULT_TOL, RunOptions, reject_unknown, run

_METHODS: dict[str, Callable[[], Method]] = {
    **{method.name: method for method in (BundleTrustRegion, ProximalPoint, ProximalDC)},
    LevelBundle.name: LevelBundle,
    EllipsoidBundle.name: EllipsoidBundle,
    **descent.NAMES,
    **trust_options.NAMES,
    **_constrained.NAMES,
}


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    *,
    args: Any = (),
    jac: bool | str | Callable[..., Any] | None = None,
    hess: Any = None,
    method: str | Method | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = DEFAULT_TOL,
    maxfev: int | None = None,
    maxiter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Step], object] | None = None,
    progress: bool | None = None,
    warm_start: Result | None = None,
    checkpoint: Any = None,
    executor: Any = None,
    **unknown: Any,
) -> Result:
    """Minimize a possibly nonsmooth function under bounds and constraints.

    Parameters
    ----------
    fun : callable or Term
        ``fun(x, *args)`` returns the value and any one subgradient. It gets a copy of x in the
        shape of `x0`, always within the bounds. ``inf`` or NaN shortens the step. In a sum of
        terms, such as ``fun + L1(0.1)``, the known ones are treated exactly.
    x0 : array_like
        The start, which may be infeasible.
    args : tuple
        Further positional arguments of `fun`, `jac` and `hess`.
    jac : callable, bool, "jax" or "torch", optional
        ``jac(x, *args)`` returns the subgradient where `fun` returns the value alone. With the name
        of a library, `fun` is written in it and is differentiated in float64. With no subgradient,
        finite differences are used and the result is never ``OPTIMAL``; the nonsmooth methods
        warn of that.
    hess : callable, LinearOperator, str or HessianUpdateStrategy, optional
        ``hess(x, *args)`` returns the Hessian, dense, sparse or as a ``LinearOperator``, for the
        methods that use one. "jax" or "torch" must be the name in `jac`. "2-point", "3-point" and
        "cs" ask for differences of the gradient. ``BFGS()`` and ``SR1()`` count as no `hess`.
    method : str or method object, optional
        A name such as ``"bundle-tr"``, ``"bfgs"`` or ``"sqp"``, or an object with options, such as
        a `BundleTrustRegion`; ``docs/methods.md`` lists them. By default `ProximalDC` for a
        difference of terms, `ProximalPoint` for a LASSO or its kin, and else the bundle method.
    bounds : scipy.optimize.Bounds or sequence of (low, high), optional
        ``None`` in a pair means no bound. A single pair applies to every variable.
    constraints : LinearConstraint, NonlinearConstraint, dict or a sequence of them
        As in SciPy. A matrix is dense or sparse, on the flattened x; a function gets x in the
        shape of `x0`. Inequalities may have kinks, and equalities must be smooth.
    tol : float
        The error allowed in the value, relative to ``abs(f)`` plus a floor of at most 1 that
        shrinks with the objective's own scale. For smooth methods, the gradient or KKT residual.
    maxfev, maxiter : int, optional
        Budgets of oracle calls and of iterations. With no budget at all, 10,000 iterations.
    time_limit : float, optional
        Seconds after which no new oracle call begins, and a long subproblem is cut short.
    callback : callable, optional
        ``callback(step)`` gets a `Step` after each iteration, and may raise ``StopIteration``.
    progress : bool, optional
        Show a bar on stderr. By default, only in a terminal or notebook and after two seconds.
    warm_start : Result, optional
        An earlier result for the same objective. Its cuts are reused, and the run starts from
        its point or from `x0`, whichever is better. Constraints and `tol` may differ.
    checkpoint : path, optional
        The run is saved there as it goes, and resumes from there if the file exists.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Evaluates the black boxes of a sum. The run is the same as without it.

    Returns
    -------
    Result

    Raises
    ------
    ValueError, TypeError
        For bad input. An exception from the user's code propagates as itself, with the result
        so far as its attribute ``partial_result``.

    Examples
    --------
    >>> import numpy as np
    >>> result = minimize(lambda x: (abs(x - 3).sum(), np.sign(x - 3)), [0, 0], bounds=(None, 2))
    >>> print(result.status, result.x)
    OPTIMAL [2. 2.]
    """
    if misplaced := unknown.keys() & {field.name for field in fields(BundleTrustRegion)}:
        name = min(misplaced)
        raise TypeError(
            f"minimize has no option {name!r}; use method=BundleTrustRegion({name}=...)"
        )
    reject_unknown(unknown, minimize)
    problem = Problem(fun, x0, jac, args, bounds, constraints, hess)
    budgets = (maxfev, maxiter, time_limit)
    options = RunOptions(tol, budgets, callback, progress, warm_start, checkpoint, executor)
    return run(problem, _choose(method, problem), options)


def _choose(method: Any, problem: Problem) -> Method:
    if method is None and problem.objective.concave is not None:
        return ProximalDC()
    if method is None:
        return ProximalPoint() if is_the_default(problem) else BundleTrustRegion()
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            f"method is {describe(method)}; expected a name or an object like BundleTrustRegion()"
        )
    require_choice(method.lower(), "method", _METHODS)
    return _METHODS[method.lower()]()
