"""The stopping test, in place of step 4 of IV.2.4.

A small predicted decrease may only mean a small t, or a metric that hides a direction. So the test
is on the certificate instead. It must rule out a gain of more than the tolerance anywhere in the
certified region: an ellipsoid around the centre, whose axes follow the scale of each variable.

That "proof" may take further cuts, and the region shrinks as it goes on. Cuts that hold everywhere
keep a large one until the proof has cost more than finding the value did. Cuts that hold only near
their own points cannot certify a large one: it shrinks with each trial, down to the neighbourhood
in which they can be trusted.
"""

import math

from bundletr._driver import endings
from bundletr._driver.status import Stop
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import Array, length

from ..cuts.table import MOST_CUTS
from ..interfaces import MasterStep, ProximalTerm, Solve
from ..models.model import Model
from ..steps.metric import Metric
from .progress import Progress
from .region import LONG_RADIUS, Region
from .strong_convexity import StrongConvexity

# A step is tried if it predicts this fraction of the absolute tolerance. It is below 1 so that
# every model either proves the tolerance or offers a step. Tuned.
_WORTH_A_CALL = 0.8
# Once the proof has cost _PROOF_BUDGET times the trials that found the value, its radius is divided
# by _SHRINKING, down to 1. At radius 1 it may take those trials once more, or _CUTS_A_PROOF times
# n, as it can need a cut for each variable.
_PROOF_BUDGET, _SHRINKING, _CUTS_A_PROOF = 2, 1e3, 2
# It may in any case cost _LEAST_BUDGET times n or those trials, plus _FREE_TRIALS, which spares the
# runs that are short anyway. Tuned.
_LEAST_BUDGET, _FREE_TRIALS = 0.5, 40
# A proof needs more cuts the nearer the centre's own error is to the tolerance. After that many
# trials without headway, ordinary steps go on to this fraction of the decrease they stopped at.
_BETTER_CENTRE = 0.1
# A local region shrinks by the factor e in _LOCAL_TRIALS + _LOCAL_TRIALS_A_VARIABLE * n trials.
# Tuned.
_LOCAL_TRIALS, _LOCAL_TRIALS_A_VARIABLE = 2, 0.1
# It ends at this fraction of the distance at which the strict locality measure uses up the
# tolerance.
_LEAST_LOCAL_RADIUS = 0.1
# t rises by at least this factor, in so many QPs: all the decades that float64 can resolve.
_LEAST_RAISE, _MOST_RAISES = 10.0, 25


