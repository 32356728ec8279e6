"""What one run leaves for the next."""

from typing import NamedTuple

import numpy as np

from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Incumbent
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import Array

from .convexity import NOISE_LIMIT, contradiction
from .metric import Metric
from .model import CuttingPlaneModel
from .store import Cuts


class WarmStart(NamedTuple):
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


def recall(
    warm_start: WarmStart, model: CuttingPlaneModel, points: list[Evaluation], eps: float
) -> bool:
    """Load the cuts and the metric, unless these fresh evaluations show other black boxes."""
    assert warm_start.cuts is not None
    if len(warm_start.cuts.component_values) != len(model.bundle.component_values):
        return False
    model.bundle.load(warm_start.cuts)
    size = warm_start.tolerance.size
    for point in points:
        is_same_point = np.array_equal(point.x, warm_start.x)
        change = abs(point.component_values.sum() - warm_start.best.of_oracles)
        differs = is_same_point and change > max(NOISE_LIMIT, eps) * size
        if differs or any(contradiction(model.bundle, point, eps, size).relative > NOISE_LIMIT):
            model.bundle.clear()
            return False
    model.metric.resume(warm_start.metric)
    return True
