"""The step of a linear least-squares model, within a radius and within bounds."""

import numpy as np
from scipy import linalg

from subproblems.clock import check_time
from subproblems.linalg import EPS, Array
from subproblems.trust_region import on_unit_ball

from .residuals import length

SLACK = 0.1  # Moré's σ: by how much a step may exceed the radius


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    check_time(6 * matrix.size * min(matrix.shape))
    try:
        return linalg.svd(matrix, full_matrices=False, check_finite=False)
    except linalg.LinAlgError:  # the fast algorithm fails to converge on a few matrices
        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def damped_step(rows: Array, offset: Array, radius: float) -> Array:
    """The shortest z that minimizes ``|offset + rows @ z|`` with ``|z|`` at most about `radius`.

    This is the damping of Aguila Fumey's (II.1.43), on the singular values.
    """
    left, values, right = svd(rows)
    kept = values > EPS * values.max(initial=0.0)
    values, right, pull = values[kept], right[kept], -left[:, kept].T @ offset
    z = pull / values
    if length(z) > (1 + SLACK) * radius:
        z = radius * on_unit_ball(-pull * values / radius, values**2)[0]
    return right.T @ z


def bounded_step(rows: Array, offset: Array, radius: float, lower: Array, upper: Array) -> Array:
    """Go towards the damped step; fix each variable that meets its limit, and aim again.

    The model falls along the whole path. A fixed variable equals its limit exactly.
    """
    z, free = np.zeros(len(lower)), np.ones(len(lower), dtype=bool)
    while free.any():
        aim = z.copy()
        aim[free] = damped_step(rows[:, free], offset + rows[:, ~free] @ z[~free], radius)
        limits, outside = np.clip(aim, lower, upper), (aim < lower) | (aim > upper)
        if not outside.any():
            return aim
        fractions = np.full(len(z), np.inf)
        fractions[outside] = (limits - z)[outside] / (aim - z)[outside]
        met = outside & ~(fractions > fractions.min())
        z = np.where(met, limits, np.clip(z + fractions.min() * (aim - z), lower, upper))
        free &= ~met
    return z
