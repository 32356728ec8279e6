"""Repair an answer by dual active-set pivots, in the manner of Wolfe's nearest-point method.

Throughout, ``side`` is +1 for a row held at its upper limit, -1 at its lower, and 0 if inactive.
"""

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dtrtrs

from ._arrays import EPS, Array, Mask, or_one, pressed_limits, row_norms
from ._standard import ROUNDING, Answer, StandardQP

_DEPENDENT = 64 * EPS  # a unit row this close to the span of others depends on them


def repair(qp: StandardQP, y: Array) -> Answer:
    """Pivot from the dual feasible y until the check passes or rounding stops all progress."""
    answer, side = Answer(-(y @ qp.rows), y, False), np.sign(y)
    visited: set[bytes] = set()
    for _ in range(50 + 5 * len(y)):
        found = _best_on_active_rows(qp, answer.y, side)
        if found is None:
            break
        z, y, side = found
        answer = qp.check(z, y)
        face = side.astype(np.int8).tobytes()
        if answer.converged or face in visited:
            break
        visited.add(face)
        _activate_worst_row(qp, z, side)
    return answer


def _activate_worst_row(qp: StandardQP, z: Array, side: Array) -> None:
    misses = qp.misses(z)
    heights = misses[: qp.cuts]
    levels = qp.models.maxima(np.where(side[: qp.cuts] != 0, heights, -np.inf))
    heights[:] = np.maximum(heights - levels[qp.models.owners], 0.0)
    distances = np.where(side == 0, np.abs(misses) / or_one(qp.norms), 0.0)
    worst = np.argmax(distances)
    if distances[worst] > 0:
        side[worst] = np.sign(misses[worst])


def _best_on_active_rows(
    qp: StandardQP, y: Array, side: Array
) -> tuple[Array, Array, Array] | None:
    """Move y toward the solution on the active rows, dropping each row whose multiplier vanishes.

    Returns (z, y, side), or None if the active rows contradict each other. A row whose
    multiplier is zero to rounding stays active: dropping it on the sign of noise would cycle.
    """
    side, is_inequality = side.copy(), qp.lower < qp.upper
    while True:
        z, target = _solve_face(qp, side)
        target = qp.without_noise(target)
        if z is None:
            move = _oriented(qp, target, side)
            blocking = side * move < 0
        else:
            move, blocking = target - y, (side * target < 0) & is_inequality
        if not blocking.any():
            return None if z is None else (z, target, np.where(target != 0, np.sign(target), side))
        y, dropped = _walk(y, move, blocking)
        side = np.where(y != 0, np.sign(y), side)
        side[dropped] = 0.0


def _oriented(qp: StandardQP, ray: Array, side: Array) -> Array:
    """The sense of the ray that lowers the dual cost or, if neither does, the multipliers."""
    limits = pressed_limits(side, qp.lower, qp.upper)
    slope = ray @ limits
    if abs(slope) <= np.abs(ray) @ (qp.leeway + ROUNDING * np.abs(limits)):
        slope = ray @ (side * or_one(qp.norms))
    return -ray if slope > 0 else ray


def _walk(y: Array, move: Array, blocking: Mask) -> tuple[Array, int]:
    """Follow `move` until the first of the blocking multipliers is zero."""
    candidates = np.flatnonzero(blocking)
    lengths = -y[candidates] / move[candidates]
    first = int(candidates[np.argmin(lengths)])
    moved = y + lengths.min() * move
    moved[blocking & (moved * y <= 0)] = 0.0
    moved[first] = 0.0
    return moved, first


def _solve_face(qp: StandardQP, side: Array) -> tuple[Array | None, Array]:
    """Solve the QP with the active rows as equalities, for (z, y).

    If those rows are dependent, z is None and y is a ray along which the step stays the same.
    Each level v is eliminated through its model's shortest active cut, which cancels least.
    """
    anchors = qp.models.least(np.where(side != 0, qp.norms, np.inf)[: qp.cuts])
    is_other = side != 0
    is_other[anchors] = False
    others = np.flatnonzero(is_other)
    is_cut = others < qp.cuts
    own_anchors = anchors[qp.models.owners[others[is_cut]]]
    rows, limits = qp.rows[others], pressed_limits(side, qp.lower, qp.upper)[others]
    rows[is_cut] -= qp.rows[own_anchors]
    limits[is_cut] -= qp.upper[own_anchors]
    norms = or_one(row_norms(rows))
    origin = -qp.rows[anchors].sum(axis=0)
    z, weights = _nearest_point(origin, rows / norms[:, None], limits / norms)
    y = np.zeros(len(side))
    y[others] = weights / norms
    y[anchors] = (z is not None) - qp.models.sums(y[: qp.cuts])
    return z, y


def _nearest_point(point: Array, rows: Array, limits: Array) -> tuple[Array | None, Array]:
    """The z nearest to `point` with ``rows @ z == limits``, and w with ``point - z == w @ rows``.

    For dependent rows: None, and w with ``w @ rows == 0``.
    """
    weights = np.zeros(len(rows))
    if not len(rows):
        return point, weights
    basis, triangle, order = qr(rows.T, mode="economic", pivoting=True, check_finite=False)
    rank = int(np.sum(np.abs(np.diag(triangle)) > _DEPENDENT))
    if rank < len(rows):
        weights[order[rank]] = -1.0
        if rank:
            weights[order[:rank]] = dtrtrs(triangle[:rank, :rank], triangle[:rank, rank])[0]
        return None, weights
    z, total = point, np.zeros(rank)
    for _ in range(3):  # later passes remove what cancellation left of the residual
        correction = dtrtrs(triangle, (rows @ z - limits)[order], trans=1)[0]
        z, total = z - basis @ correction, total + correction
    weights[order] = dtrtrs(triangle, total)[0]
    return z, weights
