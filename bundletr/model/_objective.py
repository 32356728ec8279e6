"""The objective in two parts: black boxes, which cuts will model, and terms that are known."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from subproblems._arrays import Array
from subproblems._composite.known import Known

from ._oracle import BlackBox, CountedOracle, Sample, Wall

_HUGE = 1e150  # the square of anything larger overflows


class KnownTerm(Protocol):
    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        """This multiple of the term, for variables of this shape."""


class Part(NamedTuple):
    """One term of a sum."""

    weight: float
    term: BlackBox | KnownTerm | float


class Evaluation(NamedTuple):
    """A flat point with the value and a subgradient there, and the same for each model.

    The subgradient leaves out the terms that are known by a prox or through cvxpy.
    """

    x: Array
    value: float
    subgradient: Array
    levels: Array
    slopes: Array
    walls: Sequence[Wall] = ()
    is_refused: bool = False  # by an oracle with a wall, or by a known term

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.value) and bool(np.abs(self.subgradient).max() < _HUGE)


class Objective:
    """A sum of parts with positive weights.

    Attributes
    ----------
    oracle : CountedOracle
    known : Known or None
    constant : float
    """

    def __init__(self, parts: Sequence[Part], args: Any, shape: tuple[int, ...]) -> None:
        boxes: list[BlackBox] = []
        self.known: Known | None = None
        self.constant = 0.0
        for index, (weight, term) in enumerate(parts):
            if isinstance(term, BlackBox):
                name = term.name if len(parts) == 1 else f"the fun of term {index}"
                boxes.append(term._replace(weight=weight, name=name))
            elif isinstance(term, float):
                self.constant += weight * term
            else:
                known = term._known(weight, shape)
                self.known = known if self.known is None else self.known + known
        if not boxes and self.known is None:
            self.known = Known.zero(math.prod(shape))
        self.oracle = CountedOracle(boxes, args, shape)

    def sample(self, x: Array) -> tuple[Evaluation, Sample | None]:
        """The value at x, and what `complete` needs. No box is asked outside the known domain."""
        value, slope = (0.0, np.zeros(len(x))) if self.known is None else self.known.evaluate(x)
        if not math.isfinite(value) and self.oracle.boxes:
            self.oracle.before_call()
            return Evaluation(x, value, slope, x[:0], x[:0], is_refused=self._refuses(x)), None
        sample = self.oracle.sample(x)
        is_refused = bool(sample.walls) or (not math.isfinite(value) and self._refuses(x))
        value += self.constant + float(sample.levels.sum())
        return Evaluation(x, value, slope, *sample[:2], sample.walls, is_refused), sample

    def complete(
        self, point: Evaluation, sample: Sample | None, lower: Array, upper: Array
    ) -> Evaluation:
        """Add the subgradients of the black boxes."""
        if sample is None or not math.isfinite(point.value):
            return point
        self.oracle.complete(point.x, sample, lower, upper)
        return point._replace(subgradient=point.subgradient + sample.slopes.sum(axis=0))

    def value_size(self, point: Evaluation) -> float:
        """The size of the terms that were added up in the value, which rounding acts on."""
        of_boxes = np.abs(point.levels).sum() + np.abs(point.slopes).sum(axis=0) @ np.abs(point.x)
        size = float(of_boxes) + abs(self.constant)
        if self.known is None:
            return size
        of_known = point.value - self.constant - float(point.levels.sum())
        return size + self.known.value_size(point.x, of_known)

    def violation(self, x: Array) -> float:
        """Of the constraints inside cvxpy terms."""
        cones = self.known.cones if self.known else ()
        return max((cone.violation(x) for cone in cones), default=0.0)

    def _refuses(self, x: Array) -> bool:
        return self.known is not None and not math.isfinite(self.known.others_value(x))
