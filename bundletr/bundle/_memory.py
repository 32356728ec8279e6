"""What one run leaves for the next."""

from typing import NamedTuple

import numpy as np

from subproblems._arrays import Array

from ..model._objective import Evaluation
from ..model._problem import Incumbent
from ..model._tolerance import Tolerance
from ._convexity import NOISE_LIMIT, contradiction
from ._metric import Metric
from ._model import CuttingPlaneModel
from ._store import Cuts


class Memory(NamedTuple):
    """The best point, and what was learnt on the way there."""

    best: Incumbent
    cuts: Cuts | None  # None if they cannot be trusted
    t: float
    metric: Metric
    tolerance: Tolerance

    @property
    def x(self) -> Array:
        return self.best.x

    def has_other_known_terms(self, points: list[Evaluation]) -> bool:
        """They do not touch the cuts, but the scale of the objective is then another."""
        change = max(abs(p.value - self.best.value) * np.array_equal(p.x, self.x) for p in points)
        return change > NOISE_LIMIT * self.tolerance.size


def recall(memory: Memory, model: CuttingPlaneModel, points: list[Evaluation], eps: float) -> bool:
    """Load the cuts and the metric, unless these fresh evaluations show other black boxes."""
    assert memory.cuts is not None
    if len(memory.cuts.levels) != len(model.bundle.levels):
        return False
    model.bundle.load(memory.cuts)
    size = memory.tolerance.size
    for point in points:
        is_same_point = np.array_equal(point.x, memory.x)
        change = abs(point.levels.sum() - memory.best.of_boxes)
        differs = is_same_point and change > max(NOISE_LIMIT, eps) * size
        if differs or any(contradiction(model.bundle, point, eps, size).relative > NOISE_LIMIT):
            model.bundle.clear()
            return False
    model.metric.resume(memory.metric)
    return True
