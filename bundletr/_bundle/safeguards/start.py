"""The first calls of a run: at x0, and at the end of an earlier run, whose cuts it may take up."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bundletr._driver import endings
from bundletr._driver.budget import BudgetSpent
from bundletr._driver.resumption import WarmStart
from bundletr._driver.status import Stop
from bundletr._problem.linear_constraints import find_anchor
from bundletr._problem.objective import Evaluation

from ..cuts.store import Bundle
from ..models.convexity import NOISE_LIMIT, contradiction
from .inexact import FIRST_ACCURACY

if TYPE_CHECKING:
    from .run import SafeguardedRun


def start(run: SafeguardedRun) -> Stop | None:
    """Start the iteration at the best of those points, or leave that to phase I."""
    problem, iteration, earlier = run.problem, run.iteration, run.earlier
    model = iteration.model
    x = None if earlier is None else problem.constraints.clip(earlier.x)
    if x is None:  # a warm start needs accurate answers, to recognize the objective
        problem.ask_for(FIRST_ACCURACY)
    first, *others = points = problem.evaluate_starts(x)

    anchor, feasible = find_anchor(
        problem.constraints, problem.x0 if x is None else x, model.backend
    )
    iteration.merit.anchor = anchor
    if not feasible:
        with suppress(BudgetSpent):
            problem.evaluate(anchor)
        return endings.FEASIBILITY_UNKNOWN if feasible is None else endings.INFEASIBLE
    if not first.is_finite:
        run.domain.note_outside(first, model)
        return None

    is_flat = not (others or first.subgradient.any())
    if is_flat and first.gap and (beside := problem.neighbour(first.x)) is not None:
        # Nothing at this point gives a scale by which to judge its gap.
        others = [point for point in [problem.evaluate(beside)] if point.is_finite]
    longest_t = math.inf
    if isinstance(earlier, WarmStart) and earlier.cuts is not None:
        if _take_up(run, earlier, points):
            longest_t = earlier.t
        else:
            run.remark = endings.OTHER_OBJECTIVE
    run.begin(first, longest_t)
    for point in others:
        run.add_cuts(point)
        if not iteration.tolerance.first_change:
            change = model.first_change(point, iteration.metric)
            iteration.tolerance = replace(iteration.tolerance, first_change=change)
    return None


def _take_up(run: SafeguardedRun, earlier: WarmStart, points: list[Evaluation]) -> bool:
    """Resume from `earlier`, unless `points` show that the black boxes differ. Return if it did."""
    iteration, cuts, eps = run.iteration, earlier.cuts, run.problem.oracle.eps
    model = iteration.model
    if cuts is None or len(cuts.component_values) != len(model.bundle.component_values):
        return False
    for term in model.spectral:
        if (cuts := term.restated(cuts)) is None:
            return False
    model.bundle.load(cuts)
    if any(_contradicts(point, earlier, model.bundle, eps) for point in points):
        model.bundle.clear()
        return False
    if not model.bundle.is_plane.all():
        model.allow_for_a_domain()
    iteration.metric.resume(earlier.metric)
    run.checks.has_looked_far = earlier.is_audited
    if not any(_has_other_known_terms(point, earlier) for point in points):
        iteration.tolerance = iteration.tolerance.continuing(earlier.tolerance)
    return True


def _contradicts(point: Evaluation, earlier: WarmStart, bundle: Bundle, eps: float) -> bool:
    size = earlier.tolerance.size
    change = abs(point.reported[1] - earlier.best.of_oracles) - point.gap - earlier.best.gap
    if np.array_equal(point.x, earlier.x) and change > max(NOISE_LIMIT, eps) * size:
        return True
    return any(contradiction(bundle, point, eps, size).relative > NOISE_LIMIT)


def _has_other_known_terms(point: Evaluation, earlier: WarmStart) -> bool:
    """Whether the known terms have changed. The cuts then stay valid, but the scales do not."""
    change = abs(point.reported[0] - earlier.best.value) - point.gap - earlier.best.gap
    is_same_point = np.array_equal(point.x, earlier.x)
    return is_same_point and change > NOISE_LIMIT * earlier.tolerance.size
