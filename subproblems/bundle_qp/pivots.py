"""Repair an answer by dual active-set pivots, in the manner of Wolfe's nearest-point method.

Throughout, ``side`` is +1 for a row held at its upper limit, -1 at its lower, and 0 if inactive.
"""

import numpy as np
from scipy.linalg import qr, qr_delete
from scipy.linalg.lapack import dtrtrs

from subproblems.clock import check_time
from subproblems.linalg import EPS, Array, Indices, Mask, length, or_one, pressed_limits, row_norms

from .standard import ROUNDING, Answer, StandardQP

_DEPENDENT = 64 * EPS  # a unit row this close to the span of others depends on them
_PLAINLY_INDEPENDENT = 1e-9  # a row this far from that span is independent, without pivoted QR
_LONGEST_ANCHOR = 4.0  # relative to the length of its model's shortest active cut


class Face:
    """Solves the QP with the active rows as equalities, by an updated QR factorization.

    Each model's level v is eliminated through an anchor: a short active cut, which causes little
    cancellation. The other active rows, less their anchors and at unit length, are the columns of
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
            self._factor(is_other.nonzero()[0])
        for place in (~is_other[self._held]).nonzero()[0][::-1].tolist():
            self._delete(place)
        is_other[self._held] = False
        z = None
        if all(self._insert(row, y) for row in is_other.nonzero()[0].tolist()):
            z = self._nearest_point(side, y)
        y[self._anchors] = (z is not None) - qp.models.sums(y[: qp.cuts])
        return z, y

    def _choose_anchors(self, side: Array) -> bool:
        """Choose an anchor for each model, and return whether the anchors changed."""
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
        if np.count_nonzero(np.abs(triangle.diagonal()) > _PLAINLY_INDEPENDENT) < len(rows):
            basis, triangle, order = qr(rows.T, mode="economic", pivoting=True, check_finite=False)
        rank = int(np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT))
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
        distance = length(rest)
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
        """Return z, and write the multipliers of the active rows into y."""
        qp, held, is_cut = self._qp, self._held, self._held < self._qp.cuts
        limits = pressed_limits(side, qp.lower, qp.upper)[held]
        limits[is_cut] -= qp.upper[self._anchors[qp.models.owners[held[is_cut]]]]
        limits /= self._norms
        z, total = -self._anchor_rows.sum(axis=0), np.zeros(len(held))
        for _ in range(3):  # iterative refinement, as in `_insert`
            correction = self._solved(self._rows @ z - limits, transposed=True)
            z, total = z - self._basis @ correction, total + correction
        y[held] = self._solved(total) / self._norms
        return np.asarray(z)

    def _solved(self, right: Array, transposed: bool = False) -> Array:
        return dtrtrs(self._triangle, right, trans=int(transposed))[0] if len(right) else right


def repair(qp: StandardQP, y: Array) -> Answer:
    """Pivot from the dual feasible y until the check passes or rounding stops all progress."""
    answer, side = Answer(-(y @ qp.rows), y, False), np.sign(y)
    visited, face = set[bytes](), Face(qp)
    for _ in range(50 + 5 * len(y)):
        found = _best_on_active_rows(qp, face, answer.y, side)
        if found is None:
            break
        z, y, side = found
        answer = qp.check(z, y, qp.dual_value(y))
        key = side.astype(np.int8).tobytes()
        if answer.converged or key in visited:
            break
        visited.add(key)
        _activate_worst_row(qp, z, side)
    return answer


def _activate_worst_row(qp: StandardQP, z: Array, side: Array) -> None:
    misses = qp.misses(z, qp.rows @ z)
    heights = misses[: qp.cuts]
    levels = qp.models.maxima(np.where(side[: qp.cuts] != 0, heights, -np.inf))
    heights[:] = np.maximum(heights - levels[qp.models.owners], 0.0)
    distances = np.where(side == 0, np.abs(misses) / or_one(qp.norms), 0.0)
    worst = np.argmax(distances)
    if distances[worst] > 0:
        side[worst] = np.sign(misses[worst])


def _best_on_active_rows(
    qp: StandardQP, face: Face, y: Array, side: Array
) -> tuple[Array, Array, Array] | None:
    """Move y toward the solution on the active rows, dropping each row whose multiplier vanishes.

    Returns (z, y, side), or None if the active rows contradict each other. A row whose
    multiplier is zero to rounding stays active: dropping it on the sign of noise would cycle.
    """
    side, is_inequality = side.copy(), qp.lower < qp.upper
    while True:
        check_time()
        z, target = face.solve(side)
        target = qp.without_noise(target)
        if z is None:
            move = _oriented(qp, target, side, y == 0)
            blocking = side * move < 0
        else:
            move, blocking = target - y, (side * target < 0) & is_inequality
        if not blocking.any():
            return None if z is None else (z, target, np.where(target != 0, np.sign(target), side))
        y, dropped = _walk(y, move, blocking)
        side = np.where(y != 0, np.sign(y), side)
        side[dropped] = 0.0


def _oriented(qp: StandardQP, ray: Array, side: Array, is_entering: Mask) -> Array:
    """Orient the ray to lower the dual cost or, if that is flat, to shrink the multipliers.

    The slope of the dual cost is the amount by which the dependent rows disagree. Within the sum of
    their feasibility tolerances that is no contradiction. But a row that entered for violating its
    own tolerance must replace another, or it would enter again.
    """
    limits = pressed_limits(side, qp.lower, qp.upper)
    slope = ray @ limits
    downhill = -ray if slope > 0 else ray
    can_give_way = np.any((side * downhill < 0) & (qp.lower < qp.upper))
    leeway = qp.leeway * is_entering if can_give_way and ray[is_entering].any() else qp.leeway
    if abs(slope) > np.abs(ray) @ (leeway + ROUNDING * np.abs(limits)):
        return downhill
    return -ray if ray @ (side * or_one(qp.norms)) > 0 else ray


def _walk(y: Array, move: Array, blocking: Mask) -> tuple[Array, int]:
    """Follow `move` until the first of the blocking multipliers is zero."""
    candidates = blocking.nonzero()[0]
    lengths = -y[candidates] / move[candidates]
    first = int(candidates[np.argmin(lengths)])
    moved = y + lengths.min() * move
    moved[blocking & (moved * y <= 0)] = 0.0
    moved[first] = 0.0
    return moved, first
