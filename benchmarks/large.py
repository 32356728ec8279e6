"""Oracle calls to a given error on problems with hundreds of variables, at default options."""

from functools import partial

import duals
import scipy.optimize
from measuring import Trace, trace

import bundletr as bt
from bundletr import problems

# NonOpt's relative error and calls at n = 1,000: commit ca51558, with its "accuracy" options.
NONOPT = {
    "MAXQ": (1e-2, 5886),
    "MXHILB": (3e-6, 1955),
    "Chained LQ": (6e-8, 5538),
    "Chained CB3 I": (7e-6, 10000),
    "Chained CB3 II": (4e-12, 525),
}


def calls(run: Trace, error: float) -> str:
    reached = run.errors[-1] <= error
    return f"{run.calls_to(error):,}" if reached else f"never ({run.errors[-1]:.0e})"


def solver_time(run: Trace) -> str:
    return f"{1e3 * (run.seconds - run.oracle_seconds) / len(run.errors):.1f}"


def scalable_row(name: str) -> list[str]:
    error, budget = max(NONOPT[name][0], 1e-6), NONOPT[name][1]
    run = trace(partial(bt.minimize, maxfev=budget), (problems.get(name, 1000), {}), error)
    return [name, f"{error:.0e}", f"{budget:,}", calls(run, error), solver_time(run)]


def dual_row(name: str) -> list[str]:
    task = duals.dual(name)
    ours = trace(bt.minimize, task)
    options = {"ftol": 0, "gtol": 0, "maxfun": 3000}
    peer = trace(
        partial(scipy.optimize.minimize, jac=True, method="L-BFGS-B", options=options), task
    )
    reached = [calls(ours, 1e-4), calls(ours, 1e-6), f"{len(ours.errors):,}"]
    return [
        name,
        f"{task[0].n:,}",
        *reached,
        solver_time(ours),
        calls(peer, 1e-4),
        calls(peer, 1e-6),
    ]


def show(cells: list[str]) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    show(["n = 1,000", "error", "NonOpt's calls", "ours", "ms per call"])
    for name in NONOPT:
        show(scalable_row(name))
    if duals.has_data():
        peer = ["L-BFGS-B to 1e-4", "to 1e-6"]
        show(["dual", "n", "to 1e-4", "to 1e-6", "to our stop", "ms per call", *peer])
        for name in [*duals.HELD_KARP, *duals.SET_COVERING]:
            show(dual_row(name))
    else:
        print("BUNDLETR_DATA names no data folder: the duals are left out.")
