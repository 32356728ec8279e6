"""Factors of a damped sparse least-squares problem, and an estimate of what they cost."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from subproblems.clock import check_time
from subproblems.linalg import Array, Mask, Matrix

STABLE = 1e-6  # the least damping at which diagonal pivots will do
_NEVER_A_PIVOT = 2.0**-200


def factorize(matrix: Matrix, damping: float) -> Callable[[Array], Array] | None:
    """From r to the z with the least ``|r + matrix @ z|**2 + |damping * z|**2``; None if singular.

    The augmented system keeps a dense row sparse, and does not square the condition number.
    """
    check_time()
    m, system = matrix.shape[0], _augmented(matrix, damping)
    is_long, needs_pivots = _is_long(system), damping < STABLE
    # An early pivot in a long row would fill the factors.
    weights = np.where(is_long & needs_pivots, _NEVER_A_PIVOT, 1.0)
    system.data *= weights[system.indices]
    try:
        factors = splu(
            system,
            # Minimum degree gives less fill, but takes quadratic time on a long row.
            permc_spec="COLAMD" if needs_pivots or is_long.any() else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.1 if needs_pivots else 0.0,
            options={"SymmetricMode": not needs_pivots, "Equil": False},
        )
    except RuntimeError:
        return None

    def solve(r: Array) -> Array:
        right_side = weights * np.concatenate([-r, np.zeros(matrix.shape[1])])
        solution = factors.solve(right_side)
        solution += factors.solve(right_side - system @ solution)
        return np.asarray(solution[m:])

    return solve


def front_width(matrix: Matrix) -> int:
    """About the order of the largest dense block in the factors: a bandwidth, in columns."""
    m, system = matrix.shape[0], _augmented(matrix, 1.0)
    short = np.flatnonzero(~_is_long(system))
    core = system[:, short].tocsr()[short]
    if not core.nnz:
        return 0
    order = reverse_cuthill_mckee(core, symmetric_mode=True)
    places = np.empty(len(short), dtype=int)
    places[order] = np.cumsum(short[order] >= m)
    rows, columns = core.tocoo().coords
    return 2 * int(np.abs(places[rows] - places[columns]).max())


def _augmented(matrix: Matrix, damping: float) -> Matrix:
    m, n = matrix.shape
    blocks = [[damping * sparse.eye_array(m), matrix], [matrix.T, -damping * sparse.eye_array(n)]]
    return sparse.block_array(blocks, format="csc")


def _is_long(system: Matrix) -> Mask:
    return np.asarray(np.diff(system.indptr) > 10 * math.sqrt(system.shape[0]))
