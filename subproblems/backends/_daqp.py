"""DAQP, a dense dual active-set solver."""

from dataclasses import dataclass

import daqp
import numpy as np

from subproblems.clock import check_time, solver_seconds
from subproblems.linalg import Array, Matrix, dense

from ._protocol import QPSolution, QuadraticProgram

_INFINITY = 1e30  # DAQP's own


@dataclass(frozen=True)
class DAQP:
    """The QP backend that uses DAQP, a dense dual active-set solver.

    It starts from the active set of the program's ``guess``. The name "daqp" selects it.
    """

    def solve(self, qp: QuadraticProgram, /) -> QPSolution | None:
        """Return the `QPSolution` of a `QuadraticProgram`, or None if none was found."""
        # Equalities go in as two-sided rows: DAQP refuses dependent rows marked as equalities.
        x, _, flag, info = daqp.solve(
            _packed(qp.hessian),
            _packed(qp.linear),
            _packed(qp.rows),
            np.minimum(qp.upper, _INFINITY, dtype=float),
            np.maximum(qp.lower, -_INFINITY, dtype=float),
            dual_start=_packed(qp.guess),
            eps_prox=-1e-5,
            primal_tol=1e-9,
            iter_limit=100 + 10 * len(qp.upper),
            time_limit=solver_seconds(),
        )
        check_time()
        return QPSolution(x, info["lam"]) if flag > 0 else None


def _packed(given: Matrix) -> Array:
    """A contiguous, writable float64 array: DAQP reads raw memory, and refuses read-only arrays."""
    array = np.ascontiguousarray(given if isinstance(given, np.ndarray) else dense(given), float)
    return array if array.flags.writeable else array.copy()
