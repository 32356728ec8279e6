"""Notice a run that gets nowhere, or that would never end."""

import numpy as np

from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import Array
from subproblems.lp import linear_lower_bound

from .model import CuttingPlaneModel

FAILED_CALL, INEXACT, REPEATED_POINT = 1, 2, 10  # what each setback costs in patience
_PATIENCE = 40
_BOTTOMLESS = 1e20  # a fall of this many times the first scale has no limit
_BOTTOMLESS_IF_STUCK = 1e12  # nor has this one, if only rounding ends it
_FAR = 1e100  # nor has one that goes on this far out
_NEAR = 1e6  # but a flat start of a nonconvex function makes any fall from it look large


class Watch:
    """Counts setbacks since the best point last improved by an amount that matters.

    Attributes
    ----------
    has_restarted : bool
        Whether the metric was restarted in that time.
    """

    def __init__(self, problem: Problem, model: CuttingPlaneModel, tolerance: Tolerance) -> None:
        self._problem, self._model, self._tolerance = problem, model, tolerance
        self._mark, self._first_size = problem.best, max(1.0, float(np.abs(problem.x0).max()))
        self._setbacks = self._failed_calls = 0
        self.has_restarted = False

    def note_progress(self, in_merit: float) -> None:
        best, mark = self._problem.best, self._mark
        is_closer = best.infeasibility < 0.99 * mark.infeasibility
        if is_closer or max(in_merit, mark.value - best.value) > self._tolerance.absolute:
            self._mark, self.has_restarted = best, False
            self._setbacks = self._failed_calls = 0

    def note_setback(self, cost: int) -> None:
        self._setbacks += cost
        self._failed_calls += cost == FAILED_CALL

    def forget(self) -> None:
        self._setbacks, self._failed_calls, self.has_restarted = 0, 0, False

    def note_restart(self) -> None:
        self._setbacks, self.has_restarted = 0, True

    @property
    def is_stuck(self) -> bool:
        return self._setbacks >= _PATIENCE

    @property
    def blames_the_domain(self) -> bool:
        return self._failed_calls >= _PATIENCE // 8

    @property
    def has_run_away(self) -> bool:
        return self._travel(self._model.bundle.centre) > _FAR

    def _travel(self, x: Array) -> float:
        return float(np.abs(x).max()) / self._first_size

    def is_unbounded(self, has_stalled: bool = False) -> bool:
        """Whether the value has fallen out of all proportion, and the constraints allow more."""
        best, first = self._problem.best, self._tolerance
        fall = first.first_value - best.value
        if best.infeasibility or fall <= 0:
            return False
        travel = self._travel(best.x)
        if not _NEAR < travel <= _FAR:
            return bool(travel > _FAR)
        bottomless = _BOTTOMLESS_IF_STUCK if has_stalled else _BOTTOMLESS
        if fall <= bottomless * max(abs(first.first_value), first.first_change):
            return False
        slope = self._model.certification(best.x, best.value).subgradient
        region = self._problem.constraints.region
        return slope is not None and linear_lower_bound(slope, region) == -np.inf
