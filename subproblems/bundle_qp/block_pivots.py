"""A dual active-set method on the Gram matrix, for QPs with many rows and a good start.

It minimizes ``|y @ rows|**2 / 2 + support(y)``. Rows enter and leave in blocks, and the dual cost
falls with each step. A Gram matrix has half the digits of its rows, so the last steps take their
residuals from the rows themselves. Where even that fails, `pivots` is the slower and surer way.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from subproblems.clock import check_time
from subproblems.linalg import EPS, Array, Indices, Mask, excess

from .gram import NO_MODEL, ActiveFactor, Products
from .standard import Answer, StandardQP

_REFINEMENTS = 3  # rounds with residuals from the rows
# A cut enters if it lies above the active ones by this fraction of its model's part of the gap.
# Cuts that only tie with them are often dependent, and would stay. Up to _ENTERING go in at once.
_WORTH_ENTERING, _ENTERING = 0.25, 8
_REACH = 100.0  # the factor by which refinement can beat the rounding of the Gram matrix


def is_within_reach(qp: StandardQP, start: Array) -> bool:
    """Whether the requested accuracy may be attainable despite a Gram matrix's rounding."""
    rounding = EPS * float(np.abs(start) @ qp.norms) ** 2
    return rounding <= _REACH * qp.accuracy.allowance(abs(qp.support(start)))


def best_multipliers(qp: StandardQP, start: Array, products: Products) -> Array | None:
    """Improve dual feasible multipliers on the Gram matrix alone, or return None."""
    pivots = _Pivots(qp, start, products)
    return pivots.y if pivots.descend() else None


def solve_by_blocks(qp: StandardQP, start: Array, products: Products) -> tuple[Answer, bool]:
    """Improve dual feasible multipliers. Also return whether z is exactly ``-y @ rows``."""
    pivots = _Pivots(qp, start, products)
    answer = None
    for _ in range(1 + _REFINEMENTS):
        if not pivots.descend():
            break
        y, is_first = pivots.y.copy(), answer is None
        z = -(y @ qp.rows) if answer is None else answer.z - (y - answer.y) @ qp.rows
        if is_first and pivots.is_exact_enough:
            return Answer(z, y, True), True
        values = qp.rows @ z
        answer = qp.check(z, y, None if is_first else qp.dual_value(y), values)
        if answer.converged:
            return answer, is_first
        pivots.correct(values)
    y = qp.dual_feasible(pivots.y)
    return Answer(-(y @ qp.rows), y, False), True


class _Pivots:
    """The multipliers y, the values ``rows @ z`` at their step z, and the active rows."""

    def __init__(self, qp: StandardQP, start: Array, products: Products) -> None:
        self._qp = qp
        self._products = products
        self._factor = products.factor
        self.y = start.copy()
        self._side = np.sign(start)  # +1 for a row at its upper limit, and -1 at its lower
        self._side[: qp.cuts] = 1.0
        self._is_inequality = qp.lower < qp.upper
        self._row_of = np.zeros(products.slots.max() + 1, np.intp)  # the row in each slot
        self._row_of[products.slots] = np.arange(len(start))
        self._owners = np.full(products.slots.max() + 1, NO_MODEL)  # the model of each slot
        self._owners[products.slots[: qp.cuts]] = qp.models.owners
        self._values = -products.times(start)
        self._gap = np.inf
        self._allowance = 0.0

        if len(self._factor.rows):
            self._factor.delete(start[self._active] == 0)
        if not len(self._factor.rows):
            squares = start[: qp.cuts] * qp.norms[: qp.cuts] ** 2 / products.scale
            lifts = qp.models.sums(squares)
            self._factor.restart(np.where(lifts > 0, lifts, lifts.max() or 1.0))
        is_missing = start != 0
        is_missing[self._active] = False
        missing = is_missing.nonzero()[0]
        self._is_sound = self._enter(missing[np.argsort(-np.abs(start[missing]), kind="stable")])

    @property
    def _active(self) -> Indices:
        return self._row_of[self._factor.rows]

    @property
    def is_exact_enough(self) -> bool:
        """Whether the Gram matrix alone shows the QP to be solved, in spite of its rounding."""
        qp = self._qp
        if len(self.y) > qp.cuts:
            return False
        rounding = 64 * EPS * float(self.y @ qp.norms) * qp.models.height(qp.norms)
        return self._gap + rounding <= self._allowance

    def correct(self, values: Array) -> None:
        self._values = values

    def descend(self) -> bool:
        """Pivot until no row needs to enter. Return False if rounding has prevented that."""
        qp, lowest = self._qp, np.inf
        for _ in range(100 + len(self.y)):
            if not (self._is_sound and self._minimize_on_the_active_rows()):
                return False
            square = -float(self.y @ self._values)
            cost = square / 2 + qp.support(self.y)
            heights = (self._values - qp.upper)[: qp.cuts]
            self._gap = qp.models.height(heights) + square / 2 + cost
            self._allowance = qp.accuracy.allowance(max(square, abs(cost)))
            entering = self._missed_rows()
            if self._gap > self._allowance / 2:
                entering = np.concatenate([self._highest_cuts(heights), entering])
            if not (len(entering) and cost < lowest):
                return True
            lowest = cost
            self._is_sound = self._enter(entering)
        return False

    def _highest_cuts(self, heights: Array) -> Indices:
        """The cuts to enter: a few, or as many as there are models. More would mostly leave."""
        models, weights = self._qp.models, self.y[: len(heights)]
        above = models.centred(heights, weights)
        least = max(_WORTH_ENTERING * self._gap, self._allowance / 4) / models.count
        high = ((above > least) & (weights == 0)).nonzero()[0]
        order = np.argsort(self._qp.norms[high] / above[high])
        return high[order[: max(_ENTERING, models.count)]]

    def _missed_rows(self) -> Indices:
        qp, k = self._qp, self._qp.cuts
        if len(self.y) == k:
            return np.zeros(0, np.intp)
        misses = excess(self._values, qp.lower - qp.leeway, qp.upper + qp.leeway)
        missed = k + ((misses != 0) & (self.y == 0))[k:].nonzero()[0]
        self._side[missed] = np.sign(misses[missed])
        return missed

    def _enter(self, rows: Indices) -> bool:
        if not len(rows):
            return True
        check_time(len(rows) * (len(self._factor.rows) + len(rows)) ** 2)
        new = self._products.slots[rows]
        products = self._products.between(new, np.concatenate([self._factor.rows, new]))
        return self._factor.append(new, products, self._owners)

    def _minimize_on_the_active_rows(self) -> bool:
        """Move y toward the minimum on the active rows, dropping those whose multiplier is 0."""
        qp, active, factor = self._qp, self._active, self._factor
        side = self._side[active]
        slopes = np.where(side > 0, qp.upper[active], qp.lower[active]) - self._values[active]
        face = _Face(
            rows=active,
            y=self.y[active],
            side=side * self._is_inequality[active],
            slopes=slopes / self._products.scale,
            groups=self._owners[factor.rows] + 1,
        )
        while (move := _newton_step(face, factor, qp.models.count)) is not None:
            check_time()
            blocking = (face.side * (face.y + move) <= 0) & (face.side != 0)
            if not np.count_nonzero(blocking):
                y = np.zeros(len(self.y))
                y[face.rows] = face.y + move
                self._values -= self._products.times(y - self.y)
                self.y = y
                return True
            is_leaving = blocking & (face.y == 0)  # these had just entered
            if not np.count_nonzero(is_leaving):
                face, is_leaving = _toward_the_boundary(face, move, blocking, factor)
            factor.delete(is_leaving)
            stays = ~is_leaving
            face = _Face(*[column[stays] for column in face])
        return False


