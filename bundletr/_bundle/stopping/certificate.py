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

import numpy as np

from bundletr._driver import endings
from bundletr._driver.status import Stop
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import Array, length

from ..cuts.table import MOST_CUTS
from ..interfaces import MasterStep, ProximalTerm, Solve
from ..models.model import Model
from ..steps.metric import Metric
from .progress import Progress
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
# The steepest slope so far sets a variable's scale. But where that scale is below _LEAST_SCALE, the
# slope counts only up to _MOST_STEEPER times those of the cuts that the certificate uses.
_LEAST_SCALE, _MOST_STEEPER = 1e-3, 1e3
# A slope below this fraction of the terms that cancel in it is rounding, and counts as zero.
_CANCELLED = 1e-12
# The axes of a local region follow the slopes at x. Each counts as at least this fraction of a
# typical slope.
_FAINT_SLOPE = 1e-3
# That region shrinks by the factor e in _LOCAL_TRIALS + _LOCAL_TRIALS_A_VARIABLE * n trials. Tuned.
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
        Two radii for the certified region, as multiples of `lengths`. The first is used if rounding
        allows, and otherwise the second.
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
        self._radii = radii
        self._reductions = 0  # of those radii
        self._most_raise = most_raise
        self._aim = 1.0  # the factor on the decrease that is worth an ordinary step
        self._usual_t = 0.0  # from before the proof began
        self._headway = (0.0, 0)  # the last tenfold t that it reached, and what was spent by then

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
            if self._largest_gain(step, radius, model, metric, tolerance) <= tolerance.absolute:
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
        long, short = self._radii
        if model.is_local:
            long = short = self.local_radius(step, model, tolerance)
        outcome = self._raise_t(step, long, solve, model, metric, tolerance)
        if outcome is endings.NO_PROGRESS:
            step = solve(ProximalTerm(step.t))
            outcome = self._raise_t(step, short, solve, model, metric, tolerance)
        if outcome is endings.OPTIMAL and self._reductions:
            return endings.optimal_within(self._radii[0])
        return outcome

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
        self,
        step: MasterStep,
        radius: float,
        solve: Solve,
        model: Model,
        metric: Metric,
        tolerance: Tolerance,
    ) -> MasterStep | Stop:
        """Raise t until the certificate or the step is good enough, or rounding prevents both."""
        for _ in range(_MOST_RAISES):
            gap = self.curvature.gap(step.subgradient, step.error + tolerance.gap) - tolerance.gap
            if gap <= tolerance.absolute and model.is_global:
                return endings.OPTIMAL
            if self._largest_gain(step, radius, model, metric, tolerance) <= tolerance.absolute:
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

    # The certified region

    def _largest_gain(
        self, step: MasterStep, radius: float, model: Model, metric: Metric, tolerance: Tolerance
    ) -> float:
        """The largest decrease that the aggregate cut allows within this radius and the bounds."""
        s, x, region = step.subgradient, model.bundle.centre, model.constraints.region
        room = np.where(s > 0, x - region.lower, region.upper - x)
        term_sizes = model.term_sizes(step)
        axes = radius * self.lengths(term_sizes, model, metric, tolerance)
        slopes = np.abs(s)
        slopes[slopes <= _CANCELLED * term_sizes] = 0.0
        in_the_box = float(slopes @ np.minimum(axes, room))
        return step.error + min(in_the_box, float(np.linalg.norm(slopes * axes)))

    def lengths(
        self, term_sizes: Array, model: Model, metric: Metric, tolerance: Tolerance
    ) -> Array:
        """Each variable's scale: its size, its travel, or the move that changes f by its size."""
        x = model.bundle.centre
        partials = np.maximum(metric.partials, term_sizes)
        if model.is_local:  # the slopes from far away may be huge, and say nothing here
            partials = np.maximum(term_sizes, _FAINT_SLOPE * np.median(metric.partials))
        # One very steep cut, as from a bound, must not shrink the scale of a variable to nothing.
        present = np.maximum(_MOST_STEEPER * term_sizes, tolerance.size / _LEAST_SCALE)
        partials = np.where(term_sizes > 0, np.minimum(partials, present), partials)
        natural = tolerance.size / np.where(partials > 0, partials, np.inf)
        lengths = np.maximum(np.abs(x), np.abs(x - self._x0))
        if model.known is not None and model.known.has_domain:
            natural = np.where(partials > 0, natural, lengths.max())  # their slopes are not seen
        lengths = np.maximum(lengths, natural)
        return np.where(lengths > 0, lengths, lengths.max() or 1.0)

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
        kinks = min(len(self._x0), MOST_CUTS)
        return _LEAST_BUDGET * max(self.progress.found, kinks) + _FREE_TRIALS

    def _is_exhausted(self) -> bool:
        """Shrink the region of a proof that costs too much. Return whether the smallest did."""
        found, spent = self.progress.found, self.progress.spent
        kinks = min(len(self._x0), MOST_CUTS)  # that a proof may need a cut for
        allowed = max(_PROOF_BUDGET * found, self._patience)
        long, short = self._radii
        if long <= 1:
            last = max(found, _CUTS_A_PROOF * kinks) + _FREE_TRIALS
            return spent > max(self._reductions, 1) * allowed + last
        if spent > (1 + self._reductions) * allowed:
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
