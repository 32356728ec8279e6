"""An objective that is not finite everywhere: getting into its domain, and staying there.

Removing the fraction β of the violation at each step reaches the linear constraints only if nothing
else limits the steps. So if the objective has a domain, or there are nonlinear constraints, a phase
I goes straight to a point in the domain that meets the linear constraints.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.linalg import norm
from scipy.optimize import Bounds, LinearConstraint

from bundletr._driver import endings
from bundletr._driver.solver import Record
from bundletr._driver.status import Stop
from bundletr._problem.linear_constraints import Constraints, find_anchor, project
from bundletr._problem.objective import Evaluation
from subproblems import Backend, Multipliers
from subproblems.bundle_qp import Accuracy
from subproblems.composite import CompositeQP, Duals, Known, has_no_step, solve_composite
from subproblems.linalg import Array

from ..interfaces import Kind, Proposal
from ..iteration import BundleIteration
from ..models.model import Model
from ..models.terms import FeasibilityCuts, cut_rounding
from ..steps.bisection import Bisection

if TYPE_CHECKING:
    from .run import SafeguardedRun

# How far inside the feasibility cuts to aim, in fractions of the way to them; the first that is
# possible. Points on the cuts would approach a curved domain from outside, and never reach it.
_DEPTHS = (1e-1, 1e-2, 1e-4, 1e-8)
# Projections on the domain of the known terms. A long step leaves a solver's error for the next.
_MOST_PROJECTIONS = 3
# After m misses, 2 ** (-m (m + 1) / 2) of a step is tried. A feasibility cut changes the step, so
# it counts as only this much of a miss, and up to 1 in all. But a curved domain ends before those
# cuts, and whole steps would never get inside.
_REFUSAL = 0.25
# Only a wrong feasibility cut excludes the centre by this relative distance.
_WRONG_CUT = 1e-6


class Domain:
    """Takes phase I, and shortens the steps that end outside the domain.

    Attributes
    ----------
    misses : float
        The trials in a row without a finite value. One that a feasibility cut explains counts less.
    """

    def __init__(self) -> None:
        self.misses = 0.0
        self._last_attempt: Array | None = None  # of phase I, while none has succeeded

    def note_outside(self, point: Evaluation, model: Model) -> None:
        """A start or an attempt has no finite value, and so phase I goes on from it."""
        self._last_attempt = point.x
        if point.feasibility_cuts:
            model.allow_for_a_domain().add(point)

    def attempt(self, run: SafeguardedRun) -> Record | Stop | None:
        """One attempt of phase I, if one is due."""
        model, start = run.iteration.model, self._last_attempt
        if start is None:
            if run.iteration.merit.meets_the_linear_rows:
                return None
            if model.nonlinear is None and not model.has_domain:
                return None
            start = model.centre.x
        x = _next_attempt(model, start)
        if isinstance(x, Stop):
            return x
        point = run.problem.evaluate(x)
        if not point.is_finite:
            depth = _depth_of_cuts(point, model.centre if run.has_started else None)
            self.note_outside(point, model)
            return run.record(Kind.OUTSIDE, beta=1.0) if depth >= -1 else endings.NOT_FINITE
        self._last_attempt = None
        if run.has_started:
            run.add_cuts(point)
            run.move_centre(point)
        else:
            run.begin(point)
        return run.record(Kind.SERIOUS, beta=1.0)

    def refuse(self, proposal: Proposal, point: Evaluation, iteration: BundleIteration) -> Kind:
        """Take the place of `BundleIteration.update`, for a point without a finite value."""
        model, bisection = iteration.model, iteration.bisection
        progress = iteration.stopping.progress
        depth = _depth_of_cuts(point, model.centre)
        kind = Kind.OUTSIDE if depth >= -1 else Kind.FAILED
        if point.feasibility_cuts:
            model.allow_for_a_domain().add(point)
        progress.spent += 1
        if depth < 1 or not proposal.step.converged:  # the same point may come again
            progress.setbacks += 1
            progress.failed_calls += 1
        if proposal.beta:
            iteration.merit.limits_the_step(kind, proposal, point, model, iteration.tolerance)
        if kind is Kind.FAILED:
            self.misses += 1
        elif self.misses < 1:
            self.misses += _REFUSAL
        bisection.upper = bisection.t
        bisection.partial_step.limit = 0.5 ** (self.misses * (self.misses + 1) / 2)
        return kind

    def note_return(self, proposal: Proposal, bisection: Bisection) -> None:
        """A trial is inside again. t shrinks to about the part of the step that it took."""
        self.misses = 0.0
        bisection.rescale(min(1.0, 2 * proposal.fraction))


def _depth_of_cuts(point: Evaluation, centre: Evaluation | None) -> float:
    """How far the point is beyond its feasibility cuts, in rounding errors; -inf without any."""
    depth = -np.inf
    for normal, offset, _ in point.feasibility_cuts:
        if centre is not None:
            size = norm(centre.x) + norm(point.x) + 1e-3
            if normal @ centre.x - offset > _WRONG_CUT * size:
                raise ValueError(
                    "OutsideDomain cuts off a point at which fun was finite; expected "
                    "normal @ x <= offset for every point of the domain, so check the signs"
                )
        depth = max(depth, float((normal @ point.x - offset) / cut_rounding(normal, point.x)))
    return depth


def _next_attempt(model: Model, x: Array) -> Array | Stop:
    """A feasible point near x that nothing known so far rules out, or why there is none."""
    constraints = model.constraints
    normals, offsets = FeasibilityCuts(model.bundle).half_spaces()
    nearest = _nearest(model, _with_cuts(constraints, normals, offsets), x)
    if isinstance(nearest, Stop) or not len(normals):
        return nearest
    way = np.abs(nearest - x) + 1e-3 * np.where(x != 0, np.abs(x), np.abs(nearest).max() or 1.0)
    for depth in _DEPTHS:
        inside = _with_cuts(constraints, normals, offsets - depth * np.abs(normals) @ way)
        found = _nearest(model, inside, nearest)
        if not isinstance(found, Stop) and norm(found - nearest) <= norm(way):
            return found
    return nearest


def _with_cuts(constraints: Constraints, normals: Array, offsets: Array) -> Constraints:
    region = constraints.region.with_rows(normals, np.full(len(offsets), -np.inf), offsets)
    rows = {0: LinearConstraint(region.rows, region.row_lower, region.row_upper)}
    bounds = Bounds(region.lower, region.upper)
    return Constraints(bounds, rows if len(region.row_lower) else {}, region.lower.shape)


def _nearest(model: Model, allowed: Constraints, x: Array) -> Array | Stop:
    """An allowed point near x in the domain of the known terms."""
    known, backend = model.known, model.backend
    x, feasible = find_anchor(allowed, x, backend)
    if not feasible:
        return endings.FEASIBILITY_UNKNOWN if feasible is None else endings.EMPTY_DOMAIN
    if known is None or np.isfinite(known.others_value(x)):
        return x
    cones = replace(Known.zero(len(x)), cones=known.cones)
    limiting = tuple(term for term in known.atoms if term.atom.has_domain)
    origin = find_anchor(allowed, allowed.clip(0 * x), backend).x
    for start in (x, origin):  # a far start can make a conic solver fail, or even claim a proof
        found = _into_the_domain(cones, allowed, start, backend)
        if found is not None:
            found = _into_the_domain(replace(cones, atoms=limiting), allowed, found, backend)
        if found is not None:
            return found
    programs = (_prox_step(cones, allowed, start, backend) for start in (x, origin))
    is_empty = known.cones and all(map(has_no_step, programs))
    return endings.EMPTY_DOMAIN if is_empty else endings.FEASIBILITY_UNKNOWN


def _into_the_domain(
    known: Known, allowed: Constraints, x: Array, backend: Backend
) -> Array | None:
    zero = np.zeros(len(x))
    start = Duals(Multipliers(zero[:0], np.zeros(len(allowed.row_norms)), zero), zero)
    for _ in range(_MOST_PROJECTIONS):
        if np.isfinite(known.others_value(x)):
            break
        step = solve_composite(_prox_step(known, allowed, x, backend), start)
        projected = project(allowed, allowed.clip(x + step.d), backend)
        if projected is None or not step.d.any():
            return None
        x = projected
    return x if np.isfinite(known.others_value(x)) else None


def _prox_step(known: Known, allowed: Constraints, x: Array, backend: Backend) -> CompositeQP:
    return CompositeQP.without_cuts(
        x,
        known,
        np.zeros(len(x)),
        region=allowed.steps(x),
        factor=np.ones(len(x)),
        leeway=allowed.feasibility_tolerance(x),
        accuracy=Accuracy(0.1, 1e-9),
        backend=backend,
    )