class _Face(NamedTuple):
    """The active rows, in the order of their factor."""

    rows: Indices
    y: Array
    side: Array  # the sign that the multiplier must keep, or 0 for an equality
    slopes: Array  # the gradient of the dual cost, up to a constant in each model
    groups: Indices  # 1 plus the model, or 0 for a row that is no cut

    def sums(self, entries: Array) -> Array:
        """For each cut the sum over its model, and 0 for the other rows."""
        sums: Any = np.bincount(self.groups, entries)
        sums[0] = 0.0
        return sums[self.groups]


def _newton_step(face: _Face, factor: ActiveFactor, models: int) -> Array | None:
    """The step that minimizes the dual cost while each model's weights keep their sum."""
    right_sides = np.zeros((len(face.y), models + 1), order="F")
    right_sides[np.arange(len(face.y)), face.groups] = 1.0
    right_sides[:, 0] = face.sums(face.y * face.slopes) - face.slopes
    halves = factor.forward(right_sides)
    of_slopes, of_models = halves[:, 0], halves[:, 1:]
    _, levels, failure = dposv(of_models.T @ of_models, of_slopes @ of_models)
    if failure:
        return None
    move = factor.backward(of_slopes - of_models @ levels)
    return move - face.y * face.sums(move)  # remove the rounding error in those sums


def _toward_the_boundary(
    face: _Face, move: Array, blocking: Mask, factor: ActiveFactor
) -> tuple[_Face, Mask]:
    """Step until the first multiplier is zero, or take a longer, clipped step if that costs less.

    Also return which multipliers are now zero.
    """
    rows, y, side, slopes, groups = face
    slopes = slopes - face.sums(y * slopes)
    lengths = np.where(blocking, -y / np.where(blocking, move, 1.0), np.inf)
    ordered = np.sort(lengths[blocking])
    first = ordered[0]
    fall = float(slopes @ move) * first * (1 - first / 2)
    count = len(ordered)
    while count > 1:
        is_leaving = lengths <= ordered[count - 1]
        there = np.where(is_leaving, 0.0, y + ordered[count - 1] * move)
        there /= face.sums(there) + (groups == 0)
        change = there - y
        half = factor.triangle @ change
        if change @ slopes + half @ half / 2 < fall:
            return _Face(rows, there, side, slopes + half @ factor.triangle, groups), is_leaving
        count = count // 2
    is_leaving = lengths <= first
    there = np.where(is_leaving, 0.0, y + first * move)
    return _Face(rows, there, side, (1 - first) * slopes, groups), is_leaving
