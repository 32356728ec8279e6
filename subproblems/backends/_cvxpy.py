"""Any solver that cvxpy can reach."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from subproblems.clock import check_time, seconds_left

from ._manners import keeping_ctrl_c, pass_on_ctrl_c, without_warnings
from ._protocol import QPSolution, QuadraticProgram

_TIME_LIMITS = {"CLARABEL": "time_limit", "OSQP": "time_limit", "SCS": "time_limit_secs"}
_TAKE_CTRL_C = ("ECOS", "OSQP", "SCS")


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
        solve_problem(cp.Problem(cp.Minimize(cost), [inequalities]), self.solver)
        if x.value is None or inequalities.dual_value is None:
            return None
        at_upper, at_lower = np.split(np.atleast_1d(inequalities.dual_value), [above.sum()])
        multipliers = np.zeros(len(qp.upper))
        multipliers[above] += at_upper
        multipliers[below] -= at_lower
        return QPSolution(np.asarray(x.value, dtype=float), multipliers)


def solve_problem(problem: Any, solver: str) -> str:
    """Solve a cvxpy problem without a warning or an error, and return cvxpy's status."""
    import cvxpy as cp

    with without_warnings():  # such as "may be inaccurate": the caller checks the answer
        try:
            data, chain, inverse = problem.get_problem_data(solver.upper(), solver_opts={})
            problem.unpack_results(solve_data(problem, data, chain, {}), chain, inverse)
        except cp.SolverError:
            return "solver_error"
    return str(problem.status)


def solve_data(problem: Any, data: Any, chain: Any, settings: dict[str, float]) -> Any:
    """The solver's own answer for the data from ``get_problem_data``, within the time left."""
    solver, settings = chain.solver.name(), dict(settings)
    check_time()
    if solver in _TIME_LIMITS and (seconds := seconds_left()) < math.inf:
        settings[_TIME_LIMITS[solver]] = max(seconds, 1e-3)
    with keeping_ctrl_c() if solver in _TAKE_CTRL_C else nullcontext():
        answer = chain.solve_via_data(problem, data, solver_opts=settings)
    if solver in _TAKE_CTRL_C and _was_interrupted(answer):
        pass_on_ctrl_c()
    check_time()
    return answer


def _was_interrupted(answer: Any) -> bool:
    info = answer["info"] if isinstance(answer, dict) else {"status": answer.info.status}
    return "interrupted" in str(info.get("status", info.get("infostring"))).lower()
