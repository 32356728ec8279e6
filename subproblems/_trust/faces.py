"""Improve a step on ever smaller faces of a polyhedron: the nested active sets of Gay (1984)."""

import numpy as np
from numpy.linalg import norm
from scipy.linalg import null_space

from .._arrays import EPS, Array, Mask, dense, or_one, row_norms
from .._polyhedron import Polyhedron
from .._routes import Multipliers
from .ball import exact_step
from .model import decrease

_MOST_FACES = 20  # each costs a factorization, and the first step already ensures convergence


def descend_on_faces(
    g: Array, hessian: Array, radius: float, region: Polyhedron, d: Array, held: Mask
) -> tuple[Array, Multipliers]:
    """Go from d towards the minimizer on its face within the ball, and hold what blocks the way.

    `held` marks the bounds and then the rows that stay as they are at d. The multipliers fit the
    model's gradient at the result by least squares.
    """
    n, rows = len(d), dense(region.rows)
    lower = np.append(region.lower, region.row_lower)
    upper = np.append(region.upper, region.row_upper)
    held, norms = held | (lower == upper), np.append(np.ones(n), row_norms(rows))
    best = d, held.copy()
    for _ in range(_MOST_FACES):
        move = _move_on_face(g, hessian, radius, d, _basis(rows, held))
        rates = np.append(move, rows @ move)
        limits = np.where(rates > 0, upper, lower)
        can_block = ~held & (np.abs(rates) > 4 * EPS * norms * norm(move))
        shares = np.full(len(rates), np.inf)
        np.divide(limits - np.append(d, rows @ d), rates, out=shares, where=can_block)
        share = float(np.clip(shares.min(), 0.0, 1.0))
        blocks = shares <= share
        d = np.where(blocks[:n], limits[:n], np.clip(d + share * move, lower[:n], upper[:n]))
        held = held | blocks
        if decrease(g + hessian @ best[0], hessian, d - best[0]) >= 0:
            best = d, held
        if share == 1:
            break
    return best[0], _multipliers(g + hessian @ best[0], rows, best[1])


def _basis(rows: Array, held: Mask) -> Array:
    """Orthonormal columns that span the face."""
    n = rows.shape[1]
    free, normals = np.eye(n)[:, ~held[:n]], rows[held[n:]][:, ~held[:n]]
    if not normals.size:
        return free
    return np.asarray(free @ null_space(normals / or_one(row_norms(normals))[:, None]))


def _move_on_face(g: Array, hessian: Array, radius: float, d: Array, basis: Array) -> Array:
    along = d @ basis
    across = d - basis @ along
    room = radius**2 - across @ across
    if room <= 0 or not len(along):
        return 0 * d
    reduced = (g + hessian @ across) @ basis, basis.T @ hessian @ basis
    return np.asarray(basis @ (exact_step(*reduced, float(np.sqrt(room))).d - along))


def _multipliers(slope: Array, rows: Array, held: Mask) -> Multipliers:
    fixed, active = held[: len(slope)], held[len(slope) :]
    on_rows = np.zeros(len(rows))
    on_rows[active] = np.linalg.lstsq(rows[active][:, ~fixed].T, -slope[~fixed], rcond=None)[0]
    return Multipliers(np.ones(1), on_rows, np.where(fixed, -slope - on_rows @ rows, 0.0))
