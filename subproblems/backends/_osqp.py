"""OSQP, an operator-splitting solver."""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from subproblems.clock import check_time, solver_seconds
from subproblems.fill import check_time_to_factor
from subproblems.linalg import Array, Matrix, or_one, row_norms

from ._manners import keeping_ctrl_c, pass_on_ctrl_c
from ._padded import Padding, Shape
from ._protocol import QPSolution, QuadraticProgram
from ._separable import guessed_point, is_separable, solve_separable
from ._shelf import Shelf

_SETTINGS = {
    "verbose": False,
    "polishing": False,  # it can print to stdout, and the caller's repair does its job
    "eps_abs": 1e-7,
    "eps_rel": 1e-7,
    "max_iter": 2000,
    "adaptive_rho_interval": 50,  # a fixed count keeps runs repeatable
}
_SEPARABLE_SETTINGS = _SETTINGS | {
    "scaling": 0,  # OSQP's own would carry the rounding of earlier data through an update
    "max_iter": 500,  # beyond these, the caller's pivots gain digits sooner
    "adaptive_rho_interval": 25,
}
_SMALL_SETTINGS = _SEPARABLE_SETTINGS | {"eps_abs": 1e-5, "eps_rel": 1e-5}  # pivots are cheap here
# A row's weight is rho times its squared length. With a good guess, a larger weight works better
# than OSQP's default rho of 0.1 gives. Setting rho at setup instead would cost a second
# factorization.
_ROW_LENGTH = 10.0
# Entries of the rows; beyond this, skipping their zeros saves what a new setup costs.
_LARGEST = 2**13
_WORKSPACES = Shelf[Any](16 * _LARGEST)


@dataclass(frozen=True)
class OSQP:
    """The QP backend that uses OSQP, an operator-splitting solver.

    It takes dense and sparse programs, and starts from the program's ``guess``. The name "osqp"
    selects it.
    """

    takes_sparse: ClassVar[bool] = True

    def solve(self, qp: QuadraticProgram, /) -> QPSolution | None:
        """Return the `QPSolution` of a `QuadraticProgram`, or None if none was found."""
        import osqp

        try:
            if is_separable(qp):
                return solve_separable(qp, _solve_padded)
            hessian = sparse.triu(sparse.csc_matrix(qp.hessian, dtype=float), format="csc")
            rows = sparse.csc_matrix(qp.rows, dtype=float, copy=True)
            check_time_to_factor(qp.hessian, rows)
            settings = _SETTINGS | {"time_limit": solver_seconds()}
            solver = _set_up(hessian, qp.linear, rows, qp.lower, qp.upper, settings)
            answer = _run(solver, np.zeros(len(qp.linear)), qp.guess)
            check_time()
            return _solution(answer)
        except osqp.OSQPException:
            return None


def _solve_padded(qp: QuadraticProgram) -> QPSolution | None:
    """Solve a separable QP with rows of one length. The added rows say ``-1 <= 0 <= 1``."""
    padding = Padding.of(qp, len(qp.rows))
    shape, rows, linear = padding.shape, padding.matrix(qp.rows), padding.linear(qp.linear)
    scales = _ROW_LENGTH / or_one(row_norms(rows))
    rows *= scales[:, None]
    lower, upper = padding.per_row(qp.lower, -1.0) * scales, padding.per_row(qp.upper, 1.0) * scales
    x, y = padding.point(guessed_point(qp)), padding.per_row(qp.guess, 0.0) / scales
    if shape.entries > _LARGEST or not _is_plain(rows, lower, upper):
        solver = _set_up(_hessian(shape), linear, _columns(rows), lower, upper, _SEPARABLE_SETTINGS)
        answer = _run(solver, x, y)
    else:
        with _WORKSPACES.borrow(shape, shape.entries, lambda: _workspace(shape)) as solver:
            solver.update(q=linear, l=lower, u=upper, Ax=rows.ravel("F"))
            answer = _run(solver, x, y)
            if answer.info.rho_updates:  # the next answer must not depend on this QP
                solver.update_settings(rho=solver.settings.rho)  # back to its value at setup
    if (found := _solution(answer)) is None:
        return None
    return QPSolution(padding.original(found.x), (found.multipliers * scales)[: len(qp.rows)])


def _is_plain(rows: Array, lower: Array, upper: Array) -> bool:
    """Whether OSQP's `update` will accept this data. If not, it silently keeps the old data."""
    limits_fit = np.maximum(lower, -1e30) <= np.minimum(upper, 1e30)  # OSQP's infinity
    return bool(limits_fit.all() and np.isfinite(rows).all())


def _workspace(shape: Shape) -> Any:
    """A solver whose pattern has every entry of the rows."""
    ones = np.ones((shape.rows, shape.variables))
    limits = np.ones(shape.rows)
    return _set_up(_hessian(shape), ones[0], _columns(ones), -limits, limits, _SMALL_SETTINGS)


def _hessian(shape: Shape) -> Matrix:
    starts = np.minimum(np.arange(shape.variables + 1), shape.curved)
    entries = np.ones(shape.curved), np.arange(shape.curved), starts
    return sparse.csc_matrix(entries, (shape.variables, shape.variables))


def _columns(rows: Array) -> Matrix:
    """The rows in CSC form, at a fraction of the cost of SciPy's conversion."""
    is_stored = rows.T != 0
    starts = np.concatenate([[0], is_stored.sum(axis=1).cumsum()])
    indices = np.broadcast_to(np.arange(len(rows), dtype=np.int32), is_stored.shape)[is_stored]
    return sparse.csc_matrix((rows.T[is_stored], indices, starts), rows.shape)


def _set_up(
    hessian: Matrix,
    linear: Array,
    rows: Matrix,
    lower: Array,
    upper: Array,
    settings: dict[str, float],
) -> Any:
    import osqp

    solver = osqp.OSQP(algebra=_algebra())
    linear, lower, upper = (np.array(vector, dtype=float) for vector in (linear, lower, upper))
    solver.setup(hessian, linear, rows, lower, upper, **settings)
    return solver


@cache
def _algebra() -> str:
    """OSQP's linear algebra library, cached as OSQP would search for it at every setup."""
    import osqp

    return str(osqp.default_algebra())


def _run(solver: Any, x: Array, y: Array) -> Any:
    import osqp

    solver.warm_start(x=x, y=np.array(y, dtype=float))
    with keeping_ctrl_c():
        answer = solver.solve(raise_error=False)
    if answer.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
        pass_on_ctrl_c()
    return answer


def _solution(answer: Any) -> QPSolution | None:
    import osqp

    codes = osqp.SolverStatus
    usable = (codes.OSQP_SOLVED, codes.OSQP_SOLVED_INACCURATE, codes.OSQP_MAX_ITER_REACHED)
    if answer.info.status_val not in usable:
        return None
    return QPSolution(answer.x.copy(), answer.y.copy())
