"""LASSO solutions along a sequence of weights."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from bundletr._driver.status import Status
from bundletr._problem.inputs import require_count, require_memory, require_number
from bundletr._problem.terms.norms import L1, checked_weights
from bundletr._problem.terms.quadratics import SquaredLoss
from subproblems.linalg import Array

from .minimize import minimize


class LassoPath(OptimizeResult):
    """The outcome of `lasso_path`, with an entry for each weight.

    Attributes
    ----------
    weights : ndarray, shape (k,)
    coefs : ndarray, shape (k, n)
        ``coefs[i]`` is the solution for ``weights[i]``.
    fun, lower_bound : ndarray, shape (k,)
    statuses : list of Status
    success : bool
        Whether every solve succeeded.
    message : str
        That of the first solve that did not.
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
    """Minimize ``SquaredLoss(A, b) + L1(weight)`` for each weight, each from the last solution.

    Parameters
    ----------
    A, b
        As for `SquaredLoss`.
    weights : array_like, optional
        Solved from the largest down, and returned in the order given.
    bounds, constraints, tol
        As for `minimize`.
    count, ratio : int, float
        Without `weights`: so many, evenly spaced in their logarithm, from ``max(abs(A.T @ b))``
        down to this fraction of it. Without constraints, that largest weight gives all zeros.

    Returns
    -------
    LassoPath
        After Ctrl-C, the path so far is on the exception as ``partial_result``.

    Examples
    --------
    >>> lasso_path(np.eye(2), [3, -1], weights=[2, 0.5]).coefs.round(4)
    array([[ 1. ,  0. ],
           [ 2.5, -0.5]])
    """
    loss = SquaredLoss(A, b)
    x = np.zeros(loss._loss.matrix.shape[1])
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
    support = np.flatnonzero(result.x)  # memory that is never written is never taken
    path.coefs[i, support] = result.x[support]
    path.fun[i], path.lower_bound[i], path.statuses[i] = (
        result.fun,
        result.lower_bound,
        result.status,
    )
    if not result.success and not path.message:
        path.message = f"At the weight {path.weights[i]:g}: {result.message}"
