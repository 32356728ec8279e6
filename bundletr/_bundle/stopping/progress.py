"""The clock of progress. Every limit on a run's patience is read from it."""

from bundletr._problem.tolerance import DEFAULT_TOL, Tolerance

# A large gain is this fraction of the size of f. It shrinks in proportion with a finer `tol` than
# the usual one.
_LARGE_GAIN = 0.03


class Progress:
    """Counts the trials. A "gain" is a fall of the centre's merit by the tolerance.

    Attributes
    ----------
    found, spent : int
        The trials up to the last gain, and those since.
    proof_began : int or None
        What was spent when the stopping test first had to raise t, since that gain.
    setbacks, failed_calls : int
        The signs of a stall since that gain, and the calls among them that had no finite value.
    has_a_descent : bool or None
        Whether a long descent was seen beyond a small region, if one was sought since that gain.
    has_restarted : bool
        Whether the metric was restarted since that gain.
    large_gain_at : int
        The trials up to the last fall by a good part of f.
    since_then : float
        The fall since.
    """

    def __init__(self) -> None:
        self.found = 0
        self.spent = 0
        self.large_gain_at = 0
        self.since_then = 0.0
        self._fall = 0.0  # since the last gain
        self.forget()

    @property
    def trials(self) -> int:
        return self.found + self.spent

    def forget(self) -> None:
        """Wipe out what speaks against the present way of stepping."""
        self.proof_began: int | None = None
        self.setbacks = 0
        self.failed_calls = 0
        self.has_a_descent: bool | None = None
        self.has_restarted = False

    def note_decrease(self, decrease: float, tolerance: Tolerance) -> bool:
        """The centre has moved. Return whether that completes a gain."""
        self._fall += decrease
        if not self._fall > tolerance.absolute:
            return False
        self.found += self.spent
        self.spent = 0
        self.since_then += self._fall
        self._fall = 0.0
        self.forget()
        size = min(tolerance.size, tolerance.absolute / DEFAULT_TOL)
        if self.since_then > _LARGE_GAIN * size:
            self.large_gain_at = self.found
            self.since_then = 0.0
        return True
