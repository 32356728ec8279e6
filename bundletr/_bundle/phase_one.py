"""Phase I: find a first centre, from x0 or from an earlier run.

Removing the fraction β of the violation at each step reaches the linear constraints only if nothing
else limits the steps. So if the objective has a domain, or there are nonlinear constraints, the
first steps go straight to a point in the domain that meets the linear constraints.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.linalg import norm
from scipy.optimize import Bounds, LinearConstraint

from bundletr._driver import endings
from bundletr._driver.budget import BudgetSpent
from bundletr._driver.resumption import WarmStart
from bundletr._driver.solver import Record
from bundletr._driver.status import Stop
from bundletr._problem.linear_constraints import Constraints, find_anchor, project
from bundletr._problem.objective import Evaluation
from subproblems import Backend, Multipliers
from subproblems.bundle_qp import Accuracy
from subproblems.composite import CompositeQP, Duals, Known, has_no_step, solve_composite
from subproblems.linalg import Array

from . import constants
from .cut_table import FEASIBILITY
from .interfaces import Kind
from .model import Model
from .store import cut_rounding
from .warm_start import take_up

if TYPE_CHECKING:
    from .iteration import BundleIteration


class PhaseOne:
    """Evaluates the start, and enters the objective's domain if that is needed.

    Attributes
    ----------
    earlier
        What an earlier run has left, or None.
    remark : str
        What the user should know about that run.
    """

    def __init__(self, earlier: Any) -> None:
        self.earlier = earlier
        self.remark = ""
        self._last_attempt: Array | None = None  # while none has succeeded

    def start(self, run: BundleIteration) -> Stop | None:
        problem, constraints = run.problem, run.problem.constraints
        x = None if self.earlier is None else constraints.clip(self.earlier.x)
        if x is None:  # a warm start needs accurate answers, to recognize the objective
            problem.ask_for(constants.FIRST_ACCURACY)
        points = problem.evaluate_starts(x)
        anchor, feasible = find_anchor(
            constraints, problem.x0 if x is None else x, run.model.backend
        )
        run.merit.start(anchor)
        if not feasible:
            with suppress(BudgetSpent):
                problem.evaluate(anchor)
            return endings.FEASIBILITY_UNKNOWN if feasible is None else endings.INFEASIBLE
        if not points[0].is_finite:
            self._last_attempt = points[0].x
            run.model.add_feasibility_cuts(points[0])
            return None
        is_flat = len(points) == 1 and not points[0].subgradient.any()
        if is_flat and points[0].gap and (beside := problem.neighbour(points[0].x)) is not None:
            # Nothing at this point gives a scale by which to judge its gap.
            points += [point for point in [problem.evaluate(beside)] if point.is_finite]
        longest_t = math.inf
        if isinstance(self.earlier, WarmStart) and self.earlier.cuts is not None:
            if take_up(run, self.earlier, points):
                longest_t = self.earlier.t
            else:
                self.remark = endings.OTHER_OBJECTIVE
        run.begin(points, longest_t)
        return None

    def attempt(self, run: BundleIteration) -> Record | Stop | None:
        """One attempt at a point in the domain that meets the linear constraints, if one is due."""
        model, start = run.model, self._last_attempt
        if start is None:
            is_limited = model.has_domain or model.nonlinear is not None
            if run.merit.meets_the_linear_rows or not is_limited:
                return None
            start = run.centre.x
        x = _next_attempt(model, start)
        if isinstance(x, Stop):
            return x
        point = run.problem.evaluate(x)
        self._last_attempt = x
        depth = depth_of_cuts(point, run.centre if run.has_started else None)
        model.add_feasibility_cuts(point)
        if depth >= -1:
            return run.record(Kind.OUTSIDE, beta=1.0)
        if not point.is_finite:
            return endings.NOT_FINITE
        self._last_attempt = None
        if run.has_started:
            run.add_cuts(point)
            run.move_centre(point)
        else:
            run.begin([point])
        return run.record(Kind.SERIOUS, beta=1.0)


def depth_of_cuts(point: Evaluation, centre: Evaluation | None) -> float:
    """How far the point is beyond its feasibility cuts, in rounding errors; -inf without any."""
    depth = -np.inf
    for normal, offset, _ in point.feasibility_cuts:
        if centre is not None:
            size = norm(centre.x) + norm(point.x) + 1e-3
            if normal @ centre.x - offset > constants.WRONG_CUT * size:
                raise ValueError(
                    "OutsideDomain cuts off a point at which fun was finite; expected "
                    "normal @ x <= offset for every point of the domain, so check the signs"
                )
        depth = max(depth, float((normal @ point.x - offset) / cut_rounding(normal, point.x)))
    return depth


def _next_attempt(model: Model, x: Array) -> Array | Stop:
    """A feasible point near x that nothing known so far rules out, or why there is none."""
    bundle, constraints = model.bundle, model.constraints
    chosen = bundle.components == FEASIBILITY
    normals, offsets = bundle.subgradients_of(chosen), bundle.offsets[chosen]
    nearest = _nearest(model, _with_cuts(constraints, normals, offsets), x)
    if isinstance(nearest, Stop) or not len(normals):
        return nearest
    way = np.abs(nearest - x) + 1e-3 * np.where(x != 0, np.abs(x), np.abs(nearest).max() or 1.0)
    for depth in constants.DEPTHS:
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
    for _ in range(constants.MOST_PROJECTIONS):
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
