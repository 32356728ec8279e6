"""Any solver that cvxpy can reach."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from subproblems.clock import check_time, solver_seconds
from subproblems.fill import check_time_to_factor
from subproblems.linalg import Array, Matrix

from ._manners import keeping_ctrl_c, pass_on_ctrl_c, without_warnings
from ._padded import Padding, Shape
from ._protocol import QPSolution, QuadraticProgram
from ._separable import is_separable, solve_separable
from ._shelf import Shelf

_TIME_LIMITS = {
    "CLARABEL": "time_limit",
    "HIGHS": "time_limit",
    "OSQP": "time_limit",
    "SCS": "time_limit_secs",
}
# With more threads Clarabel starts a pool, for which a forked process would wait forever.
_SETTINGS = {"CLARABEL": {"max_threads": 1}}
_BEGIN_WITH_A_FACTOR = ("CLARABEL", "OSQP", "SCS")  # and only then look at the clock
_TAKE_CTRL_C = ("ECOS", "OSQP", "SCS")
_LARGEST = 2**17  # entries of the rows; beyond this, compiling takes a small part of the time
_DENSE_SETTINGS = {
    # Refinement takes a quarter of Clarabel's time on bundle QPs, and saves the caller no repair.
    "CLARABEL": {"iterative_refinement_enable": False, "direct_solve_method": "qdldl"}
}


@dataclass(frozen=True)
class Cvxpy:
    """The QP backend that calls a solver through cvxpy.

    It takes dense and sparse programs. The name "cvxpy" selects it with the default solver.

    Parameters
    ----------
    solver : str, default "CLARABEL"
        The name of an installed solver, from ``cvxpy.installed_solvers()``.
    """

    solver: str = "CLARABEL"
    takes_sparse: ClassVar[bool] = True

    def __post_init__(self) -> None:
        import cvxpy as cp

        if self.solver.upper() not in cp.installed_solvers():
            raise ValueError(f"solver is {self.solver!r}; cvxpy has {cp.installed_solvers()}")

    def solve(self, qp: QuadraticProgram, /) -> QPSolution | None:
        """Return the `QPSolution` of a `QuadraticProgram`, or None if none was found."""
        return solve_separable(qp, self._solve) if is_separable(qp) else self._solve(qp)

    def _solve(self, qp: QuadraticProgram) -> QPSolution | None:
        above, below = np.isfinite(qp.upper), np.isfinite(qp.lower)
        limits = np.concatenate([qp.upper[above], -qp.lower[below]])
        solver = self.solver.upper()
        if is_separable(qp) and (padding := Padding.of(qp, len(limits))).shape.entries <= _LARGEST:
            rows = np.concatenate([qp.rows[above], -qp.rows[below]])
            found = _solve_padded(padding, qp.linear, rows, limits, solver)
        else:
            rows = sparse.csr_array(qp.rows)
            found = _solve_afresh(qp, sparse.vstack([rows[above], -rows[below]]), limits, solver)
        if found is None:
            return None
        multipliers, uppers = np.zeros(len(qp.upper)), np.count_nonzero(above)
        multipliers[above] += found.multipliers[:uppers]
        multipliers[below] -= found.multipliers[uppers : len(limits)]
        return QPSolution(found.x, multipliers)


def _solve_afresh(
    qp: QuadraticProgram, rows: Matrix, limits: Array, solver: str
) -> QPSolution | None:
    """Minimize the QP's cost with ``rows @ x <= limits``."""
    import cvxpy as cp

    x = cp.Variable(len(qp.linear))
    inequalities = rows @ x <= limits
    cost = 0.5 * cp.quad_form(x, qp.hessian, assume_PSD=True) + qp.linear @ x
    solve_problem(cp.Problem(cp.Minimize(cost), [inequalities]), solver)
    if x.value is None or inequalities.dual_value is None:
        return None
    return QPSolution(np.asarray(x.value, dtype=float), np.atleast_1d(inequalities.dual_value))


