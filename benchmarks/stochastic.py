"""Two-stage stochastic programs: rounds and seconds, beside the L-shaped method.

That is the multicut form (Birge and Louveaux 1988) of Van Slyke and Wets's (1969) method, with the
same oracles and a master LP that HiGHS solves from its last basis. Both stop within 1e-6.
"""

import argparse
import time

import numpy as np
import smps
from scipy.optimize import Bounds, LinearConstraint

import bundletr as bt

SCENARIOS = {
    "lands3": 100,
    "pgp2": 100,
    "baa99-20": 100,
    "4node": 100,
    "20": 50,
    "ssn": 50,
    "storm": 50,
}
TOL, FAR_BELOW = 1e-6, -1e9  # no scenario costs less than the second


def l_shaped(
    first: smps.Stage, scenarios: list[smps.Scenario], seconds: float
) -> tuple[float, str]:
    """The best value, and the rounds to the stop."""
    master, n, count = first.solver(), len(first.cost), len(scenarios)
    master.addCols(
        count, np.ones(count), np.full(count, FAR_BELOW), np.full(count, np.inf), 0, [], [], []
    )
    best, rounds, until = np.inf, 0, time.perf_counter() + seconds
    while time.perf_counter() < until:
        master.run()
        if best - master.getObjectiveValue() <= TOL * abs(best) < np.inf:
            return best, str(rounds)
        x, levels = np.split(np.array(master.getSolution().col_value), [n])
        total, rounds = first.cost @ x, rounds + 1
        for k, scenario in enumerate(scenarios):
            try:
                value, slope = scenario(x)
            except bt.OutsideDomain as outside:
                total = np.inf
                master.addRow(-np.inf, outside.offset, n, np.arange(n), outside.normal)
                continue
            total += value
            if value > levels[k]:
                columns = np.append(np.arange(n), n + k)
                master.addRow(-np.inf, slope @ x - value, n + 1, columns, np.append(slope, -1))
        best = min(best, total)
    return best, f"over {rounds}"


def by_bundletr(first: smps.Stage, scenarios: list[smps.Scenario], seconds: float) -> bt.Result:
    rows = [LinearConstraint(first.matrix, *first.limits)] if first.matrix.shape[0] else []
    objective = bt.Sum(scenarios) + bt.Quadratic(0, first.cost)
    keywords = {"bounds": Bounds(*first.bounds), "constraints": rows, "time_limit": seconds}
    return bt.minimize(objective, np.zeros(len(first.cost)), tol=TOL, **keywords)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--time-limit", type=float, default=60.0)
    arguments = parser.parse_args()
    if not smps.FOLDER.is_dir():
        print("BUNDLETR_DATA names no folder with the SMPS files, so there is nothing to run.")
        return
    print(
        "| problem | n | status | value | rounds | seconds | L-shaped: value | rounds | seconds |"
    )
    for name in arguments.only:
        figures = []
        for solve in (by_bundletr, l_shaped):
            first, scenarios = smps.read(name, SCENARIOS[name])
            started = time.perf_counter()
            figures += [
                solve(first, scenarios, arguments.time_limit),
                time.perf_counter() - started,
            ]
        result, seconds, (value, rounds), its_seconds = figures
        ours = f"{result.status.name} | {result.fun:.8g} | {result.nfev} | {seconds:.1f}"
        print(
            f"| {name} | {len(result.x)} | {ours} | {value:.8g} | {rounds} | {its_seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
