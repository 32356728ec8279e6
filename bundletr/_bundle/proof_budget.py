"""What the certificate may cost once the value is found, and what to do when it costs more.

The nearer the centre's own error is to the tolerance, the more cuts a proof takes. So the first
remedy is a better centre. The second is a smaller certified region, and the last is to give up.
"""

import math

from bundletr._problem.tolerance import Tolerance

from . import constants


class ProofBudget:
    """Counts the trials since the best feasible value last fell by the tolerance.

    Attributes
    ----------
    radii : pair of float
        Of the certified region: the first if rounding allows, and else the second.
    is_reduced : bool
        Whether they are smaller than at first.
    """

    def __init__(self, radii: tuple[float, float], n: int) -> None:
        self.radii = radii
        self.is_reduced = False
        self._kinks = min(n, constants.MOST_CUTS)  # that a proof may need a cut for
        self._aim = 1.0  # the factor on the decrease that is worth an ordinary step
        self._value = math.inf  # at the last gain
        self._found = 0  # the trials up to that gain
        self._spent = 0  # and since
        self._attempt = 0  # the trials of the present attempt at a proof; 0 outside one
        self._usual_t = 0.0  # before the stopping test first raised it

    def note_trial(self, value: float, tolerance: Tolerance) -> None:
        """Given that value after it, which is infinite until a point is feasible."""
        self._spent += 1
        self._attempt += self._attempt > 0
        if value < self._value - tolerance.absolute:
            self._value = value
            self._found += self._spent
            self._spent = self._attempt = 0

    def note_attempt(self, t: float) -> None:
        """The stopping test is about to raise this t."""
        self._attempt = max(self._attempt, 1)
        self._usual_t = self._usual_t or t

    def least_decrease(self, tolerance: Tolerance) -> float:
        """With less, an ordinary step gives way to an attempt at a proof."""
        usual = constants.WORTH_A_CALL * tolerance.absolute
        return max(self._aim * usual, min(10 * tolerance.resolution, usual))

    def remedy(self) -> float | None:
        """If this attempt has gone on too long, make the next one easier. Return a t to go on."""
        allowed = constants.FIRST_ATTEMPT * max(self._found, self._kinks)
        if self._attempt < allowed + constants.FREE_TRIALS:
            return None
        long, short = self.radii
        if self._spent > constants.PROOF_BUDGET * self._found and long > 1:
            long = max(long / constants.SHRINKING, 1.0)
            self.radii = (long, min(short, long))
            self.is_reduced = True
        elif self._aim < 1:
            return None
        self._aim *= constants.BETTER_CENTRE
        self._attempt = 0
        t, self._usual_t = self._usual_t, 0.0
        return t

    @property
    def is_exhausted(self) -> bool:
        """Whether even the smallest region has had its time."""
        most = constants.LAST_ATTEMPT * (self._found + self._kinks)
        return self.radii[0] <= 1 and self._attempt > most + constants.FREE_TRIALS