def _solve_padded(
    padding: Padding, linear: Array, rows: Array, limits: Array, solver: str
) -> QPSolution | None:
    """Like `_solve_afresh`, but reusing a compiled problem. The added rows say ``0 <= 1``."""
    shape = padding.shape
    with _COMPILED.borrow((solver, shape), shape.entries, lambda: _Compiled(shape)) as compiled:
        found = compiled.solve(
            padding.linear(linear), padding.matrix(rows), padding.per_row(limits, 1.0), solver
        )
    return None if found is None else QPSolution(padding.original(found.x), found.multipliers)


class _Compiled:
    """A problem whose data are parameters, which cvxpy compiles at the first solve only."""

    def __init__(self, shape: Shape) -> None:
        import cvxpy as cp

        self._x = x = cp.Variable(shape.variables)
        self._linear = cp.Parameter(shape.variables)
        self._rows = cp.Parameter((shape.rows, shape.variables))
        self._limits = cp.Parameter(shape.rows)
        hessian = sparse.diags_array(
            np.repeat([1.0, 0.0], [shape.curved, shape.flat]), format="csc"
        )
        cost = 0.5 * cp.quad_form(x, hessian, assume_PSD=True) + self._linear @ x
        self._problem = cp.Problem(cp.Minimize(cost), [self._rows @ x <= self._limits])
        # The time of cvxpy's other compilers is quadratic in the number of parameters.
        self._compiler = getattr(cp.settings, "COO_CANON_BACKEND", cp.SCIPY_CANON_BACKEND)

    def solve(self, linear: Array, rows: Array, limits: Array, solver: str) -> QPSolution | None:
        import cvxpy as cp

        self._linear.save_value(linear)  # skips cvxpy's checks of unused attributes
        self._rows.save_value(rows)
        self._limits.save_value(limits)
        with without_warnings():
            try:
                data, chain, inverse = self._problem.get_problem_data(
                    solver, canon_backend=self._compiler, solver_opts={}
                )
                data = {key: _without_zeros(value) for key, value in data.items()}
                answer = solve_data(self._problem, data, chain, _DENSE_SETTINGS.get(solver, {}))
                solution = chain.invert(answer, inverse)
            except cp.SolverError:
                return None
        if solution.status not in cp.settings.SOLUTION_PRESENT:
            return None
        multipliers = solution.dual_vars.get(self._problem.constraints[0].id)
        if multipliers is None:
            return None
        return QPSolution(np.array(solution.primal_vars[self._x.id]), np.array(multipliers))


_COMPILED = Shelf[_Compiled](2 * _LARGEST)


def _without_zeros(value: Any) -> Any:
    """Drop the zeros that cvxpy stores for a parameter, as a solver would work on them too."""
    if sparse.issparse(value) and not value.data.all():
        value = value.copy()  # its indices may be those of the compiled problem
        value.eliminate_zeros()
    return value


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


def solve_data(problem: Any, data: Any, chain: Any, settings: dict[str, Any]) -> Any:
    """The solver's own answer for the data from ``get_problem_data``, within the time left."""
    solver = chain.solver.name()
    settings = _SETTINGS.get(solver, {}) | settings
    check_time()
    if solver in _BEGIN_WITH_A_FACTOR:
        rows = [data[key] for key in ("A", "F") if key in data]
        n = rows[0].shape[1]
        check_time_to_factor(data["P"] if "P" in data else sparse.csr_array((n, n)), *rows)
    if solver in _TIME_LIMITS:
        settings[_TIME_LIMITS[solver]] = solver_seconds()
    with keeping_ctrl_c() if solver in _TAKE_CTRL_C else nullcontext():
        answer = chain.solve_via_data(problem, data, solver_opts=settings)
    if solver in _TAKE_CTRL_C and _was_interrupted(answer):
        pass_on_ctrl_c()
    check_time()
    return answer


def _was_interrupted(answer: Any) -> bool:
    info = answer["info"] if isinstance(answer, dict) else {"status": answer.info.status}
    return "interrupted" in str(info.get("status", info.get("infostring"))).lower()
