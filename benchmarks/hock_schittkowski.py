"""The constrained methods beside SLSQP, on CUTEst's Hock-Schittkowski problems.

A run solves a problem if it ends within 1e-6 of feasibility and within 1e-5, relative to
``max(1, abs(f))``, of the lowest such value that any run found. Arguments choose the methods.
"""

import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from optiprofiler.problem_libs.s2mpj import s2mpj_load, s2mpj_select
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import bundletr as bt

FEASIBLE, SOLVED, MOST_ITERATIONS = 1e-6, 1e-5, 500
METHODS = {
    "sqp": bt.SQP(),
    "trust-sqp": bt.TrustRegionSQP(),
    "vardi": bt.TrustRegionSQP("vardi"),
    "cdt": bt.TrustRegionSQP("cdt"),
    "augmented-lagrangian": bt.AugmentedLagrangian(),
    "penalty": bt.Penalty(),
    "log-barrier": bt.Barrier(),
    "inverse-barrier": bt.Barrier("inverse"),
}


class Run(NamedTuple):
    value: float
    violation: float
    success: bool
    calls: int


def statement(problem: Any) -> dict[str, Any]:
    constraints = [
        problem.m_linear_ub and LinearConstraint(problem.aub, -np.inf, problem.bub),
        problem.m_linear_eq and LinearConstraint(problem.aeq, problem.beq, problem.beq),
        problem.m_nonlinear_ub and NonlinearConstraint(problem.cub, -np.inf, 0, problem.jcub),
        problem.m_nonlinear_eq and NonlinearConstraint(problem.ceq, 0, 0, problem.jceq),
    ]
    return {
        "jac": problem.grad,
        "bounds": Bounds(problem.xl, problem.xu),
        "constraints": [one for one in constraints if one],
    }


def solve(methods: list[str], name: str) -> dict[str, Run]:
    warnings.simplefilter("ignore")
    problem = s2mpj_load(name)
    start, given = (problem.fun, problem.x0), statement(problem)
    options = {"maxiter": MOST_ITERATIONS, "ftol": 1e-9}
    results = {"SLSQP": optimize.minimize(*start, method="SLSQP", options=options, **given)}
    for one in methods:
        results[one] = bt.minimize(*start, method=METHODS[one], maxiter=MOST_ITERATIONS, **given)
    return {
        method: Run(problem.fun(result.x), problem.maxcv(result.x), result.success, result.nfev)
        for method, result in results.items()
    }


def solvers_of(runs: dict[str, Run]) -> set[str]:
    values = {method: run.value for method, run in runs.items() if run.violation <= FEASIBLE}
    best = min(values.values(), default=0.0)
    return {
        method for method, value in values.items() if value - best <= SOLVED * max(1, abs(best))
    }


def problem_names() -> list[str]:
    names = s2mpj_select({"ptype": "ubln", "maxdim": 100})
    return [name for name in names if re.fullmatch(r"HS\d+", name)]


def main(methods: list[str]) -> None:
    with ProcessPoolExecutor(2) as pool:
        table = list(pool.map(partial(solve, methods), problem_names()))
    print(f"{len(table)} problems{'solved':>17}{'and said so':>13}{'false':>7}{'calls':>7}")
    for method in table[0]:
        solved = [runs[method] for runs in table if method in solvers_of(runs)]
        false = sum(runs[method].success and runs[method].violation > FEASIBLE for runs in table)
        calls = np.exp(np.mean(np.log([run.calls for run in solved])))
        said = sum(run.success for run in solved)
        print(f"{method:22}{len(solved):7}{said:13}{false:7}{calls:7.1f}")
    print("false: success at an infeasible point; calls: the geometric mean where solved")


if __name__ == "__main__":
    main(sys.argv[1:] or list(METHODS))
