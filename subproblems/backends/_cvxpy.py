"""Any solver that cvxpy can reach."""

import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from ._protocol import QPSolution, QuadraticProgram


@dataclass(frozen=True)
class Cvxpy:
    """Solve through cvxpy.

    Parameters
    ----------
    solver : str
        The name of an installed cvxpy solver.
    """

    solver: str = "CLARABEL"
    takes_sparse: ClassVar[bool] = True

    def __post_init__(self) -> None:
        import cvxpy as cp

        if self.solver.upper() not in cp.installed_solvers():
            raise ValueError(f"solver is {self.solver!r}; cvxpy has {cp.installed_solvers()}")

    def solve(self, qp: QuadraticProgram, /) -> QPSolution | None:
        import cvxpy as cp

        above, below = np.isfinite(qp.upper), np.isfinite(qp.lower)
        x, rows = cp.Variable(len(qp.linear)), sparse.csr_array(qp.rows)
        limits = np.concatenate([qp.upper[above], -qp.lower[below]])
        inequalities = sparse.vstack([rows[above], -rows[below]]) @ x <= limits
        cost = 0.5 * cp.quad_form(x, qp.hessian, assume_PSD=True) + qp.linear @ x
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # "may be inaccurate": the caller checks
            try:
                cp.Problem(cp.Minimize(cost), [inequalities]).solve(solver=self.solver)
            except cp.SolverError:
                return None
        if x.value is None or inequalities.dual_value is None:
            return None
        at_upper, at_lower = np.split(np.atleast_1d(inequalities.dual_value), [above.sum()])
        multipliers = np.zeros(len(qp.upper))
        multipliers[above] += at_upper
        multipliers[below] -= at_lower
        return QPSolution(np.asarray(x.value, dtype=float), multipliers)
