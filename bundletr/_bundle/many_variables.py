"""The bisection for problems with far more variables than a few null steps can explore.

A null step adds one cut, and a minimum can have as many kinks as variables. So waiting for the
model to become exact at a step may take n calls, where a shorter step would gain at once.
"""

from . import constants
from .bisection import AdaptiveBisection
from .interfaces import Kind, Trial


class ImpatientBisection(AdaptiveBisection):
    """t falls sooner in the first calls, and a long run of null steps makes any gain serious."""

    def __init__(self, first_t: float | None = None, descent: float | None = None) -> None:
        super().__init__(first_t, descent)
        self._least_descent = descent or constants.LEAST_DESCENT
        self._trials = 0
        self._poor_trials = 0  # null steps since the last one that passed the usual descent test

    def judge(self, trial: Trial) -> Kind:
        """A small gain moves the centre, but counts as a null step for t."""
        self._trials += 1
        kind = super().judge(trial)
        if kind is Kind.SERIOUS:
            self._poor_trials = 0
        elif kind is Kind.NULL:
            self._poor_trials += 1
            has_gained = trial.actual >= self._least_descent * trial.predicted
            if has_gained and self._poor_trials >= constants.LONG_WAIT and not trial.is_rejected:
                return Kind.SERIOUS
        return kind

    @property
    def _many_null_steps(self) -> int:
        is_early = self._trials <= constants.EARLY_TRIALS
        return constants.FEW_NULL_STEPS if is_early else constants.MANY_NULL_STEPS
