"""Many variables: semismooth Newton on the dual, after Li, Sun and Toh's SSNAL.

The dual variables are the multipliers y of the cuts and rows, and the step p at which the quadratic
terms are linearized. For given (p, y) the best step is a prox. Each Newton step holds the
coordinates that this prox puts on a kink or a bound, and works on the others alone.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subproblems.bundle_qp.dense import solve_dense
from subproblems.bundle_qp.routes import Multipliers
from subproblems.bundle_qp.standard import Accuracy, Models, StandardQP
from subproblems.clock import check_time
from subproblems.linalg import Array, Indices, dense, minimize_on_segment, pressed_limits, row_norms

from .newton_systems import Face
from .statement import CompositeQP, CompositeStep, Duals, Minorant

_MOST_STEPS = 60
_ELASTICITY = 1e-5  # softens the rows, which the free coordinates alone may be unable to meet


class _DualPoint(NamedTuple):
    p: Array
    bent: Array  # the Hessian times p
    y: Array
    pull: Array  # the slope of all the linearized terms


def solve_by_newton(qp: CompositeQP, start: Duals) -> CompositeStep:
    """Solve a subproblem that has a diagonal metric, and no atoms or cones."""
    for step in DualNewton(qp).steps(start.multipliers, start.steps):
        if qp.is_solved_by(step):
            return replace(step, converged=True)
    return step


class DualNewton:
    """Yields ever better answers, for the caller to judge."""

    def __init__(self, qp: CompositeQP) -> None:
        self._qp, self._smooth, self._norms = qp, qp.known.smooth, qp.known.norms
        self._steps = qp.factor**2
        self._safe_steps = 1 / (self._smooth.diagonal + 1 / self._steps)
        k, region = len(qp.errors), qp.region
        self._rows = np.vstack([qp.cuts, dense(region.rows)]) if len(qp.leeway) else qp.cuts
        self._lower = np.concatenate([np.full(k, -np.inf), region.row_lower])
        self._upper = np.concatenate([qp.errors, region.row_upper])

    def steps(
        self, start: Multipliers, made_for: Array | float = np.inf
    ) -> Iterator[CompositeStep]:
        y, zero = np.concatenate([start.cuts, start.rows]), np.zeros(len(self._steps))
        if len(y):
            lengths = row_norms(self._rows)[:, None]  # `dual_feasible` needs only the rows' norms
            y = self._standard(lengths, 0.0).dual_feasible(np.append(1.0, y))[1:]
        dual = self._dual_point(zero, zero, y)
        # A short step predicts the face better than the prox does at a poor dual point.
        point = self._prox(dual.pull, np.minimum(self._safe_steps, made_for))
        for count in range(_MOST_STEPS):
            check_time()
            newton, arrival = self._newton_point(point, dual.y)
            yield self._answer(newton, arrival)
            dual, length = self._line_search(dual, newton)
            if count and not length:
                return
            point = self._prox(dual.pull, self._steps)

    def _dual_point(self, p: Array, bent: Array, y: Array) -> _DualPoint:
        return _DualPoint(p, bent, y, self._qp.gradient + bent + y @ self._rows)

    def _prox(self, pull: Array, steps: Array) -> Array:
        return self._norms.prox(self._qp.x - steps * pull, steps, self._qp.box)

    def _newton_point(self, point: Array, y: Array) -> tuple[_DualPoint, Array]:
        """Solve the subproblem on the face of `point`. Return its duals, and its end point."""
        qp, box, d = self._qp, self._qp.box, point - self._qp.x
        is_inside = box.is_inside(point)
        free = np.flatnonzero(self._norms.is_smooth_at(point) & is_inside)
        face = Face(self._smooth, self._norms, point, self._steps, free)
        slope = qp.gradient + self._smooth.times(d) + self._norms.gradient(point) + d / self._steps
        arrival = point.copy()
        if len(y):
            move, y = self._move_under_rows(face, free, slope, d, y)
        else:
            move = -face.solve(slope[None, free])[0]
        arrival[free] += move
        p = d.copy()
        p[free] += move  # without the rounding of x, which a long step would magnify
        arrival[(arrival * point < 0) & (self._norms.weights > 0)] = 0.0
        return self._dual_point(p, self._smooth.times(p), y), box.clip(arrival)

    def _move_under_rows(
        self, face: Face, free: Indices, slope: Array, d: Array, y: Array
    ) -> tuple[Array, Array]:
        """Solve a QP of the size of the rows, with a weak pull of their multipliers toward y."""
        k, held = len(self._qp.errors), self._rows @ d
        if k:
            held[:k] = self._qp.models.centred(held[:k], y[:k])
        give = np.zeros(len(y))
        give[k:] = _ELASTICITY * row_norms(self._rows[k:] * np.sqrt(self._safe_steps))
        rows, move_for = face.whiten(np.vstack([slope[free], self._rows[:, free]]))
        elastic = np.eye(len(y) + 1, len(y) + 1 - k, -k) * np.append(0.0, give)[:, None]
        reduced = self._standard(np.hstack([rows, elastic])[1:], held + give**2 * y, rows[0])
        answer = solve_dense(reduced, np.append(1.0, y), self._qp.backend)
        return move_for(answer.z[: rows.shape[1]]), answer.y[1:]

    def _standard(
        self, rows: Array, shift: Array | float, slope: Array | None = None
    ) -> StandardQP:
        """The QP of these rows, with a linear cost as the one cut of a model of its own."""
        qp, first = self._qp, np.zeros(rows.shape[1])
        if slope is not None:
            first[: len(slope)] = slope
        return StandardQP(
            rows=np.vstack([first, rows]),
            lower=np.append(-np.inf, self._lower - shift),
            upper=np.append(0.0, self._upper - shift),
            leeway=np.concatenate([np.zeros(1 + len(qp.errors)), qp.leeway / 2]),
            models=Models(np.append(qp.models.count, qp.owners)),
            accuracy=Accuracy(0.1 * qp.accuracy.relative, 0.1 * qp.accuracy.absolute),
        )

    def _answer(self, dual: _DualPoint, arrival: Array) -> CompositeStep:
        qp, k = self._qp, len(self._qp.errors)
        point = self._prox(dual.pull, self._steps)
        wanted = -dual.pull - (point - qp.x) / self._steps
        slope, bound_multipliers = self._norms.nearest(point, wanted, qp.box)
        of_smooth = Minorant(qp.gradient + dual.bent, float(dual.p @ dual.bent) / 2)
        duals = Duals(
            Multipliers(dual.y[:k], dual.y[k:], bound_multipliers), slope, (), self._steps
        )
        d = np.clip(arrival - qp.x, qp.region.lower, qp.region.upper)
        if len(dual.y):  # rows can hold a free coordinate at zero
            d = qp.landed(d, 1e-14 * qp.norms_value, fraction=1e-13)
        return qp.step(d, dual.p, duals, of_smooth, qp.norms_minorant(slope))

    def _line_search(self, dual: _DualPoint, target: _DualPoint) -> tuple[_DualPoint, float]:
        """The best dual point on the way to `target`, and how far along that is."""
        move = _DualPoint(*(end - start for start, end in zip(dual, target, strict=True)))
        offset, curvature = float(move.bent @ dual.p), float(move.bent @ move.p)

        def slope(length: float) -> float:
            d = self._prox(dual.pull + length * move.pull, self._steps) - self._qp.x
            total = offset + length * curvature - float(move.pull @ d)
            if not len(move.y):
                return total
            there = dual.y + length * move.y
            side = np.where(there != 0, there, move.y if length == 0 else -move.y)
            return total + float(move.y @ pressed_limits(side, self._lower, self._upper))

        length = minimize_on_segment(slope, rtol=1e-3)
        if length == 1:
            return target, length
        return _DualPoint(*(a + length * b for a, b in zip(dual, move, strict=True))), length
