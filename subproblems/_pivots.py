"""Repair an answer by dual active-set pivots, in the manner of Wolfe's nearest-point method.

Throughout, ``side`` is +1 for a row held at its upper limit, -1 at its lower, and 0 if inactive.
"""

import numpy as np

from ._arrays import Array, Mask, or_one, pressed_limits
from ._clock import check_time
from ._face import Face
from ._standard import ROUNDING, Answer, StandardQP


def repair(qp: StandardQP, y: Array) -> Answer:
    """Pivot from the dual feasible y until the check passes or rounding stops all progress."""
    answer, side = Answer(-(y @ qp.rows), y, False), np.sign(y)
    visited, face = set[bytes](), Face(qp)
    for _ in range(50 + 5 * len(y)):
        found = _best_on_active_rows(qp, face, answer.y, side)
        if found is None:
            break
        z, y, side = found
        answer = qp.check(z, y)
        key = side.astype(np.int8).tobytes()
        if answer.converged or key in visited:
            break
        visited.add(key)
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
    """The sense of the ray that lowers the dual cost or, if neither does, the multipliers.

    The slope of the dual cost is the amount by which the dependent rows disagree. Within the sum
    of their leeways that is no contradiction. But a row that entered for missing its own leeway
    must take the place of another, or it would enter again.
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
    candidates = np.flatnonzero(blocking)
    lengths = -y[candidates] / move[candidates]
    first = int(candidates[np.argmin(lengths)])
    moved = y + lengths.min() * move
    moved[blocking & (moved * y <= 0)] = 0.0
    moved[first] = 0.0
    return moved, first
