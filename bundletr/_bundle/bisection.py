"""The inner algorithm IV.2.2 of Aguila Fumey (1991): bisect on t to a serious or a null step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal, NamedTuple

Kind = Literal[
    "serious",
    "null",
    "longer",
    "shorter",
    "probe",
    "audit",
    "landing",
    "failed",
    "outside",
    "jump",
    "boost",
    "escape",
]


class Trial(NamedTuple):
    """What a trial step showed. Decreases are those of the merit function, and positive."""

    predicted: float
    actual: float
    slope: float  # of the merit function along the step, at the trial point
    error: float  # the linearization error of the new cut
    proximity: float  # |d|**2 / (2 t)
    merged: bool  # whether the bundle had to merge cuts to take the new one
    negligible: float = 0.0  # an error in the value that `tol` does not see
    bonus: float = 0.0  # the part of `actual` that came from q exceeding its cut
    is_rough: bool = False  # whether more cuts may never make the model exact at this step


class Violation(NamedTuple):
    """How infeasible the centre is."""

    residual: float  # the norm of h(x)
    distance: float  # to a feasible point


class Bisection(ABC):
    """The bracket on t, and the four outcomes of a trial. A scheme supplies the parameters.

    The cut of every trial is kept, whatever the outcome.
    """

    interval: tuple[float, float]
    is_fixed = False  # whether the user chose t
    follows_the_metric = False  # whether the metric may learn a scale, and change t for it
    needs_one_metric = False  # for all the trials from one centre

    def __init__(self, t: float) -> None:
        self.jump(t)

    def jump(self, t: float) -> None:
        """Go on from a t that was chosen elsewhere, with a new bracket."""
        self.t = t
        self.lower, self.upper = self.interval

    def rescale(self, factor: float) -> None:
        self.t, self.lower, self.upper = factor * self.t, factor * self.lower, factor * self.upper

    def retreat(self, fraction: float) -> None:
        """Only this fraction of the step gave a finite value, so no longer step is sought."""
        self.jump(self.t * min(1.0, 2 * fraction))
        self.upper = self.t

    def judge(self, trial: Trial) -> Kind:
        """Classify the trial, which was made with ``self.t``, and choose the next t."""
        kind: Kind
        if self._decreases_enough(trial):  # (IV.2.7.a)
            kind = "serious" if self._is_long_enough(trial) else "longer"  # (IV.2.7.b)
        else:  # (IV.2.8.a)
            kind = "null" if self._is_short_enough(trial) else "shorter"  # (IV.2.8.b)
        if kind == "longer":
            self.lower = self.t
        elif kind == "shorter":
            self.upper = self.t
        else:
            self.jump(self.t)
        self.t = self._next_t(kind, trial)
        return kind

    @abstractmethod
    def weight(self, violation: Violation) -> float:
        """β, the fraction of the violation that the next step removes."""

    @abstractmethod
    def _decreases_enough(self, trial: Trial) -> bool: ...

    @abstractmethod
    def _is_long_enough(self, trial: Trial) -> bool: ...

    @abstractmethod
    def _is_short_enough(self, trial: Trial) -> bool: ...

    @abstractmethod
    def _next_t(self, kind: Kind, trial: Trial) -> float: ...


NewBisection = Callable[[float, float], Bisection]  # from the first t and the size of the start
