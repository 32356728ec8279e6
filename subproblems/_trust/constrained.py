"""Steps that lower ``g @ d + d @ H @ d / 2`` in a trust region and a polyhedron that holds 0."""

import numpy as np
from numpy.linalg import norm

from .._arrays import Array, Mask
from .._bundle_qp import solve_bundle_qp
from .._polyhedron import Polyhedron
from .._routes import Multipliers
from .faces import descend_on_faces
from .model import TrustStep, decrease
from .pieces import Cuts, composite_step, onto_pressed_bounds, within_box


def box_step(g: Array, hessian: Array, radius: float, region: Polyhedron) -> TrustStep:
    """Conn, Gould and Toint's step, for bounds alone: the Cauchy point, then its free variables."""
    box = within_box(region, radius)
    d = cauchy_point(g, hessian, box.lower, box.upper)
    return _finish_in_box(g, hessian, radius, box, d, (d == box.lower) | (d == box.upper))


def qp_step(g: Array, hessian: Array, radius: float, region: Polyhedron) -> TrustStep:
    """Fletcher's step (II.1.33), in a box. A convex QP finds the face, where H itself is used."""
    first = composite_step(Cuts.linear(g), hessian, radius, region)
    assert first.multipliers is not None
    box = within_box(region, radius)
    return _finish_in_box(g, hessian, radius, box, first.d, _pressed(first.multipliers))


def active_set_step(g: Array, hessian: Array, radius: float, region: Polyhedron) -> TrustStep:
    """Gay's step (II.1.57), in a ball. A projected gradient step picks the first active set."""
    t = 1 / (max(float(norm(g)) / radius, float(norm(hessian, 1))) or 1.0)
    first = solve_bundle_qp(g[None], np.zeros(1), t, region)
    d, held = onto_pressed_bounds(first, region), _pressed(first.multipliers)
    d, multipliers = descend_on_faces(g, hessian, radius, region, d, held)
    return TrustStep(d, decrease(g, hessian, d), float(norm(d)), multipliers)


def cauchy_point(g: Array, hessian: Array, lower: Array, upper: Array) -> Array:
    """The first local minimizer of the model on the path ``clip(-t * g)``, in a finite box."""
    ends = np.where(g > 0, lower, upper)
    arrivals = np.divide(ends, -g, out=np.zeros(len(g)), where=g != 0)
    direction, slope, t = np.where(arrivals > 0, -g, 0.0), g.copy(), 0.0
    bend = hessian @ direction
    for arrival in np.unique(arrivals[arrivals > 0]):
        fall, curvature = -float(slope @ direction), float(direction @ bend)
        if fall <= 0:
            break
        if curvature * (arrival - t) > fall:
            t += fall / curvature
            break
        slope += (arrival - t) * bend
        t, stops = arrival, arrivals == arrival
        bend -= hessian[:, stops] @ direction[stops]
        direction[stops] = 0.0
    return np.where((g != 0) & (arrivals <= t), ends, np.clip(-t * g, lower, upper))


def _finish_in_box(
    g: Array, hessian: Array, radius: float, box: Polyhedron, d: Array, held: Mask
) -> TrustStep:
    around = radius * float(np.sqrt(len(g)))
    d, multipliers = descend_on_faces(g, hessian, around, box, d, held)
    return TrustStep(d, decrease(g, hessian, d), float(np.abs(d).max()), multipliers)


def _pressed(multipliers: Multipliers) -> Mask:
    return np.asarray(np.append(multipliers.bounds, multipliers.rows) != 0)
