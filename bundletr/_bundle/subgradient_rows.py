"""The subgradients of a bundle, one in each row: in one array, or by their nonzero entries."""

import numpy as np
from scipy import sparse

from subproblems.linalg import Array, Indices, Matrix

from . import constants

_FIRST_CAPACITY = 128  # so that the few long cuts of a large problem are never copied


class DenseRows:
    """An array that grows up to so many rows."""

    def __init__(self, n: int, most: int) -> None:
        self._array = np.zeros((0, n))
        self._most = most

    def matrix(self, count: int) -> Matrix:
        """The first rows."""
        return self._array[:count]

    def row(self, index: int) -> Array:
        return self._array[index]

    def fit_for(self, subgradient: Array) -> "DenseRows":
        """The same rows, in a store that suits this further one."""
        return self

    def write(self, index: int, subgradient: Array) -> None:
        """Over a row, or just after the last one."""
        if index == len(self._array):
            capacity = max(min(max(_FIRST_CAPACITY, 4 * index), self._most), index + 1)
            larger = np.zeros((capacity, len(subgradient)))
            larger[:index] = self._array
            self._array = larger
        self._array[index] = subgradient

    def copy(self, source: int, target: int) -> None:
        self._array[target] = self._array[source]


class SparseRows:
    """The same by columns and values. They give way to `DenseRows` once they fill up."""

    def __init__(self, n: int, most: int) -> None:
        self._n = n
        self._most = most
        self._rows: list[tuple[Indices, Array]] = []
        self._matrix: Matrix = None  # the last one that was asked for

    def matrix(self, count: int) -> Matrix:
        if not count:
            return np.zeros((0, self._n))
        if self._matrix is None or self._matrix.shape[0] != count:
            columns, values = zip(*self._rows[:count], strict=True)
            starts = np.cumsum([0, *map(len, columns)])
            entries = (np.concatenate(values), np.concatenate(columns), starts)
            self._matrix = sparse.csr_array(entries, shape=(count, self._n))
        return self._matrix

    def row(self, index: int) -> Array:
        columns, values = self._rows[index]
        row = np.zeros(self._n)
        row[columns] = values
        return row

    def fit_for(self, subgradient: Array) -> "SparseRows | DenseRows":
        entries = np.count_nonzero(subgradient) + sum(len(columns) for columns, _ in self._rows)
        if entries <= self._n * max(constants.SPARSE_FILL * len(self._rows), constants.DENSE_CUTS):
            return self
        rows = DenseRows(self._n, self._most)
        for index in range(len(self._rows)):
            rows.write(index, self.row(index))
        return rows

    def write(self, index: int, subgradient: Array) -> None:
        columns = subgradient.nonzero()[0]
        self._matrix = None
        self._rows[index : index + 1] = [(columns, subgradient[columns])]

    def copy(self, source: int, target: int) -> None:
        self._matrix = None
        self._rows[target] = self._rows[source]
