"""Terms that are known by their prox: an augmented Lagrangian, minimized by Newton's method.

Each term is replaced by its Moreau envelope, shifted by the term's slope. A Newton step replaces
the envelopes by quadratics, and so is a subproblem of the other terms alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from subproblems.bundle_qp.standard import Accuracy
from subproblems.clock import check_time
from subproblems.linalg import EPS, Array, minimize_on_segment

from .known import Prox
from .statement import CompositeQP, CompositeStep, Duals, Minorant

Solver = Callable[[CompositeQP, Duals], CompositeStep]

_MOST_STEPS = 80
_FIRST_SOFTNESS = 1e-2  # the envelopes' step, over the natural one
_NARROWEST = 1e-7  # the relative width of a smoothed kink, below which differences cannot see it
_SHORT_FRACTION = 0.05  # of a Newton step: the envelopes are too stiff
_SAME_POINT, _SAME_WITH_CONES = 1e-12, 1e-8  # relative distances between a prox and the step


class _Envelope(NamedTuple):
    """A term's shifted envelope, at one point."""

    term: Prox
    v: Array  # the point plus the shift
    step: float
    prox: Array

    @classmethod
    def at(cls, term: Prox, v: Array, step: float) -> _Envelope:
        check_time()
        return cls(term, v, step, term.prox(v, step))

    def moved(self, move: Array) -> _Envelope:
        return self.at(self.term, self.v + move, self.step)

    @property
    def slope(self) -> Array:
        """The gradient, which is a subgradient of the term at `prox`."""
        return (self.v - self.prox) / self.step

    def term_value(self) -> float:
        value = self.term.value(self.prox)
        if not math.isfinite(value):
            raise ValueError(
                f"a term has the value {value} at a point that its own prox returned; let its "
                "test of the domain allow for rounding, as in norm(x) <= 1 + 1e-9"
            )
        return value

    def value(self) -> float:
        return self.term_value() + self.step / 2 * float(self.slope @ self.slope)

    def hessian_root(self, length: float) -> Array:
        """From differences of the prox, taken well within the width of a smoothed kink."""
        length, units = max(length, float(norm(self.v))), np.eye(len(self.v))
        resolution = math.sqrt(EPS * max(norm(self.v - self.prox) / length, _NARROWEST))
        width = resolution * length
        jacobian = np.array([self.moved(width * unit).prox - self.prox for unit in units]) / width
        check_time(4 * len(self.v) ** 3)
        squares, axes = np.linalg.eigh(units - (jacobian + jacobian.T) / 2)
        is_curved = squares > 4 * EPS / resolution
        return (axes * np.sqrt(np.clip(squares, 0, 1) / self.step)).T[is_curved]


