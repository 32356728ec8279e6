"""The linear systems of the splitting methods: the Hessian of q, plus stiff terms, plus a diagonal.

Conjugate gradients solve them. The preconditioner is a factor of the whole matrix where that is
affordable, and then they only mend its rounding.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.linalg.blas import dsyrk
from scipy.sparse.linalg import splu

from subproblems.clock import check_time, has_time
from subproblems.composite import Mapped, Stiffness
from subproblems.fill import has_time_to_factor
from subproblems.linalg import Array, Matrix, dense

from .statement import Split

Solve = Callable[[Array], Array]

_ALWAYS_DENSE, _MOST_DENSE = 200, 4000  # variables
# a sparse Gram matrix is not formed if it has more entries than this for each entry of its root.
_FILL = 12
# Rows with more entries than `_LONG_ROW` are kept out of a sparse factor, if there are at most
# `_MOST_LONG_ROWS` of them.
_LONG_ROW, _MOST_LONG_ROWS = 50, 200
# This fraction of the diagonal is added, so that a nearly singular matrix can be factored.
_JITTER = 1e-15
_SPARSE_PRODUCT = 100  # operations on dense matrices, in the time of one on sparse ones
_MOST_ITERATIONS, _MOST_IF_FACTORED = 400, 30


class System:
    """``hessian + diag(diagonal) + sum(A.T @ stiffness @ A)``."""

    def __init__(self, split: Split, diagonal: Array, parts: list[tuple[Mapped, Stiffness]]):
        self._split, self._diagonal, self._parts = split, diagonal, parts
        self.is_factored = True
        self.approximate = self._preconditioner()

    def times(self, v: Array) -> Array:
        product = self._split.smooth.times(v) + self._diagonal * v
        for term, stiffness in self._parts:
            product += term.map.pull(stiffness.times(term.map.times(v)))
        return product

    def solve(self, right: Array, accuracy: float) -> Array:
        """Solve to this relative residual, in the norm of the preconditioner."""
        x, residual = np.zeros(len(right)), right.copy()
        direction = self.approximate(residual)
        first = size = float(residual @ direction)
        for _ in range(_MOST_IF_FACTORED if self.is_factored else _MOST_ITERATIONS):
            check_time()
            product = self.times(direction)
            if not (curvature := float(direction @ product)) > 0:
                break
            x += size / curvature * direction
            residual -= size / curvature * product
            scaled = self.approximate(residual)
            before, size = size, float(residual @ scaled)
            if not size > accuracy**2 * abs(first):
                break
            direction = scaled + size / before * direction
        return x

    def _preconditioner(self) -> Solve:
        split, n = self._split, self._split.n
        diagonal, roots = self._roots()
        losses = [(loss.matrix, loss.weight) for loss in split.smooth.losses]
        count = sum(m.shape[0] for m in (*roots, *(m for m, _ in losses)) if not sparse.issparse(m))
        has_dense_form = any(not sparse.issparse(form.matrix) for form in split.smooth.forms)
        if n <= _ALWAYS_DENSE or has_dense_form or count > n / 2:
            return _dense(split.hessian, diagonal, roots)
        roots += [matrix * weight**0.5 for matrix, weight in losses]
        short, long = _by_length(roots, n)
        if short.nnz or split.smooth.forms:
            if _products(short) > _FILL * (short.nnz + n):
                return self._for_much_fill(diagonal, short, long)
            base = sum((w * m for m, w in split.smooth.forms), short.T @ short)
            if not has_time_to_factor(base):
                return self._for_much_fill(diagonal, short, long)
            solve = _sparse(base, diagonal + split.smooth.ridge)
        else:
            solve = partial(_divided, diagonal + split.smooth.ridge)
        return _with_rows(solve, long) if len(long) else solve

    def _for_much_fill(self, diagonal: Array, short: Matrix, long: Array) -> Solve:
        smooth, n = self._split.smooth, self._split.n
        if n <= _MOST_DENSE and has_time(_SPARSE_PRODUCT * _products(short) + n**3 / 3):
            base = dense(sum((w * m for m, w in smooth.forms), short.T @ short))
            return _dense(base, diagonal + smooth.ridge, [long])
        self.is_factored = False
        of_forms = sum(weight * matrix.diagonal() for matrix, weight in smooth.forms)
        squares = short.power(2).sum(axis=0) + np.sum(long**2, axis=0)
        return partial(_divided, diagonal + smooth.ridge + of_forms + squares)

    def _roots(self) -> tuple[Array, list[Matrix]]:
        """A diagonal, and matrices R whose ``R.T @ R`` add up with it to about the stiff terms."""
        diagonal, roots = self._diagonal, []
        for term, (weights, flat) in self._parts:
            if not term.map.is_explicit:
                self.is_factored = False
                diagonal = diagonal + term.map.column_sizes(np.sqrt(weights)) ** 2
                continue
            is_sparse = sparse.issparse(term.map.matrix)
            if flat is not None and is_sparse and np.bincount(flat.indices).max(initial=0) > _FILL:
                flat = None  # a large group would fill the matrix in, and adds just one direction
            if term.map.picked is not None and flat is None:
                diagonal = diagonal + term.map.pull(weights)
            elif weights.any():
                root = term.rows(np.sqrt(weights))
                if flat is not None:
                    flat = flat[np.flatnonzero(weights)]
                    root = root - flat @ (flat.T @ root)
                roots.append(root)
        return diagonal, roots


def _by_length(roots: list[Matrix], n: int) -> tuple[Matrix, Array]:
    """The sparse rows, and the dense ones together with a few that are sparse but long."""
    short = sparse.vstack([sparse.csr_array((0, n)), *filter(sparse.issparse, roots)], "csr")
    long = [root for root in roots if not sparse.issparse(root)]
    is_long = np.diff(short.indptr) > _LONG_ROW
    if 0 < np.count_nonzero(is_long) <= _MOST_LONG_ROWS:
        short, long = (
            short[np.flatnonzero(~is_long)],
            [*long, dense(short[np.flatnonzero(is_long)])],
        )
    return short, np.vstack([np.zeros((0, n)), *long])


def _products(root: Matrix) -> float:
    """The multiplications in ``root.T @ root``, for a sparse root."""
    return float(np.sum(np.diff(root.tocsr().indptr).astype(float) ** 2))


def _divided(diagonal: Array, right: Array) -> Array:
    return (right.T / diagonal).T


def _dense(base: Array, diagonal: Array, roots: list[Matrix]) -> Solve:
    matrix = np.array(base.T, order="F")
    for root in roots:
        if sparse.issparse(root):
            check_time(_SPARSE_PRODUCT * _products(root))
            matrix += dense(root.T @ root)
        elif len(root):
            check_time(root.size * len(matrix))
            matrix = dsyrk(1.0, root.T, 1.0, matrix, overwrite_c=True)
    return _cholesky(matrix, diagonal)


def _cholesky(matrix: Array, diagonal: Array | float) -> Solve:
    """A Cholesky solver for `matrix` plus `diagonal`. Only the upper triangle is read."""
    whole, jitter = matrix.diagonal() + diagonal, _JITTER
    while True:
        check_time(len(matrix) ** 3 / 3)
        np.fill_diagonal(matrix, whole * (1 + jitter))
        factor, failure = linalg.lapack.dpotrf(matrix, clean=False)
        if not failure:
            return lambda right: linalg.lapack.dpotrs(factor, right)[0]
        if jitter > 1:  # it has overflowed
            return partial(_divided, whole)
        jitter *= 100


def _sparse(base: Matrix, diagonal: Array) -> Solve:
    diagonal = diagonal + _JITTER * base.diagonal()
    matrix = sparse.csc_array(base + sparse.diags_array(diagonal))
    options = {"SymmetricMode": True}
    try:
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve
    except RuntimeError:  # it has overflowed
        return partial(_divided, matrix.diagonal())


def _with_rows(solve: Solve, rows: Array) -> Solve:
    """Woodbury's formula for the matrix plus ``rows.T @ rows``."""
    check_time(rows.size * len(rows))
    solved = solve(rows.T)
    inner = _cholesky(rows @ solved, 1.0)
    return lambda right: solve(right) - solved @ inner(right @ solved)
