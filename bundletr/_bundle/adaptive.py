"""The default choice of t and β, in which no constant has units."""

import math

from .bisection import Bisection, Kind, Trial, Violation

DESCENT = 0.1  # M: the fraction of the predicted decrease that a serious step must reach
_STEEP = 0.8  # a trial that keeps this fraction of the predicted slope was too short
_LARGE_ERROR = 3.0  # a cut with a larger error, in predicted decreases, says that t is too long
_CLOSED = 4.0  # a bracket narrower than this factor is not searched further
_MOST_GROWTH, _USUAL_CUT, _DEEPEST_CUT = 10.0, 0.25, 1e-3  # factors on t in one trial
_MANY_SERIOUS_STEPS, _MANY_NULL_STEPS = 4, 10  # in a row at one t: double it, or halve it
_CROWDED = 0.92  # a model that merges cuts cannot become exact, so it is trusted less each time


class AdaptiveBisection(Bisection):
    """No fixed limits on t, interpolation inside the bracket, and a radius for β that grows."""

    interval, follows_the_metric = (0.0, math.inf), True

    def __init__(self, t: float, radius: float) -> None:
        super().__init__(t)
        self._radius, self._radius_growth = radius, 1.0
        self._serious_steps = self._null_steps = 0

    def weight(self, violation: Violation) -> float:
        return self._radius / violation.distance if violation.distance > self._radius else 1.0

    def _decreases_enough(self, trial: Trial) -> bool:
        return trial.actual >= DESCENT * trial.predicted

    def _is_long_enough(self, trial: Trial) -> bool:
        is_steep = trial.slope < -_STEEP * trial.predicted
        is_held_by_t = trial.proximity > 0.25 * trial.predicted
        return not (is_steep and is_held_by_t) or self.upper < _CLOSED * self.t

    def _is_short_enough(self, trial: Trial) -> bool:
        return trial.error <= _LARGE_ERROR * trial.predicted or self.t < _CLOSED * self.lower

    def _next_t(self, kind: Kind, trial: Trial) -> float:
        fitted = self.t * _fitted_factor(trial)
        if kind == "serious":
            self._null_steps = 0
            self._radius_growth *= _MOST_GROWTH
            self._radius *= self._radius_growth
            return self._after_serious_step(fitted, trial)
        self._serious_steps = 0
        if kind == "null":
            return self._after_null_step(trial)
        return min(max(fitted, 2 * self.lower), self.upper / 2)

    def _after_null_step(self, trial: Trial) -> float:
        self._null_steps += 1
        if self._null_steps >= _MANY_NULL_STEPS and trial.error > trial.predicted:
            self._null_steps = 0
            return self.t / 2
        return _CROWDED * self.t if trial.merged else self.t

    def _after_serious_step(self, fitted: float, trial: Trial) -> float:
        if trial.proximity < 1e-3 * trial.predicted:  # a larger t would only hurt the QP
            return self.t
        self._serious_steps += 1
        if fitted <= self.t and self._serious_steps < _MANY_SERIOUS_STEPS:
            return self.t
        self._serious_steps = 0
        return fitted if fitted > self.t else 2 * self.t


def _fitted_factor(trial: Trial) -> float:
    """Where the parabola through the two values is least, within safe limits."""
    shortfall = 1 - trial.actual / trial.predicted
    if 2 * shortfall * _MOST_GROWTH <= 1:
        return _MOST_GROWTH
    fitted = 1 / (2 * shortfall)
    return max(fitted, min(_USUAL_CUT, math.sqrt(fitted)), _DEEPEST_CUT)
