"""Trying only a part of a step, which the thesis does not do.

If a convex f does not fall on the first part of a step, the cut from there rules out the whole
step, just as a cut from its end would. A step that the stopping test asks for can be a million
times longer than those before it, and a cut from its end would have too large an error to serve in
the certificate. So such a step is tried at a short length first: it is probed. A step whose end has
no finite value is cut short too.
"""

import math

from ..interfaces import DESCENT, LARGE_ERROR, MasterStep, Trial

# A step is probed only if it is _LONG_STEP times as long as the probe. The probe grows by the
# factor _PROBE_GROWTH while it fails to refute the step, so that a few calls span the decades
# between them.
_LONG_STEP, _PROBE_GROWTH = 3.0, 10.0
# It grows too while its cut's error is below this fraction of the tolerance. Cuts from so near
# differ too little for the QP to combine them into a certificate.
_TOO_NEAR = 1e-3


class PartialStep:
    """How much of the next step to try.

    Attributes
    ----------
    length : float
        The length in the metric at which far longer steps are probed, or infinity.
    limit : float
        A further factor on the fraction, for one trial. That trial is no probe: it counts in full.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Take whole steps again."""
        self.length = math.inf
        self.limit = 1.0
        self._has_overshot = False  # with the last probe

    def fraction(self, step: MasterStep) -> float:
        if self.length < math.inf and step.length > _LONG_STEP * self.length:
            return self.limit * self.length / step.length
        return self.limit

    def probe_at(self, length: float) -> None:
        """Begin to probe, unless that is under way."""
        if self.length == math.inf:
            self.length = length

    def is_a_probe(self, trial: Trial) -> bool:
        """Adapt the length to a trial on part of a step. Return whether it only gives its cut.

        Without convexity this is a line search in the manner of Mifflin (1977): it ends with a cut
        that refutes the step, or with a short step that gains.
        """
        if self.limit < 1:
            self.limit = 1.0
            return False
        error = trial.fraction * trial.error
        still_looks_good = trial.slope - error < -0.5 * trial.predicted
        is_far = error > LARGE_ERROR * trial.predicted
        has_gained = trial.actual >= DESCENT * trial.predicted
        if trial.is_refinable:
            too_near = _LONG_STEP if trial.error < _TOO_NEAR * trial.tolerance else 1.0
            self.length *= _PROBE_GROWTH if still_looks_good else 0.5 if is_far else too_near
        elif has_gained and self._has_overshot:
            return False
        elif has_gained:
            self.length *= _PROBE_GROWTH
        else:
            self._has_overshot = still_looks_good or is_far
            self.length /= _LONG_STEP if self._has_overshot else 1.0
        return True

    def note_overshoot(self, length: float) -> None:
        """Probe at a shorter length, as a whole step of this length was too long to give a cut."""
        if self.length < math.inf:
            self.length = min(self.length, length / (2 * _LONG_STEP))
            self._has_overshot = True
