"""The subgradients of a bundle, one in each row: in one array, or by their nonzero entries."""

import numpy as np
from scipy import sparse

from subproblems.linalg import Array, Indices, Matrix

_FIRST_CAPACITY = 128  # so that the few long cuts of a large problem are never copied
# Cuts stay sparse while at most the fraction SPARSE_FILL of their entries is nonzero, or those
# would fit in _DENSE_CUTS rows. Fuller ones are faster dense.
SPARSE_FILL, _DENSE_CUTS = 0.1, 2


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

    def written(self, index: int, subgradient: Array) -> "DenseRows":
        """Write over a row, or just after the last one. Return the store that now holds them."""
        if index == len(self._array):
            capacity = max(min(max(_FIRST_CAPACITY, 4 * index), self._most), index + 1)
            larger = np.zeros((capacity, len(subgradient)))
            larger[:index] = self._array
            self._array = larger
        self._array[index] = subgradient
        return self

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

    def written(self, index: int, subgradient: Array) -> "SparseRows | DenseRows":
        columns = subgradient.nonzero()[0]
        self._matrix = None
        self._rows[index : index + 1] = [(columns, subgradient[columns])]
        entries = sum(len(columns) for columns, _ in self._rows)
        if entries <= self._n * max(SPARSE_FILL * len(self._rows), _DENSE_CUTS):
            return self
        rows = DenseRows(self._n, self._most)
        for place in range(len(self._rows)):
            rows.written(place, self.row(place))
        return rows

    def copy(self, source: int, target: int) -> None:
        self._matrix = None
        self._rows[target] = self._rows[source]
