"""Factors of a damped sparse least-squares problem, and an estimate of what they cost."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from subproblems.clock import check_time
from subproblems.fill import check_time_to_factor
from subproblems.linalg import Array, Mask, Matrix

STABLE = 1e-6  # the least damping at which no pivoting is needed
_NEVER_A_PIVOT = 2.0**-200
_GROWTH = 32  # entries of the normal equations, or of their band, for each nonzero

Solve = Callable[[Array], Array]


def factorize(matrix: Matrix, damping: float) -> Solve | None:
    """A function from r to the z that minimizes ``|r + matrix @ z|**2 + |damping * z|**2``.

    Return None if the factorization fails, and raise `OutOfTime` if it cannot end in time.
    """
    check_time()
    products = np.sum(np.diff(matrix.indptr).astype(float) ** 2)
    is_normal = damping >= STABLE and products <= _GROWTH * matrix.nnz
    try:
        return (_by_normal_equations if is_normal else _by_augmented_system)(matrix, damping)
    except (RuntimeError, linalg.LinAlgError):
        return None


def _by_normal_equations(matrix: Matrix, damping: float) -> Solve:
    n = matrix.shape[1]
    system = sparse.csc_array(matrix.T @ matrix + damping**2 * sparse.eye_array(n))
    rows, columns = system.tocoo().coords
    height = int((rows - columns).max()) + 1
    solve: Solve
    if height * n <= _GROWTH * matrix.nnz:
        band, is_lower = np.zeros((height, n), order="F"), rows >= columns
        band[(rows - columns)[is_lower], columns[is_lower]] = system.data[is_lower]
        factor = linalg.cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        solve = partial(linalg.cho_solve_banded, (factor, True), check_finite=False)
    else:
        solve = _lu(system, needs_pivots=False)
    return lambda r: solve(-(matrix.T @ r))


def _by_augmented_system(matrix: Matrix, damping: float) -> Solve:
    """Factor the augmented system: a dense row causes no fill, nor is the condition squared."""
    m, system = matrix.shape[0], _augmented(matrix, damping)
    needs_pivots = damping < STABLE
    # An early pivot in a long row would fill the factors.
    weights = np.where(_is_long(system) & needs_pivots, _NEVER_A_PIVOT, 1.0)
    system.data *= weights[system.indices]
    inverse = _lu(system, needs_pivots)

    def solve(r: Array) -> Array:
        right_side = weights * np.concatenate([-r, np.zeros(matrix.shape[1])])
        solution = inverse(right_side)
        solution += inverse(right_side - system @ solution)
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


def _lu(system: Matrix, needs_pivots: bool) -> Solve:
    check_time_to_factor(system)
    # Minimum degree gives less fill, but takes quadratic time on a long row.
    ordering = "COLAMD" if needs_pivots or _is_long(system).any() else "MMD_AT_PLUS_A"
    options = {"SymmetricMode": not needs_pivots, "Equil": False}
    factors = splu(system, ordering, diag_pivot_thresh=0.1 * needs_pivots, options=options)
    return partial(factors.solve)


def _augmented(matrix: Matrix, damping: float) -> Matrix:
    m, n = matrix.shape
    blocks = [[damping * sparse.eye_array(m), matrix], [matrix.T, -damping * sparse.eye_array(n)]]
    return sparse.block_array(blocks, format="csc")


def _is_long(system: Matrix) -> Mask:
    return np.asarray(np.diff(system.indptr) > 10 * math.sqrt(system.shape[0]))
