"""What the constrained methods share: scales, the model, a line search, and the stopping test."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import norm

from subproblems import Backend
from subproblems._arrays import Array, or_one, row_norms

from ..bundle import _endings as endings
from ..model._feasibility import find_anchor
from ..model._problem import Problem
from ..run._method import Proof
from ..run._status import Stop
from ..smooth._point import ObjectivePoint
from ..smooth._search import SmoothSearch
from ._kkt import KKT, fit_multipliers
from ._model import QuadraticModel
from ._rows import Rows, Tangents

Merit = Callable[[float, Array], float]  # of the objective's value and the rows'

_DECREASE, _MOST_TRIALS = 1e-4, 40
_LONGEST = 10.0  # step, in sizes of x
_FAINT = 1e-3  # a share of the violation that a step of the size of x ought to remove
_IDLE_STEPS, _MOST_ESCAPES = 20, 3
_OUTGROWN = 100.0  # scales from an x that was so much smaller would hold back the way to the rows


class ConstrainedSearch(SmoothSearch):
    """A run on a quadratic model of the Lagrangian. When it gets nowhere, it starts afresh once.

    Attributes
    ----------
    tangents : Tangents
        At `point`.
    weights : ndarray
        They turn the rows' values into distances, in sizes of x.
    scale : float
        The change in f over a step of the size of x, at the start.
    """

    def __init__(self, problem: Problem, tol: float, memory: Any, backend: Backend) -> None:
        super().__init__(problem, tol, memory)
        self.rows, self.backend = Rows(problem), backend
        self._kkt: tuple[ObjectivePoint, KKT] | None = None
        self._has_begun = self._has_jumped = self._was_stuck = False
        self._escapes = 0

    def begin(self) -> Stop | None:
        self._has_jumped, self._has_begun = self._has_begun, True
        self.tangents = self._tangents_at(self.point)
        anchor = find_anchor(self.problem.constraints, self.point.x, self.backend)
        if anchor.feasible is False:
            self.problem.evaluate(anchor.x)
            return endings.INFEASIBLE
        self._marks, self._idle, self._has_refreshed = np.full(2, np.inf), 0, False
        self._refresh()
        return None

    def _refresh(self) -> None:
        """Forget all that was learnt, and take the scales from this point."""
        units, tangents = self.units, self.tangents
        self.scale = float(norm(self.point.gradient * units)) or abs(self.point.value) or 1.0
        self.weights = 1 / or_one(row_norms(tangents.slopes * units) + tangents.violations())
        self.model = QuadraticModel(units, self.scale, self.backend)
        self._size = float(units.max())
        self.reset()

    @abstractmethod
    def reset(self) -> None:
        """Set the method's own parameters from the scales."""

    @abstractmethod
    def iterate(self) -> dict[str, Any] | None:
        """Make an iteration and return its columns; None if it finds no step."""

    @property
    def units(self) -> Array:
        return np.maximum(np.abs(self.point.x), 1.0)

    @property
    def nearby(self) -> Tangents:
        """The tangents, in a box that only an absurd step would leave."""
        return self.tangents.within(np.full(self.problem.n, _LONGEST * self.units.max()))

    @property
    def is_feasible(self) -> bool:
        return not self.problem.infeasibility(self.point.evaluation)

    def violation(self, values: Array | None = None) -> float:
        values = self.tangents.values if values is None else values
        return float(self.weights @ np.abs(self.tangents.excess(values)))

    def advance(self) -> dict[str, Any] | Stop | None:
        if self.units.max() > _OUTGROWN * self._size and self.violation() > 0.5:
            self._idle, self._has_refreshed = 0, False
            self._refresh()
        if self._idle < _IDLE_STEPS and (columns := self.iterate()) is not None:
            return columns
        if self._has_refreshed:
            return None if self.is_feasible else self._escape() or self._why_infeasible()
        self._has_refreshed, self._idle, self._was_stuck = True, 0, self._is_stuck()
        self._refresh()
        return self.advance()

    def _escape(self) -> dict[str, Any] | None:
        x = self._way_out() if self._escapes < _MOST_ESCAPES else None
        if x is None or not np.isfinite((point := self.point._at(x)).gradient).all():
            return None
        self.point, self.tangents = point, self._tangents_at(point)
        self._escapes, self._idle = self._escapes + 1, 0
        self._refresh()
        return {}

    def move_to(self, point: ObjectivePoint, multipliers: Array) -> None:
        before, slopes = self.point, self.tangents.slopes
        self.point, self.tangents = point, self._tangents_at(point)
        turn = point.gradient - before.gradient + multipliers @ (self.tangents.slopes - slopes)
        self.model.update(point.x - before.x, turn)
        self._note_progress(before)

    def _note_progress(self, before: ObjectivePoint) -> None:
        """A new low of the violation or the residual counts most, and any real move a little."""
        marks = np.array([self.tangents.violations().sum() or np.inf, self.residual()])
        if np.any(is_lower := marks < 0.9 * self._marks):
            self._marks = np.where(is_lower, marks, self._marks)
            self._idle, self._has_refreshed = 0, False
        else:
            change = abs(self.point.value - before.value) - before._rounding
            self._idle += change <= 1e-3 * self.tol * abs(before.value) or self._is_stuck()

    def trial(self, d: Array, merit: Merit, ceiling: float) -> tuple[ObjectivePoint | None, float]:
        """The point after a step if its merit is under the ceiling, and that merit."""
        x = self.problem.constraints.clip(self.point.x + d)
        values = self.rows.values(x)
        is_astray = not self.violation(values) <= max(2 * self.violation(), 1.0)
        if is_astray or not math.isfinite(merit(0.0, values)):
            return None, math.inf
        point = self.point._at(x)
        level = merit(point.value, values)
        is_good = level <= ceiling and np.isfinite(point.gradient).all()
        return (point if is_good else None), level

    def levels(self, merit: Merit) -> tuple[float, float]:
        """The merit of the present point, and its rounding."""
        value, values, rounding = self.point.value, self.tangents.values, self.tangents.rounding
        level = merit(value, values)
        changes = [abs(merit(value, values + sign * rounding) - level) for sign in (-1, 1)]
        return level, self.point._rounding + min(changes)

    def backtrack(
        self, d: Array, merit: Merit, predicted: float, correction: Callable[[], Array | None]
    ) -> tuple[ObjectivePoint | None, float]:
        """Armijo's search on a merit function. A corrected step gets one try after the full one."""
        (start, rounding), t = self.levels(merit), 1.0
        for _ in range(_MOST_TRIALS):
            if np.array_equal(self.point.x + t * d, self.point.x):
                break
            ceiling = start - _DECREASE * t * predicted + rounding
            point, level = self.trial(t * d, merit, ceiling)
            if point is None and t == 1 and (other := correction()) is not None:
                point = self.trial(other, merit, ceiling)[0]
            if point is not None:
                return point, t
            t *= float(
                np.clip(
                    np.nan_to_num(0.5 / (1 + np.divide(level - start, t * predicted))), 0.1, 0.5
                )
            )
        return None, 0.0

    def corrected(self, d: Array, tangents: Tangents, targets: Array | float = 0.0) -> Array | None:
        """The step again, on tangents that are shifted by what the rows' curvature added to d."""
        if self.problem.nonlinear is None:
            return None
        values = self.rows.values(self.problem.constraints.clip(self.point.x + d))
        if (
            not self.violation(tangents.values + tangents.slopes @ d)
            < self.violation(values)
            < np.inf
        ):
            return None
        shifted = tangents._replace(values=values - tangents.slopes @ d)
        plan = self.model.step(self.point.gradient, shifted, targets)
        is_near = plan is not None and norm((plan.d - d) / self.units) < norm(d / self.units)
        return plan.d if plan is not None and is_near else None

    def _tangents_at(self, point: ObjectivePoint) -> Tangents:
        return self.rows.at(point.x, point.evaluation.limits)

    @property
    def kkt(self) -> KKT:
        point = self.point
        if self._kkt is None or self._kkt[0] is not point:
            floor, tangents = self.target / self.tol, self._tangents_at(point)
            fit = fit_multipliers(point.evaluation, tangents, floor, self.tol, self.backend)
            self._kkt = (point, fit)
        return self._kkt[1]

    def residual(self) -> float:
        return self.kkt.residual if self.is_feasible else math.inf

    def is_done(self) -> bool:
        return self.residual() <= self.tol

    def knows_a_better_point(self) -> bool:
        """Once only, as these methods need not descend, and may come back here."""
        best, value = self.problem.best, self.point.value
        margin = 10 * self.tol * max(abs(value), self.target / self.tol)
        margin += float(np.abs(self.kkt.multipliers).sum()) * best.violation
        return not self._has_jumped and not best.infeasibility and best.value < value - margin

    def _why_infeasible(self) -> Stop:
        if not self.problem.best.infeasibility:
            return endings.LOST_FEASIBILITY
        is_local = self.problem.nonlinear is not None and (self._was_stuck or self._is_stuck())
        return endings.LOCALLY_INFEASIBLE if is_local else endings.FEASIBILITY_UNKNOWN

    def _is_stuck(self) -> bool:
        """Whether no step of the size of x reduces all violations."""
        if self.is_feasible:
            return False
        tangents, plain = (
            self.tangents.within(self.units),
            QuadraticModel(self.units, 1.0, self.backend),
        )
        targets = (1 - _FAINT) * tangents.excess(tangents.values)
        is_flat = plain.step(0 * self.point.gradient, tangents, targets) is None
        return is_flat and self._way_out() is None

    def _way_out(self) -> Array | None:
        """A point with less of every violation: the rows may be far off, or flat only here."""
        x, tangents, before = self.point.x, self.tangents, self.tangents.violations()
        way = -self.units * ((self.weights**2 * tangents.excess(tangents.values)) @ tangents.slopes)
        for move in (way / or_one(np.abs(way).max()), np.ones(len(x)), -np.ones(len(x))):
            other = self.problem.constraints.clip(x + self.units * move)
            gains = before - np.abs(tangents.excess(self.rows.values(other)))
            if np.all(gains >= 0) and np.any(gains > tangents.rounding):
                return other
        return None

    def proof(self) -> Proof:
        if not self._has_begun or self.problem.best.infeasibility:
            return Proof()
        of_linear, of_nonlinear = self.rows.split(self.kkt.multipliers)
        return Proof(of_linear, self.kkt.of_bounds, nonlinear_multipliers=of_nonlinear)
