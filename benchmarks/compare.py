"""Problems solved, oracle calls and seconds, beside SciPy's BFGS and L-BFGS-B.

A problem is solved if some evaluated point came within 1e-6 * (1 + |f*|) of the optimum. Calls
are counted to the solver's own stop. All solvers run at their default options.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import applications
import numpy as np
import scipy.optimize
from measuring import Task, Trace, trace

import bundletr as bt
from bundletr import problems

SOLVERS: dict[str, Callable[..., Any]] = {
    "bundletr": bt.minimize,
    "level": partial(bt.minimize, method="level"),
    "proximal-point": partial(bt.minimize, method="proximal-point"),
    "BFGS": partial(scipy.optimize.minimize, jac=True, method="BFGS"),
    "L-BFGS-B": partial(scipy.optimize.minimize, jac=True, method="L-BFGS-B"),
}
CANNOT_TAKE = {"BFGS": {"bounds", "constraints"}, "L-BFGS-B": {"constraints"}}


def task_sets(n: int) -> dict[str, Callable[[], list[Task]]]:
    def scalable(convex: bool = True) -> list[Task]:
        every = [problems.get(name, n) for name in problems.SCALABLE]
        return [(one, {}) for one in every if one.convex == convex and one.f_star is not None]

    classic = filter(problems.is_available, problems.CLASSIC)
    return {
        "classic": lambda: [(problems.get(name), {}) for name in classic],
        "tuning": partial(applications.tasks, applications.TUNING),
        "held-out": partial(applications.tasks, applications.HELD_OUT),
        "scalable": scalable,
        "nonconvex": lambda: [(problems.get("Crescent"), {}), *scalable(convex=False)],
        "dc": lambda: [(problems.get(name), {}) for name in problems.DC],
    }


def measure(solver: str, task: Task) -> Trace | None:
    problem, keywords = task
    is_difference = isinstance(problem.oracle, bt.Term)
    if CANNOT_TAKE.get(solver, set()) & keywords.keys():
        return None
    if not is_difference or solver in CANNOT_TAKE:
        return trace(SOLVERS[solver], task)
    if solver != "bundletr":
        return None
    started, result = time.perf_counter(), bt.minimize(problem.oracle, problem.x0)
    error = (result.fun - problem.f_star) / (1 + abs(problem.f_star))
    return Trace(np.full(result.nfev, error), time.perf_counter() - started, 0.0)  # with q's calls


def cell(runs: list[Trace | None]) -> str:
    ran = [run for run in runs if run]
    if not ran:
        return f"{'-':>8}{'':18}"
    solved, seconds = sum(run.errors[-1] <= 1e-6 for run in ran), sum(run.seconds for run in ran)
    calls = geometric_mean(len(run.errors) for run in ran)
    return f"{f'{solved}/{len(ran)}':>8}{calls:9.1f}{seconds:9.2f}"


def report(title: str, tasks: list[Task]) -> None:
    print(f"\n{title:24}" + "".join(f"{name:>26}" for name in SOLVERS))
    print(" " * 24 + f"{'solved':>8}{'calls':>9}{'seconds':>9}" * len(SOLVERS))
    rows = []
    for task in tasks:
        rows.append([measure(solver, task) for solver in SOLVERS])
        print(f"{task[0].name:24}" + "".join(cell([one]) for one in rows[-1]), flush=True)
    print(f"{'all (geom. calls)':24}" + "".join(cell([*col]) for col in zip(*rows, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=task_sets(2), help="run one set of problems")
    parser.add_argument("-n", type=int, default=50, help="the size of the scalable problems")
    arguments = parser.parse_args()
    if not problems.is_available("TR48"):
        print("BUNDLETR_DATA names no data folder: Shor and TR48 are left out.")
    for title, tasks in task_sets(arguments.n).items():
        if arguments.only in (None, title):
            report(title, tasks())


if __name__ == "__main__":
    main()
