"""Prox steps on a smooth function, by Newton's method or conjugate gradients."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.linalg import norm

from subproblems._arrays import EPS, Array
from subproblems._composite.faces import Face
from subproblems._composite.norms import Norms

from ..bundle import _endings as endings
from ..model._objective import Evaluation
from ..model._problem import Problem
from ..run._method import Iteration, Proof
from ..run._status import Status, Stop

_EXACT = 1e-10  # the sigma that stands for 0
_MOST_INNER_STEPS, _MOST_TRIALS = 100, 40
_FLAT = {"newton": 0.9, "cg": 0.1}  # the share of the first slope at which a line search ends
_BOTTOMLESS, _FAR_LONGER = 1e20, 1e12
_STATIONARY = Stop(Status.STATIONARY, "The norm of the gradient is below tol.")
_STALLED = Stop(
    Status.STALLED,
    "No step reduces the value, but the gradient is above tol. If fun has kinks, use "
    "inner='bundle'; else raise tol, or check the derivatives.",
)


def why_not_smooth(problem: Problem, inner: str) -> str:
    """What keeps this inner solver from the problem, or nothing."""
    known, region = problem.objective.known, problem.constraints.region
    if (
        problem.nonlinear is not None
        or len(region.row_lower)
        or np.isfinite([region.lower, region.upper]).any()
    ):
        return "bounds or constraints"
    if known and not known.is_smooth:
        return "terms with kinks"
    if inner == "newton" and problem.oracle.boxes and not problem.has_hessian:
        return "a black box without hess"
    return ""


class SmoothSteps:
    """Algorithm 2.2.3 of S. P. Lima (2015), with a step t in place of 1.

    Section 4.1.1 there stops when (CA1) fails; the method goes on with the inner solve.
    """

    columns: ClassVar[tuple[str, ...]] = ("t", "gradient", "inner")

    def __init__(
        self,
        problem: Problem,
        tol: float,
        memory: Any,
        step: float | None,
        sigma: float,
        inner: str,
    ) -> None:
        self._problem, self._tol, self._earlier = problem, tol, memory
        self._step, self._sigma, self._inner = step, max(sigma, _EXACT), inner
        self._point: Evaluation | None = None

    def start(self) -> Stop | None:
        earlier = None if self._earlier is None else self._earlier.x
        self._point = point = self._problem.evaluate_starts(earlier)[0]
        if not point.is_finite:
            raise ValueError("x0 is outside the domain of fun; only inner='bundle' can start there")
        slope, length = float(norm(point.subgradient)), max(1.0, float(norm(point.x)))
        self._t = self._step or length / (slope or 1.0)
        self._target = self._tol * min(1.0, slope)  # so that a small f is not solved at its start
        self._first_value = point.value
        self._bottom = point.value - _BOTTOMLESS * max(abs(point.value), slope * length)
        return None

    def step(self) -> Iteration | Stop:
        centre = self._point
        assert centre is not None
        if norm(centre.subgradient) <= self._target and not self._promises_more(centre):
            return self._end(centre, _STATIONARY)
        if centre.value < self._bottom:
            return endings.UNBOUNDED
        t, (point, count) = self._t, self._prox(centre)
        if point is centre:
            return self._end(
                centre, _STATIONARY if norm(centre.subgradient) < self._tol else _STALLED
            )
        self._point = point
        if self._step is None:
            self._t *= (
                10 if count < _MOST_INNER_STEPS / 4 else 1 if count < _MOST_INNER_STEPS else 0.3
            )
        columns = {"t": t, "gradient": float(norm(point.subgradient)), "inner": count}
        return Iteration(point.x, point.value, columns, is_iterate=True)

    def _promises_more(self, point: Evaluation) -> bool:
        """In raw units a small gradient can hide a large gain, which a far longer step shows."""
        if self._step is not None or self._inner != "newton":
            return False
        self._t = min(self._t * _FAR_LONGER, 1e290)
        gain = -float(self._newton_direction(point, point.subgradient) @ point.subgradient)
        rounding = 64 * EPS * self._problem.objective.value_size(point)
        size = abs(point.value) + min(1.0, self._first_value - point.value)
        return gain > max(self._tol * size, rounding)

    def _end(self, point: Evaluation, stop: Stop) -> Iteration | Stop:
        """The gradient must be small at the point that the result gives."""
        best = self._problem.best
        if best.value < point.value - 1e3 * EPS * self._problem.objective.value_size(point):
            self._point = self._problem.evaluate(best.x)
            self._problem.settle_on(self._point)
            columns = {"t": self._t, "gradient": float(norm(self._point.subgradient)), "inner": 0}
            return Iteration(best.x, best.value, columns)
        self._problem.settle_on(point)
        return stop

    def _prox(self, centre: Evaluation) -> tuple[Evaluation, int]:
        """Descend on the regularized function until (CA1) holds, or rounding ends the descent."""
        point, gradient, length = centre, centre.subgradient, self._t
        direction = -gradient
        for count in range(1, _MOST_INNER_STEPS + 1):
            if self._inner == "newton":
                direction, length = self._newton_direction(point, gradient), 1.0
            if not direction @ gradient < 0:
                direction, length = -gradient, min(length, self._t)
            found, length = self._line_search(centre, point, direction, length)
            if found is point or self._passes(centre, found):
                return found, count
            point, before, gradient = found, gradient, self._gradient(centre, found)
            polak_ribiere = max(0.0, float(gradient @ (gradient - before) / (before @ before)))
            direction = polak_ribiere * direction - gradient
        return point, count

    def _gradient(self, centre: Evaluation, point: Evaluation) -> Array:
        return point.subgradient + (point.x - centre.x) / self._t

    def _passes(self, centre: Evaluation, point: Evaluation) -> bool:
        """(CA1). With an adaptive step, a point that ends the run needs no better prox."""
        slope, move = norm(point.subgradient), norm(point.x - centre.x) / self._t
        is_last = self._step is None and slope <= self._target
        return bool(
            is_last or norm(self._gradient(centre, point)) <= self._sigma * max(slope, move)
        )

    def _newton_direction(self, point: Evaluation, gradient: Array) -> Array:
        n, hessian = len(gradient), self._problem.hessian(point.x)
        face = Face(hessian, Norms.l1(np.zeros(n)), point.x, np.full(n, self._t), np.arange(n))
        return -face.solve(gradient[None])[0]

    def _line_search(
        self, centre: Evaluation, point: Evaluation, direction: Array, length: float
    ) -> tuple[Evaluation, float]:
        """Secant steps on the slope within a bracket, to a point that is lower and flatter."""

        def level(at: Evaluation) -> float:
            return at.value + float(norm(at.x - centre.x)) ** 2 / (2 * self._t)

        first = float(self._gradient(centre, point) @ direction)
        rounding = 8 * EPS * self._problem.objective.value_size(point)
        low, high, best = (0.0, first), (math.inf, math.nan), point
        for _ in range(_MOST_TRIALS):
            x = point.x + length * direction
            if np.array_equal(x, best.x):
                break
            trial = self._problem.evaluate(x)
            slope = (
                float(self._gradient(centre, trial) @ direction) if trial.is_finite else math.nan
            )
            is_lower = trial.is_finite and level(trial) <= level(point) + rounding
            if is_lower and abs(slope) <= -_FLAT[self._inner] * first:
                return trial, length
            if is_lower and slope < 0:
                low, best = (length, slope), trial
            else:
                high = (length, slope)
            length = _between(low, high)
        return (best if level(best) < level(point) - rounding else point), low[0] or length

    def proof(self) -> Proof:
        """Only of known terms is it certain that they are convex."""
        point, none, best = self._point, np.zeros(self._problem.n), self._problem.best
        if point is None or self._problem.oracle.boxes:
            return Proof(none[:0], none)
        error = best.value - point.value - float(point.subgradient @ (best.x - point.x))
        rounding = 4 * EPS * self._problem.objective.value_size(point)
        return Proof(none[:0], none, point.subgradient, max(error, 0.0) + rounding)

    def memory(self) -> None:
        return None


def _between(low: tuple[float, float], high: tuple[float, float]) -> float:
    """The next length, from the (length, slope) at each end of the bracket."""
    if high[0] == math.inf:
        return 4 * low[0]
    share = low[1] / (low[1] - high[1]) if high[1] > 0 else 0.25
    return low[0] + min(max(share, 0.01), 0.99) * (high[0] - low[0])
