"""Inexact prox steps on a few columns, each by semismooth Newton on its dual."""

import numpy as np

from subproblems import Backend, Multipliers
from subproblems._arrays import Array, Indices, or_one
from subproblems._composite.known import Known
from subproblems._composite.newton import DualNewton
from subproblems._composite.problem import CompositeQP
from subproblems._standard import Accuracy

from ..model._constraints import Constraints
from ._gap import optimality

FIRST_STEP, _LONGEST_STEP = 100.0, 1e13  # for columns of unit length
_MOST_STEPS = 30
_SHARE = 1e-2  # of the largest residual outside, at which the working set counts as solved


class SemismoothSteps:
    """The problem in these coordinates, with the others at zero."""

    def __init__(
        self,
        known: Known,
        constraints: Constraints,
        columns: Indices,
        backend: Backend,
        sigma: float,
    ) -> None:
        self._known = Known(known.smooth.restricted(columns), known.norms.restricted(columns))
        self._constraints = constraints.restricted(columns)
        self._backend, self._sigma = backend, sigma
        self.newton_steps = 0

    def solve(
        self, x: Array, y: Array, t: float, outside: float, target: float
    ) -> tuple[Array, Array, float]:
        """Step with a growing t until the gap is closed, or coordinates outside matter more."""
        smooth, t = self._known.smooth, min(t, FIRST_STEP * 1e2) if outside else t
        diagonal, (_, gradient) = smooth.diagonal, smooth.evaluate(x)
        units = 1 / np.where(diagonal > 0, diagonal, or_one(diagonal.mean()))
        best = np.inf
        for _ in range(_MOST_STEPS):
            before = self.newton_steps
            found = self._prox_step(x, gradient, y, t * units)
            if found is None:
                t /= 30
                continue
            (x, y), effort = found, self.newton_steps - before
            value, gradient = smooth.evaluate(x)
            state = optimality(self._known, self._constraints.region, x, value, gradient, y)
            residual = state.residuals.max()
            is_stuck = t == _LONGEST_STEP and residual >= best
            if state.gap <= target / 2 or residual <= _SHARE * outside or is_stuck:
                break
            t, best = min(t * _growth(effort), _LONGEST_STEP), min(best, residual)
        return x, y, t

    def euclidean_step(self, x: Array, y: Array, t: float) -> tuple[Array, Array]:
        gradient = self._known.smooth.evaluate(x)[1]
        return self._prox_step(x, gradient, y, np.full(len(x), t)) or (x, y)

    def _prox_step(
        self, x: Array, gradient: Array, y: Array, steps: Array
    ) -> tuple[Array, Array] | None:
        """Newton steps until (CA1) holds, with the duality gap as the ε of the subgradient."""
        constraints, zero = self._constraints, np.zeros(len(x))
        qp = CompositeQP.without_cuts(
            x,
            self._known,
            gradient,
            region=constraints.steps(x),
            factor=np.sqrt(steps),
            leeway=16 * constraints.leeway(x),
            accuracy=Accuracy(1e-9, 0.0),
            backend=self._backend,
        )
        for step in DualNewton(qp).steps(Multipliers(zero[:0], y, zero)):
            self.newton_steps += 1
            accepted = self._sigma**2 * qp.proximity(step.d) + 1e-12 * abs(step.decrease)
            if qp.gap(step) <= accepted and qp.meets_rows(step.d):
                return constraints.arrive(x, step.d, step.multipliers.bounds), step.multipliers.rows
        return None


def _growth(newton_steps: int) -> float:
    return 100.0 if newton_steps <= 2 else 10.0 if newton_steps <= 6 else 3.0
