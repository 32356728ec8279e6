"""The quadratic terms."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg.lapack import dpotrf
from scipy.sparse.linalg import LinearOperator, splu

from bundletr._problem.inputs import (
    as_ndarray,
    read_usable_matrix,
    read_vector,
    require_finite,
)
from subproblems.composite import Form, Known, Loss, Smooth, column_squares
from subproblems.linalg import EPS, Matrix, or_one

from .algebra import Term
from .arguments import Argument, is_number, product

_DEFINITE_TO = 1e-10  # a negative eigenvalue of this size, at unit diagonal, is rounding


class SquaredLoss(Term):
    """The least-squares loss, ``0.5 * norm(A @ x - b)**2``.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator, shape (m, n), or float
        The design matrix. A float64 array, CSR or CSC matrix is used without a copy, so leave it
        unchanged while the term is in use. Other types are converted once. A sparse matrix stays
        sparse. A number stands for that multiple of the identity, as in denoising.
    b : array_like, shape (m,)
        The observations. If `A` is a number, they may have the shape of x.

    Examples
    --------
    >>> SquaredLoss([[1, 0], [0, 2]], [1, 1])([2.0, 2.0])
    (5.0, array([1., 6.]))
    """

    def __init__(self, A: Any, b: ArrayLike) -> None:  # noqa: N803
        self._loss: Loss | Argument
        if is_number(A) or isinstance(A, LinearOperator):
            self._loss = product(A, b)
            return
        matrix = read_usable_matrix(A, "A")
        with np.errstate(all="ignore"):
            squares = column_squares(matrix)
        if not np.isfinite(squares).all():
            require_finite(matrix.data if sparse.issparse(matrix) else matrix, "A")
            raise ValueError("A has entries whose squares overflow; rescale it")
        self._loss = Loss(matrix, read_vector(b, "b", matrix.shape[0], "row of A"), squares)

    def __repr__(self) -> str:
        if not isinstance(self._loss, Loss):
            return f"SquaredLoss{repr(self._loss).removeprefix('of')}"
        return "SquaredLoss({} x {})".format(*self._loss.matrix.shape)

    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        if not isinstance(self._loss, Loss):
            inner = self._loss.map(math.prod(shape))
            zero = Known.zero(inner.shape[0])
            squares = Smooth(weight + zero.smooth.ridge, zero.smooth.linear)
            return replace(zero, smooth=squares).of(inner)
        zero = _zero_for(self._loss.matrix, "A", shape)
        losses = (self._loss._replace(weight=weight),)
        return replace(zero, smooth=replace(zero.smooth, losses=losses))


class Quadratic(Term):
    """A convex quadratic function, ``0.5 * x @ Q @ x + c @ x``.

    Parameters
    ----------
    Q : float, array_like or sparse matrix, shape (n, n)
        A positive semidefinite matrix; only its symmetric part is used. A number stands for that
        multiple of the identity, so ``Quadratic(0.1)`` is a ridge term and ``Quadratic(0, c)`` is
        linear.
    c : array_like, shape (n,), optional
        The linear coefficients, zero by default.

    Examples
    --------
    >>> Quadratic(2, [1, 0])([1.0, 2.0])
    (6.0, array([3., 4.]))
    """

    def __init__(self, Q: Any, c: ArrayLike | None = None) -> None:  # noqa: N803
        self._is_number = not sparse.issparse(Q) and as_ndarray(Q, "Q").ndim == 0
        matrix = read_usable_matrix([[Q]] if self._is_number else Q, "Q")
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"Q has shape {matrix.shape}; expected a square matrix")
        require_finite(matrix.data if sparse.issparse(matrix) else matrix, "Q")
        self._matrix = (matrix + matrix.T) / 2
        entries = self._matrix.data if sparse.issparse(matrix) else self._matrix
        self._is_diagonal = np.count_nonzero(entries) == np.count_nonzero(self._matrix.diagonal())
        if np.any(self._matrix.diagonal() < 0) or not (
            self._is_diagonal or _is_semidefinite(self._matrix, _DEFINITE_TO + _rounding(Q))
        ):
            raise ValueError("Q has a negative eigenvalue; expected it to be positive semidefinite")
        size = np.size(c) if self._is_number and c is not None else matrix.shape[0]
        self._linear = None if c is None else read_vector(c, "c", size, "row of Q")

    def __repr__(self) -> str:
        size = "{} x {}".format(*self._matrix.shape)
        return f"Quadratic({self._matrix.item():g})" if self._is_number else f"Quadratic({size})"

    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        n = math.prod(shape)
        zero = Known.zero(n) if self._is_number else _zero_for(self._matrix, "Q", shape)
        linear = zero.smooth.linear
        if self._linear is not None:
            linear = weight * read_vector(self._linear, "c", n, "entry of x0")
        if self._is_diagonal:
            return replace(
                zero, smooth=Smooth(np.zeros(n) + weight * self._matrix.diagonal(), linear)
            )
        forms = (Form(self._matrix, weight),)
        return replace(zero, smooth=Smooth(zero.smooth.ridge, linear, forms=forms))


def _zero_for(matrix: Matrix, name: str, shape: tuple[int, ...]) -> Known:
    n = math.prod(shape)
    if matrix.shape[1] != n:
        raise ValueError(f"{name} has shape {matrix.shape}; expected {n} columns, the size of x0")
    return Known.zero(n)


def _rounding(given: Any) -> float:
    """How far rounding in the entries can move an eigenvalue, at unit diagonal."""
    matrix = given if sparse.issparse(given) else as_ndarray(given, "Q")
    eps = float(np.finfo(matrix.dtype).eps) if matrix.dtype.kind == "f" else EPS
    return 4 * eps * math.sqrt(matrix.shape[0])


def _is_semidefinite(matrix: Matrix, slack: float) -> bool:
    diagonal = matrix.diagonal()
    if abs(matrix[np.flatnonzero(diagonal == 0)]).sum():
        return False
    units = sparse.diags_array(1 / np.sqrt(or_one(diagonal)))
    shifted = units @ matrix @ units + slack * sparse.eye_array(len(diagonal))
    if not sparse.issparse(matrix):
        return bool(dpotrf(shifted, overwrite_a=1)[1] == 0)
    if np.all(abs(matrix).sum(axis=1) <= (2 + slack) * diagonal):  # as Laplacians are
        return True
    try:
        factors = splu(sparse.csc_array(shifted), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:  # a zero pivot
        return False
    return bool(np.all(factors.U.diagonal() > 0) and np.all(factors.perm_r == factors.perm_c))
