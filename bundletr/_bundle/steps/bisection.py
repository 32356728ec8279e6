"""The inner algorithm IV.2.2 of Aguila Fumey (1991): serious or null, and the next t.

The thesis halves a bracket on t. Here a parabola picks the next t in that bracket, the tests are
free of units, and t has no limits. The other bundle methods derive from this class, so a change to
a test reaches all of them that do not override it.
"""

import math

from bundletr._problem.tolerance import Tolerance

from ..interfaces import DESCENT, LARGE_ERROR, Kind, MasterStep, ProximalTerm, Solve, Trial
from ..models.model import Model
from .partial_steps import PartialStep

# A good trial was too short if it keeps the fraction _STEEP_SLOPE of the predicted slope
# (IV.2.7.b), and the proximal term exceeds _HELD_BY_T of the predicted decrease, so that t is what
# limited the step. Tuned.
_STEEP_SLOPE, _HELD_BY_T = 0.8, 0.25
# The ratio of t to an end of its bracket that ends the bisection: θ of the thesis, as a factor.
# Finding t any more precisely costs more calls than it saves.
_CLOSED_BRACKET = 4.0
# Limits on the factor from a parabola through the two values: the largest, the usual smallest, and
# the smallest after a huge rise. A parabola is a poor guide at a kink. Tuned.
_MOST_GROWTH, _USUAL_CUT, _DEEPEST_CUT = 10.0, 0.25, 1e-3
# LARGE_ERROR for a model that is not refinable, since a shorter step does not mend a curved kink.
# Tuned.
_LARGE_UNREFINABLE_ERROR = 6.0
# t may halve after _MANY_NULL_STEPS at one value. An impatient rule waits for only _FEW_NULL_STEPS
# during its first _EARLY_TRIALS; later on that would leave t too small for the last digits. Tuned.
_MANY_NULL_STEPS, _FEW_NULL_STEPS, _EARLY_TRIALS = 10, 3, 60
# After _LONG_WAIT null steps, an impatient rule takes the fraction _LEAST_DESCENT of the predicted
# decrease as serious. On a maximum of n pieces, lowering one gains only about 1 / n of it. Tuned.
_LONG_WAIT, _LEAST_DESCENT = 20, 1e-4
# In many variables, the certificate's slope term is to be between these fractions of the predicted
# decrease, so that the proof comes with the value. A null step moves t that way by _NUDGE. Tuned.
_LEAST_SLOPE_TERM, _MOST_SLOPE_TERM, _NUDGE = 0.2, 0.45, 1.01
# The radius for β grows by this factor at the first serious step, by its square at the second, and
# so on. A far start then becomes feasible in a few steps.
_WIDENING = 10.0
# The factor on t after a null step that exceeds `most_curvature`. Tuned.
_AFTER_HIDDEN_CURVATURE = 0.8
# t grows only if the proximal term is _BARELY_HELD of the predicted decrease; below that it would
# only make the QP harder. In a model that is not refinable, old cuts can block a step for no good
# reason, and t would grow unchecked meanwhile. There t needs _FIRMLY_HELD, and stays within
# _BEYOND_THE_TRIED times the last t that had it. Tuned.
_BARELY_HELD, _FIRMLY_HELD, _BEYOND_THE_TRIED = 1e-3, 0.1, 3.0


