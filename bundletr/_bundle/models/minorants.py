"""Quadratic minorants of the objective, found from pairs of cuts.

If two points lie on one quadratic piece of f, the cut from each has the same linearization error at
the other. Equal errors are necessary for that, but not sufficient: a kink halfway between the
points gives them too. So a quadratic is dropped as soon as it passes above a known value of f.

The subgradients of such a pair give the piece's curvature along the line between the points. The
symmetric rank-one update gathers the pairs into the flattest quadratic that fits them all, which
lies below the piece but above its cuts, whatever the units of the variables. The quadratics only
guide the steps: the stopping test and the certificate rest on the cuts alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bundletr._problem.objective import Evaluation
from bundletr._problem.tolerance import Tolerance
from subproblems.bundle_qp import CurvedQP, Quadratics
from subproblems.linalg import Array

from ..cuts.store import Bundle
from ..interfaces import MasterStep
from ..steps.master import master_step
from ..steps.metric import Metric
from ..steps.partial_steps import PartialStep
from .model import Model

# Two cuts may lie on one quadratic if their errors agree to the fraction _SAME_ERROR, and exceed
# _CLEAR_ERROR times rounding. A looser match was no help on the benchmarks.
_SAME_ERROR, _CLEAR_ERROR = 1e-6, 100.0
# The least fraction of a pair's curvature that is worth one more rank, and the fraction of its
# quadratic part by which a minorant may pass above a value. Both allow for rounding.
_NEW_CURVATURE, _REFUTED_MINORANT = 1e-4, 0.01
# The minorants are used if they leave less than the fraction _CUT_OFF of the plain step's decrease.
# Their step is often exact, so it is worth a call if it predicts _WORTH_A_CURVED_CALL times the
# tolerance.
_CUT_OFF, _WORTH_A_CURVED_CALL = 0.9, 0.1
# These bound the work: the minorants that are kept, and the rank of each.
_MOST_MINORANTS, _MOST_RANK = 100, 50


class Quadratic(NamedTuple):
    """The cut of a point plus ``|roots @ (y - x)|**2 / 2``."""

    x: Array
    value: float
    slope: Array
    roots: Array
    points: int = 1  # that were found on it
    weight: float = 0.5  # its last multiplier

    def heights(self, points: Array) -> Array:
        """At one point or at several, less what rounding may have added to the curvature."""
        s = points - self.x
        along = s.dot(self.roots.T)
        lifts = (1 - _REFUTED_MINORANT) / 2 * np.vecdot(along, along)
        return self.value + s.dot(self.slope) + lifts

    def extended_to(self, x: Array, value: float, slope: Array) -> Quadratic:
        s, y, roots = x - self.x, slope - self.slope, self.roots
        unexplained = y - roots.dot(s).dot(roots)
        curvature = float(unexplained.dot(s))
        if curvature > _NEW_CURVATURE * abs(y.dot(s)):
            roots = np.concatenate([roots, [unexplained / curvature**0.5]])[-_MOST_RANK:]
        return Quadratic(x, value, slope, roots, self.points + 1, self.weight)


class QuadraticMinorants:
    """The quadratics found so far, each stored under the serial number of its newest point.

    They need one component that stands for the whole objective, and a full metric.
    """

    def __init__(self, is_possible: bool) -> None:
        self._is_possible = is_possible
        self._quadratics: dict[int, Quadratic] = {}
        # A quadratic is used once it has this many points. Refuting one in use raises the number.
        self._points_needed = 2

    def learn(self, point: Evaluation, model: Model) -> None:
        """Test and extend the quadratics with a new point, whose cut has entered the bundle."""
        problem, bundle, recent = model.problem, model.bundle, model.bundle.recent
        if not self._is_possible or model.terms or bundle.merges:
            self._quadratics = {}
            return
        sizes = problem.objective.value_size(point) + abs(bundle.value)
        rounding = 8 * problem.oracle.eps * sizes
        if point.uppers is not None:  # which is as good as a rounding error, at both ends
            rounding += 2 * (point.gap + float(np.sum(point.errors)))
        value = float(point.component_values[0])
        for serial, quadratic in list(self._quadratics.items()):
            if quadratic.heights(point.x) > value + rounding:
                self._points_needed += quadratic.points >= self._points_needed
                del self._quadratics[serial]
        if (found := self._partner(point, bundle, rounding)) is None:
            return
        serial, partner = found
        quadratic = partner.extended_to(point.x, value, point.slopes[0])
        if not (quadratic.heights(recent.points) > recent.values[:, 0] + rounding).any():
            self._quadratics.pop(serial, None)
            self._quadratics[recent.count - 1] = quadratic
        if len(self._quadratics) > _MOST_MINORANTS:
            del self._quadratics[min(self._quadratics)]

    def _partner(
        self, point: Evaluation, bundle: Bundle, rounding: float
    ) -> tuple[int, Quadratic] | None:
        """The known quadratic, or else the cut, that seems to share a piece with the new point."""
        recent, sources = bundle.recent, bundle.sources
        value, slope = point.component_values[0], point.slopes[0]
        here = bundle.errors_at(point.x, point.component_values)
        at_recent = recent.values[:, 0] - recent.points.dot(slope)
        there = at_recent.take(sources, mode="wrap") + (slope.dot(point.x) - value)
        is_same = np.abs(here - there) <= _SAME_ERROR * here + rounding
        matches = (is_same & (here > _CLEAR_ERROR * rounding)).nonzero()[0]
        serials = sources[matches].tolist()
        if not serials or max(serials) < recent.oldest:
            return None
        if known := [k for k in serials if k in self._quadratics and k >= recent.oldest]:
            return max(known), self._quadratics[max(known)]
        j = matches[np.argmax(serials)]
        place = recent.places(sources[j])
        x, slope = recent.points[place].copy(), bundle.subgradients[j].copy()
        return max(serials), Quadratic(x, recent.values[place, 0], slope, np.zeros((0, len(x))))

    def improve(
        self,
        plain: MasterStep,
        model: Model,
        metric: Metric,
        tolerance: Tolerance,
        part: PartialStep,
    ) -> MasterStep:
        """The step with the quadratics in the model, if that differs and is worth a call.

        If it is not, the centre seems optimal, and the certificate lacks only cuts from right
        beside it. So the plain step is then probed.
        """
        curved = self._step(plain, model, metric) if self._quadratics else None
        if curved is None or plain.decrease < 2 * tolerance.gap:
            return plain
        if curved.decrease > _WORTH_A_CURVED_CALL * tolerance.absolute + tolerance.gap:
            return curved
        part.probe_at(plain.length * tolerance.absolute / plain.decrease)
        return plain

    def _step(self, plain: MasterStep, model: Model, metric: Metric) -> MasterStep | None:
        """None unless one of the quadratics cuts off the plain step."""
        bundle, needed = model.bundle, self._points_needed
        trusted = {key: one for key, one in self._quadratics.items() if one.points >= needed}
        if not trusted:
            return None
        quadratics = _at_the_centre(list(trusted.values()), bundle)
        slopes, errors = quadratics.tangents(plain.d)
        if (slopes.dot(plain.d) - errors).max() <= -_CUT_OFF * plain.decrease:
            return None
        factor, region = plain.t**0.5 * metric.in_use, model.linear_region()
        qp = CurvedQP(
            bundle.subgradients, bundle.errors, quadratics, factor, *region, model.backend
        )
        weights = np.concatenate([bundle.weights, [one.weight for one in trusted.values()]])
        step = qp.solve(plain.multipliers._replace(cuts=weights))
        if step is None:
            return None
        for key, weight in zip(trusted, step.multipliers.cuts[len(bundle) :], strict=True):
            self._quadratics[key] = trusted[key]._replace(weight=weight)
        return master_step(step, plain.t, plain.known)


def _at_the_centre(quadratics: list[Quadratic], bundle: Bundle) -> Quadratics:
    points, values, slopes, roots, *_ = zip(*quadratics, strict=True)
    numbers, at_points = np.arange(len(quadratics)), np.array(slopes)
    owners = numbers.repeat([len(block) for block in roots])
    s, stacked = bundle.centre - np.array(points), np.concatenate(roots)
    lifts = (owners == numbers[:, None]) * np.vecdot(stacked, s[owners])
    heights = values + np.vecdot(at_points, s) + np.vecdot(lifts, lifts) / 2
    errors = np.maximum(bundle.component_values[0] - heights, 0.0)
    return Quadratics(at_points + lifts.dot(stacked), errors, stacked, owners)
