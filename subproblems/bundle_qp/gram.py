"""The inner products of a QP's rows, and a Cholesky factor for those that are active.

Both can be kept from one QP to the next. A new cut then costs one pass over the others, and a
change of the active rows costs the square of their number, whatever the number of variables.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf, dtpqrt, dtrtrs

from subproblems.linalg import Array, Indices, Mask, Matrix, dense

from .wide import WideRows

NO_MODEL = -1  # the model index of a row that is not a cut
_SLACK = 3.0  # the factor by which a proximal term may be changed to save a new Gram matrix
# Relative to the diagonal, so that dependent rows give a long step and not a failure.
_RIDGE = 1e-13
# A row that keeps less than this fraction of its square, as variables are held, is formed anew.
_CANCELLED = 1e-4


class ActiveFactor:
    """``R.T @ R`` is the Gram matrix of the active rows, lifted for each model.

    The lift adds one number to all products among the cuts of a model. That changes nothing where
    their weights add up to 1, but makes the matrix regular where only this sum fixes them.

    Attributes
    ----------
    rows : ndarray of int
        The slots of the active rows, in the order of the factor.
    """

    def __init__(self) -> None:
        self.rows = np.zeros(0, np.intp)
        self._lifts = np.zeros(1)  # for each model, and a last 0 for the rows of none
        self._triangle = np.zeros((0, 0), order="F")  # R is its leading block

    def restart(self, lifts: Array) -> None:
        self.rows = self.rows[:0]
        self._lifts = np.append(lifts, 0.0)

    def append(self, new: Indices, products: Array, owners: Indices) -> bool:
        """Add the rows `new` to the factor, and return whether that worked.

        `products` has their inner products with the active rows and then with themselves. `owners`
        gives each row's model. Rounding can make nearly dependent rows fail.
        """
        old, size = len(self.rows), len(self.rows) + len(new)
        rows = np.concatenate([self.rows, new])
        theirs = owners[new, None]
        products = products + (theirs == owners[rows]) * self._lifts[theirs]
        corner = products[:, old:]
        ridge = _RIDGE * corner.diagonal()
        if old:
            border = self.forward(products[:, :old].T)
            corner = corner - border.T @ border
        for raised in (1.0, 1e2, 1e4):
            factor, failure = dpotrf(corner + np.diag(raised * ridge))
            if not failure:
                break
        else:
            return False
        if size > len(self._triangle):
            larger = np.zeros((size + size // 4 + 16,) * 2, order="F")
            larger[:old, :old] = self._triangle[:old, :old]
            self._triangle = larger
        if old:
            self._triangle[:old, old:size] = border
        self._triangle[old:size, old:size] = factor
        self.rows = rows
        return True

    def delete(self, is_leaving: Mask) -> None:
        """Remove rows from the factor. Those before the first that leaves keep their part of it."""
        leaving = is_leaving.nonzero()[0]
        if not len(leaving):
            return
        first, size, triangle = leaving[0], len(self.rows) - len(leaving), self._triangle
        later = first + (~is_leaving[first:]).nonzero()[0]
        if len(later):
            columns = triangle.T[later, : len(self.rows)]  # one in each row
            corner, spilt = columns.take(later, axis=1).T, columns.take(leaving, axis=1).T
            block = min(len(later), 8)
            triangle[:first, first:size] = columns[:, :first].T
            triangle[first:size, first:size] = dtpqrt(0, block, corner, spilt, 1, 1)[0]
        triangle[size : len(self.rows), :] = 0.0
        self.rows = self.rows[~is_leaving]

    @property
    def triangle(self) -> Array:
        """R."""
        return self._triangle[: len(self.rows), : len(self.rows)]

    def forward(self, right_sides: Array) -> Array:
        """Solve with ``R.T``."""
        return dtrtrs(self._triangle[:, : len(self.rows)], right_sides, trans=1)[0]

    def backward(self, right_side: Array) -> Array:
        """Solve with R."""
        return dtrtrs(self._triangle[:, : len(self.rows)], right_side)[0]


class Products(Protocol):
    """The inner products of a QP's rows, divided by `scale`. Each row is stored in a slot."""

    scale: float
    slots: Indices  # the slot of each row
    factor: ActiveFactor

    def between(self, slots: Indices, others: Indices) -> Array: ...

    def times(self, y: Array) -> Array:
        """The unscaled Gram matrix times y. Both vectors are indexed by row, not by slot."""


class FreshProducts:
    """The inner products for a single QP. For short rows they are formed only on demand."""

    def __init__(self, rows: Array | WideRows) -> None:
        self.scale = 1.0
        self.slots = np.arange(rows.shape[0])
        self.factor = ActiveFactor()
        self._rows = rows

    def between(self, slots: Indices, others: Indices) -> Array:
        if isinstance(self._rows, WideRows):
            return self._rows.gram[slots].take(others, axis=1)
        rows = self._rows[others]
        return (rows if len(slots) == len(others) else self._rows[slots]) @ rows.T

    def times(self, y: Array) -> Array:
        if isinstance(self._rows, WideRows):
            return self._rows.gram @ y
        return self._rows @ (y @ self._rows)


