"""The main entry point."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from numpy.typing import ArrayLike

from bundletr._bundle.options import BundleTrustRegion
from bundletr._bundle.steps.ellipsoid import EllipsoidBundle
from bundletr._bundle.steps.level import LevelBundle
from bundletr._driver.loop import Step
from bundletr._driver.result import Result
from bundletr._driver.solver import Method
from bundletr._methods.constrained import constrained_options as _constrained
from bundletr._methods.dc import ProximalDC
from bundletr._methods.proximal_point import ProximalPoint, is_the_default
from bundletr._methods.smooth import descent, trust_options
from bundletr._problem.inputs import describe, require_choice
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import DEFAULT_TOL

from .running import RunOptions, reject_unknown, run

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
        The objective. ``fun(x, *args)`` returns the value and any one subgradient at x. It gets a
        copy of x in the shape of `x0`, always within the bounds. If it returns ``inf`` or NaN, the
        solver tries a shorter step. In a sum of terms, such as ``fun + L1(0.1)``, the known terms
        are treated exactly.
    x0 : array_like
        The starting point, of any shape. It need not be feasible.
    args : tuple, optional
        Extra positional arguments for `fun`, `jac` and `hess`.
    jac : callable, bool, "jax" or "torch", optional
        How to get a subgradient if `fun` returns only the value. A callable ``jac(x, *args)``
        returns it. "jax" or "torch" says that `fun` is written in that library, which then
        differentiates it in float64. True requires `fun` to return the subgradient itself. If
        there is no subgradient, finite differences are used and the status is never ``OPTIMAL``;
        the nonsmooth methods warn of that.
    hess : callable, LinearOperator, str or HessianUpdateStrategy, optional
        The Hessian, for the methods that use one. ``hess(x, *args)`` returns a dense or sparse
        matrix, or a ``LinearOperator``. "jax" or "torch" asks for automatic differentiation, and
        `jac` must name the same library. "2-point", "3-point" and "cs" ask for finite differences
        of the gradient. SciPy's ``BFGS()`` and ``SR1()`` are treated as if `hess` were not given.
    method : str or method object, optional
        A name such as ``"bundle-tr"``, ``"bfgs"`` or ``"sqp"``, or an object with options, such as
        a `BundleTrustRegion`; ``docs/methods.md`` lists them. The default is `ProximalDC` for a
        difference of terms, `ProximalPoint` for known terms alone (such as a LASSO), and otherwise
        the bundle method, `BundleTrustRegion`. Some problems of known terms alone go to the bundle
        method too, such as a `Quadratic` plus `L1`, or any with nonlinear constraints.
        ``result.method`` says which method ran.
    bounds : scipy.optimize.Bounds or sequence of (low, high), optional
        Bounds on the variables. ``None`` in a pair means no bound on that side. A single pair
        applies to every variable.
    constraints : LinearConstraint, NonlinearConstraint, dict or a sequence of them, optional
        Constraints in SciPy's forms. A matrix may be dense or sparse, and acts on the flattened x.
        A function gets x in the shape of `x0`. Inequalities may be nonsmooth, but equalities must
        be smooth.
    tol : float, default 1e-6
        The relative error allowed in the value: ``OPTIMAL`` means that the error is at most
        ``tol * (abs(f) + floor)``. The floor is at most 1, and is smaller for an objective of
        small scale. Because `tol` is relative, a large constant in f uses it up: remove the
        constant, or lower `tol`. For the smooth methods, `tol` limits the gradient or the KKT
        residual instead.
    maxfev : int, optional
        The maximum number of oracle calls. By default there is no limit.
    maxiter : int, optional
        The maximum number of iterations. The default is 10,000 if neither `maxfev` nor
        `time_limit` is given, and otherwise no limit.
    time_limit : float, optional
        The time limit in seconds. After it, no new oracle call begins, and a long subproblem is
        interrupted. By default there is no limit.
    callback : callable, optional
        ``callback(step)`` is called with a `Step` after each iteration. It may raise
        ``StopIteration`` to end the run.
    progress : bool, optional
        Whether to show a progress bar on stderr. By default it appears after two seconds, and only
        in a terminal or a notebook.
    warm_start : Result, optional
        An earlier result for the same objective. Its cuts are reused, and the run starts from
        its point or from `x0`, whichever is better. The constraints and `tol` may differ.
    checkpoint : str or path-like, optional
        A file to which the run is saved as it goes. If the file exists, the run resumes from it.
        The bundle, level, proximal and DC methods support this.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Evaluates the black boxes of a sum in parallel. The iterates are the same as without it.

    Returns
    -------
    Result
        The best point is ``x`` and its value is ``fun``. ``success``, ``status`` and ``message``
        say how the run ended. See `Result` for the other attributes.

    Raises
    ------
    ValueError, TypeError
        If the input is invalid.

    See Also
    --------
    check_oracle : Test the subgradients of a function.

    Notes
    -----
    An exception raised by your own code propagates unchanged. The result so far is attached to it
    as the attribute ``partial_result``, which can be passed as `warm_start`.

    Examples
    --------
    Minimize ``sum(abs(x - 3))`` with every variable at most 2.

    >>> import numpy as np
    >>> def fun(x):
    ...     return abs(x - 3).sum(), np.sign(x - 3)
    >>> result = minimize(fun, [0, 0], bounds=(None, 2))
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
