"""What one run leaves for the next."""

from typing import NamedTuple

import numpy as np

from subproblems._arrays import Array

from ..model._objective import Evaluation
from ..model._tolerance import Tolerance
from ._convexity import NOISE_LIMIT, contradiction
from ._metric import Metric
from ._model import CuttingPlaneModel
from ._store import Cuts


class Memory(NamedTuple):
    """The best point, and what was learnt on the way there."""

    x: Array
    value: float
    cuts: Cuts | None  # None if they cannot be trusted
    t: float
    metric: Metric
    tolerance: Tolerance


def recall(memory: Memory, model: CuttingPlaneModel, points: list[Evaluation], eps: float) -> bool:
    """Load the cuts and the metric, unless these fresh evaluations show another objective."""
    assert memory.cuts is not None
    if len(memory.cuts.levels) != len(model.bundle.levels):
        return False
    model.bundle.load(memory.cuts)
    size = memory.tolerance.size
    for point in points:
        is_same_point = np.array_equal(point.x, memory.x)
        differs = is_same_point and abs(point.value - memory.value) > max(NOISE_LIMIT, eps) * size
        if differs or contradiction(model.bundle, point, eps, size) > NOISE_LIMIT:
            model.bundle.clear()
            return False
    if memory.metric.kind == model.metric.kind:
        model.metric.resume(memory.metric)
    return True
