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
    """The result of `decompose`: a lower bound, prices and a recovered primal point.

    Attributes
    ----------
    lower_bound : float
        The best dual value that the blocks have proven. Whatever the status, no point that meets
        the coupling constraints costs less. It is ``-inf`` if no bound was proven, or if the
        blocks' answers contradict each other.
    prices : ndarray
        The Lagrange multipliers that gave `lower_bound`. A price is positive at an upper limit and
        negative at a lower limit.
    x : list of ndarray
        The recovered primal point. For each block it is a convex combination of the solutions that
        the block returned, plus multiples of any rays from `UnboundedBlock`. If a block's feasible
        set is not convex, the combination may lie outside it.
    fun : float
        The same combination of the blocks' costs.
    usage : ndarray
        The total usage of `x`, with an entry for each coupling constraint.
    maxcv : float
        The largest violation of the coupling constraints by `usage`.
    status, success, message, method, nfev, nit, history
        As for `Result`. One call evaluates every block once, and the column "value" of the history
        is the dual value.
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
    """Minimize the total cost of coupled blocks by Lagrangian decomposition.

    The blocks are independent except for the coupling constraints
    ``lower <= total usage <= upper``. Each of these constraints gets a price, its Lagrange
    multiplier. Each block is solved alone at given prices, and the bundle method adjusts the prices
    to maximize the dual function.

    Parameters
    ----------
    blocks : iterable of callable
        ``block(prices, *args)`` minimizes ``cost + prices @ usage`` over the block's own feasible
        set and returns ``(x, cost, usage)``, or raises `UnboundedBlock`. x is an array of a fixed
        shape, or None. The usage has an entry for each coupling constraint, and may be sparse. A
        block that may stop short of its minimum returns ``(x, cost, usage, bound)``, where
        ``bound`` is a proven lower bound on ``cost + prices @ usage``.
    lower, upper : float or array_like, optional
        The limits on the total usage. Equal limits give an equality. An infinite limit, or the
        default None, means no limit on that side.
    prices0 : array_like, optional
        The starting prices, zero by default. The number of coupling constraints is taken from the
        length of `prices0`, `lower` or `upper`.
    args : tuple, optional
        Extra positional arguments for each block.
    on_demand : bool, default False
        If true, each block also gets the keyword argument ``accuracy``. It is the gap between
        ``cost + prices @ usage`` and ``bound`` that the solver can accept in this call.
    method : BundleTrustRegion or "bundle-tr", optional
        The bundle method that solves the dual, with its options. No other method is supported.
    tol : float, default 1e-6
        The relative error allowed in the dual value, as for `minimize`.
    callback : callable, optional
        ``callback(step)`` is called after each iteration. ``step.x`` holds the best prices so far,
        and ``step.fun`` their lower bound.
    maxfev, maxiter, time_limit, progress, warm_start, checkpoint, executor : optional
        As for `minimize`.

    Returns
    -------
    Decomposition
        The lower bound, the prices that give it, and a primal point recovered from the blocks'
        solutions.

    Examples
    --------
    Two plants can each make up to 2 units, at a cost of 1 and 5 per unit. Together they must make
    at least 3 units.

    >>> from functools import partial
    >>> import numpy as np
    >>> def plant(cost, prices):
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
    problem, bundle = solver.run.problem, solver.run.iteration.model.bundle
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
