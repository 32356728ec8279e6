"""The edge of the objective's domain: keep the walls that the oracle reports, and find a way in."""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy.optimize import Bounds, LinearConstraint

from bundletr._driver import endings
from bundletr._driver.status import Stop
from bundletr._problem.linear_constraints import Constraints, find_anchor, project
from bundletr._problem.objective import Evaluation
from subproblems import Backend, Multipliers
from subproblems.bundle_qp import Accuracy
from subproblems.composite import CompositeQP, Duals, Known, has_no_step, solve_composite
from subproblems.linalg import Array

from .model import CuttingPlaneModel
from .rows import wall_margins
from .store import WALL

# How far inside the walls to aim, in fractions of the way to them. Points on the walls would
# approach a curved domain from outside, and never reach it.
_DEPTHS = (1e-1, 1e-2, 1e-4, 1e-8)
_WRONG = 1e-6  # the relative distance by which no rounding puts the centre beyond a wall
_ROUNDS = 3  # a long step leaves a solver's error for the next to remove


def keep_walls(model: CuttingPlaneModel, point: Evaluation, has_centre: bool) -> float:
    """Keep the walls from this point. Return how far it is beyond them, in rounding errors."""
    beyond, centre = -np.inf, model.bundle.centre
    for wall in point.feasibility_cuts:
        size = norm(centre) + norm(point.x)
        if has_centre and wall.normal @ centre - wall.offset > _WRONG * (size + 1e-3):
            raise ValueError(
                "OutsideDomain cuts off a point at which fun was finite; expected "
                "normal @ x <= offset for every point of the domain, so check the signs"
            )
        model.bundle.add_wall(wall)
        margin = wall_margins(wall.normal, point.x)
        beyond = max(beyond, float((wall.normal @ point.x - wall.offset) / margin))
    return beyond


def next_attempt(model: CuttingPlaneModel, x: Array) -> Array | Stop:
    """A feasible point near x that nothing known so far rules out, or why there is none."""
    is_wall, constraints = model.bundle.owners == WALL, model.constraints
    normals, offsets = model.bundle.subgradients[is_wall], model.bundle.offsets[is_wall]
    nearest = _nearest(model, _with_walls(constraints, normals, offsets), x)
    if isinstance(nearest, Stop) or not len(normals):
        return nearest
    way = np.abs(nearest - x) + 1e-3 * np.where(x != 0, np.abs(x), np.abs(nearest).max() or 1.0)
    for depth in _DEPTHS:
        inside = _with_walls(constraints, normals, offsets - depth * np.abs(normals) @ way)
        found = _nearest(model, inside, nearest)
        if not isinstance(found, Stop) and norm(found - nearest) <= norm(way):
            return found
    return nearest


def _with_walls(constraints: Constraints, normals: Array, offsets: Array) -> Constraints:
    region = constraints.region.with_rows(normals, np.full(len(offsets), -np.inf), offsets)
    rows = {0: LinearConstraint(region.rows, region.row_lower, region.row_upper)}
    bounds = Bounds(region.lower, region.upper)
    return Constraints(bounds, rows if len(region.row_lower) else {}, region.lower.shape)


def _nearest(model: CuttingPlaneModel, allowed: Constraints, x: Array) -> Array | Stop:
    x, feasible = find_anchor(allowed, x, model.backend)
    if not feasible:
        return endings.FEASIBILITY_UNKNOWN if feasible is None else endings.EMPTY_DOMAIN
    known = model.known
    if known is None or np.isfinite(known.others_value(x)):
        return x
    cones = replace(Known.zero(len(x)), cones=known.cones)
    origin = find_anchor(allowed, allowed.clip(0 * x), model.backend).x
    for start in (x, origin):  # a far start can make a conic solver fail, or even claim a proof
        found = _into_domain(cones, allowed, start, model.backend)
        if found is not None:
            found = _into_domain(replace(cones, proxes=known.proxes), allowed, found, model.backend)
        if found is not None:
            return found
    programs = (_prox_step(cones, allowed, start, model.backend) for start in (x, origin))
    is_empty = known.cones and all(map(has_no_step, programs))
    return endings.EMPTY_DOMAIN if is_empty else endings.FEASIBILITY_UNKNOWN


def _into_domain(known: Known, allowed: Constraints, x: Array, backend: Backend) -> Array | None:
    zero = np.zeros(len(x))
    start = Duals(Multipliers(zero[:0], np.zeros(len(allowed.row_norms)), zero), zero)
    for _ in range(_ROUNDS):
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
