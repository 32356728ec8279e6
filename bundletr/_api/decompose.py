"""Dual decomposition."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bundletr._bundle.options import BundleTrustRegion
from bundletr._driver.loop import Step
from bundletr._driver.result import Result
from bundletr._methods.lagrangian import Coupling, DualSolver, dual_function, recover, solution_of
from bundletr._problem.inputs import describe, real_array, require_finite
from bundletr._problem.primal import Primal
from bundletr._problem.problem import Problem
from subproblems.linalg import Array

from .running import RunOptions, reject_unknown, run


class Decomposition(Result):
    """The outcome of `decompose`.

    Attributes
    ----------
    lower_bound : float
        The best dual value that the blocks have proven: at any status, no point that meets the
        coupling costs less. It is ``-inf`` if their answers contradict each other.
    prices : ndarray
        Those that gave it: positive against an upper limit, negative against a lower.
    x : list of ndarray
        For each block, a convex combination of its answers, plus multiples of its rays. It need
        not be in a block's set unless that is convex.
    fun, maxcv : float
        The same combination of the costs, and its largest violation of the coupling.
    usage : ndarray
        Its total usage.
    status, success, message, method, nfev, nit, history
        As for `Result`. A call is a round over the blocks, and "value" is the dual value.
    """

    _shown: ClassVar[tuple[str, ...]] = (
        *("status", "message", "lower_bound", "prices", "fun", "maxcv", "nfev", "nit"),
    )


def decompose(
    blocks: Iterable[Callable[..., Any]],
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    prices0: ArrayLike | None = None,
    args: Any = (),
    on_demand: bool = False,
    method: str | BundleTrustRegion | None = None,
    tol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Step], object] | None = None,
    progress: bool | None = None,
    warm_start: Decomposition | None = None,
    checkpoint: Any = None,
    executor: Any = None,
    **unknown: Any,
) -> Decomposition:
    """Minimize the blocks' total cost with ``lower <= total usage <= upper``, through the dual.

    Parameters
    ----------
    blocks : iterable of callable
        ``block(prices, *args)`` minimizes ``cost + prices @ usage`` over its own set and returns
        ``(x, cost, usage)``, or raises `UnboundedBlock`. x is an array of a fixed shape, or None.
        The usage has an entry for each row, and may be sparse. A block that may stop short of its
        minimum returns ``(x, cost, usage, bound)``, with its solver's proven lower bound on
        ``cost + prices @ usage``.
    lower, upper : float or array_like, optional
        The limits; equal for an equality, and infinite or None where there is none.
    prices0 : array_like, optional
        The first prices, zero by default. This, `lower` or `upper` gives the number of rows.
    on_demand : bool
        If true, each block also gets the keyword ``accuracy``: the largest gap between its answer
        and its bound that is of use just now.
    method : BundleTrustRegion, optional
    callback : callable, optional
        Gets the best prices so far as ``step.x``, and their bound as ``step.fun``.
    args, tol, maxfev, maxiter, time_limit, progress, warm_start, checkpoint, executor
        As for `minimize`.

    Returns
    -------
    Decomposition

    Examples
    --------
    >>> def plant(cost, prices):  # makes up to 2 units
    ...     made = 2.0 * (cost + prices[0] < 0)
    ...     return made, cost * made, [made]
    >>> result = decompose([partial(plant, 1), partial(plant, 5)], lower=3)
    >>> print(result.status, round(result.lower_bound, 5), np.round([*result.prices, *result.x], 5))
    OPTIMAL 7.0 [-5.  2.  1.]
    """
    reject_unknown(unknown, decompose)
    chosen = BundleTrustRegion() if method in (None, BundleTrustRegion.name) else method
    if not isinstance(chosen, BundleTrustRegion):
        raise ValueError(f"method is {describe(method)}; decompose takes 'bundle-tr' only")
    start = _first_prices(prices0, lower, upper)
    coupling = Coupling.read(lower, upper, len(start))
    priced = coupling.priced
    dual = dual_function(blocks, priced, on_demand)
    problem = Problem(dual, start, None, args, priced.signs, (), is_convex=True)
    budgets = (maxfev, maxiter, time_limit)
    options = RunOptions(tol, budgets, callback, progress, warm_start, checkpoint, executor)
    return run(problem, chosen, options, partial(_solver, coupling), partial(_present, coupling))


def _first_prices(prices0: Any, lower: Any, upper: Any) -> Array:
    rows = max(np.size(lower), np.size(upper))
    prices = real_array(0 if prices0 is None else prices0, "prices0").ravel()
    require_finite(prices, "prices0")
    return np.full(rows, prices[0]) if len(prices) == 1 else prices


def _solver(
    coupling: Coupling, method: BundleTrustRegion, problem: Problem, tol: float, warm_start: Any
) -> DualSolver:
    return DualSolver(method._solver(problem, tol, warm_start), coupling, tol)


def _present(coupling: Coupling, solver: DualSolver, dual: Result) -> Decomposition:
    problem, bundle = solver.run.problem, solver.run.model.bundle
    primal, usage = recover(bundle)
    result = Decomposition(
        {name: dual[name] for name in ("status", "success", "message", "method", "nfev", "nit")},
        lower_bound=solver.lower_bound,
        prices=dual.x,
        x=None if primal is None else _by_block(primal, problem.oracle.shapes),
        fun=np.nan if primal is None else primal.cost,
        usage=usage,
        maxcv=float(coupling.violations(usage).max()),
        history=dual.history,
    )
    object.__setattr__(result, "_warm_start", vars(dual)["_warm_start"])
    return result


def _by_block(primal: Primal, shapes: dict[int, list[tuple[int, ...]]]) -> list[Array | None]:
    solutions = []
    for first in sorted(shapes):
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes[first]])
        for index, flat in enumerate(np.split(primal.parts[first], ends[:-1]), first):
            ray = primal.parts.get(-1 - index, flat[:0])
            whole = flat + ray if len(ray) == len(flat) else flat
            solutions.append(solution_of(whole, shapes[first][index - first]))
    return solutions
