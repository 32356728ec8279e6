"""Solve a standard QP: reduce it, normalize it, ask the backend, check, repair."""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpstrf

from subproblems.backends import DAQP_TYPES, Backend, QPSolution, QuadraticProgram, is_automatic
from subproblems.clock import check_time
from subproblems.linalg import Array, admissible, or_one

from .block_pivots import is_within_reach, solve_by_blocks
from .gram import FreshProducts
from .pivots import repair
from .standard import Answer, StandardQP
from .wide import WideRows

# In normalized units, a limit this far away cannot bind and only upsets solvers.
_CANNOT_BIND = 1e12
# DAQP starts each QP afresh. Pivots in Python are faster if the operations of its first
# factorization, times the number of models, exceed this.
_LARGE = 1e7
# With several models and entries this large, a backend can cycle for seconds where pivots do not.
_STEEP = 1e6
_SHORT = 100  # DAQP takes rows of this length in less time than their Gram matrix is factored


def solve_dense(qp: StandardQP, start: Array, backend: Backend) -> Answer:
    """Derive the step from the backend's multipliers, and pivot if it fails the check."""
    check_time()
    (count, n), models = qp.rows.shape, qp.models.count
    if count * min(count, n) ** 2 * models > _LARGE and is_automatic(backend):
        answer = _by_pivots(qp, start)
        if answer.converged:
            return answer

    # The multipliers depend on the rows only through their inner products, so long rows are
    # replaced by a factor of their Gram matrix: the backend's work does not grow with n.
    is_daqp = type(backend) in DAQP_TYPES
    is_short = n <= 2 * count or (is_daqp and n <= _SHORT and isinstance(qp.rows, np.ndarray))
    program, units = _normalized(qp, qp.rows if is_short else gram_factor(qp.gram), start)
    is_steep = models > 1 and np.abs(program.rows).max() > _STEEP
    y = start
    if not is_steep and (solution := backend.solve(program)) is not None:
        # An active-set solver leaves no multipliers on slack rows.
        y = solution.multipliers if is_daqp else active_multipliers(program, solution)
        y = qp.dual_feasible(qp.without_noise(y if units is None else y * units))

    answer = qp.check(-(y @ qp.rows), y)
    return answer if answer.converged else _repaired(qp, max(y, start, key=qp.dual_value))


def _by_pivots(qp: StandardQP, start: Array) -> Answer:
    if is_within_reach(qp, start):
        answer, _ = solve_by_blocks(qp, start, FreshProducts(qp.rows))
        if answer.converged:
            return answer
        start = max(answer.y, start, key=qp.dual_value)
    return _repaired(qp, start)


def _repaired(qp: StandardQP, y: Array) -> Answer:
    if isinstance(qp.rows, WideRows):  # pivots copy the rows, so a short equivalent goes first
        y = repair(replace(qp, rows=qp.rows.triangle()), y).y
        if (answer := qp.check(-(y @ qp.rows), y)).converged:
            return answer
    return repair(qp, y)


def gram_factor(gram: Array) -> Array:
    """A matrix F with ``F @ F.T == gram`` and as few columns as the rank, but at least one."""
    norms = or_one(np.sqrt(np.maximum(gram.diagonal(), 0.0)))
    triangle, order, rank, _ = dpstrf(gram / (norms[:, None] * norms), lower=1)
    factor = np.zeros((len(gram), max(rank, 1)))
    factor[order - 1, :rank] = np.tril(triangle)[:, :rank]
    return np.asarray(factor * norms[:, None])


def active_multipliers(program: QuadraticProgram, solution: QPSolution) -> Array:
    """Without the small ones that interior-point and splitting solvers leave on slack rows."""
    y = admissible(np.asarray(solution.multipliers, dtype=float), program.lower, program.upper)
    slack = np.abs(program.rows @ solution.x - np.where(y > 0, program.upper, program.lower))
    return np.where((np.abs(y) > slack) | (program.lower == program.upper), y, 0.0)


def _normalized(qp: StandardQP, rows: Array, start: Array) -> tuple[QuadraticProgram, Array | None]:
    """The QP on these rows in units of the expected decrease, and the units of its multipliers.

    That decrease is the size of (IV.1.13) for `start`, or of the move that the rows force. The
    weights of cuts keep their units, so these are None if there are no other rows.
    """
    (count, n), k, models = rows.shape, qp.cuts, qp.models.count
    pull = start.dot(rows)
    expected = float(pull.dot(pull)) + abs(qp.support(start))
    if count > k:
        norms = or_one(qp.norms[k:])
        forced = np.maximum(qp.lower[k:], -qp.upper[k:]) / norms
        expected = max(expected, forced.max(initial=0.0) ** 2)
    unit = max(expected, qp.accuracy.absolute) or 1.0

    size = n + models
    hessian, linear, matrix = np.zeros((size, size)), np.zeros(size), np.zeros((count, size))
    hessian.ravel()[: n * size : size + 1] = 1.0
    linear[n:] = 1.0
    np.multiply(rows, unit**-0.5, out=matrix[:, :n])
    if models == 1:
        matrix[:k, n] = -1.0
    else:
        matrix[np.arange(k), n + qp.models.owners] = -1.0
    lower, upper = qp.lower / unit, qp.upper / unit
    if count == k:
        return QuadraticProgram(hessian, linear, matrix, lower, upper, start.copy()), None

    units = np.ones(count)  # cuts keep the coefficient -1 on v, and other rows get unit length
    units[k:] = unit**0.5 / norms
    matrix[k:] *= units[k:, None]
    lower *= units
    upper *= units
    lower[lower < -_CANNOT_BIND] = -np.inf
    upper[k:][upper[k:] > _CANNOT_BIND] = np.inf
    return QuadraticProgram(hessian, linear, matrix, lower, upper, start / units), units
