"""OSQP, an operator-splitting solver."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from ._manners import keeping_ctrl_c, pass_on_ctrl_c
from ._protocol import QPSolution, QuadraticProgram


@dataclass(frozen=True)
class OSQP:
    """Solve with OSQP, starting from the guess."""

    takes_sparse: ClassVar[bool] = True

    def solve(self, qp: QuadraticProgram, /) -> QPSolution | None:
        import osqp

        solver = osqp.OSQP()
        try:
            solver.setup(
                sparse.triu(sparse.csc_matrix(qp.hessian, dtype=float), format="csc"),
                np.array(qp.linear, dtype=float),
                sparse.csc_matrix(qp.rows, dtype=float, copy=True),
                np.array(qp.lower, dtype=float),
                np.array(qp.upper, dtype=float),
                verbose=False,
                polishing=False,  # it can print to stdout, and the caller's repair does its job
                eps_abs=1e-7,
                eps_rel=1e-7,
                max_iter=2000,
                adaptive_rho_interval=50,  # a fixed count keeps runs repeatable
            )
        except osqp.OSQPException:
            return None
        solver.warm_start(y=np.array(qp.guess, dtype=float))
        with keeping_ctrl_c():
            answer = solver.solve(raise_error=False)
        status, codes = answer.info.status_val, osqp.SolverStatus
        if status == codes.OSQP_SIGINT:
            pass_on_ctrl_c()
        usable = (codes.OSQP_SOLVED, codes.OSQP_SOLVED_INACCURATE, codes.OSQP_MAX_ITER_REACHED)
        return QPSolution(answer.x.copy(), answer.y.copy()) if status in usable else None
