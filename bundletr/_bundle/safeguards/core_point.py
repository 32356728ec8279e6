"""Move trial points slightly off the bounds, where the oracle's cuts are stronger.

The value of a program often has a kink along a bound, as where a resource is zero. There the
oracle's duals are not unique, and most of them promise a gain from leaving the bound that does not
exist. A small move toward a core point of the feasible set selects the strongest of those cuts
(Magnanti and Wong 1981). As in Papadakos (2008), that point is a mean of the earlier ones.
"""

import numpy as np

from bundletr._problem.objective import Evaluation
from subproblems.linalg import Array

from ..interfaces import DESCENT, MasterStep, Proposal
from ..iteration import BundleIteration

# The core point comes into use after _SIGNS_OF_KINKS trials in a row whose slopes pull the
# variables off their bounds, by _KINKED_PULL times the change in the other slopes. Ordinary
# functions seldom reach 1.
_SIGNS_OF_KINKS, _KINKED_PULL = 3, 2.0
# The fraction of the predicted decrease that the move toward the core point may cost.
_INWARD_LOSS = 0.01
# The limits on the fraction of the way to it. A smaller move would be lost in the tolerance of the
# oracle's own solver.
_LEAST_INWARD, _MOST_INWARD = 1e-4, 1e-3


class CorePoint:
    """The mean of the feasible trial points, and of their values."""

    def __init__(self) -> None:
        self._x: Array | float = 0.0
        self._value = 0.0
        self._points = 0
        self._signs = 0  # consecutive trials that suggested a kink along the bounds
        self._unmoved: Array | None = None  # the last trial point, if its move was costly
        self._is_promising = False

    def note_trial(self, point: Evaluation, step: MasterStep, iteration: BundleIteration) -> None:
        """Record a trial point with a finite value. Call this before its cuts enter the bundle."""
        if not iteration.merit.is_feasible:
            return
        bundle = iteration.model.bundle
        self._points += 1
        self._x = self._x + (point.x - self._x) / self._points
        self._value += (point.value - self._value) / self._points
        self._is_promising = self._unmoved is not None and (
            bundle.value - point.value - float(point.subgradient @ (self._unmoved - point.x))
            >= DESCENT * step.decrease
        )
        sides = np.sign(step.multipliers.bounds)
        if self._signs < _SIGNS_OF_KINKS and 0 < np.count_nonzero(sides) < len(sides):
            surprise = (point.slope - bundle.weights @ bundle.matrix) * bundle.units
            self._signs = self._signs + 1 if _pulls_inward(surprise, sides) else 0

    def inward(self, proposal: Proposal, iteration: BundleIteration) -> Proposal:
        """The proposal, with its point moved toward the core point.

        Late in a run, the least move that is of use would cost more than the step can gain. It is
        made all the same for the sake of its cut, unless the last such cut promised a serious step.
        """
        x, step, model = proposal.x, proposal.step, iteration.model
        self._unmoved = None
        if self._signs < _SIGNS_OF_KINKS or proposal.fraction < 1 or proposal.beta:
            return proposal
        if not (model.is_global and step.multipliers.bounds.any()):
            return proposal
        rise_to_the_core = max(self._value - model.centre.value, 0.0) + step.decrease
        fraction = min(_INWARD_LOSS * step.decrease / rise_to_the_core, _MOST_INWARD)
        if fraction < _LEAST_INWARD and not self._is_promising:
            fraction = _LEAST_INWARD
            self._unmoved = x
        return proposal._replace(x=model.constraints.clip(x + fraction * (self._x - x)))


def _pulls_inward(surprise: Array, sides: Array) -> bool:
    """Whether a change of slope pulls the variables on bounds inward, far more than the rest."""
    is_held = sides != 0
    pull = float(surprise @ sides) / np.count_nonzero(is_held)
    return bool(pull > _KINKED_PULL * np.abs(surprise[~is_held]).mean())
