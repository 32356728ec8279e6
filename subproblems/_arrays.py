"""Array types and the few operations that treat dense and sparse matrices alike."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = Any  # a 2-D ndarray or a SciPy sparse array

EPS = float(np.finfo(float).eps)


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def row_norms(matrix: Matrix) -> Array:
    if sparse.issparse(matrix):
        return np.sqrt(np.asarray(matrix.multiply(matrix).sum(axis=1)).ravel())
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def transformed(rows: Array, scaling: Array) -> Array:
    """Gradients in the variables z with ``d = W @ z``, given W or its diagonal."""
    return rows @ scaling if scaling.ndim == 2 else rows * scaling


def or_one(sizes: Array) -> Array:
    """Make sizes safe to divide by."""
    return np.where(sizes > 0, sizes, 1.0)


def pressed_limits(multipliers: Array, lower: Array, upper: Array) -> Array:
    """The limit that each multiplier presses on: upper if positive, lower if negative, else 0."""
    return np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, 0.0))


def admissible(multipliers: Array, lower: Array, upper: Array) -> Array:
    """Zero the multipliers that are not finite or press on a limit that does not exist."""
    usable = np.isfinite(multipliers) & np.isfinite(pressed_limits(multipliers, lower, upper))
    return np.where(usable, multipliers, 0.0)


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """How far values lie above (positive) or below (negative) their limits."""
    return values - np.minimum(np.maximum(values, lower), upper)
