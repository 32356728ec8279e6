"""Bounds on many variables: Newton's method on the multipliers of the cuts and rows.

For given multipliers the best step is a clip. Each Newton step holds the clipped variables where
they are, and solves the QP on that face of the box. That needs only the Gram matrix of the free
variables, which changes little from one face to the next, and from one QP to the next.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subproblems.backends import Backend
from subproblems.linalg import Array, Mask, Matrix, minimize_on_segment, pressed_limits, row_norms
from subproblems.polyhedron import Box

from .block_pivots import best_multipliers, is_within_reach
from .dense import solve_dense
from .gram import KeptRows
from .standard import Answer, StandardQP
from .wide import with_columns

_MOST_STEPS = 60
# A whole step needs no line search if it gains this fraction of what its first slope promises. On
# one face it would gain half.
_ENOUGH = 0.4
_SHORT_STEP = 0.01  # a fraction of Newton's step
# A working set has at most _FEW_FREE variables, and up to _JOINING join it at once. Tuned.
_FEW_FREE, _JOINING = 400, 30
_ELASTICITY = 1e-5  # softens the rows, which the free variables alone may be unable to meet


class _Dual(NamedTuple):
    y: Array
    unclipped: Array  # -y @ rows
    z: Array  # the step that y gives
    value: float

    @classmethod
    def at(cls, y: Array, unclipped: Array, qp: StandardQP, box: Box) -> "_Dual":
        z = box.clip(unclipped)
        return cls(y, unclipped, z, float(z.dot(z) / 2 - z.dot(unclipped)) - qp.support(y))


def solve_in_box(qp: StandardQP, box: Box, start: Array, backend: Backend) -> tuple[Answer, Array]:
    """Solve `qp` within the box. Also return ``-y @ rows``, which the bounds clip.

    Faces are solved on the rows' kept products for as long as that works. A face that comes twice
    needs more digits than those have, and a very short step shows that the QP is nearly an LP.
    """
    dual = _Dual.at(start, -(start @ qp.rows), qp, box)
    last_free, length = np.zeros(0, dtype=bool), 1.0
    for _ in range(_MOST_STEPS):
        values = qp.rows @ dual.z
        if (answer := qp.check(dual.z, dual.y, dual.value, values)).converged:
            return answer, dual.unclipped
        free = box.is_inside(dual.z)
        is_stuck = length < _SHORT_STEP or np.array_equal(free, last_free)
        if is_stuck or (y := _on_kept_products(qp, free, values, dual.y)) is None:
            break
        last_free = free
        dual, length = _line_search(qp, box, dual, _Dual.at(y, -(y @ qp.rows), qp, box))
    return _on_the_rows(qp, box, dual, backend)


def _on_the_rows(qp: StandardQP, box: Box, dual: _Dual, backend: Backend) -> tuple[Answer, Array]:
    """Solve each face with all the digits of its rows.

    A face of few variables takes their bounds as rows. It is then a working set: the variables that
    pull hardest at their bounds join it, and none leaves.
    """
    z, free = dual.z.copy(), box.is_inside(dual.z)
    for _ in range(_MOST_STEPS):
        face, start = _face(qp, z, free, dual.y), dual.y
        if is_a_working_set := np.count_nonzero(free) <= _FEW_FREE:
            face = _with_bounds(face, box.lower[free], box.upper[free])
            start = np.append(start, (dual.unclipped - dual.z)[free])
        newton = solve_dense(face, start, backend)
        z[free], y = newton.z[: np.count_nonzero(free)], newton.y[: len(dual.y)]
        z, target = box.clip(z), _Dual.at(y, -(y @ qp.rows), qp, box)
        if (answer := qp.check(z, y, target.value)).converged:
            return answer, target.unclipped
        dual, length = _line_search(qp, box, dual, target)
        pulls = np.where(free, 0.0, np.abs(target.z - z))
        if is_a_working_set and pulls.any():
            free = free | (pulls > np.sort(pulls)[-_JOINING:][0])
        elif not length:
            break
        else:
            z = dual.z.copy()
            free = box.is_inside(z) | (free & is_a_working_set)
    return Answer(dual.z, dual.y, False), dual.unclipped


def _with_bounds(qp: StandardQP, lower: Array, upper: Array) -> StandardQP:
    """The QP with bounds on its first variables, as further rows."""
    return replace(
        qp,
        rows=np.vstack([qp.rows[:], np.eye(len(lower), qp.rows.shape[1])]),
        lower=np.append(qp.lower, lower),
        upper=np.append(qp.upper, upper),
        leeway=np.append(qp.leeway, np.zeros(len(lower))),
    )


def _on_kept_products(qp: StandardQP, free: Mask, values: Array, y: Array) -> Array | None:
    """The best multipliers on the face, given ``rows @ z`` at the step of y; or None."""
    if not isinstance(qp.rows, KeptRows):
        return None
    products = qp.rows.products
    products.restrict(qp.rows.blocks, free)
    face = _shifted(qp, values + products.times(y), y, qp.rows)
    return best_multipliers(face, y, products) if is_within_reach(face, y) else None


def _face(qp: StandardQP, z: Array, free: Mask, y: Array) -> StandardQP:
    """The QP in the free variables, with a weak pull of the rows' multipliers toward y."""
    give = np.zeros(len(y))
    if len(y) > qp.cuts:
        give[qp.cuts :] = _ELASTICITY * row_norms(qp.rows[qp.cuts :])
    elastic = np.eye(len(y), len(y) - qp.cuts + 1, -qp.cuts) * give[:, None]
    held = qp.rows @ np.where(free, 0.0, z) + give**2 * y
    return _shifted(qp, held, y, with_columns(qp.rows, free, elastic))


def _shifted(qp: StandardQP, held: Array, y: Array, rows: Matrix) -> StandardQP:
    """The QP on these rows, with the held variables' share of each moved into its limits."""
    k = qp.cuts
    shift = np.concatenate([qp.models.centred(held[:k], y[:k]), held[k:]])
    return replace(qp, lower=qp.lower - shift, upper=qp.upper - shift, rows=rows)


def _line_search(qp: StandardQP, box: Box, dual: _Dual, target: _Dual) -> tuple[_Dual, float]:
    """The multipliers with the best dual value on the way to `target`, and how far that is."""
    y, move, direction = dual.y, target.y - dual.y, target.unclipped - dual.unclipped

    def slope(length: float) -> float:
        there = y + length * move
        side = np.where(there != 0, there, move if length == 0 else -move)
        z = box.clip(dual.unclipped + length * direction)
        return float(direction @ z + move @ pressed_limits(side, qp.lower, qp.upper))

    is_good_enough = target.value - dual.value > _ENOUGH * abs(slope(0.0))
    if is_good_enough or (length := minimize_on_segment(slope, rtol=1e-3)) == 1:
        return target, 1.0
    return _Dual.at(y + length * move, dual.unclipped + length * direction, qp, box), length
