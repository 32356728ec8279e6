"""Few variables: the quadratic terms join the metric, and each ``abs(x[i])`` is two cuts."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from subproblems.bundle_qp.routes import Multipliers
from subproblems.bundle_qp.step import solve_bundle_qp
from subproblems.clock import check_time
from subproblems.linalg import Array, transformed

from .statement import CompositeQP, CompositeStep, Duals, Minorant

_LOOSEST_GAP = 1e-6  # a rougher answer would not tell which coordinates are zero


def solve_polyhedral(qp: CompositeQP, start: Duals) -> CompositeStep:
    """Solve a subproblem that has quadratic and L1 terms only, as one plain bundle QP."""
    k, root = len(qp.errors), qp.known.smooth.root
    factor = _stiffened(qp.factor, root)
    kinks = np.flatnonzero(qp.known.norms.weights)
    weights, x = qp.known.norms.weights[kinks], qp.x[kinks]
    rising = np.zeros((len(kinks), len(qp.x)))
    rising[np.arange(len(kinks)), kinks] = weights
    own_models = qp.models.count + 1 + np.arange(len(kinks))
    signs = np.clip(start.of_norms[kinks] / weights, -1, 1)
    start_weights = np.concatenate([start.multipliers.cuts, [1], (1 + signs) / 2, (1 - signs) / 2])
    step = solve_bundle_qp(
        np.vstack([qp.cuts, qp.gradient, rising, -rising]),
        np.concatenate([qp.errors, [0], weights * (abs(x) - x), weights * (abs(x) + x)]),
        1.0,
        qp.region,
        owners=np.concatenate([qp.owners, [qp.models.count], own_models, own_models]),
        scaling=factor,
        backend=qp.backend,
        start=start.multipliers._replace(cuts=start_weights),
        rtol=min(qp.accuracy.relative, _LOOSEST_GAP),
        atol=_LOOSEST_GAP * qp.accuracy.absolute,
        leeway=qp.leeway,
    )
    up, down = np.split(step.multipliers.cuts[k + 1 :], 2)
    multipliers = Multipliers(step.multipliers.cuts[:k], *step.multipliers[1:])
    # The certificate needs the step that the multipliers give, whatever rounding did to d.
    tangent = -factor @ (step.subgradient @ factor) if len(root) else step.d
    of_norms, bent = (up - down) @ rising, root @ tangent
    of_smooth = Minorant(qp.gradient + bent @ root, float(bent @ bent) / 2)
    d, bounds = step.d.copy(), multipliers.bounds
    is_at_kink = up * down > 0
    d[kinks[is_at_kink]] = -x[is_at_kink]
    for limit, is_pressed in ((qp.region.lower, bounds < 0), (qp.region.upper, bounds > 0)):
        d[is_pressed] = limit[is_pressed]
    d = qp.landed(d, 1e-14 * (qp.norms_value + abs(step.decrease)), fraction=1e-13)
    found = qp.step(
        d, tangent, Duals(multipliers, of_norms), of_smooth, qp.norms_minorant(of_norms)
    )
    if not step.converged:
        return replace(found, converged=qp.is_solved_by(found))
    # A long step magnifies the rounding in the slope, and so in the decrease that it predicts.
    decrease = min(found.decrease, max(qp.proximity(d) - qp.cost(d), found.error))
    return replace(found, decrease=decrease, converged=True)


def _stiffened(factor: Array, root: Array) -> Array:
    """The factor of the metric after ``root.T @ root`` is added to it."""
    if not len(root):
        return factor
    check_time(3 * len(factor) ** 3)
    stacked = np.vstack([transformed(root, factor), np.eye(len(factor))])
    triangle = np.linalg.qr(stacked, mode="r")
    square = factor if factor.ndim == 2 else np.diag(factor)
    return solve_triangular(triangle, square.T, trans="T", check_finite=False).T
