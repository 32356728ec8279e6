"""Rows that are too long to copy: scaled as they are used, a few columns at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtpqrt

from subproblems.linalg import Array, Indices, Mask, Matrix, dense, transformed

_CHUNK = 2**15  # entries in a chunk, few enough to stay in the cache
_FEW_NUMBERS = 2**17  # a matrix with at most this many entries is faster copied whole


def scaled_rows(blocks: list[Matrix], factor: Array) -> Matrix:
    """The blocks one above the other, times the matrix `factor` or this diagonal.

    Only the first block may be sparse.
    """
    if factor.ndim == 1:
        count = sum(block.shape[0] for block in blocks)
        if _is_wide(count, len(factor)):
            filled = tuple(block for block in blocks if block.shape[0])
            return WideRows(filled, factor, None, np.zeros((count, 0)))
    rows = blocks[0] if isinstance(blocks[0], np.ndarray) else blocks[0].toarray()
    return transformed(np.concatenate([rows, *blocks[1:]]) if len(blocks) > 1 else rows, factor)


def with_columns(rows: Matrix, kept: Mask, more: Array) -> Matrix:
    """The columns `kept` of a result of `scaled_rows`, followed by the columns `more`."""
    if not isinstance(rows, WideRows):
        return np.hstack([rows[:, kept], more])
    rows = WideRows(rows.blocks, rows.factor[kept], np.flatnonzero(kept), more)
    return rows if _is_wide(*rows.shape) else rows[:]


def _stacked(blocks: list[Matrix]) -> Array:
    return np.vstack([dense(block) for block in blocks]) if len(blocks) > 1 else dense(blocks[0])


def _is_wide(count: int, n: int) -> bool:
    """Only such rows may be `WideRows`: their users work on the Gram matrix instead."""
    return n > 4 * count and n * count > _FEW_NUMBERS


@dataclass(frozen=True)
class WideRows:
    """Stands for the matrix ``hstack([vstack(blocks)[:, columns] * factor, more])``."""

    blocks: tuple[Matrix, ...]
    factor: Array
    columns: Indices | None  # None for all
    more: Array

    __array_ufunc__ = None  # so that ``array @ self`` comes here

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.more), len(self.factor) + self.more.shape[1]

    def __matmul__(self, z: Array) -> Array:
        d = self.factor * z[: len(self.factor)]
        if self.columns is not None:
            d, entries = np.zeros(self.blocks[0].shape[1]), d
            d[self.columns] = entries
        return np.concatenate([b @ d for b in self.blocks]) + self.more @ z[len(self.factor) :]

    def __rmatmul__(self, y: Array) -> Array:
        total, first = np.zeros(self.blocks[0].shape[1]), 0
        for block in self.blocks:
            total += y[first : first + block.shape[0]] @ block
            first += block.shape[0]
        total = self.factor * (total if self.columns is None else total[self.columns])
        return np.append(total, y @ self.more) if self.more.size else total

    def __getitem__(self, index: Any) -> Array:
        """These rows, as an array."""
        if self._is_sparse:
            return np.hstack([dense(self._sparse[index]), self.more[index]])
        return np.hstack([chunk[index] for chunk in self._chunks()])

    @cached_property
    def gram(self) -> Array:
        """The inner products of the rows."""
        if self._is_sparse:
            return dense(self._sparse @ self._sparse.T) + self.more @ self.more.T
        return np.asarray(sum(chunk @ chunk.T for chunk in self._chunks()))

    @property
    def norms(self) -> Array:
        return np.sqrt(np.diag(self.gram))

    def triangle(self) -> Array:
        """Short rows with the same inner products, without the rounding of a Gram matrix."""
        count = len(self.more)
        upper = np.zeros((count, count), order="F")
        for chunk in self._without_empty_columns()._chunks():
            upper = dtpqrt(0, min(count, 16), upper, chunk.T, overwrite_a=True)[0]
        return np.asarray(upper.T)

    @property
    def _is_sparse(self) -> bool:
        return bool(sparse.issparse(self.blocks[0]))

    @cached_property
    def _sparse(self) -> Matrix:
        """The scaled blocks as one matrix, stored by columns."""
        rows = sparse.vstack(
            [sparse.csr_array(block) for block in self.blocks], format="csr"
        ).tocsc()
        rows = rows if self.columns is None else rows[:, self.columns]
        return rows @ sparse.diags_array(self.factor, format="csc")

    def _without_empty_columns(self) -> WideRows:
        if not self._is_sparse:
            return self
        rows = self._sparse[:, np.flatnonzero(np.diff(self._sparse.indptr))]
        return WideRows((rows,), np.ones(rows.shape[1]), None, self.more)

    def _chunks(self) -> Iterator[Array]:
        width = max(_CHUNK // len(self.more), 256)
        for first in range(0, len(self.factor), width):
            span = slice(first, first + width)
            if self._is_sparse:
                yield dense(self._sparse[:, span])
            elif self.columns is None:
                yield _stacked([block[:, span] for block in self.blocks]) * self.factor[span]
            else:
                parts = [block.take(self.columns[span], axis=1) for block in self.blocks]
                yield _stacked(parts) * self.factor[span]
        if self.more.size:
            yield self.more
