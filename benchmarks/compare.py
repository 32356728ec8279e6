"""Problems solved, oracle calls and seconds, beside SciPy's BFGS and L-BFGS-B.

A problem is solved if some evaluated point came within 1e-6 * (1 + |f*|) of the optimum. Calls
are counted to the solver's own stop. All solvers run at their default options.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import duals
import numpy as np
import scipy.optimize

import bundletr as bt
from bundletr import problems

Task = tuple[problems.Problem, Any]  # with its bounds

SOLVERS: dict[str, Callable[..., Any]] = {
    "bundletr": bt.minimize,
    "proximal-point": partial(bt.minimize, method="proximal-point"),
    "BFGS": partial(scipy.optimize.minimize, jac=True, method="BFGS"),
    "L-BFGS-B": partial(scipy.optimize.minimize, jac=True, method="L-BFGS-B"),
}


class Outcome(NamedTuple):
    solved: bool
    calls: int
    seconds: float


def task_sets(n: int) -> dict[str, Callable[[], list[Task]]]:
    def scalable(convex: bool = True) -> list[Task]:
        every = [problems.get(name, n) for name in problems.SCALABLE]
        return [(one, None) for one in every if one.convex == convex and one.f_star is not None]

    classic = filter(problems.is_available, problems.CLASSIC)
    dual_names = [*duals.HELD_KARP, *duals.SET_COVERING] if duals.has_data() else []
    return {
        "classic": lambda: [(problems.get(name), None) for name in classic],
        "scalable": scalable,
        "nonconvex": lambda: [(problems.get("Crescent"), None), *scalable(convex=False)],
        "dc": lambda: [(problems.get(name), None) for name in problems.DC],
        "duals": lambda: [duals.dual(name) for name in dual_names],
    }


def measure(solver: str, problem: problems.Problem, bounds: Any) -> Outcome | None:
    is_too_slow = solver == "proximal-point" and problem.name == "pcb442"  # minutes
    is_difference = isinstance(problem.oracle, bt.Term)
    if (
        is_too_slow
        or (is_difference and solver == "proximal-point")
        or (solver == "BFGS" and bounds is not None)
    ):
        return None
    values = []

    def recorded(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, subgradient = problem.oracle(x)
        values.append(value)
        return value, subgradient

    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if is_difference and solver == "bundletr":  # its calls of q alone count too
            result = bt.minimize(problem.oracle, problem.x0)
            values = [result.fun] * result.nfev
        else:
            SOLVERS[solver](recorded, problem.x0, bounds=bounds)
    solved = np.nanmin(values) - problem.f_star <= 1e-6 * (1 + abs(problem.f_star))
    return Outcome(bool(solved), len(values), time.perf_counter() - started)


def cell(outcomes: list[Outcome | None]) -> str:
    ran = [outcome for outcome in outcomes if outcome]
    if not ran:
        return f"{'-':>8}{'':18}"
    solved, calls, seconds = zip(*ran, strict=True)
    return f"{f'{sum(solved)}/{len(ran)}':>8}{geometric_mean(calls):9.1f}{sum(seconds):9.2f}"


def report(title: str, tasks: list[Task]) -> None:
    print(f"\n{title:20}" + "".join(f"{name:>26}" for name in SOLVERS))
    print(" " * 20 + f"{'solved':>8}{'calls':>9}{'seconds':>9}" * len(SOLVERS))
    rows = []
    for problem, bounds in tasks:
        rows.append([measure(solver, problem, bounds) for solver in SOLVERS])
        print(f"{problem.name:20}" + "".join(cell([one]) for one in rows[-1]), flush=True)
    if rows:
        print(
            f"{'all (geom. calls)':20}" + "".join(cell([*col]) for col in zip(*rows, strict=True))
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=task_sets(2), help="run one set of problems")
    parser.add_argument("-n", type=int, default=50, help="the size of the scalable problems")
    arguments = parser.parse_args()
    if not duals.has_data():
        print("BUNDLETR_DATA names no data folder: Shor, TR48 and the duals are left out.")
    for title, tasks in task_sets(arguments.n).items():
        if arguments.only in (None, title):
            report(title, tasks())


if __name__ == "__main__":
    main()
