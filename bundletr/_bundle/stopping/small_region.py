"""The stopping test in many variables, where a long run need only certify a small region.

The bisection then chooses t so that the proof comes with the value, and t seldom has to be raised
for it. Before such a run stops, `safeguards.long_descent` looks beyond the region.
"""

import math

import numpy as np

from bundletr._driver import endings
from bundletr._driver.status import Stop
from bundletr._problem.tolerance import Tolerance

from ..interfaces import IN_SIGHT, MasterStep, Solve
from ..models.model import Model
from ..steps.metric import Metric
from .certificate import StoppingTest
from .region import LONG_RADIUS, Region

# A run is long after this many trials for each digit of tol, or once a sum's models have as many
# kinks. Other runs have sharp minima, for which a large region costs little more.
_TRIALS_A_DIGIT = 40


class SmallRegionTest(StoppingTest):
    """For cuts that hold only locally, it is the ordinary test."""

    _long_run = math.inf  # in trials

    def region(self, model: Model, metric: Metric, tolerance: Tolerance) -> Region:
        """The region is small, unless a descent has been seen beyond it."""
        is_small = model.is_global and not self.progress.has_a_descent
        return Region(self._x0, model, metric, tolerance, is_small)

    def test(
        self, step: MasterStep, solve: Solve, model: Model, metric: Metric, tolerance: Tolerance
    ) -> MasterStep | Stop:
        """While the proof is in sight, any step is worth a call, as a better centre helps it."""
        if not model.is_global:
            return super().test(step, solve, model, metric, tolerance)
        many = math.ceil(-_TRIALS_A_DIGIT * math.log10(tolerance.tol))
        has_many_kinks = np.count_nonzero(step.multipliers.cuts) >= many + len(model.centre.slopes)
        self._long_run = min(self._long_run, self.progress.trials if has_many_kinks else many)
        region = self.region(model, metric, tolerance)
        step = step._replace(slope_term=region.slope_term(step))
        if region.is_small and self.progress.trials >= self._long_run:
            is_in_sight = step.slope_term < IN_SIGHT * tolerance.absolute
            if step.error + step.slope_term <= region.allowed:  # a quick test, of a part
                if region.is_proven(step, 1.0):
                    return endings.SMALL_REGION
            elif is_in_sight and self.progress.spent < self._budget:
                return step
        return super().test(step, solve, model, metric, tolerance)

    def break_off(self) -> float | None:
        """The proof for a large region also ends as the run becomes long."""
        if self.progress.trials != self._long_run:
            return super().break_off()
        self.progress.proof_began = None
        return self._usual_t

    def _radii_for(self, step: MasterStep, region: Region) -> tuple[float, float]:
        if not region.is_small:
            return super()._radii_for(step, region)
        return 1.0 if self.progress.trials >= self._long_run else LONG_RADIUS, 1.0
