"""Where to call the oracle on a step that the stopping test asks for.

Such a step can be a million times longer than those before it. If the objective rises along it,
a cut from near the centre refutes it as well as one from its end, and has a small enough error to
serve in the certificate. So the step is sampled at a short length, which grows where that fails.
"""

import math

from subproblems import BundleStep


class Probe:
    """The length, in the metric, at which long steps are sampled until the centre moves."""

    def __init__(self, t: float, target: float) -> None:
        self._length = math.sqrt(t * target)  # of a step that gains the target at the usual t

    def share(self, t: float, step: BundleStep) -> float:
        """The part of the step to take."""
        whole = _length_of(t, step)
        return self._length / whole if whole > 3 * self._length else 1.0

    def adapt(self, step: BundleStep, slope: float, error: float) -> None:
        """Given the new cut's slope along the whole step, and its linearization error."""
        if slope - error < -0.5 * step.decrease:  # the step still looks good
            self._length *= 10
        elif error > 3 * step.decrease:
            self._length /= 2

    def retreat(self, t: float, step: BundleStep) -> None:
        self._length = min(self._length, _length_of(t, step) or self._length) / 5


def _length_of(t: float, step: BundleStep) -> float:
    return math.sqrt(t * max(step.decrease - step.error, 0.0))
