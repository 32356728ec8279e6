"""Nonconvex problems at default options: the calls to a stop, and how often OPTIMAL is wrong."""

import argparse
from statistics import geometric_mean, median

import nonconvex_problems as more

import bundletr as bt
from bundletr import problems

# From the result files of ACM Algorithm 811, where the options are tuned for each problem.
PBUN = {"Colville1": 62, "HS78": 116, "ElAttar": 93, "Gill": 162, "Steiner2": 157}


def show(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def solved(problem: problems.Problem, *beside: object) -> int:
    result = bt.minimize(problem.oracle, problem.x0)
    error = (result.fun - problem.f_star) / (1 + abs(problem.f_star))
    show(problem.name, problem.n, result.status.name, f"{error:.0e}", result.nfev, *beside)
    return result.nfev


def small() -> None:
    show("problem", "n", "status", "error", "calls", "PBUN")
    calls = {name: solved(problems.get(name), PBUN.get(name, "")) for name in problems.LUKSAN_VLCEK}
    means = (geometric_mean(map(calls.get, PBUN)), geometric_mean(PBUN.values()))
    show("geometric mean of PBUN's five", "", "", "", *map(round, means))


def large() -> None:
    show("problem", "n", "status", "error", "calls")
    for name in ("Chained Crescent I", "Chained Crescent II", "Chained Mifflin 2"):
        solved(problems.get(name, 1000))


def control() -> None:
    results = [bt.minimize(one.oracle, one.x0) for one in map(more.random_feedback, range(10))]
    calls = [result.nfev for result in results]
    print(f"random feedback: median value {median(result.fun for result in results):.3f},", end=" ")
    print(f"{min(calls)} to {max(calls)} calls, {sum(one.success for one in results)} successes")
    if not more.has_granso_feedback():
        print("BUNDLETR_DATA names no folder with GRANSO's system, so that is left out.")
        return
    problem, keywords = more.granso_feedback()
    result = bt.minimize(problem.oracle, problem.x0, maxfev=1000, **keywords)
    print(f"{problem.name}: {result.fun:.3f}, violation {result.maxcv:.0e}, {result.nfev} calls")


def wrong_optimal() -> None:
    sizes = (2, 3, 4, 5, 6)
    show("of 60 starts", *(f"n = {n}" for n in sizes))
    for family in more.FAMILIES:
        counts = []
        for n in sizes:
            every = [family(n, seed) for seed in range(60)]
            results = [bt.minimize(one.oracle, one.x0) for one in every]
            counts.append(
                sum(one.status is bt.Status.OPTIMAL and one.fun > 1e-5 for one in results)
            )
        show(every[0].name, *counts)


def main() -> None:
    parts = {part.__name__: part for part in (small, large, control, wrong_optimal)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
