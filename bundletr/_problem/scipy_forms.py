"""Read bounds and constraints in the forms that SciPy takes."""

import inspect
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from subproblems.bundle_qp import keeps_sparse
from subproblems.linalg import Array, Matrix, dense

from .inputs import as_ndarray, describe, precision, read_matrix, real_array

_DISTANCES = (0.0137, 0.731, 11.3, 1270.0)  # from the start, which counts as at least 1
_STEPS = (1e-6, 1e-4, 1e-2)  # relative: rounding spoils the short ones, and curvature the long
_SLACK = 0.01


def read_bounds(bounds: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Flat lower and upper bounds for variables of the given shape."""
    n = math.prod(shape)
    if bounds is None:
        return np.full(n, -np.inf), np.full(n, np.inf)
    low, high = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else _unzip(bounds, n)
    lower, upper = _limits(low, high, shape, "bounds", "variable")
    crossed = np.flatnonzero(lower > upper)
    if len(crossed):
        i = crossed[0]
        raise ValueError(f"bounds[{i}] is ({lower[i]}, {upper[i]}); expected lower <= upper")
    return lower, upper


def sort_constraints(constraints: Any) -> tuple[dict[int, Any], dict[int, Any]]:
    """Split the constraints into linear and nonlinear ones, keyed by their given position."""
    if constraints is None:
        constraints = ()
    if isinstance(constraints, dict | str) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    linear, nonlinear = {}, {}
    for i, one in enumerate(constraints):
        if isinstance(one, LinearConstraint):
            linear[i] = one
        elif isinstance(one, NonlinearConstraint | dict):
            nonlinear[i] = one
        else:
            kinds = "a LinearConstraint, a NonlinearConstraint or a dict"
            raise TypeError(f"constraints[{i}] is {describe(one)}; expected {kinds}")
    return linear, nonlinear


def takes_entries(fun: Callable[..., Any], args: Any) -> bool:
    """Whether `args` is an array, and the signature of `fun` allows ``fun(x, *args)``."""
    if not (isinstance(args, range) or getattr(args, "ndim", 0) > 0):
        return False
    try:
        inspect.signature(fun).bind(None, *range(len(args)))
    except TypeError:
        return False
    except ValueError:  # a built-in, which does not say
        return True
    return True


def read_constraints(given: dict[int, Any], n: int) -> tuple[Matrix, Array, Array, list[int]]:
    """The stacked rows, their lower and upper limits, and the row count of each constraint."""
    parts = [_linear(one, n, f"constraints[{i}]") for i, one in given.items()]
    if not parts:
        return np.zeros((0, n)), np.zeros(0), np.zeros(0), []
    blocks, lowers, uppers = zip(*parts, strict=True)
    return _stack(blocks), np.concatenate(lowers), np.concatenate(uppers), list(map(len, lowers))


def _unzip(bounds: Any, n: int) -> tuple[Any, Any]:
    expected = f"expected scipy.optimize.Bounds or {n} (low, high) pairs, one for each entry of x0"
    if isinstance(bounds, str | dict) or not isinstance(bounds, Iterable):
        raise TypeError(f"bounds is {describe(bounds)}; {expected}")
    pairs = as_ndarray(bounds if hasattr(bounds, "shape") else list(bounds), "bounds")
    if pairs.shape[-1:] != (2,) or pairs.size not in (2, 2 * n):
        raise ValueError(f"bounds has shape {pairs.shape}; {expected}")
    is_two_arrays = isinstance(bounds, tuple) and all(
        np.ndim(one) == 1 and hasattr(one, "shape") for one in bounds
    )
    if n == 2 and is_two_arrays and np.all(pairs[..., 0] == pairs[..., 1]):
        raise ValueError(
            f"bounds looks like (lower, upper), which would fix both variables; {expected}"
        )
    return pairs[..., 0], pairs[..., 1]


def _limits(
    low: Any, high: Any, shape: tuple[int, ...], name: str, per: str
) -> tuple[Array, Array]:
    lower = _limit(low, -np.inf, shape, f"the lower limit of {name}", per)
    upper = _limit(high, np.inf, shape, f"the upper limit of {name}", per)
    return lower, upper


def _limit(given: Any, absent: float, shape: tuple[int, ...], name: str, per: str) -> Array:
    raw, size = as_ndarray(given, name), int(np.prod(shape))
    if raw.dtype == object:
        raw = np.where([entry is None for entry in raw.flat], absent, raw.ravel())
    limit = real_array(raw, name)
    if limit.size not in (1, size):
        raise ValueError(
            f"{name} has shape {limit.shape}; expected 1 value or {size}, one per {per}"
        )
    if np.any(np.isnan(limit) | (limit == -absent)):
        found = "NaN" if np.isnan(limit).any() else -absent
        raise ValueError(f"{name} contains {found}; expected numbers, or {absent} for no limit")
    return np.broadcast_to(limit.ravel(), size).copy()


def _linear(constraint: Any, n: int, name: str) -> tuple[Matrix, Array, Array]:
    rows = read_matrix(constraint.A, f"the matrix of {name}")
    if rows.ndim != 2 or rows.shape[1] != n:
        raise ValueError(
            f"the matrix of {name} has shape {rows.shape}; expected {n} columns, the size of x0"
        )
    return rows, *read_limits(constraint.lb, constraint.ub, rows.shape[0], name)


def read_limits(low: Any, high: Any, rows: int, name: str) -> tuple[Array, Array]:
    lower, upper = _limits(low, high, (rows,), name, "row")
    crossed = np.flatnonzero(lower > upper)
    if len(crossed):
        i = crossed[0]
        raise ValueError(
            f"row {i} of {name} has limits ({lower[i]}, {upper[i]}); expected lower <= upper"
        )
    return lower, upper


def _stack(blocks: tuple[Matrix, ...]) -> Matrix:
    """One matrix, sparse if it is large and mostly zero or came sparse."""
    stacked = sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    mostly_zero = stacked.nnz < 0.02 * stacked.shape[0] * stacked.shape[1]
    if keeps_sparse(stacked) and (mostly_zero or any(map(sparse.issparse, blocks))):
        return stacked
    return dense(stacked)


def may_be_derivative(pair_at: Callable[[float], Any], x: float, low: float, high: float) -> bool:
    """False if the second item is plainly not the slope of the first, somewhere in the bounds.

    Far points are tried only if the near ones leave it open, as where both items are 0.
    """
    steepest = 0.0
    for distance, side in product(_DISTANCES, (1, -1)):
        room = high - x if side > 0 else x - low
        y = x + side * min(distance * max(abs(x), 1.0), room * distance / (1 + distance))
        ends = [min(max(y * (1 + step), low), high) for step in _STEPS]
        with suppress(Exception):  # no method asked for this point, and it may have no value
            here = pair_at(y)
            steepest = np.fmax(steepest, np.abs(real_array(here[1], "a slope")).max())
            if y not in ends and all(_differ(here, pair_at(z), z - y, steepest) for z in ends):
                return False
    return True


def _differ(here: Any, there: Any, step: float, steepest: float) -> bool:
    """Whether a secant lies outside the slopes at its two ends."""
    values = real_array([here[0], there[0]], "the values")
    slopes = real_array([here[1], there[1]], "the slopes")
    secant = (values[1] - values[0]) / step
    miss = np.maximum(secant - slopes.max(axis=0), slopes.min(axis=0) - secant)
    rounding = 4 * precision(here[0]) * np.abs(values).max(axis=0) / abs(step)
    return bool(np.any(miss > _SLACK * np.abs(secant) + _SLACK**3 * steepest + rounding))
