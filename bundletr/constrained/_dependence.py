"""Rows whose slopes are dependent but for their errors.

Taken as they come, two such rows cross at a tiny angle in a direction that is pure error. That
pins the point, and huge multipliers of opposite signs then explain any gradient.
"""

import numpy as np
from numpy.linalg import norm
from scipy.linalg import solve_triangular

from subproblems._arrays import EPS, Array, or_one, row_norms

_MARGIN = 4.0  # on an estimate of an error
_WORST = 1e-3  # the largest error that an entry is given, as a share of its row's largest
_ROUNDING = 64 * EPS


def errors_of_differences(slopes: Array, terms: Array, x: Array, eps: float) -> Array:
    """For each entry, from truncation and from the rounding of the terms in its row's value."""
    units = np.maximum(np.abs(x), 1.0)
    effects = np.abs(slopes) * units
    errors = np.sqrt(eps) * effects + eps ** (2 / 3) * terms[:, None] * (slopes != 0)
    return np.asarray(np.minimum(_MARGIN * errors, _WORST * effects.max(axis=1)[:, None]) / units)


def made_dependent(slopes: Array, errors: Array) -> Array:
    """Replace each row that earlier ones explain within the errors by its combination of them."""
    errors = errors + _ROUNDING * np.abs(slopes)
    lengths = or_one(row_norms(slopes))[:, None]
    widths = or_one((errors / lengths).max(axis=0))  # so that no variable's error hides another's
    rows, doubts = slopes / lengths / widths, row_norms(errors / lengths / widths)
    result, n = slopes.copy(), slopes.shape[1]
    basis, triangle, leaders = np.zeros((n, n)), np.zeros((n, n)), np.zeros(0, dtype=np.intp)
    for i, row in enumerate(rows):
        k = len(leaders)
        along, rest = _split(row, basis[:k])
        shares = solve_triangular(triangle[:k, :k], along) if k else along
        allowed = doubts[i] + np.abs(shares) @ doubts[leaders]
        if k < n and norm(rest) > allowed:
            basis[k] = rest / norm(rest)
            triangle[: k + 1, k] = np.append(along, norm(rest))
            leaders = np.append(leaders, i)
            continue
        # A row that takes part by error alone would still tilt the combination.
        parts = leaders[np.abs(shares) * row_norms(rows[leaders]) > allowed]
        shares = np.linalg.lstsq(rows[parts].T, row, rcond=None)[0]
        if len(parts) and norm(row - shares @ rows[parts]) <= _MARGIN * doubts[[i, *parts]].sum():
            result[i] = (shares * lengths[i] / lengths[parts, 0]) @ result[parts]
    return result


def _split(row: Array, basis: Array) -> tuple[Array, Array]:
    """The coordinates on orthonormal rows, and the rest. A second pass removes the rounding."""
    along = basis @ row
    along += basis @ (row - along @ basis)
    return along, row - along @ basis
