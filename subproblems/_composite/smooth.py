"""The quadratic terms. Their matrices may be huge, and are neither copied nor made dense."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._arrays import Array, Indices, Matrix, dense
from .._dense import gram_factor

_CHUNK = 50_000  # entries that are worked on at once


class Loss(NamedTuple):
    """``weight / 2 * norm(matrix @ x - target)**2``."""

    matrix: Matrix
    target: Array
    squares: Array  # of the norms of the columns
    weight: float = 1.0


class Form(NamedTuple):
    """``weight / 2 * x @ matrix @ x``."""

    matrix: Matrix
    weight: float = 1.0


def columns_of(matrix: Matrix, columns: Indices) -> Matrix:
    """These columns, in order; the matrix itself if they are all."""
    if len(columns) == matrix.shape[1]:
        return matrix
    if sparse.issparse(matrix) or not matrix.flags.c_contiguous:
        return matrix[:, columns]
    return matrix.take(columns, axis=1)


def column_squares(matrix: Matrix) -> Array:
    """The squared norm of each column of a dense, CSR or CSC matrix."""
    if not sparse.issparse(matrix):
        return np.einsum("ij,ij->j", matrix, matrix)
    squares = np.zeros(matrix.shape[1])
    for first in range(0, matrix.nnz, _CHUNK):
        entries = np.arange(first, min(first + _CHUNK, matrix.nnz), dtype=matrix.indptr.dtype)
        if matrix.format == "csr":
            columns = matrix.indices[entries]
        else:
            columns = np.searchsorted(matrix.indptr, entries, side="right") - 1
        np.add.at(squares, columns, matrix.data[entries] ** 2)
    return squares


@dataclass(frozen=True)
class Smooth:
    """The losses and forms, plus ``ridge @ x**2 / 2 + linear @ x``."""

    ridge: Array
    linear: Array
    losses: tuple[Loss, ...] = ()
    forms: tuple[Form, ...] = ()
    formed: Array | None = None  # the Hessian, where having it pays

    @property
    def is_diagonal(self) -> bool:
        return not (self.losses or self.forms)

    @property
    def is_sparse(self) -> bool:
        return all(sparse.issparse(part[0]) for part in (*self.losses, *self.forms))

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        gradient = self.ridge * x + sum(weight * (matrix @ x) for matrix, weight in self.forms)
        value = float(x @ (gradient / 2 + self.linear))
        for matrix, target, _, weight in self.losses:
            residual = _product(matrix, x) - target
            value += weight / 2 * float(residual @ residual)
            gradient += matrix.T @ (weight * residual)
        return value, gradient + self.linear

    def lever(self, x: Array) -> float:
        """The size of the terms that the residuals at x add up, which rounding acts on."""
        of_targets = sum(loss.weight * float(loss.target @ loss.target) for loss in self.losses)
        return float(np.sqrt(self.diagonal @ (x * x) + of_targets))

    def times(self, v: Array) -> Array:
        """The Hessian times v."""
        if self.formed is not None and not self.is_sparse:
            return self.formed @ v
        product = self.ridge * v
        for matrix, weight in self.forms:
            product += weight * (matrix @ v)
        for matrix, _, _, weight in self.losses:
            product += matrix.T @ (weight * (matrix @ v))
        return product

    @cached_property
    def diagonal(self) -> Array:
        """Of the Hessian."""
        of_forms = sum(weight * matrix.diagonal() for matrix, weight in self.forms)
        return self.ridge + of_forms + sum(loss.weight * loss.squares for loss in self.losses)

    def hessian_rows(self, rows: Indices) -> Array:
        """These rows of the Hessian, in order."""
        blocks = [(matrix[rows], weight) for matrix, weight in self.forms]
        blocks += [(columns_of(a, rows).T @ a, weight) for a, _, _, weight in self.losses]
        total = dense(blocks[0][0])
        total *= blocks[0][1]
        for block, weight in blocks[1:]:
            total += weight * dense(block)
        total[np.arange(len(rows)), rows] += self.ridge[rows]
        return total

    def with_hessian(self, earlier: Array | None = None, places: Indices | None = None) -> Smooth:
        """Form the Hessian. `places` gives each coordinate's index in an `earlier` one, or -1."""
        new = np.arange(len(self.ridge)) if places is None else np.flatnonzero(places < 0)
        if earlier is None or places is None or 2 * len(new) > len(places):
            return replace(self, formed=self.hessian_rows(np.arange(len(self.ridge))))
        formed = earlier.take(places, axis=0).take(places, axis=1)
        if len(new):
            formed[new] = rows = self.hessian_rows(new)
            formed[:, new] = rows.T
        return replace(self, formed=formed)

    @cached_property
    def root(self) -> Array:
        """R with ``R.T @ R`` the Hessian. Forming that would square the condition of a loss."""
        n = len(self.ridge)
        root = np.diag(np.sqrt(self.ridge))[self.ridge > 0]
        for matrix, weight in self.forms:
            root = np.vstack([root, gram_factor(weight * dense(matrix)).T])
        for matrix, target, _, weight in self.losses:
            for first in range(0, len(target), 10 * n + 1000):
                rows = np.sqrt(weight) * dense(matrix[first : first + 10 * n + 1000])
                root = np.vstack([root, rows])
                root = np.asarray(np.linalg.qr(root, mode="r")) if len(root) > n else root
        return root

    def restricted(self, columns: Indices) -> Smooth:
        """The same function of these coordinates, with the others at zero."""
        if len(columns) == len(self.ridge):
            return self
        losses = tuple(
            Loss(columns_of(matrix, columns), target, squares[columns], weight)
            for matrix, target, squares, weight in self.losses
        )
        forms = tuple(Form(matrix[columns][:, columns], weight) for matrix, weight in self.forms)
        return Smooth(self.ridge[columns], self.linear[columns], losses, forms)


def _product(matrix: Matrix, x: Array) -> Array:
    """``matrix @ x``, which reads few columns where x is mostly zero."""
    if sparse.issparse(matrix) or matrix.size < 10**5:
        return matrix @ x
    if np.count_nonzero(x) * (30 if matrix.flags.c_contiguous else 4) > len(x):
        return matrix @ x
    support = np.flatnonzero(x)
    parts = np.array_split(support, 1 + len(support) * len(matrix) // _CHUNK)
    return sum((columns_of(matrix, part) @ x[part] for part in parts), np.zeros(len(matrix)))
