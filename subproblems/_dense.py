"""Solve a standard QP: reduce it, normalize it, ask the backend, check, repair."""

import numpy as np
from scipy.linalg.lapack import dpstrf

from ._arrays import Array, or_one, pressed_limits
from ._pivots import repair
from ._standard import Answer, StandardQP
from .backends import Backend, QuadraticProgram

_FAR = 1e12  # in normalized units, a limit this far away cannot bind and only upsets solvers
_STEEP = 1e6  # with many models and such rows, a solver can cycle for seconds where pivots do not


def solve_dense(qp: StandardQP, start: Array, backend: Backend) -> Answer:
    """Derive the step from the backend's multipliers, and pivot if it fails the check."""
    y = _ask_backend(qp, start, backend)
    answer = qp.check(-(y @ qp.rows), y)
    if answer.converged:
        return answer
    return repair(qp, max(y, start, key=qp.dual_value))


def gram_factor(gram: Array) -> Array:
    """A matrix F with ``F @ F.T == gram`` and as few columns as the rank, but at least one."""
    norms = or_one(np.sqrt(np.maximum(np.diag(gram), 0.0)))
    triangle, order, rank, _ = dpstrf(gram / np.outer(norms, norms), lower=1)
    factor = np.zeros((len(gram), max(rank, 1)))
    factor[order - 1, :rank] = np.tril(triangle)[:, :rank]
    return np.asarray(factor * norms[:, None])


def _ask_backend(qp: StandardQP, start: Array, backend: Backend) -> Array:
    """The backend's multipliers, made dual feasible; `start` if it has none."""
    program, units = _normalized(qp, start)
    if qp.models.count > 1 and np.abs(program.rows).max() > _STEEP:
        return start
    solution = backend.solve(program)
    if solution is None:
        return start
    y = np.asarray(solution.multipliers, dtype=float)
    # Interior-point and splitting solvers leave small multipliers on rows that are slack.
    slack = np.abs(program.rows @ solution.x - pressed_limits(y, program.lower, program.upper))
    active = (np.abs(y) > slack) | (program.lower == program.upper)
    return qp.dual_feasible(np.where(active, y, 0.0) * units)


def _normalized(qp: StandardQP, start: Array) -> tuple[QuadraticProgram, Array]:
    """The QP in units of the expected decrease, and the units of its multipliers.

    The multipliers depend on the rows only through their inner products, so long rows are
    replaced by a factor of their Gram matrix: the backend's work does not grow with n.
    """
    count, n = qp.rows.shape
    rows = gram_factor(qp.rows @ qp.rows.T) if n > 2 * count else qp.rows
    is_cut = np.arange(count) < qp.cuts
    forced = np.maximum(qp.lower, -qp.upper)[qp.cuts :] / or_one(qp.norms[qp.cuts :])
    unit = max(qp.decrease(start), forced.max(initial=0.0) ** 2, qp.accuracy.absolute) or 1.0
    # Rows of constraints get unit length; cuts keep the coefficient -1 on v.
    divisor = np.where(is_cut, unit, or_one(qp.norms) * np.sqrt(unit))
    lower, upper = qp.lower / divisor, qp.upper / divisor
    level = np.repeat([0.0, 1.0], [rows.shape[1], qp.models.count])
    on_levels = np.zeros((count, qp.models.count))
    on_levels[: qp.cuts] -= qp.models.membership()
    program = QuadraticProgram(
        hessian=np.diag(1.0 - level),
        linear=level,
        rows=np.hstack([rows * (np.sqrt(unit) / divisor)[:, None], on_levels]),
        lower=np.where(lower < -_FAR, -np.inf, lower),
        upper=np.where((upper > _FAR) & ~is_cut, np.inf, upper),
        guess=start * divisor / unit,
    )
    return program, unit / divisor
