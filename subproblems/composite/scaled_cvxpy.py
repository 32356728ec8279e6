"""Solve a cvxpy problem quietly, in given units, and measure how well that went.

Clarabel's tolerances are relative to the largest variable and to 1. With variables of size 1e8 or
1e-8 it reports success at points that are far from optimal. So its data is rescaled, and the error
is taken from the residuals.
"""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subproblems.backends._cvxpy import solve_data, solve_problem
from subproblems.backends._manners import without_warnings
from subproblems.linalg import Array

CONIC_PRECISION = 1e-9  # the precision of the values, relative to their size
_TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), CONIC_PRECISION / 100)
_SURE_OF_A_RAY = {"tol_infeas_rel": 1e-13}  # by default, a minimum 1e8 units away passes for one
_MOST_SLACK = 1e3  # in units of the variables


class Outcome(NamedTuple):
    error: float  # the error in the cost; infinite if the variables and duals were not set
    is_infeasible: bool = False


def run(problem: Any, unit: float, solver: str = "CLARABEL", reach: float = 1.0) -> Outcome:
    """Solve a problem whose cost is of size 1 and whose variables are of size `unit`.

    The error covers a true solution that is up to `reach` units away.
    """
    if solver.upper() != "CLARABEL":  # that solver's own tolerances are trusted
        status = solve_problem(problem, solver)
        return Outcome(0.0 if status == "optimal" else math.inf, status == "infeasible")
    with without_warnings():
        outcome = _run_clarabel(problem, unit, reach, _TIGHT)
        return outcome if outcome.error < math.inf else _run_clarabel(problem, unit, reach, {})


def falls_along_a_ray(problem: Any, unit: float) -> bool:
    """Whether Clarabel proves that the cost falls without limit from any feasible point.

    That does not depend on the constants in the constraints, which could only mislead the solver.
    """
    with without_warnings():
        data, chain, _ = _scaled(problem, unit)
        found = solve_data(problem, {**data, "b": np.zeros(len(data["b"]))}, chain, _SURE_OF_A_RAY)
    return str(found.status) == "DualInfeasible"


def _scaled(problem: Any, unit: float) -> tuple[dict[str, Any], Any, Any]:
    """What ``get_problem_data`` gives, for variables in this unit."""
    data, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts={})
    data = {**data, "b": data["b"] / unit, "c": data["c"] * unit}
    if "P" in data:
        data["P"] = data["P"] * unit**2
    return data, chain, inverse


def _run_clarabel(problem: Any, unit: float, reach: float, settings: dict[str, float]) -> Outcome:
    data, chain, inverse = _scaled(problem, unit)
    factors = _shrinking(data["b"], data["dims"])
    rows = sparse.csc_array(sparse.diags_array(factors) @ data["A"])
    data = {**data, "A": rows, "b": np.where(factors < 1, _MOST_SLACK, data["b"])}
    found = solve_data(problem, data, chain, settings)
    status = str(found.status)
    if status not in ("Solved", "AlmostSolved", "InsufficientProgress"):
        return Outcome(math.inf, status == "PrimalInfeasible")
    x, slacks, duals = np.array(found.x), np.array(found.s), np.array(found.z)
    slopes = data["c"] + data["A"].T @ duals + (data["P"] @ x if "P" in data else 0.0)
    misses = data["A"] @ x + slacks - data["b"]
    error = abs(slopes) @ (abs(x) + reach) + abs(duals) @ abs(misses) + abs(duals @ slacks)
    if not error < math.inf:
        return Outcome(math.inf)
    costs = {name: getattr(found, name) for name in ("obj_val", "solve_time", "iterations")}
    unscaled = SimpleNamespace(status="Solved", x=x * unit, z=factors * duals / unit, **costs)
    problem.unpack_results(unscaled, chain, inverse)
    return Outcome(float(error))


def _shrinking(limits: Array, dims: Any) -> Array:
    """Factors that scale down rows with a far or infinite limit, which would mislead the solver."""
    is_far = limits > _MOST_SLACK
    is_far[: dims.zero] = is_far[dims.zero + dims.nonneg :] = False  # only plain inequalities
    return np.where(is_far, _MOST_SLACK / np.maximum(limits, _MOST_SLACK), 1.0)
