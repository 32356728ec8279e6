"""Stall detection: notice a run that gets nowhere, or whose values fall without limit."""

from functools import partial

import numpy as np

from bundletr._driver import endings
from bundletr._driver.status import Stop
from bundletr._driver.unboundedness import RUN_AWAY, is_unbounded, travel_and_fall
from bundletr._problem.problem import Incumbent, Problem
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import Array, largest

from . import constants
from .interfaces import MasterStep, Trial
from .model import Model


class Monitor:
    """Counts setbacks since the best point last improved by an amount that matters.

    A setback is a trial that is a sign of stalling: a failed call, a repeated point, or a step that
    noise or an inexact QP or subgradient has spoilt.

    Attributes
    ----------
    has_restarted : bool
        Whether the metric was restarted since that improvement.
    """

    def __init__(self, x0: Array, best: Incumbent) -> None:
        self._best = best  # at the last gain
        self._first_size = max(1.0, largest(x0))
        self._reach = 0.0  # the length of the last step, relative to the size of x0
        self.forget()

    def forget(self) -> None:
        self._setbacks = 0
        self._failed_calls = 0
        self.has_restarted = False

    def note_step(self, step: MasterStep) -> None:
        self._reach = self._travel(step.d)
        if step.is_fresh_start:  # the stabilization has changed, so old setbacks do not count
            self.forget()

    def note_setbacks(
        self,
        trial: Trial,
        is_faulty: bool,
        is_repeated: bool,
        problem: Problem,
        tolerance: Tolerance,
    ) -> None:
        """Count a finite trial's setbacks. `is_faulty` means a wrong subgradient or a failed QP."""
        is_lost_in_noise = trial.predicted < 5 * tolerance.noise_level
        inexact = sum(
            map(bool, (is_faulty, is_lost_in_noise, problem.oracle.has_coarse_differences))
        )
        self._setbacks += constants.INEXACT_STEP * inexact + constants.REPEATED_POINT * is_repeated

    def note_failed_call(self) -> None:
        self._setbacks += constants.FAILED_CALL
        self._failed_calls += 1

    def note_gains(self, in_merit: float, problem: Problem, tolerance: Tolerance) -> None:
        best = problem.best
        is_closer = best.infeasibility < 0.99 * self._best.infeasibility
        if is_closer or max(in_merit, self._best.value - best.value) > tolerance.absolute:
            self._best = best
            self.forget()

    def note_restart(self) -> None:
        self._setbacks = 0
        self.has_restarted = True

    @property
    def is_stuck(self) -> bool:
        return self._setbacks >= constants.PATIENCE

    @property
    def blames_the_domain(self) -> bool:
        return self._failed_calls >= constants.MANY_FAILED_CALLS

    def divergence(self, problem: Problem, model: Model, tolerance: Tolerance) -> Stop | None:
        """The ending of a run that would go on for ever."""
        if self.is_unbounded(problem, model, tolerance):
            return endings.UNBOUNDED
        has_run_away = self._travel(model.bundle.centre) > RUN_AWAY
        if problem.best.gap == np.inf and (has_run_away or self._reach > RUN_AWAY):
            return endings.UNPROVEN_FALL
        return endings.RUN_AWAY if has_run_away else None

    def is_unbounded(
        self, problem: Problem, model: Model, tolerance: Tolerance, has_stalled: bool = False
    ) -> bool:
        best = problem.best
        is_far = min(travel_and_fall(problem, tolerance)) > constants.WORTH_A_RAY
        if is_far and model.has_a_ray(tolerance.first_value - best.value):
            return True
        certification = partial(model.certification, best.x, best.value)
        return is_unbounded(problem, tolerance, certification, has_stalled)

    def _travel(self, x: Array) -> float:
        return largest(x) / self._first_size