class KeptProducts:
    """Inner products kept between QPs, in a diagonal metric that mostly changes by a scalar."""

    def __init__(self) -> None:
        self.scale = 1.0
        self.slots = np.zeros(0, np.intp)
        self.factor = ActiveFactor()
        self.gram = np.zeros((1, 1))  # by slots, over the free variables
        self._serials = np.zeros(1, np.intp)  # the serial number of the row in each slot, or 0
        self._others = np.zeros((0, 0))  # the last rows that came without a serial number
        self._weights = np.zeros(0)  # the variables' weights in `gram`
        self._is_free = np.zeros(0, dtype=bool)

    def between(self, slots: Indices, others: Indices) -> Array:
        return self.gram[slots].take(others, axis=1)

    def times(self, y: Array) -> Array:
        in_slots = np.zeros(len(self.gram))
        in_slots[self.slots] = self.scale * y
        return (self.gram @ in_slots)[self.slots]

    def update(self, cuts: Matrix, serials: Indices, others: Array, weights: Array) -> None:
        """Store the products ``(row * weights) @ other_row`` of the cuts and the other rows.

        A cut's serial number is positive, and is never given to another cut.
        """
        serials = np.concatenate([serials, -1 - np.arange(len(others))])
        if not np.array_equal(others, self._others):
            self._serials[self._serials < 0] = 0
            self._others = others.copy()
        if len(weights) != len(self._weights):
            self._is_free = np.ones(len(weights), dtype=bool)
        if not self._is_proportional(weights):
            self._weights = weights
            self._serials[:] = 0
        self.scale = float(weights[0] / self._weights[0])
        order = self._serials.argsort()
        slots = order[self._serials.searchsorted(serials, sorter=order).clip(max=len(order) - 1)]
        is_new = self._serials[slots] != serials
        self.slots = self._place(slots, is_new)
        self._serials[:] = 0
        self._serials[self.slots] = serials
        self._form((cuts, others) if len(others) else (cuts,), is_new.nonzero()[0])

    def restrict(self, blocks: tuple[Matrix, ...], is_free: Mask) -> None:
        """From now on, count only these variables. `blocks` holds the rows of the last `update`."""
        changed = (is_free != self._is_free).nonzero()[0]
        if not len(changed):
            return
        self._is_free = is_free
        self.factor.delete(np.ones(len(self.factor.rows), dtype=bool))
        if len(changed) > np.count_nonzero(is_free):
            self._form(blocks, np.arange(len(self.slots)))
            return
        columns = np.zeros((len(self.gram), len(changed)))
        columns[self.slots] = np.vstack([dense(block[:, changed]) for block in blocks])
        signed = np.where(is_free[changed], 1.0, -1.0) * self._weights[changed]
        least = _CANCELLED * self.gram.diagonal()[self.slots]
        self.gram = dgemm(1.0, columns * signed, columns, 1.0, self.gram.T, 0, 1, 1).T
        self._form(blocks, (self.gram.diagonal()[self.slots] < least).nonzero()[0])

    def affordable(self, stiffness: Array, ridge: Array) -> Array:
        """A proximal diagonal near `stiffness` that keeps the Gram matrix valid, if there is one.

        Otherwise return `stiffness`. A new t scales the proximal term but not the ridge, so their
        sum does not change by a scalar only.
        """
        if len(self._weights) != len(stiffness):
            return stiffness
        lowest = float(((stiffness / _SLACK + ridge) * self._weights).max())
        highest = float(((stiffness * _SLACK + ridge) * self._weights).min())
        if lowest > highest:
            return stiffness
        scale = min(max(float((stiffness + ridge) @ self._weights) / len(ridge), lowest), highest)
        return np.maximum(scale / self._weights - ridge, stiffness / _SLACK)

    def _is_proportional(self, weights: Array) -> bool:
        if len(weights) != len(self._weights):
            return False
        ratios = weights / self._weights
        return bool(ratios.max() <= (1 + 1e-14) * ratios.min())

    def _place(self, slots: Indices, is_new: Mask) -> Indices:
        """Give the new rows empty slots. The rows that have gone leave the factor."""
        is_empty = np.ones(len(self.gram), dtype=bool)
        is_empty[slots[~is_new]] = False
        self.factor.delete(is_empty[self.factor.rows])
        if (lacking := len(slots) - len(self.gram)) > 0:
            more = (0, lacking + 16)
            self.gram = np.pad(self.gram, more)
            self._serials = np.pad(self._serials, more)
            is_empty = np.pad(is_empty, more, constant_values=True)
        slots[is_new] = is_empty.nonzero()[0][: np.count_nonzero(is_new)]
        return slots

    def _form(self, blocks: tuple[Matrix, ...], chosen: Indices) -> None:
        """Work out the products of the chosen rows from the rows themselves."""
        if 2 * len(chosen) > len(self.slots):
            free = self._is_free.nonzero()[0]
            roots, none = np.sqrt(self._weights[free]), np.zeros((len(self.slots), 0))
            whole = WideRows(blocks, roots, None if self._is_free.all() else free, none)
            self.gram[np.ix_(self.slots, self.slots)] = whole.gram
        elif len(chosen):
            k = blocks[0].shape[0]
            parts = zip(blocks, (chosen[chosen < k], chosen[chosen >= k] - k), strict=False)
            rows = np.concatenate([dense(block[some]) for block, some in parts])
            rows *= self._weights * self._is_free
            products = np.zeros((len(chosen), len(self.gram)))
            products[:, self.slots] = np.concatenate([_times(rows, one) for one in blocks], axis=1)
            self.gram[self.slots[chosen]] = products
            self.gram[:, self.slots[chosen]] = products.T


class Kept(NamedTuple):
    """What a run hands from one subproblem to the next, with the serial numbers of its cuts."""

    products: KeptProducts
    serials: Indices


@dataclass(frozen=True)
class KeptRows(WideRows):
    """Rows whose inner products are known."""

    products: KeptProducts

    @property
    def norms(self) -> Array:
        return np.sqrt(self.products.scale * self.products.gram.diagonal()[self.products.slots])


def _times(rows: Array, cuts: Matrix) -> Array:
    """``rows @ cuts.T``. A few rows go one by one, as a matrix product would copy the cuts."""
    return rows @ cuts.T if len(rows) > 3 else np.array([cuts @ row for row in rows])
