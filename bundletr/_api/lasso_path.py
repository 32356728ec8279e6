"""LASSO solutions along a sequence of weights."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from bundletr._driver.status import Status
from bundletr._problem.inputs import require_count, require_memory, require_number
from bundletr._problem.terms.arguments import is_number
from bundletr._problem.terms.norms import L1, checked_weights
from bundletr._problem.terms.quadratics import SquaredLoss
from subproblems.linalg import Array

from .minimize import minimize


class LassoPath(OptimizeResult):
    """The result of `lasso_path`, with one LASSO solution for each weight.

    Attributes
    ----------
    weights : ndarray, shape (k,)
        The weights of the L1 penalty.
    coefs : ndarray, shape (k, n)
        ``coefs[i]`` is the solution for ``weights[i]``.
    fun : ndarray, shape (k,)
        The objective value of each solution.
    lower_bound : ndarray, shape (k,)
        A proven lower bound on each optimal value, or ``-inf``.
    statuses : list of Status
        How each solve ended.
    success : bool
        Whether every solve ended ``OPTIMAL``.
    message : str
        The message of the first solve that failed, or a statement that all succeeded.
    """


def lasso_path(
    A: Any,  # noqa: N803
    b: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    count: int = 100,
    ratio: float = 1e-3,
) -> LassoPath:
    """Solve the LASSO for a sequence of penalty weights.

    For each weight it minimizes ``0.5 * norm(A @ x - b)**2 + weight * sum(abs(x))``, which is
    ``SquaredLoss(A, b) + L1(weight)``. Each solve starts from the previous solution.

    Parameters
    ----------
    A : array_like or sparse matrix, shape (m, n)
        The design matrix, as for `SquaredLoss`.
    b : array_like, shape (m,)
        The observations.
    weights : array_like, optional
        The weights of the L1 penalty, each at least 0. They are solved from the largest down, and
        returned in the order given. By default there are `count` weights, evenly spaced on a
        logarithmic scale from ``max(abs(A.T @ b))`` down to `ratio` times that. Without bounds or
        constraints, the solution for the largest of these is zero.
    bounds, constraints, tol : optional
        As for `minimize`.
    count : int, default 100
        The number of weights, if `weights` is not given.
    ratio : float, default 1e-3
        The smallest weight divided by the largest, if `weights` is not given. It must lie strictly
        between 0 and 1.

    Returns
    -------
    LassoPath
        The weights and their solutions. If the run is interrupted, as by Ctrl-C, the path so far
        is attached to the exception as ``partial_result``.

    Examples
    --------
    >>> import numpy as np
    >>> lasso_path(np.eye(2), [3, -1], weights=[2, 0.5]).coefs.round(4)
    array([[ 1. ,  0. ],
           [ 2.5, -0.5]])
    """
    loss = SquaredLoss(A, b)
    x = np.zeros(np.size(b) if is_number(A) else np.shape(A)[1])
    weights = _weights(weights, loss, x, count, ratio)
    require_memory(
        len(weights) * len(x), f"a path of {len(weights)} solutions", "use fewer weights"
    )
    constraints = list(constraints) if hasattr(constraints, "__next__") else constraints
    path, result = _unsolved(weights, len(x)), None
    try:
        for i in np.argsort(-weights, kind="stable"):
            options = {"bounds": bounds, "constraints": constraints, "tol": tol}
            result = minimize(loss + L1(weights[i]), x, warm_start=result, **options)
            _record(path, i, result)
    except BaseException as error:
        with suppress(Exception):
            vars(error)["partial_result"] = path
        raise
    path.success = all(status is Status.OPTIMAL for status in path.statuses)
    if path.success:
        path.message = "Every solution is within tol of its optimum."
    return path


def _weights(given: Any, loss: SquaredLoss, zero: Array, count: int, ratio: float) -> Array:
    if given is None:
        fractions = np.geomspace(
            1, require_number(ratio, "ratio", below=1), require_count(count, "count", 1)
        )
        return np.abs(loss(zero)[1]).max() * fractions
    weights = np.atleast_1d(checked_weights(given, "weights"))
    if weights.ndim != 1 or not weights.size:
        raise ValueError(f"weights has shape {weights.shape}; expected a list of numbers")
    return weights


def _unsolved(weights: Array, n: int) -> LassoPath:
    k = len(weights)
    return LassoPath(
        weights=weights,
        coefs=np.zeros((k, n)),
        fun=np.full(k, np.nan),
        lower_bound=np.full(k, -np.inf),
        statuses=[Status.STOPPED] * k,
        success=False,
        message="",
    )


def _record(path: LassoPath, i: int, result: Any) -> None:
    support = np.flatnonzero(result.x)  # pages of zeros take no memory until they are written
    path.coefs[i, support] = result.x[support]
    path.fun[i], path.lower_bound[i], path.statuses[i] = (
        result.fun,
        result.lower_bound,
        result.status,
    )
    if not result.success and not path.message:
        path.message = f"At the weight {path.weights[i]:g}: {result.message}"
