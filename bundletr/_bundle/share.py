"""How much of a step to take. If a convex f does not fall on a part of a step, the cut from there
refutes the whole step as well as one from its end. That serves twice.

After a non-finite value, ever smaller parts of the same step are tried.

A step that the stopping test asks for can be a million times longer than those before it, and a
cut from its end has too large an error to serve in the certificate. So such a step is probed at a
short length, which grows where that fails to refute it.
"""

import math

from subproblems import BundleStep

from .bisection import Trial

# Shares, by refusals in a row: a curved domain ends before its walls.
_INSIDE = (1.0, 1.0, 0.9, 0.5)


def step_length(t: float, step: BundleStep) -> float:
    """In the metric."""
    return math.sqrt(t * max(step.decrease - step.error, 0.0))


class StepShare:
    """The fraction of the next step to take.

    Attributes
    ----------
    failures : int
        Non-finite values in a row.
    refusals : int
        Trials in a row that a wall cut off.
    """

    def __init__(self) -> None:
        self.failures = self.refusals = 0
        self._probe_length = math.inf  # in the metric

    def of(self, t: float, step: BundleStep) -> float:
        whole = step_length(t, step)
        probed = self._probe_length / whole if whole > 3 * self._probe_length else 1.0
        inside = _INSIDE[min(self.refusals, len(_INSIDE) - 1)]
        return probed * inside * 0.5 ** (self.failures * (self.failures + 1) / 2)

    def start_probing(self, length: float) -> None:
        """Unless already probing, begin at this length."""
        if self._probe_length == math.inf:
            self._probe_length = length

    def stop_probing(self) -> None:
        self._probe_length = math.inf

    def adapt(self, trial: Trial, fraction: float) -> None:
        """Learn from a probe of this fraction of the step."""
        if (
            trial.slope - fraction * trial.error < -0.5 * trial.predicted
        ):  # the step still looks good
            self._probe_length *= 10
        elif fraction * trial.error > 3 * trial.predicted:
            self._probe_length /= 2
