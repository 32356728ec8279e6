"""The rule for t and the weight β as Aguila Fumey (1991) states them."""

from dataclasses import dataclass

from bundletr._problem.inputs import require_count, require_number

from ..interfaces import DESCENT, Kind, Trial
from .bisection import Bisection


@dataclass(frozen=True)
class PublishedScheme:
    """The constants of step 0 of algorithm IV.2.4. The thesis gives no values for them."""

    t_min: float = 0.1
    t_max: float = 100.0
    descent: float = DESCENT
    theta: float = 0.01
    xi: float = 0.1
    q: int = 5
    k0: int = 50

    def __post_init__(self) -> None:
        require_number(self.t_min, "t_min", below=1.0)
        require_number(self.t_max, "t_max", above=self.t_min)
        require_number(self.descent, "descent", below=1.0)
        require_number(self.theta, "theta")
        require_number(self.xi, "xi")
        require_count(self.q, "q", 1)
        require_count(self.k0, "k0", 0)


class PublishedBisection(Bisection):
    """The thesis's tests: a fixed interval for t, midpoints, the weight (IV.0.1) and the q rule.

    Its w is ``proximity - predicted`` here. q counts consecutive null steps, as it is defined,
    though step 5 of IV.2.4 counts them all. θ is measured from the ends of the bracket, where the
    thesis has the ends of the interval; so the bisection ends even where rounding hides a step.
    """

    def __init__(self, scheme: PublishedScheme, first_t: float | None = None) -> None:
        self._scheme = scheme
        self.interval = (scheme.t_min, scheme.t_max)
        self._outer_steps = 0
        super().__init__(first_t)

    def start(self, t: float, radius: float) -> None:
        super().start(t, radius)
        self.t = self._within_the_interval(self.t)

    def choose_beta(self, residual: float, distance: float) -> float:
        scheme = self._scheme
        is_over = self._null_steps >= scheme.q or self._outer_steps >= scheme.k0
        if is_over or residual <= scheme.t_min:
            return 1.0
        return scheme.t_min / max(residual, 1.0)

    def decreases_enough(self, trial: Trial) -> bool:
        return trial.actual >= self._scheme.descent * (trial.predicted - trial.proximity)

    def is_long_enough(self, trial: Trial) -> bool:
        is_flat = trial.slope >= trial.proximity - trial.predicted
        return is_flat or self.upper - self.t <= self._scheme.theta

    def is_short_enough(self, trial: Trial) -> bool:
        return trial.error <= self._scheme.xi or self.t - self.lower <= self._scheme.theta

    def next_t(self, kind: Kind, trial: Trial) -> float:
        if kind in (Kind.LONGER, Kind.SHORTER):
            return self._within_the_interval((self.lower + self.upper) / 2)
        self._outer_steps += 1
        return self._within_the_interval(self.t)

    def _within_the_interval(self, t: float) -> float:
        return min(max(t, self._scheme.t_min), self._scheme.t_max)
