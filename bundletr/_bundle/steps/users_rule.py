"""A rule for t that the user gives as a function."""

from collections.abc import Callable
from dataclasses import dataclass

from bundletr._problem.inputs import require_number

from ..interfaces import Kind, Trial
from .bisection import Bisection


@dataclass(frozen=True)
class TrialStep:
    """The outcome of a trial point, as passed to the ``rule`` of `BundleTrustRegion`.

    Attributes
    ----------
    t : float
        The step parameter that the step was made with. It can exceed the rule's last answer,
        because the stopping test may raise t.
    is_serious : bool
        Whether the centre moves to the trial point. By default that needs a tenth of the predicted
        decrease.
    predicted : float
        The decrease of the merit function that the model predicted. Without constraints, the merit
        function is the objective.
    actual : float
        The decrease that was achieved. It is negative if the merit function rose.
    error : float
        The linearization error of the new cut, at the centre that the step started from.

    Examples
    --------
    >>> import numpy as np
    >>> import bundletr as bt
    >>> def oracle(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> def rule(trial):
    ...     return 2 * trial.t if trial.is_serious else trial.t
    >>> print(bt.minimize(oracle, [4.0, -2.0], method=bt.BundleTrustRegion(rule=rule)).status)
    OPTIMAL
    """

    t: float
    is_serious: bool
    predicted: float
    actual: float
    error: float


Rule = Callable[[TrialStep], float]


class UsersRule(Bisection):
    """The user's function gives t. There is no bracket: each trial is a serious or a null step."""

    def __init__(self, rule: Rule, first_t: float | None, descent: float | None) -> None:
        super().__init__(first_t, descent)
        self._rule = rule

    def is_long_enough(self, trial: Trial) -> bool:
        return True

    def is_short_enough(self, trial: Trial) -> bool:
        return True

    def next_t(self, kind: Kind, trial: Trial) -> float:
        seen = TrialStep(self.t, kind is Kind.SERIOUS, trial.predicted, trial.actual, trial.error)
        return require_number(self._rule(seen), "the t from rule")
