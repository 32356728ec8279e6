"""A rule for t that the user wrote."""

from collections.abc import Callable
from dataclasses import dataclass

from bundletr._problem.inputs import require_number

from .adaptive import AdaptiveBisection
from .bisection import Kind, Trial


@dataclass(frozen=True)
class TrialStep:
    """What a rule for t sees after a trial point.

    Attributes
    ----------
    t : float
        The one that the step was made with. The stopping test may have raised it.
    is_serious : bool
        Whether the centre moves, which takes a tenth of the predicted decrease.
    predicted, actual : float
        The decrease of the merit function that the model promised, and the one that came.
    error : float
        The linearization error of the new cut, at the old centre.
    """

    t: float
    is_serious: bool
    predicted: float
    actual: float
    error: float


Rule = Callable[[TrialStep], float]


class UsersBisection(AdaptiveBisection):
    """There is no bracket: each trial is a serious or a null step."""

    follows_the_metric = False

    def __init__(self, t: float, radius: float, rule: Rule) -> None:
        super().__init__(t, radius)
        self._rule = rule

    def _is_long_enough(self, trial: Trial) -> bool:
        return True

    def _is_short_enough(self, trial: Trial) -> bool:
        return True

    def _next_t(self, kind: Kind, trial: Trial) -> float:
        super()._next_t(kind, trial)  # which widens the radius for β
        seen = TrialStep(self.t, kind == "serious", trial.predicted, trial.actual, trial.error)
        return require_number(self._rule(seen), "the t from rule")
