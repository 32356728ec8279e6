"""Find a first point that meets the constraints and lies in the domain of the objective."""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy.optimize import Bounds, LinearConstraint

from subproblems import Backend, Multipliers
from subproblems._arrays import Array
from subproblems._composite.conic import has_no_step
from subproblems._composite.known import Known
from subproblems._composite.problem import CompositeQP, Duals
from subproblems._composite.routes import solve_composite
from subproblems._standard import Accuracy

from ..model._constraints import Constraints
from ..model._feasibility import find_anchor, project
from ..model._oracle import Wall
from ..run._status import Stop
from . import _endings as endings
from ._model import CuttingPlaneModel
from ._store import WALL

# How far inside the walls to aim, in distances from them. Points on the walls would approach a
# curved domain from outside, and never reach it.
_DEPTHS = (1e-1, 1e-3, 1e-6, 0.0)
_MARGIN = 1e-12


def separating(wall: Wall, x: Array, inside: Array | None) -> Wall:
    """The wall, moved by a rounding error if it needs that to cut off x."""
    size = float(np.abs(wall.normal) @ np.maximum(np.abs(x), 1e-3))
    if inside is not None and wall.normal @ inside - wall.offset > 1e-6 * (size + norm(inside)):
        raise ValueError(
            "OutsideDomain cuts off a point at which fun was finite; expected "
            "normal @ x <= offset for every point of the domain, so check the signs"
        )
    height = float(wall.normal @ x)
    is_on_wall = abs(height - wall.offset) < _MARGIN * size
    return Wall(wall.normal, height - _MARGIN * size) if is_on_wall else wall


def next_attempt(model: CuttingPlaneModel, x: Array) -> Array | Stop:
    """A point near x that nothing known so far rules out, or the reason why there is none."""
    bundle = model.bundle
    is_wall = bundle.owners == WALL
    normals = bundle.subgradients[is_wall]
    offsets = bundle.errors[is_wall] + normals @ bundle.centre
    distance = np.max(normals @ x - offsets, initial=0.01 * max(1.0, np.abs(x).max()))
    for depth in _DEPTHS if len(normals) else [0.0]:
        allowed = _with_walls(model.constraints, normals, offsets - depth * distance)
        found = _nearest(model, allowed, x)
        if not isinstance(found, Stop):
            break
    return found


def _with_walls(constraints: Constraints, normals: Array, offsets: Array) -> Constraints:
    region = constraints.region.with_rows(normals, offsets)
    rows = [LinearConstraint(region.rows, region.row_lower, region.row_upper)]
    bounds = Bounds(region.lower, region.upper)
    return Constraints(bounds, rows if len(region.row_lower) else [], region.lower.shape)


def _nearest(model: CuttingPlaneModel, allowed: Constraints, x: Array) -> Array | Stop:
    anchor, feasible = find_anchor(allowed, x, model.backend)
    if not feasible:
        return endings.FEASIBILITY_UNKNOWN if feasible is None else endings.EMPTY_DOMAIN
    known = model.known
    if known is None or np.isfinite(known.others_value(anchor)):
        return anchor
    return _into_known_domain(known, allowed, anchor, model.backend)


def _into_known_domain(
    known: Known, allowed: Constraints, x: Array, backend: Backend
) -> Array | Stop:
    """A prox step on the cones, and if that is not enough, on the proxes with them."""
    zero, leeway = np.zeros(len(x)), allowed.leeway(x)
    stages = [()] * bool(known.cones) + [known.proxes] * bool(known.proxes)
    for proxes in stages:
        qp = CompositeQP.without_cuts(
            x,
            replace(Known.zero(len(x)), proxes=proxes, cones=known.cones),
            zero,
            region=allowed.steps(x),
            factor=np.ones(len(x)),
            leeway=leeway,
            accuracy=Accuracy(0.1, 1e-9),
            backend=backend,
        )
        step = solve_composite(qp, Duals(Multipliers(zero[:0], 0 * leeway, zero), zero))
        found = project(allowed, allowed.clip(x + step.d), backend)
        if found is not None and np.isfinite(known.others_value(found)):
            return found
        if not proxes and not step.converged and has_no_step(qp):
            return endings.EMPTY_DOMAIN
    return endings.FEASIBILITY_UNKNOWN
