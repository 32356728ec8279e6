"""What the user gets back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import OptimizeResult

from bundletr._problem.inputs import describe
from bundletr._problem.problem import Problem
from subproblems.clock import OutOfTime
from subproblems.linalg import EPS, Array
from subproblems.lp import linear_lower_bound
from subproblems.spectral import compressed, leading

from . import endings
from .resumption import Point
from .solver import Certification
from .status import Status, Stop

_LEAST_SHARE = 1e-9  # of the trace; a smaller eigenvalue of a primal matrix is left out
_UNFINISHED = (Status.EVALUATION_LIMIT, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STALLED)


@dataclass(frozen=True)
class Certificate:
    """An affine lower bound on a convex objective, which shows how good a result is.

    With ``x`` and ``fun`` from the `Result`, every feasible y satisfies
    ``f(y) >= fun + subgradient @ (y - x) - error``, provided that f is convex. If `subgradient` and
    `error` are both small, no point near x is much better than x.

    Attributes
    ----------
    subgradient : ndarray
        The slope of the bound, in the shape of x.
    error : float
        How far the bound lies below ``fun`` at x.
    """

    subgradient: Array
    error: float


class Result(OptimizeResult):
    """The result of an optimization run.

    It is a ``scipy.optimize.OptimizeResult``. ``docs/results.md`` says what each status promises.

    Attributes
    ----------
    x : ndarray
        The best point found, in the shape of x0. A feasible point is preferred to any infeasible
        one.
    fun : float
        The value of the objective at exactly `x`.
    status : Status
        Why the run ended.
    success : bool
        True if the status is ``OPTIMAL`` or ``STATIONARY``.
    message : str
        Why the run ended, in words, and what to try if it did not succeed.
    method : str
        The name of the method that ran.
    nfev : int
        The number of oracle calls. Evaluating all the black boxes of a sum at one point counts as
        one call.
    nit : int
        The number of iterations.
    maxcv : float
        The largest constraint violation at `x`.
    multipliers : list of ndarray
        The Lagrange multipliers, one array for each constraint object. They are positive at an
        upper limit and negative at a lower limit, and NaN if the run computed none.
    bound_multipliers : ndarray
        The multipliers of the bounds, in the shape of x0 and with the same signs.
    certificate : Certificate or None
        An affine function that lies below the objective on the feasible set. It is None if the run
        cannot prove one, as for a nonconvex problem or with finite differences.
    lower_bound : float
        A proven lower bound on the optimal value, or ``-inf`` if there is none.
    eigenspaces : list of ndarray
        For each `MaxEigenvalue`, a matrix V with unit Frobenius norm such that ``V @ V.T`` is the
        primal matrix of the semidefinite program. If the method has no spectral model of the term,
        V is a leading eigenvector at `x`.
    history : dict of ndarray
        A table with one row for each iteration, stored by columns. ``pandas.DataFrame(history)``
        accepts it. The columns depend on the method.

    Examples
    --------
    >>> import numpy as np
    >>> from bundletr import minimize
    >>> result = minimize(lambda x: (abs(x - 3).sum(), np.sign(x - 3)), [0, 0], bounds=(None, 2))
    >>> print(result.success, result.x, result.fun, result.bound_multipliers.round(3))
    True [2. 2.] 2.0 [1. 1.]
    """

    _shown: ClassVar[tuple[str, ...]] = (
        *("status", "message", "fun", "x", "maxcv", "lower_bound", "nfev", "nit", "method"),
    )

    def __repr__(self) -> str:
        with np.printoptions(precision=6, threshold=8, edgeitems=3, linewidth=87):
            texts = {name: str(self[name]) for name in self._shown if name in self}
        indent = "\n" + " " * 13
        return "\n".join(
            f"{name:>11}: {text.replace(chr(10), indent)}" for name, text in texts.items()
        )

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(repr(self))


def build_result(
    problem: Problem, stop: Stop, certification: Certification, warm_start: Any, **fields: Any
) -> Result:
    best = problem.best
    on_rows, on_bounds = certification.row_multipliers, certification.bound_multipliers
    certificate, lower_bound = None, -np.inf
    if certification.subgradient is not None:
        certificate = Certificate(problem.shaped(certification.subgradient), certification.error)
        lower_bound = max(
            best.value - certification.error + _least_change(certification.subgradient, problem),
            best.value - certification.gap,
        )
    proven = ""
    if stop.status in _UNFINISHED and not best.infeasibility:
        by_the_bound = (best.value + best.gap - lower_bound) / (abs(best.value) or math.nan)
        is_global = by_the_bound <= certification.proven_tol
        proven = endings.proven(by_the_bound if is_global else certification.proven_tol, is_global)
    result = Result(
        x=problem.shaped(best.x),
        fun=best.value,
        status=stop.status,
        success=stop.is_success,
        message=" ".join(filter(None, [stop.message, proven, certification.caveat])),
        nfev=problem.oracle.calls,
        maxcv=problem.max_violation(best.x, best.violation),
        multipliers=problem.split(on_rows, certification.nonlinear_multipliers),
        bound_multipliers=problem.shaped(
            np.full(problem.n, np.nan) if on_bounds is None else on_bounds
        ),
        certificate=certificate,
        lower_bound=lower_bound,
        eigenspaces=_eigenspaces(problem, certification.factors),
        **fields,
    )
    object.__setattr__(result, "_warm_start", warm_start)  # a plain attribute, not among the keys
    return result


def _eigenspaces(problem: Problem, factors: Sequence[Array]) -> list[Array]:
    found, of_the_added = [], iter(factors)
    for is_added, pencil in problem.pencils:
        factor = next(of_the_added, None) if is_added else None
        if factor is None or not factor.size:
            factor = leading(pencil.at(problem.best.x), 1, math.inf).vectors
        found.append(compressed(factor, _LEAST_SHARE, len(factor)))
    return found


def _least_change(subgradient: Array, problem: Problem) -> float:
    """A lower bound on ``subgradient @ (y - x)`` for feasible y, where x is the best point."""
    try:
        least = linear_lower_bound(subgradient, problem.constraints.region)
    except OutOfTime:
        return -math.inf
    return least - float(subgradient @ problem.best.x) - 4 * EPS * abs(least)


def warm_start_of(warm_start: Any, problem: Problem) -> Any:
    """What the earlier result left for the next run, or None. Any method can use its ``x``."""
    if warm_start is None:
        return None
    if not isinstance(warm_start, Result):
        raise TypeError(f"warm_start is {describe(warm_start)}; expected a result of bundletr")
    x = np.array(warm_start.get("prices", warm_start["x"]), dtype=float).ravel()
    if len(x) != problem.n:
        sizes = f"{len(x)} variables, but x0 has {problem.n}"
        raise ValueError(f"warm_start has {sizes}; expected a result for the same objective")
    return vars(warm_start).get("_warm_start") or Point(x)
