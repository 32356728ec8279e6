"""Turn the ordinary forms of input into clean ones, or say what is wrong with them."""

import difflib
import math
import numbers
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from subproblems.backends import BY_NAME, Backend
from subproblems.linalg import EPS, Array, Matrix
from subproblems.memory import require_memory as require_memory


def as_ndarray(value: Any, name: str) -> np.ndarray[Any, Any]:
    """`value` as an array of its own type, which may share its memory."""
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise ValueError(f"{name} has masked entries; expected numbers throughout")
    if sparse.issparse(value):
        value = value.toarray()
    elif hasattr(value, "detach"):  # a tensor that may carry a gradient
        value = value.detach()
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; expected an array of real numbers") from error


def real_array(value: Any, name: str) -> Array:
    """A float64 copy of `value`."""
    array = as_ndarray(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; expected real numbers")
    if value is not None and array.dtype.kind in "biufO":
        with suppress(TypeError, ValueError):
            return np.array(array, dtype=float, order="C")
    raise TypeError(f"{name} is {describe(value)}; expected real numbers")


def flat_like(given: Any, shape: tuple[int, ...], name: str) -> Array:
    """A flat copy of an array that has an entry for each variable."""
    if type(given) is np.ndarray and given.shape == shape and given.dtype == float:
        return given.flatten()
    array = real_array(given, name)
    axes, expected = np.squeeze(array).shape, tuple(k for k in shape if k != 1)
    if array.size != math.prod(shape) or (len(axes) > 1 and axes != expected):
        raise ValueError(f"{name} has shape {array.shape}; expected {shape}, the shape of x0")
    return array.ravel()


def as_jacobian(array: Array, m: int, shape: tuple[int, ...], name: str) -> Array:
    """Reshape to a matrix with m rows. The values and the variables may have several axes."""
    n, axes = math.prod(shape), np.squeeze(array).shape
    of_variables = ((n,), tuple(k for k in shape if k != 1))
    splits = (i for i in range(len(axes) + 1) if math.prod(axes[:i]) == m)
    if array.size != m * n or not any(axes[i:] in of_variables for i in splits):
        raise ValueError(
            f"{name} has shape {array.shape}; expected ({m}, {n}), "
            "a row for each value and a column for each variable"
        )
    return array.reshape(m, n)


def require_finite(array: Array, name: str) -> None:
    bad = np.flatnonzero(~np.isfinite(array))
    if len(bad):
        entry = "NaN" if np.isnan(array.flat[bad[0]]) else array.flat[bad[0]]
        raise ValueError(f"{name} contains {entry}; expected finite numbers")


def read_matrix(given: Any, name: str) -> Matrix:
    """A finite float64 copy: an array, or CSR if it came sparse."""
    if not sparse.issparse(given):
        rows = np.atleast_2d(real_array(given, name))
        require_finite(rows, name)
        return rows
    matrix = sparse.csr_array(given.reshape(1, -1) if given.ndim == 1 else given, copy=True)
    matrix.data = real_array(matrix.data, name)
    matrix.sum_duplicates()
    require_finite(matrix.data, name)
    return matrix


def starting_point(x0: Any) -> Array:
    start = real_array(x0, "x0")
    if not start.size:
        raise ValueError("x0 is empty; expected at least one variable")
    require_finite(start, "x0")
    return start


def require_number(value: Any, name: str, above: float = 0.0, below: float = np.inf) -> float:
    """`value` as a float, which must lie strictly between the two limits."""
    expected = f"a number above {above:g}" + (f" and below {below:g}" if below < np.inf else "")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {describe(value)}; expected {expected}")
    if not above < float(value) < below:
        expected = expected if math.isfinite(value) else expected.replace("a ", "a finite ", 1)
        raise ValueError(f"{name} is {value}; expected {expected}")
    return float(value)


def require_count(value: Any, name: str, least: int) -> int:
    """`value` as an int; a whole float such as ``1e4`` will do."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {describe(value)}; expected an integer of at least {least}")
    if not float(value).is_integer() or float(value) < least:
        raise ValueError(f"{name} is {value}; expected an integer of at least {least}")
    return int(float(value))


def require_choice(value: Any, name: str, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str):
        raise TypeError(f"{name} is {describe(value)}; expected one of {_quoted(choices)}")
    if value not in choices:
        raise ValueError(f"unknown {name} {value!r}; {suggest(value, choices)}")


def require_backend(qp: Any) -> None:
    if isinstance(qp, str):
        require_choice(qp, "qp", BY_NAME)
    elif isinstance(qp, type) or not isinstance(qp, Backend):
        raise TypeError(f"qp is {describe(qp)}; expected a name or an object with .solve")


def reject_unknown_keywords(given: Iterable[str], known: Iterable[str], owner: str) -> None:
    known = list(known)
    for name in given:
        if name not in known:
            raise TypeError(f"{owner} has no option {name!r}; {suggest(name, known)}")


def suggest(wrong: str, choices: list[str]) -> str:
    nearest = difflib.get_close_matches(wrong.lower(), choices, n=1, cutoff=0.5)
    expected = f"xpected one of {_quoted(choices)}"
    return f"did you mean {nearest[0]!r}? E{expected}" if nearest else f"e{expected}"


def describe(value: Any) -> str:
    if isinstance(value, type):
        return f"the class {value.__name__} itself"
    text = repr(value)
    return text if len(text) <= 40 else f"a {type(value).__name__}"


def _quoted(names: list[str]) -> str:
    return ", ".join(map(repr, names))


def precision(numbers: Any) -> float:
    """The machine epsilon of these numbers' type, and at least that of float64."""
    dtype = as_ndarray(numbers, "an answer").dtype
    return max(EPS, float(np.finfo(dtype).eps)) if dtype.kind == "f" else EPS


def read_usable_matrix(given: Any, name: str) -> Matrix:
    """A float64 array, CSR or CSC array, which shares memory with `given` where it can."""
    matrix: Matrix = given if sparse.issparse(given) else as_ndarray(given, name)
    if matrix.dtype == object and not matrix.ndim:
        raise TypeError(f"{name} is {describe(given)}; expected a dense or sparse matrix")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"{name} has shape {matrix.shape}; expected a matrix, with rows and columns"
        )
    if not sparse.issparse(matrix):
        is_usable = matrix.dtype == float and (
            matrix.flags.forc or matrix.itemsize in matrix.strides
        )
        return matrix if is_usable else real_array(matrix, name)
    matrix = sparse.csr_array(matrix) if matrix.format == "csr" else sparse.csc_array(matrix)
    if matrix.dtype != float or not matrix.has_canonical_format:  # SciPy would sort it in place
        parts = (real_array(matrix.data, name), matrix.indices.copy(), matrix.indptr.copy())
        matrix = type(matrix)(parts, matrix.shape)
        matrix.sum_duplicates()
    return matrix


def read_vector(given: Any, name: str, size: int, per: str) -> Array:
    vector = real_array(given, name)
    if vector.size != size:
        raise ValueError(f"{name} has shape {vector.shape}; expected {size} values, one per {per}")
    require_finite(vector, name)
    return vector.ravel()
