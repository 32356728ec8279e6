"""Rows that are too long to copy: scaled as they are used, a few columns at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtpqrt

from subproblems.linalg import Array, Indices, Mask, Matrix, transformed

_CHUNK = 2**15  # numbers, which stay in the cache
_FEW_NUMBERS = 2**17  # are faster copied whole


def scaled_rows(blocks: list[Array], factor: Array) -> Matrix:
    """The blocks one above the other, times the matrix `factor` or this diagonal."""
    blocks = [block for block in blocks if len(block)]
    count = sum(map(len, blocks))
    if factor.ndim == 1 and _is_wide(count, len(factor)):
        return WideRows(tuple(blocks), factor, None, np.zeros((count, 0)))
    return transformed(np.vstack(blocks) if len(blocks) > 1 else blocks[0], factor)


def with_columns(rows: Matrix, kept: Mask, more: Array) -> Matrix:
    """Some of the columns of what `scaled_rows` gave, and then these."""
    if not isinstance(rows, WideRows):
        return np.hstack([rows[:, kept], more])
    rows = replace(rows, factor=rows.factor[kept], columns=np.flatnonzero(kept), more=more)
    return rows if _is_wide(*rows.shape) else rows[:]


def _is_wide(count: int, n: int) -> bool:
    """Only such rows may be `WideRows`: their users work on the Gram matrix instead."""
    return n > 4 * count and n * count > _FEW_NUMBERS


@dataclass(frozen=True)
class WideRows:
    """Stands for the matrix ``hstack([vstack(blocks)[:, columns] * factor, more])``."""

    blocks: tuple[Array, ...]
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
        parts = np.split(y, np.cumsum([len(block) for block in self.blocks[:-1]], dtype=int))
        total = parts[0] @ self.blocks[0]
        for part, block in zip(parts[1:], self.blocks[1:], strict=True):
            total += part @ block
        total = self.factor * (total if self.columns is None else total[self.columns])
        return np.append(total, y @ self.more) if self.more.size else total

    def __getitem__(self, index: Any) -> Array:
        """These rows, as an array."""
        return np.hstack([chunk[index] for chunk in self._chunks()])

    @cached_property
    def gram(self) -> Array:
        """The inner products of the rows."""
        return np.asarray(sum(chunk @ chunk.T for chunk in self._chunks()))

    @property
    def norms(self) -> Array:
        return np.sqrt(np.diag(self.gram))

    def triangle(self) -> Array:
        """Short rows with the same inner products, without the rounding of a Gram matrix."""
        count = len(self.more)
        upper = np.zeros((count, count), order="F")
        for chunk in self._chunks():
            upper = dtpqrt(0, min(count, 16), upper, chunk.T, overwrite_a=True)[0]
        return np.asarray(upper.T)

    def _chunks(self) -> Iterator[Array]:
        width = max(_CHUNK // len(self.more), 256)
        for first in range(0, len(self.factor), width):
            span = slice(first, first + width)
            if self.columns is None:
                parts = [block[:, span] for block in self.blocks]
            else:
                parts = [block.take(self.columns[span], axis=1) for block in self.blocks]
            yield (np.vstack(parts) if len(parts) > 1 else parts[0]) * self.factor[span]
        if self.more.size:
            yield self.more
