"""Look for a long shallow descent, before a run stops on the certificate for a small region.

Such a descent runs along a valley. Its slope is hidden in the aggregate subgradient, among what is
left of the slopes of the walls. Far from the centre the walls are steep, so cuts from there cancel
those slopes in few calls. As in the method of Wolfe (1975), each step goes against the shortest
convex combination of the subgradients, whatever their errors.

The length of that combination is the "slope". In a valley it falls fast, and then levels off at
that of the floor. Otherwise it goes on falling. The calls are evidence only, and give no cuts.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bundletr._driver.solver import Record
from bundletr._driver.status import Stop
from bundletr._problem.problem import Problem
from subproblems import Backend, BundleStep, Multipliers, Polyhedron
from subproblems.bundle_qp import Accuracy, Kept, KeptProducts, Models, ScaledQP, step_from
from subproblems.linalg import Array, length

from ..cuts.store import Bundle
from ..cuts.table import BundleSize
from ..interfaces import Kind
from ..stopping.region import LONG_RADIUS, Region
from .audits import evidence

if TYPE_CHECKING:
    from .run import SafeguardedRun

# A "fall" is the fraction by which the slope falls in _WINDOW calls. Below _LEVEL the slope has
# levelled off. A valley gets there within _PATIENCE calls of its last _FAST fall, or three
# times the calls before that one. Tuned.
_WINDOW, _LEVEL, _FAST, _PATIENCE = 4, 0.06, 0.35, 22
# The search uses the cuts that had weight in the last _RECENT calls, and solves its QPs roughly.
_RECENT, _QP_GAP = 10, 0.05


def can_be_searched(problem: Problem) -> bool:
    """Whether a call gives the whole subgradient, and the linear constraints are the only ones."""
    known = problem.objective.known
    has_all_slopes = problem.nonlinear is None and not (known and known.has_others)
    return has_all_slopes and bool(problem.oracle.models)


class DescentSearch:
    """Holds the subgradients as cuts without errors, and the slopes so far."""

    def __init__(self, region: Region) -> None:
        model, n = region.model, len(region.x0)
        bundle = model.bundle
        self._axes = n**0.5 * region.small_axes()  # so that a step of length 1 is as long as x
        self._cone = _endless_directions(model.linear_region()[0], self._axes)
        self._cuts = Bundle(bundle.centre, BundleSize.default(n))
        self._products = KeptProducts()
        self._harmless = region.allowed / LONG_RADIUS  # a slope
        self._slopes: list[float] = []
        self._known = model.centre.subgradient - model.centre.slope  # the known terms' slope
        self._add((bundle.weights * bundle.is_plane) @ bundle.matrix + self._known, 1.0)

    def attempt(self, run: SafeguardedRun) -> Record | Stop:
        """Make one more call, or give the verdict and hand back to the iteration."""
        model = run.iteration.model
        step = self._shortest(model.backend)
        self._slopes.append(slope := length(step.subgradient * self._axes))
        falls = 1 - np.divide(self._slopes[_WINDOW:], self._slopes[:-_WINDOW])
        could_gain = step.converged and slope > self._harmless
        has_levelled_off = bool(could_gain and len(falls) and falls[-1] < _LEVEL)
        patience = max(_PATIENCE, 3 * len(falls) // 4)
        is_steady = len(falls) >= patience and falls[-patience:].max() < _FAST
        if could_gain and not (has_levelled_off or is_steady):
            x = model.constraints.clip(model.centre.x + step.d / slope)
            if (point := evidence(x, run.problem)) is not None:
                self._add(point.subgradient, 0.0)
                if len(self._slopes) == 2:  # under bounds, the first call is often enough
                    self._add_the_recent_cuts(model.bundle)
                return run.record(Kind.AUDIT)
        run.iteration.stopping.progress.has_a_descent = has_levelled_off
        run.detours.remove(self)
        return run.step()

    def _add_the_recent_cuts(self, bundle: Bundle) -> None:
        """They save a third of the calls. Those of a sum are not subgradients of the whole."""
        is_recent = bundle.is_plane & (bundle.ages < _RECENT)
        for j in np.flatnonzero(is_recent) if len(bundle.component_values) == 1 else ():
            self._add(bundle.subgradients_of(np.array([j]))[0] + self._known, 0.0)

    def _add(self, subgradient: Array, weight: float) -> None:
        self._cuts.make_room(1)
        self._cuts.add_cut(0, subgradient, 0.0, None)
        self._cuts.weights[-1] = weight

    def _shortest(self, backend: Backend) -> BundleStep:
        cuts, none = self._cuts, np.zeros(len(self._cone.row_lower))
        limits = (self._cone, self._axes, none, Accuracy(_QP_GAP, _QP_GAP * self._harmless**2))
        kept = Kept(self._products, cuts.serials)
        qp = ScaledQP(cuts.matrix, cuts.errors, Models(cuts.components), *limits, kept=kept)
        step = step_from(qp, Multipliers(cuts.weights, none, 0 * self._axes), backend)
        cuts.set_weights(step.multipliers.cuts)
        return step


def _endless_directions(steps: Polyhedron, far: Array) -> Polyhedron:
    """The cone of the steps that can go on and on. A bound that is this far away counts as none."""
    return Polyhedron(
        steps.rows,
        np.where(np.isfinite(steps.row_lower), 0.0, -np.inf),
        np.where(np.isfinite(steps.row_upper), 0.0, np.inf),
        np.where(steps.lower > -far, 0.0, -np.inf),
        np.where(steps.upper < far, 0.0, np.inf),
    )
