"""Array types, operations that treat dense and sparse matrices alike, and a line search."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import brentq

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = Any  # a 2-D ndarray or a SciPy sparse array

EPS = float(np.finfo(float).eps)
_BATCH = 2**16  # entries in a batch


def dense(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix)
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def row_norms(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.vecdot(matrix, matrix))
    return np.sqrt(np.asarray(matrix.multiply(matrix).sum(axis=1)).ravel())


def length(vector: Array) -> float:
    """The Euclidean norm, at a third of the cost of NumPy's for a short vector."""
    return math.sqrt(vector.dot(vector))


def largest(vector: Array) -> float:
    """The largest absolute entry, or NaN; at half the cost of NumPy's for a short vector."""
    sizes = np.abs(vector)
    return float(sizes[sizes.argmax()])


def transformed(rows: Array, scaling: Array) -> Array:
    """Gradients in the variables z with ``d = W @ z``, given W or its diagonal."""
    return rows.dot(scaling) if scaling.ndim == 2 else rows * scaling


def in_batches(indices: Indices, n: int) -> list[Indices]:
    """Split these row indices into batches small enough to copy, for rows of length n."""
    size = max(1, _BATCH // n)
    return [indices[first : first + size] for first in range(0, len(indices), size)]


def or_one(sizes: Array) -> Array:
    """Make sizes safe to divide by."""
    return np.where(sizes > 0, sizes, 1.0)


def pressed_limits(multipliers: Array, lower: Array, upper: Array) -> Array:
    """The limit that each multiplier presses on: upper if positive, lower if negative, else 0."""
    return np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, 0.0))


def support(multipliers: Array, lower: Array, upper: Array) -> float:
    """The largest ``multipliers @ x`` for x between the limits."""
    pressing = multipliers.nonzero()[0]
    if not len(pressing):
        return 0.0
    return float(multipliers[pressing].dot(np.where(multipliers > 0, upper, lower)[pressing]))


def admissible(multipliers: Array, lower: Array, upper: Array) -> Array:
    """Zero the multipliers that are not finite or press on a limit that does not exist."""
    usable = np.isfinite(multipliers) & np.isfinite(np.where(multipliers > 0, upper, lower))
    return np.where(usable, multipliers, 0.0)


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """How far values lie above (positive) or below (negative) their limits."""
    return values - np.minimum(np.maximum(values, lower), upper)


def minimize_on_segment(slope: Callable[[float], float], rtol: float = 1e-10) -> float:
    """The minimizer on [0, 1] of a convex function with the given derivative."""
    if slope(1.0) <= 0:
        return 1.0
    if not slope(0.0) < 0:
        return 0.0
    # brentq puts its function in a reference cycle, which would keep the slope's arrays alive.
    return float(brentq(_apply, 0.0, 1.0, (slope,), 1e-300, rtol, maxiter=200, disp=False))


def _apply(x: float, function: Callable[[float], float]) -> float:
    return function(x)
