"""The KKT residual at a feasible point. It depends on neither the radius nor the Hessian."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from subproblems import Multipliers, Polyhedron
from subproblems._arrays import EPS, Array, Mask, Matrix
from subproblems._trust.pieces import solve_on_cuts

from ._trust_point import PiecewisePoint

_ON_ROW = 1e-11  # the relative distance within which a row is active
_ON_KINK = 1e-3  # the same for a piece, as a share of tol
_SIZES = (1e-3, 100.0)  # of a variable in those distances


class Kkt(NamedTuple):
    x: Array
    residual: float
    multipliers: Multipliers


def least_residual(point: PiecewisePoint, tol: float, first_value: float) -> Kkt:
    """The shortest gradient of the Lagrangian, over multipliers of what is active."""
    cone, g = _tangent_cone(point), point.gradient
    if point.taps or len(cone.row_lower):
        solved = solve_on_cuts(point.cuts, _active_cuts(point, tol, first_value), cone, None)
        return Kkt(point.x, float(norm(solved.subgradient)), solved.multipliers)
    down = np.clip(-g, cone.lower, cone.upper)
    return Kkt(point.x, float(norm(down)), Multipliers(np.ones(1), np.zeros(0), -g - down))


def _tangent_cone(point: PiecewisePoint) -> Polyhedron:
    constraints, x = point.problem.constraints, point.x
    steps, near = constraints.steps(x), _near(constraints.magnitudes, x, _ON_ROW)
    slacks = (-steps.row_lower - near, steps.row_upper - near, -steps.lower, steps.upper)
    ends = zip(slacks, (-np.inf, np.inf) * 2, strict=True)
    return Polyhedron(steps.rows, *(np.where(slack <= 0, 0.0, end) for slack, end in ends))


def _active_cuts(point: PiecewisePoint, tol: float, first_value: float) -> Mask:
    """Those whose kink is near both in x and in value."""
    cuts, share = point.cuts, _ON_KINK * tol
    in_x = _near(np.abs(cuts.slopes - cuts.slopes[cuts.leaders]), point.x, share)
    in_value = share * (abs(point.value) + min(1.0, abs(first_value)))
    return np.asarray(cuts.errors <= np.minimum(in_x, in_value) + point._rounding)


def _near(magnitudes: Matrix, x: Array, share: float) -> Array:
    return np.asarray(magnitudes @ (share * np.clip(np.abs(x), *_SIZES) + 16 * EPS * np.abs(x)))
