"""The stopping test.

A small predicted decrease may only mean a small t, or a metric that hides a direction. So the
test is on the certificate instead: it must rule out a gain of more than the target anywhere in an
ellipsoid around the centre whose axes follow the problem's own scale, variable by variable.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from bundletr._problem.tolerance import Tolerance
from subproblems import BundleStep
from subproblems.linalg import Array

from .model import CuttingPlaneModel

_WORTH_A_CALL = 0.8  # the predicted decrease, in targets, below which a step is not tried
# The semi-axes, in lengths of each variable: the first if rounding lets the QP decide, or else the
# second. A long reach sees through nearly collinear data, but takes values of t that only a small
# QP resolves.
_LONG_REACHES, _SHORT_REACHES, _FEW_VARIABLES = (1e6, 1e3), (1e3, 1.0), 100
_CANCELLED = 1e-12  # a sum this small beside its terms is zero
_MOST_SOLVES = 25
# Factors on t. Newton's method on known terms is slow from the answer for a far smaller one.
_MOST_RAISE, _MOST_RAISE_BY_NEWTON = 1e3, 20.0
_SHORT_LOCAL_REACH = 1e-2  # a proof for less may only show that the metric is in the way
_LEAST_LOCAL_REACH = 0.1  # of the distance at which the safeguard costs a cut the whole target


class Verdict(Enum):
    PROVEN = auto()  # the certificate holds in the whole ellipsoid
    GO_ON = auto()  # a longer step promises a decrease
    UNDECIDED = auto()  # rounding in the QP prevents both


class Lookahead(NamedTuple):
    verdict: Verdict
    t: float
    step: BundleStep


class StoppingTest:
    """Decides, at a feasible centre and without the oracle, whether the run is over."""

    def __init__(self, model: CuttingPlaneModel, tolerance: Tolerance, x0: Array) -> None:
        self._model, self._tolerance, self._x0 = model, tolerance, x0
        self._fruitless, self._mark = 0, np.inf

    def is_worth_a_call(self, step: BundleStep) -> bool:
        return step.decrease > _WORTH_A_CALL * self._tolerance.absolute

    def note_trial(self) -> None:
        """Count the trials since the look ahead began, unless they gained something."""
        value = self._model.bundle.value
        if value < self._mark - self._tolerance.absolute:
            self._fruitless, self._mark = 0, value
        self._fruitless += self._fruitless > 0

    def is_locally_proven(self, step: BundleStep) -> bool:
        if not (self._fruitless and self._model.is_local):
            return False
        return step.error + self._gain_within(step, self._local_reach()) <= self._tolerance.absolute

    @property
    def has_short_reach(self) -> bool:
        return self._model.is_local and self._local_reach() < _SHORT_LOCAL_REACH

    def restart(self) -> None:
        self._fruitless = 0

    def _local_reach(self) -> float:
        """Safeguarded cuts speak for their own neighbourhood only, so a long reach may never be
        decided. It shrinks with each fruitless trial, down to that neighbourhood.
        """
        reach = np.exp(-self._fruitless / (2 + len(self._x0) / 10))
        bend, length = self._model.bend, self._model.bundle.centre_size
        least = (
            _LEAST_LOCAL_REACH * np.sqrt(self._tolerance.absolute / bend) / length if bend else 1e-4
        )
        return float(min(1.0, max(least, reach)))

    def look_ahead(self, t: float, step: BundleStep) -> Lookahead:
        """Decide for the longest reach that rounding allows."""
        long, short = _LONG_REACHES if self._resolves_long_steps() else _SHORT_REACHES
        if self._model.is_local:
            long = short = self._local_reach()
            self._fruitless = max(self._fruitless, 1)
        ahead = self._raise_t(t, step, long)
        if ahead.verdict is not Verdict.UNDECIDED:
            return ahead
        return self._raise_t(t, self._model.solve(t, 0.0), short)

    def _resolves_long_steps(self) -> bool:
        known = self._model.known
        is_qp = known is None or not (known.has_domain or known.norms.has_groups)
        return is_qp and self._model.concave is None and len(self._x0) <= _FEW_VARIABLES

    def _raise_t(self, t: float, step: BundleStep, reach: float) -> Lookahead:
        """Raise t until either the certificate or the step is good enough."""
        target, model = self._tolerance.absolute, self._model
        by_newton = model.known is not None and model.metric.kind != "full"
        most = _MOST_RAISE_BY_NEWTON if by_newton else _MOST_RAISE
        for _ in range(_MOST_SOLVES):
            if step.error + self._gain_within(step, reach) <= target:
                return Lookahead(Verdict.PROVEN, t, step)
            if self.is_worth_a_call(step):
                return Lookahead(Verdict.GO_ON if step.converged else Verdict.UNDECIDED, t, step)
            # Up to this factor, the present multipliers show that no step is worth a call.
            grows_with_t = max(step.decrease - step.error, 1e-300)
            covered = (_WORTH_A_CALL * target - step.error) / grows_with_t
            t *= min(max(10.0, covered), most)
            if not t < 1e290:
                break
            step = self._model.solve(t, 0.0)
        return Lookahead(Verdict.UNDECIDED, t, step)

    def lengths(self, term_sizes: Array) -> Array:
        """Each variable's scale: its size, its travel, or the move that changes f by its size."""
        x = self._model.bundle.centre
        partials = np.maximum(self._model.metric.largest_partials, term_sizes)
        natural = self._tolerance.size / np.where(partials > 0, partials, np.inf)
        lengths = np.maximum(np.abs(x), np.abs(x - self._x0))
        if self._model.known is not None and self._model.known.has_domain:
            natural = np.where(partials > 0, natural, lengths.max())  # their slopes are not seen
        lengths = np.maximum(lengths, natural)
        return np.where(lengths > 0, lengths, lengths.max() or 1.0)

    def _gain_within(self, step: BundleStep, reach: float) -> float:
        """The most that the aggregate subgradient can gain within the reach and the bounds."""
        s, region = step.subgradient, self._model.constraints.region
        x = self._model.bundle.centre
        room = np.where(s > 0, x - region.lower, region.upper - x)
        term_sizes = self._model.term_sizes(step)
        axes, slopes = reach * self.lengths(term_sizes), np.abs(s)
        slopes[slopes <= _CANCELLED * term_sizes] = 0.0
        in_box = float(slopes @ np.minimum(axes, room))
        return min(in_box, float(np.linalg.norm(slopes * axes)))