class StoppingTest:
    """Decides, at a feasible centre and without the oracle, whether the run is over.

    Parameters
    ----------
    radii : pair of float
        Two radii for the certified region. The first is used if rounding allows, and otherwise the
        second.
    most_raise : float
        The largest factor by which t grows from one subproblem to the next.
    curvature : StrongConvexity
        The strong convexity of the known terms. If it proves a small gap, no region is needed.
    """

    def __init__(
        self, x0: Array, radii: tuple[float, float], most_raise: float, curvature: StrongConvexity
    ) -> None:
        self.progress = Progress()
        self.curvature = curvature
        self._x0 = x0
        self._kinks = min(len(x0), MOST_CUTS)  # that a proof may need a cut for
        self._radii = radii
        self._reductions = 0  # of those radii
        self._most_raise = most_raise
        self._aim = 1.0  # the factor on the decrease that is worth an ordinary step
        self._usual_t = 0.0  # from before the proof began
        self._headway = (0.0, 0)  # the last tenfold t that it reached, and what was spent by then

    def region(self, model: Model, metric: Metric, tolerance: Tolerance) -> Region:
        return Region(self._x0, model, metric, tolerance)

    def note_decrease(self, decrease: float, model: Model, tolerance: Tolerance) -> None:
        """The centre has moved. A gain ends any attempt at a proof."""
        if self.progress.note_decrease(decrease, tolerance) and model.is_strict:
            model.be_strict(False)

    def test(
        self, step: MasterStep, solve: Solve, model: Model, metric: Metric, tolerance: Tolerance
    ) -> MasterStep | Stop:
        """Return this step or a longer one that is worth a call, or else the ending."""
        progress = self.progress
        if model.is_strict and model.is_local:
            radius = self.local_radius(step, model, tolerance)
            if self.region(model, metric, tolerance).is_proven(step, radius):
                return endings.OPTIMAL
        if progress.proof_began is not None and model.is_global and self._is_exhausted():
            return endings.NO_PROOF
        if _is_worth_a_call(step, tolerance, self._aim):
            return step
        if model.is_local and not model.is_strict:  # far cuts may be what keeps the step short
            progress.proof_began = progress.spent
            model.be_strict(True)
            return self.test(solve(ProximalTerm(step.t)), solve, model, metric, tolerance)
        self._note_attempt(step.t)
        region = self.region(model, metric, tolerance)
        radius, shorter = self._radii_for(step, region)
        outcome = self._raise_t(step, radius, solve, region)
        if outcome is endings.NO_PROGRESS:
            radius = shorter
            outcome = self._raise_t(solve(ProximalTerm(step.t)), radius, solve, region)
        if outcome is not endings.OPTIMAL:
            return outcome
        if progress.has_a_descent:  # but none that matters
            progress.has_a_descent = False
        return endings.optimal_within(radius) if self._reductions or region.is_small else outcome

    def _radii_for(self, step: MasterStep, region: Region) -> tuple[float, float]:
        if region.model.is_local:
            return (radius := self.local_radius(step, region.model, region.tolerance)), radius
        return (LONG_RADIUS, LONG_RADIUS) if self.progress.has_a_descent else self._radii

    def _note_attempt(self, t: float) -> None:
        """The test is about to raise this t."""
        progress = self.progress
        if progress.proof_began is None:
            progress.proof_began = progress.spent
            self._usual_t, self._headway = t, (0.0, 0)
        if t >= _LEAST_RAISE * self._headway[0]:
            self._headway = (t, progress.spent)

    def break_off(self) -> float | None:
        """End a proof that makes no headway, and return a t with which to seek a better centre."""
        is_stuck = self.progress.spent - self._headway[1] > self._patience
        if not is_stuck or self._aim < _BETTER_CENTRE**self._reductions:
            return None
        self._aim *= _BETTER_CENTRE
        self.progress.proof_began = None
        return self._usual_t

    def _raise_t(
        self, step: MasterStep, radius: float, solve: Solve, region: Region
    ) -> MasterStep | Stop:
        """Raise t until the certificate or the step is good enough, or rounding prevents both."""
        tolerance = region.tolerance
        for _ in range(_MOST_RAISES):
            gap = self.curvature.gap(step.subgradient, step.error + tolerance.gap) - tolerance.gap
            if gap <= tolerance.absolute and region.model.is_global:
                return endings.OPTIMAL
            if region.is_proven(step, radius):
                return endings.OPTIMAL
            if _is_worth_a_call(step, tolerance):
                return step if step.converged else endings.NO_PROGRESS
            # Up to this factor, the present multipliers show that no step is worth a call.
            grows_with_t = max(step.decrease - step.error, 1e-300)
            covered = (_WORTH_A_CALL * tolerance.absolute - step.error) / grows_with_t
            t = step.t * min(max(_LEAST_RAISE, covered), self._most_raise)
            if not t < 1e290:
                break
            step = solve(ProximalTerm(t))
        return endings.NO_PROGRESS

    def local_radius(self, step: MasterStep, model: Model, tolerance: Tolerance) -> float:
        """The radius for local cuts. It is least where the strict measure uses up the tolerance."""
        bundle, progress = model.bundle, self.progress
        change = length(model.term_sizes(step) * bundle.units) * bundle.centre_size
        least = _LEAST_LOCAL_RADIUS * math.sqrt(tolerance.absolute / (change or 1.0))
        pace = _LOCAL_TRIALS + _LOCAL_TRIALS_A_VARIABLE * len(self._x0)
        trials = 1 + progress.spent - (progress.proof_began or 0)
        return min(1.0, max(least, math.exp(-trials / pace)))

    @property
    def _patience(self) -> float:
        return _LEAST_BUDGET * max(self.progress.found, self._kinks) + _FREE_TRIALS

    @property
    def _budget(self) -> float:
        """The trials that a proof may take for one radius."""
        return max(_PROOF_BUDGET * self.progress.found, self._patience)

    def _is_exhausted(self) -> bool:
        """Shrink the region of a proof that costs too much. Return whether the smallest did."""
        found, spent = self.progress.found, self.progress.spent
        long, short = self._radii
        if long <= 1:
            last = max(found, _CUTS_A_PROOF * self._kinks) + _FREE_TRIALS
            return spent > max(self._reductions, 1) * self._budget + last
        if spent > (1 + self._reductions) * self._budget:
            long = max(long / _SHRINKING, 1.0)
            self._radii = (long, min(short, long))
            self._reductions += 1
        return False


def _is_worth_a_call(step: MasterStep, tolerance: Tolerance, aim: float = 1.0) -> bool:
    """A step that is mostly noise is not, so t rises: Kiwiel's (2006) noise attenuation."""
    if step.noise > 0 and step.decrease < -step.error:
        return False
    usual = _WORTH_A_CALL * tolerance.absolute
    least = max(aim * usual, min(10 * tolerance.resolution, usual))
    return max(step.decrease, step.further_gain) > least
