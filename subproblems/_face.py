"""The QP with its active rows as equalities, on a QR factorization that follows the pivots."""

import numpy as np
from scipy.linalg import qr, qr_delete
from scipy.linalg.lapack import dtrtrs

from ._arrays import EPS, Array, Indices, or_one, pressed_limits, row_norms
from ._clock import check_time
from ._standard import StandardQP

_DEPENDENT = 64 * EPS  # a unit row this close to the span of others depends on them
_PLAINLY_INDEPENDENT = 1e-9  # and one this far needs no pivoting to tell
_LONGEST_ANCHOR = 4.0  # in lengths of its model's shortest active cut


class Face:
    """Each level v is eliminated through an anchor: a short active cut, which cancels little.

    The other active rows, less their anchors and at unit length, are the columns of
    ``basis @ triangle``.
    """

    def __init__(self, qp: StandardQP) -> None:
        self._qp, self._anchors = qp, np.zeros(0, np.intp)

    def solve(self, side: Array) -> tuple[Array | None, Array]:
        """The z and y with each row held at this side: +1 at its upper limit, -1 at its lower.

        If those rows are dependent, z is None and y is a ray along which the step stays the same.
        """
        qp, y = self._qp, np.zeros(len(side))
        is_new = self._choose_anchors(side)
        is_other = side != 0
        is_other[self._anchors] = False
        if is_new:
            self._factor(np.flatnonzero(is_other))
        for place in np.flatnonzero(~is_other[self._held])[::-1].tolist():
            self._delete(place)
        is_other[self._held] = False
        z = None
        if all(self._insert(row, y) for row in np.flatnonzero(is_other).tolist()):
            z = self._nearest_point(side, y)
        y[self._anchors] = (z is not None) - qp.models.sums(y[: qp.cuts])
        return z, y

    def _choose_anchors(self, side: Array) -> bool:
        """Return whether they changed."""
        lengths = np.where(side != 0, self._qp.norms, np.inf)[: self._qp.cuts]
        anchors, shortest = self._anchors, self._qp.models.least(lengths)
        if len(anchors) and np.all(lengths[anchors] <= _LONGEST_ANCHOR * lengths[shortest]):
            return False
        self._anchors, self._anchor_rows = shortest, self._qp.rows[shortest]
        return True

    def _unit_rows(self, indices: Indices) -> tuple[Array, Array]:
        """These rows less their anchors, at unit length, and the lengths that they had."""
        qp, is_cut = self._qp, indices < self._qp.cuts
        rows = qp.rows[indices]
        rows[is_cut] -= self._anchor_rows[qp.models.owners[indices[is_cut]]]
        norms = or_one(row_norms(rows))
        rows /= norms[:, None]
        return rows, norms

    def _factor(self, indices: Indices) -> None:
        """Start afresh, with as many of these rows as are independent."""
        check_time(2 * len(indices) ** 2 * self._qp.rows.shape[1])
        (rows, norms), order = self._unit_rows(indices), np.arange(len(indices))
        basis, triangle = qr(rows.T, mode="economic", check_finite=False)
        if np.sum(np.abs(np.diag(triangle)) > _PLAINLY_INDEPENDENT) < len(rows):
            basis, triangle, order = qr(rows.T, mode="economic", pivoting=True, check_finite=False)
        rank = int(np.sum(np.abs(np.diag(triangle)) > _DEPENDENT))
        kept = order[:rank]
        self._held, self._rows, self._norms = indices[kept], rows[kept], norms[kept]
        # A variable that no row has must stay exactly where it is: noise would give it a slope.
        self._basis = basis[:, :rank] * self._rows.any(axis=0, keepdims=True).T
        self._triangle = triangle[:rank, :rank]

    def _delete(self, place: int) -> None:
        is_kept = np.arange(len(self._held)) != place
        self._held, self._rows = self._held[is_kept], self._rows[is_kept]
        self._norms, rank = self._norms[is_kept], len(self._held)
        basis, triangle = self._basis, self._triangle
        if place < rank:
            basis, triangle = qr_delete(basis, triangle, place, 1, "col", True, False)
        self._basis, self._triangle = basis[:, :rank], triangle[:rank, :rank]

    def _insert(self, index: int, ray: Array) -> bool:
        """Add a row, or else write into `ray` how it depends on the others."""
        (row,), (norm,) = self._unit_rows(np.array([index]))
        rest, inside, rank = row, np.zeros(len(self._held)), len(self._held)
        for _ in range(3):  # later passes remove what cancellation left
            inside += (correction := rest @ self._basis)
            rest = rest - self._basis @ correction
        distance = float(np.linalg.norm(rest))
        if not distance > _DEPENDENT or rank == len(row):
            ray[index], ray[self._held] = -1 / norm, self._solved(inside) / self._norms
            return False
        triangle = np.zeros((rank + 1, rank + 1), order="F")
        triangle[:rank, :rank], triangle[:, rank] = self._triangle, np.append(inside, distance)
        self._basis, self._triangle = np.vstack([self._basis.T, rest / distance]).T, triangle
        self._held, self._norms = np.append(self._held, index), np.append(self._norms, norm)
        self._rows = np.vstack([self._rows, row])
        return True

    def _nearest_point(self, side: Array, y: Array) -> Array:
        """The z, with the multipliers of the held rows written into y."""
        qp, held, is_cut = self._qp, self._held, self._held < self._qp.cuts
        limits = pressed_limits(side, qp.lower, qp.upper)[held]
        limits[is_cut] -= qp.upper[self._anchors[qp.models.owners[held[is_cut]]]]
        limits /= self._norms
        z, total = -self._anchor_rows.sum(axis=0), np.zeros(len(held))
        for _ in range(3):  # as above
            correction = self._solved(self._rows @ z - limits, transposed=True)
            z, total = z - self._basis @ correction, total + correction
        y[held] = self._solved(total) / self._norms
        return np.asarray(z)

    def _solved(self, right: Array, transposed: bool = False) -> Array:
        return dtrtrs(self._triangle, right, trans=int(transposed))[0] if len(right) else right