class Bisection:
    """Holds t and a bracket on it. A trial is serious or null, or else t moves in the bracket.

    Parameters
    ----------
    first_t, descent : float, optional
        The user's choices of the first t, and of M in (IV.2.7.a).
    is_impatient : bool
        Whether null steps are too weak to wait for. Each adds one cut, and a minimum can have as
        many kinks as variables, so in many variables a shorter step often gains sooner.
    most_curvature : float
        For a model that already has the kinks, so that its error is curvature: the multiple of the
        proximal term which that error may reach at a null step, before t falls.
    """

    t: float
    interval = (0.0, math.inf)  # the bracket after a serious or null step
    is_prescribed = False  # whether the user chose t, and so wants just those steps

    def __init__(
        self,
        first_t: float | None = None,
        descent: float | None = None,
        is_impatient: bool = False,
        most_curvature: float = math.inf,
    ) -> None:
        self.partial_step = PartialStep()
        self.columns: dict[str, float] = {}  # that a subclass adds to the history
        self._first_t = first_t
        self._descent = descent or DESCENT
        self._least_descent = descent or _LEAST_DESCENT
        self._is_impatient = is_impatient
        self._most_curvature = most_curvature
        self.start(1.0, 1.0)  # until a point with a finite value gives a scale

    def start(self, t: float, radius: float) -> None:
        """Step 0, with the t that the first subgradient suggests, at a point of this size."""
        self.set_t(self._first_t or t)
        self._radius = radius  # of the move toward the constraints
        self._radius_growth = 1.0
        self._trials = 0
        self._null_steps = 0  # since the last serious step
        self._halved_at = 0  # of those, when t was last halved
        self._foreseen = self._unforeseen = 0.0  # an earlier prediction, and the fall beyond it
        self._tried_t = self.t  # of the last serious step that t held back

    def choose_beta(self, residual: float, distance: float) -> float:
        """β of (IV.0.1), for a centre with this norm of h(x), so far from a feasible point.

        The thesis's rule reads the norm. Ours keeps the move toward the constraints within a
        radius, which each serious step widens.
        """
        return self._radius / distance if distance > self._radius else 1.0

    def propose(self, solve: Solve, model: Model, tolerance: Tolerance) -> MasterStep:
        """Steps 1 and 2."""
        return solve(ProximalTerm(self.t))

    def judge(self, trial: Trial) -> Kind:
        """Step 3, and the bisection of diagram 1."""
        self._trials += 1
        if trial.fraction < 1 and self.partial_step.is_a_probe(trial):
            return Kind.PROBE
        if self.decreases_enough(trial) and not trial.is_rejected:
            kind = Kind.SERIOUS if self.is_long_enough(trial) else Kind.LONGER
        else:
            kind = Kind.NULL if self.is_short_enough(trial) else Kind.SHORTER

        if kind is Kind.LONGER:
            self.lower = self.t
        elif kind is Kind.SHORTER:
            self.upper = self.t
            if not trial.is_refinable:
                self.partial_step.note_overshoot(math.sqrt(2 * self.t * trial.proximity))
        else:
            self.lower, self.upper = self.interval
        if kind is Kind.SERIOUS:
            self._radius_growth *= _WIDENING
            self._radius *= self._radius_growth
            self._null_steps = self._halved_at = 0
        self._null_steps += kind is Kind.NULL
        self.t = self.next_t(kind, trial)

        # After a long wait, or near the end, even a small gain moves the centre. For t it remains a
        # null step.
        is_weak = kind is Kind.NULL and self._is_impatient
        if is_weak and (self._null_steps >= _LONG_WAIT or trial.is_in_sight):
            has_gained = trial.actual >= self._least_descent * trial.predicted
            return Kind.SERIOUS if has_gained and not trial.is_rejected else kind
        return kind

    def decreases_enough(self, trial: Trial) -> bool:
        """(IV.2.7.a), whose opposite is (IV.2.8.a). The thesis's w also has the proximal term."""
        return trial.actual >= self._descent * trial.predicted

    def is_long_enough(self, trial: Trial) -> bool:
        """(IV.2.7.b): a larger t would not gain much more."""
        is_steep = trial.slope < -_STEEP_SLOPE * trial.predicted
        is_held_by_t = trial.proximity > _HELD_BY_T * trial.predicted
        is_closed = self.upper < _CLOSED_BRACKET * self.t
        return not (is_steep and is_held_by_t and trial.is_refinable) or is_closed

    def is_short_enough(self, trial: Trial) -> bool:
        """(IV.2.8.b): the new cut improves the model near the centre."""
        large = LARGE_ERROR if trial.is_refinable else _LARGE_UNREFINABLE_ERROR
        is_near = trial.error <= large * trial.predicted
        return is_near or self.t < _CLOSED_BRACKET * self.lower

    def next_t(self, kind: Kind, trial: Trial) -> float:
        """The next t, within the bracket that `judge` has just updated."""
        t = 2 * self.t if trial.slope_term and self._outruns_the_model(kind, trial) else self.t
        fitted = t * _fitted_factor(trial)
        held_back = trial.proximity / trial.predicted  # 1/2 if t alone limits the step

        if kind is Kind.NULL:  # t stays, unless null steps show it to be too large
            if trial.predicted - trial.actual > self._most_curvature * trial.proximity:
                return _AFTER_HIDDEN_CURVATURE * t
            if (nudge := _nudge(trial)) > 1:
                return nudge * t
            is_early = self._is_impatient and self._trials <= _EARLY_TRIALS
            patience = _FEW_NULL_STEPS if is_early else _MANY_NULL_STEPS
            if self._null_steps - self._halved_at >= patience and trial.error > trial.predicted:
                self._halved_at = self._null_steps
                return t / 2
            return nudge * t

        if kind is Kind.SERIOUS:  # t may grow, if it is what held the step back
            if held_back >= _FIRMLY_HELD:
                self._tried_t = min(t, _MOST_GROWTH * self._tried_t)
            if held_back >= (_BARELY_HELD if trial.is_refinable else _FIRMLY_HELD):
                t = max(t, fitted)
            return t if trial.is_refinable else min(t, _BEYOND_THE_TRIED * self._tried_t)

        if trial.is_rejected:  # no cut may come of it, so only a t that holds the step back helps
            fitted *= min(1.0, max(2 * held_back, _DEEPEST_CUT))
        return min(max(fitted, 2 * self.lower), self.upper / 2)

    def _outruns_the_model(self, kind: Kind, trial: Trial) -> bool:
        """Whether f has fallen by more than an earlier, like step predicted: t is too small.

        With a large t, the predicted decrease is about all that is left to gain. Once the proof is
        in sight, `_nudge` raises t instead.
        """
        if trial.is_in_sight or trial.fraction < 1 or kind in (Kind.LONGER, Kind.SHORTER):
            return False
        if self._unforeseen > 0 or not self._foreseen / 4 < trial.predicted < 2 * self._foreseen:
            self._foreseen = trial.predicted
            self._unforeseen = -trial.predicted
        self._unforeseen += max(trial.actual, 0.0)
        return self._unforeseen > 0

    # What the other parts ask for

    def lengthen(
        self, step: MasterStep, longer: MasterStep, solve: Solve, model: Model, tolerance: Tolerance
    ) -> MasterStep:
        """Go on with the longer step of the stopping test, and probe it."""
        if model.has_cuts and model.is_exact_at_the_centre:  # so that near cuts can refute it
            self.partial_step.probe_at(math.sqrt(step.t * tolerance.absolute))
        self.set_t(longer.t)
        return longer

    def set_t(self, t: float) -> None:
        """Go on from this t, with an open bracket."""
        self.t = t
        self.lower, self.upper = self.interval  # l and u in the proof of theorem IV.2.3

    def restart(self, t: float) -> None:
        """Go back to ordinary steps, from this t."""
        self.set_t(t)
        self.partial_step.reset()

    def rescale(self, factor: float) -> None:
        """The metric has changed, so that this multiple of t now means what t did."""
        self.t *= factor
        self.lower *= factor
        self.upper *= factor
        self._tried_t *= factor


def _nudge(trial: Trial) -> float:
    """The factor on t that balances the two terms of the certificate.

    A small t is faster while the proof is out of sight, so until then t is only nudged down.
    """
    if not trial.slope_term or trial.fraction < 1:
        return 1.0
    if trial.slope_term < _LEAST_SLOPE_TERM * trial.predicted:
        return 1 / _NUDGE
    is_too_large = _MOST_SLOPE_TERM * trial.predicted < trial.slope_term
    return _NUDGE if is_too_large and trial.is_in_sight else 1.0


def _fitted_factor(trial: Trial) -> float:
    """The factor on t that minimizes a parabola fitted along the step, within safe limits."""
    shortfall = 1 - trial.actual / trial.predicted
    if 2 * shortfall * _MOST_GROWTH <= 1:  # the trial gained nearly all that was predicted
        return _MOST_GROWTH
    fitted = 1 / (2 * shortfall)
    return max(fitted, min(_USUAL_CUT, math.sqrt(fitted)), _DEEPEST_CUT)
