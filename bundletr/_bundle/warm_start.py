"""Take up the cuts, the metric and the scales of an earlier run, if they fit this objective."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bundletr._driver.resumption import WarmStart
from bundletr._problem.objective import Evaluation

from . import constants
from .convexity import contradiction
from .store import Bundle

if TYPE_CHECKING:
    from .iteration import BundleIteration


def take_up(run: BundleIteration, earlier: WarmStart, points: list[Evaluation]) -> bool:
    """Resume from `earlier`, unless `points` show that the black boxes differ. Return if it did."""
    model, eps = run.model, run.problem.oracle.eps
    cuts = earlier.cuts
    if cuts is None or len(cuts.component_values) != len(model.bundle.component_values):
        return False
    for term in model.spectral:
        if (cuts := term.restated(cuts)) is None:
            return False
    model.load(cuts)
    if any(_contradicts(point, earlier, model.bundle, eps) for point in points):
        model.load(None)
        return False
    run.metric.resume(earlier.metric)
    if earlier.is_audited:
        run.note_far_audit()
    if not any(_has_other_known_terms(point, earlier) for point in points):
        run.rescale_tolerance(earlier.tolerance)
    return True


def _contradicts(point: Evaluation, earlier: WarmStart, bundle: Bundle, eps: float) -> bool:
    size = earlier.tolerance.size
    change = abs(point.reported[1] - earlier.best.of_oracles) - point.gap - earlier.best.gap
    if np.array_equal(point.x, earlier.x) and change > max(constants.NOISE_LIMIT, eps) * size:
        return True
    return any(contradiction(bundle, point, eps, size).relative > constants.NOISE_LIMIT)


def _has_other_known_terms(point: Evaluation, earlier: WarmStart) -> bool:
    """Whether the known terms have changed. The cuts then stay valid, but the scales do not."""
    change = abs(point.reported[0] - earlier.best.value) - point.gap - earlier.best.gap
    is_same_point = np.array_equal(point.x, earlier.x)
    return is_same_point and change > constants.NOISE_LIMIT * earlier.tolerance.size
