"""The quadratic terms. Their matrices may be huge, and are neither copied nor made dense."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsymv

from subproblems.bundle_qp.dense import gram_factor
from subproblems.clock import check_time
from subproblems.linalg import Array, Indices, Matrix, dense, or_one

_CHUNK = 50_000  # entries that are worked on at once


class Loss(NamedTuple):
    """``weight / 2 * norm(matrix @ x - target)**2``."""

    matrix: Matrix
    target: Array
    squares: Array  # the squared norm of each column
    weight: float = 1.0


class Form(NamedTuple):
    """``weight / 2 * x @ matrix @ x``."""

    matrix: Matrix
    weight: float = 1.0


def columns_of(matrix: Matrix, columns: Indices) -> Matrix:
    """These columns, in order; the matrix itself if they are all, and maybe a view of it."""
    if len(columns) == matrix.shape[1]:
        return matrix
    if sparse.issparse(matrix):
        return matrix[:, columns]
    if len(columns) and columns[-1] - columns[0] < len(columns) and np.all(np.diff(columns) == 1):
        return matrix[:, columns[0] : columns[-1] + 1]
    if not matrix.flags.c_contiguous:
        return matrix[:, columns]
    return matrix.take(columns, axis=1)


def column_squares(matrix: Matrix) -> Array:
    """The squared norm of each column of a dense, CSR or CSC matrix."""
    if sparse.issparse(matrix):
        return _csr_squares(matrix) if matrix.format == "csr" else _csc_squares(matrix)
    if matrix.flags.f_contiguous:
        return np.vecdot(matrix.T, matrix.T)
    return np.einsum("ij,ij->j", matrix, matrix)


def _csr_squares(matrix: Matrix) -> Array:
    squares = np.zeros(matrix.shape[1])
    for first in range(0, matrix.nnz, _CHUNK):
        entries = slice(first, min(first + _CHUNK, matrix.nnz))
        np.add.at(squares, matrix.indices[entries], matrix.data[entries] ** 2)
    return squares


def _csc_squares(matrix: Matrix) -> Array:
    squares, ends = np.zeros(matrix.shape[1]), matrix.indptr
    filled = np.flatnonzero(np.diff(ends))
    cuts = np.searchsorted(ends[filled], np.arange(_CHUNK, matrix.nnz, _CHUNK))
    for columns in np.split(filled, cuts):
        if len(columns):
            entries = matrix.data[ends[columns[0]] : ends[columns[-1] + 1]]
            squares[columns] = np.add.reduceat(entries**2, ends[columns] - ends[columns[0]])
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

    @cached_property
    def is_sparse(self) -> bool:
        return all(sparse.issparse(part[0]) for part in (*self.losses, *self.forms))

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        gradient = self._of_the_forms(x)
        value = float(x @ (gradient / 2 + self.linear))
        for matrix, target, _, weight in self.losses:
            residual = _product(matrix, x) - target
            value += weight / 2 * float(residual @ residual)
            gradient += matrix.T @ (weight * residual)
        return value, gradient + self.linear

    def value(self, x: Array) -> float:
        """The value alone, which saves the products that the gradient needs."""
        value = float(x @ (self._of_the_forms(x) / 2 + self.linear))
        for matrix, target, _, weight in self.losses:
            residual = _product(matrix, x) - target
            value += weight / 2 * float(residual @ residual)
        return value

    def _of_the_forms(self, x: Array) -> Array:
        """The gradient of the forms and the ridge."""
        return sum((weight * (matrix @ x) for matrix, weight in self.forms), self.ridge * x)

    def lever(self, x: Array) -> float:
        """The size of the terms summed in the residuals at x, which sets their rounding error."""
        of_targets = sum(loss.weight * float(loss.target @ loss.target) for loss in self.losses)
        return float(np.sqrt(self.diagonal @ (x * x) + of_targets))

    def times(self, v: Array) -> Array:
        """The Hessian times v."""
        if self.formed is not None:
            return dsymv(1.0, self.formed.T, v)
        product = self.ridge * v
        for matrix, weight in self.forms:
            product += weight * (matrix @ v)
        for loss, transpose in zip(self.losses, self._transposes, strict=True):
            product += transpose @ (loss.weight * (loss.matrix @ v))
        return product

    @cached_property
    def _transposes(self) -> list[Matrix]:
        """The transposes, cached: for a small sparse matrix they cost more than a product."""
        return [loss.matrix.T for loss in self.losses]

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of the Hessian."""
        of_forms = sum(weight * matrix.diagonal() for matrix, weight in self.forms)
        return self.ridge + of_forms + sum(loss.weight * loss.squares for loss in self.losses)

    @cached_property
    def column_norms(self) -> Array:
        """The roots of the diagonal, with 1 for 0."""
        return np.sqrt(or_one(self.diagonal))

    def hessian_rows(self, rows: Indices) -> Array:
        """These rows of the Hessian, in order."""
        check_time(2 * len(rows) * sum(a.size for a, *_ in self.losses if not sparse.issparse(a)))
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
        if earlier is None or places is None or places.max() < 0:
            return replace(self, formed=self._hessian())
        kept, new = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)
        formed = earlier.take(places[kept], axis=0).take(places[kept], axis=1)
        if not len(new):
            return replace(self, formed=formed)
        of_new = self.restricted(new)
        border = self._coupling(of_new, new, kept)
        formed = np.vstack([np.hstack([formed, border.T]), np.hstack([border, of_new._hessian()])])
        if new[0] < kept[-1]:
            order = np.argsort(np.append(kept, new))
            formed = formed.take(order, axis=0).take(order, axis=1)
        return replace(self, formed=formed)

    def _hessian(self) -> Array:
        return self.hessian_rows(np.arange(len(self.ridge)))

    def _coupling(self, part: Smooth, rows: Indices, columns: Indices) -> Array:
        """The block of the Hessian between a part, which is in `rows`, and other coordinates."""
        blocks = [weight * dense(matrix[rows][:, columns]) for matrix, weight in self.forms]
        for mine, (matrix, _, _, weight) in zip(part.losses, self.losses, strict=True):
            blocks.append(weight * dense(mine.matrix.T @ columns_of(matrix, columns)))
        return sum(blocks[1:], blocks[0])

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