class EnvelopeNewton:
    """Solves a subproblem with proxes, given a solver for those without."""

    def __init__(self, qp: CompositeQP, solve_rest: Solver) -> None:
        self._qp, self._solve_rest = qp, solve_rest
        values = (term.value(qp.x) for term in qp.known.proxes)
        self._values = [value if math.isfinite(value) else 0.0 for value in values]

    def solve(self, start: Duals) -> CompositeStep:
        qp, d = self._qp, np.zeros(len(self._qp.x))
        slopes, last_miss = start.of_proxes or (d,) * len(self._values), math.inf
        length, softness = self._scales()
        here = self._envelopes(d, slopes, softness)
        for _ in range(_MOST_STEPS):
            found, modelled = self._newton(d, here, length, start)
            start, move = found.duals, found.d - d
            there = [one.moved(move) for one in here]
            step = self._answer(found, there)
            miss = max(float(norm(one.prox - qp.x - found.d)) for one in there)
            if self._is_solved(step, miss / max(length, float(norm(found.d)))):
                return replace(step, converged=True)
            fraction = self._fraction(d, move, here, there)
            d = d + fraction * move
            if fraction < _SHORT_FRACTION:
                softness *= 3
            elif fraction == 1 and softness * norm(sum(step.duals.of_proxes) - modelled) <= miss:
                shift = max(float(norm(one.v - one.prox)) for one in there)
                if miss > max(0.05 * last_miss, 100 * EPS * length) and shift > _NARROWEST * length:
                    softness /= 10
                slopes, last_miss = step.duals.of_proxes, miss
            here = self._envelopes(d, slopes, softness)
        return step

    def _scales(self) -> tuple[float, float]:
        """A length, and a first step for the envelopes that is short beside it and beside t."""
        qp = self._qp
        t = float(np.sum(qp.factor**2)) / len(qp.x)
        length = (
            max(float(norm(qp.x)), min(qp.length, 1.0, math.sqrt(t * qp.scale)) / 1e3) or qp.length
        )
        return length, _FIRST_SOFTNESS * (min(t, length**2 / qp.scale) if qp.scale else t)

    def _envelopes(self, d: Array, slopes: tuple[Array, ...], step: float) -> list[_Envelope]:
        pairs = zip(self._qp.known.proxes, slopes, strict=True)
        return [_Envelope.at(term, self._qp.x + d + step * slope, step) for term, slope in pairs]

    def _newton(
        self, d: Array, here: list[_Envelope], length: float, start: Duals
    ) -> tuple[CompositeStep, Array]:
        """Solve with the envelopes as quadratics. Return their slope apart from the answer."""
        qp = self._qp
        root = np.vstack([one.hessian_root(length) for one in here])
        slope = sum(one.slope for one in here)
        model = replace(
            qp,
            known=replace(qp.known, proxes=()).with_curvature(qp.x + d, root),
            gradient=qp.gradient + slope - (root @ d) @ root,
            accuracy=Accuracy(1e-9, 1e-3 * qp.accuracy.absolute),
        )
        found = self._solve_rest(model, start)
        modelled, bent = slope + (root @ (found.tangent - d)) @ root, root @ found.tangent
        others = Minorant(found.known.slope - modelled, found.known.error - float(bent @ bent) / 2)
        return replace(found, known=others), modelled

    def _answer(self, found: CompositeStep, there: list[_Envelope]) -> CompositeStep:
        """End at a prox, which has the structure that its term is there to give."""
        qp = self._qp
        minorants = [
            Minorant(one.slope, value - one.term_value() + float(one.slope @ (one.prox - qp.x)))
            for one, value in zip(there, self._values, strict=True)
        ]
        is_zero = np.any([qp.x + found.d == 0, *(one.prox == 0 for one in there)], axis=0)
        d = np.where(is_zero, 0.0, there[-1].prox) - qp.x
        d = np.where(found.multipliers.bounds != 0, found.d, d) if not qp.known.cones else d
        duals = found.duals._replace(of_proxes=tuple(one.slope for one in there))
        d = np.clip(d, qp.region.lower, qp.region.upper)
        return qp.step(d, found.tangent, duals, found.known, *minorants)

    def _is_solved(self, step: CompositeStep, miss: float) -> bool:
        qp = self._qp
        if len(qp.leeway) and miss > (_SAME_WITH_CONES if qp.known.cones else _SAME_POINT):
            return False
        before = sum(self._values) + qp.cones_value
        change = qp.known.others_value(qp.x + step.d) - before
        return qp.gap(step) + change <= qp.allowance(step) + 8 * EPS * abs(before)

    def _fraction(
        self, d: Array, move: Array, here: list[_Envelope], there: list[_Envelope]
    ) -> float:
        """The line search. The kinked terms among the others are bounded by their chord."""
        qp = self._qp
        start, end = (qp.cost(p) + qp.known.cones_value(qp.x + p) for p in (d, d + move))
        before, after = (sum(one.value() for one in side) for side in (here, there))
        rounding = 64 * EPS * (abs(start) + abs(before) + qp.norms_value + abs(qp.cones_value))
        is_feasible = d.any() or (qp.meets_rows(d) and math.isfinite(start))
        if not is_feasible or not end + after > start + before + rounding:
            return 1.0
        curvature = 2 * qp.proximity(move) + float(move @ qp.known.smooth.times(move))

        def slope(fraction: float) -> float:
            of_envelopes = sum(float(one.moved(fraction * move).slope @ move) for one in here)
            return end - start + (fraction - 0.5) * curvature + of_envelopes

        return minimize_on_segment(slope) or 1.0
