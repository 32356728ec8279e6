"""The affine map under a term: ``z = matrix @ x - offset``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from subproblems.clock import check_time
from subproblems.linalg import Array, Indices, Matrix, in_batches, row_norms
from subproblems.memory import require_memory

_PROBES = 8  # products with random vectors, which give an operator's sizes to about a quarter
# Up to this many columns, an operator is written out without its transpose, which may be inexact.
_FEW_COLUMNS = 4000


@dataclass(frozen=True)
class AffineMap:
    """An affine map whose matrix is dense, sparse or a `LinearOperator`.

    Attributes
    ----------
    picked : ndarray of int or None
        If z is just some entries of x, each taken once: their indices.
    """

    matrix: Any
    offset: Array
    picked: Indices | None = None

    @classmethod
    def picking(cls, indices: Indices, n: int) -> AffineMap:
        m = len(indices)
        matrix = sparse.csr_array((np.ones(m), indices, np.arange(m + 1)), shape=(m, n))
        is_each_once = np.bincount(indices, minlength=n).max() <= 1
        return cls(matrix, np.zeros(m), indices if is_each_once else None)

    @classmethod
    def identity(cls, n: int) -> AffineMap:
        return cls.picking(np.arange(n), n)

    @cached_property
    def is_identity(self) -> bool:
        return self.picked is not None and np.array_equal(self.picked, np.arange(self.shape[1]))

    @property
    def is_explicit(self) -> bool:
        return not isinstance(self.matrix, LinearOperator)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def __call__(self, x: Array) -> Array:
        return x[self.picked] if self.picked is not None else self.matrix @ x - self.offset

    def times(self, d: Array) -> Array:
        return d[self.picked] if self.picked is not None else self.matrix @ d

    def pull(self, y: Array) -> Array:
        """``matrix.T @ y``: the gradient in x for the gradient y in z."""
        if self.picked is None:
            return self._transpose @ y
        slope = np.zeros(self.shape[1])
        slope[self.picked] = y
        return slope

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    @cached_property
    def by_columns(self) -> Matrix:
        """The explicit matrix, in a form whose columns are cheap to take."""
        return sparse.csc_array(self.matrix) if sparse.issparse(self.matrix) else self.matrix

    @cached_property
    def differences(self) -> Indices | None:
        """If each entry of z is a multiple of the difference of two variables: those pairs."""
        if not self.is_explicit or self.offset.any():
            return None
        if not sparse.issparse(self.matrix) and np.count_nonzero(self.matrix[0]) != 2:
            return None
        rows = sparse.csr_array(self.matrix)
        if np.any(np.diff(rows.indptr) != 2) or np.any(rows.data[::2] != -rows.data[1::2]):
            return None
        return rows.indices.reshape(-1, 2)

    def after(self, inner: AffineMap) -> AffineMap:
        """The composition of this map with `inner`, which is applied first."""
        if self.is_identity or inner.is_identity:
            return inner if self.is_identity else self
        if self.picked is not None and inner.picked is not None:
            return AffineMap.picking(inner.picked[self.picked], inner.shape[1])
        offset = self.offset + self.matrix @ inner.offset
        if self.is_explicit and inner.is_explicit:
            return AffineMap(self.matrix @ inner.matrix, offset)
        return AffineMap(aslinearoperator(self.matrix) @ aslinearoperator(inner.matrix), offset)

    def explicit(self) -> Matrix:
        """The matrix. For an operator, that takes a product for each column or for each row."""
        return self.matrix if self.is_explicit else written_out(self.matrix)

    def row_sizes(self, lengths: Array) -> Array:
        """How much each entry of z changes under a move of these lengths."""
        if self.picked is not None:
            return lengths[self.picked]
        if not self.is_explicit:
            return _typical(lambda v: self.matrix @ (lengths * v), len(lengths))
        return np.sqrt(self._squares @ lengths**2)

    def column_sizes(self, slopes: Array) -> Array:
        """The size of each entry of `pull`, for slopes of these sizes and random signs."""
        if self.picked is not None:
            return self.pull(slopes)
        if not self.is_explicit:
            return _typical(lambda v: self.pull(slopes * v), len(slopes))
        return np.sqrt(slopes**2 @ self._squares)

    @cached_property
    def _squares(self) -> Matrix:
        return self.matrix.power(2) if sparse.issparse(self.matrix) else self.matrix**2


def written_out(operator: LinearOperator) -> Array:
    """The entries of an operator, from its products with a few unit vectors at a time."""
    m, n = operator.shape
    what = f"writing out a {m} by {n} LinearOperator"
    require_memory(2 * m * n, what, "give a sparse matrix in its place")
    if n > max(m, _FEW_COLUMNS) and _has_transpose(operator):
        return written_out(operator.T).T
    blocks = [np.zeros((m, 0))]
    for batch in in_batches(np.arange(n), max(n, 1)):
        check_time()
        blocks.append(np.array(operator @ np.eye(n, len(batch), -batch[0])))
    return np.hstack(blocks)


def _has_transpose(operator: LinearOperator) -> bool:
    try:
        operator.rmatvec(np.zeros(operator.shape[0]))
    except NotImplementedError:
        return False
    return True


def _typical(product: Any, size: int) -> Array:
    signs = np.sign(np.random.default_rng(0).random((_PROBES, size)) - 0.5)
    return row_norms(np.array([product(v) for v in signs]).T) / _PROBES**0.5
