"""Inexact oracles on real solvers: bounds at a gap, the work saved on demand, and several cuts."""

import argparse
import os
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, milp

import bundletr as bt

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import generalized_assignment as assignment
from lanczos_bound import CutBound, random_graph
from milp_blocks import agent

FULL = 1e-12  # an accuracy that is all but exact


def show(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def agent_at_a_gap(
    costs: np.ndarray, sizes: np.ndarray, capacity: int, fixed_cost: float, prices: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, float]:
    """By `milp` at its default gap of 1e-4, of which a fixed cost is a part."""
    limit, lower = LinearConstraint(np.append(sizes, 0), ub=capacity), np.append(0 * costs, 1)
    priced = np.append(costs + prices, fixed_cost)
    found = milp(priced, constraints=limit, bounds=(lower, 1), integrality=1)
    taken = found.x[:-1].round()
    return taken, fixed_cost + costs @ taken, taken, found.mip_dual_bound


def bounds() -> None:
    folder = Path(os.environ.get("BUNDLETR_DATA", ""), "orlib_gap")
    instances = {"random": assignment.random_instance()}
    if folder.is_dir():
        instances = {name: assignment.read(folder / name) for name in ("c05100", "d05100")}
    show("instance", "fixed cost", "status", "rounds", "exact", "short by", "blocks' gaps")
    for name, instance in instances.items():
        once = np.ones(instance[0].shape[1])
        exact = bt.decompose(assignment.agents_of(instance), lower=once, upper=once)
        for fixed_cost in (0.0, 1e4):
            blocks = [
                partial(agent_at_a_gap, *data, fixed_cost) for data in zip(*instance, strict=True)
            ]
            result = bt.decompose(blocks, lower=once, upper=once)
            short = exact.lower_bound + len(blocks) * fixed_cost - result.lower_bound
            allowed = 1e-4 * sum(abs(block(result.prices)[3]) for block in blocks)
            figures = (result.nfev, exact.nfev, f"{short:.3f}", f"{allowed:.3f}")
            show(name, f"{fixed_cost:g}", result.status.name, *figures)


def lanczos(seed: int, accuracy: float | None) -> tuple[bt.Result, int]:
    oracle = CutBound(random_graph(150, 8, seed), proves_from=1e-7)
    term = partial(oracle, accuracy=accuracy) if accuracy else bt.Oracle(oracle, on_demand=True)
    return bt.minimize(term, np.zeros(150)), oracle.products


def division(
    profits: np.ndarray,
    own: np.ndarray,
    shared: np.ndarray,
    solve: Any,
    prices: np.ndarray,
    accuracy: float,
) -> tuple[np.ndarray, float, np.ndarray, float]:
    """The projects that a division takes up, within half of what they all need of its own means."""
    taken, cost, _, bound = agent(
        -profits, own, own.sum(axis=1) / 2, prices @ shared, accuracy, solve
    )
    return taken, cost, shared @ taken, bound


def budgeting(seed: int, accuracy: float | None) -> tuple[bt.Result, int]:
    """Two divisions with 40 projects and 5 limits each share 5 more limits."""
    rng, nodes = np.random.default_rng(seed), []

    def solve(*args: Any, **keywords: Any) -> Any:
        found = milp(*args, **keywords)
        nodes.append(found.mip_node_count)
        return found

    own, shared = rng.uniform(0, 1, (2, 2, 5, 40))
    profits = (own + shared).mean(axis=1) + 0.3 * rng.random((2, 40))
    fixed = {"accuracy": accuracy} if accuracy else {}
    blocks = [
        partial(division, *data, solve, **fixed) for data in zip(profits, own, shared, strict=True)
    ]
    result = bt.decompose(blocks, upper=0.45 * shared.sum(axis=(0, 2)), on_demand=not accuracy)
    return result, sum(nodes)


def on_demand(seed: int = 0) -> None:
    show("problem", "accuracy", "status", "calls", "products or nodes", "ratio", "seconds")
    for problem, finest in ((lanczos, 1e-5), (budgeting, 1e-7)):
        full = 0
        for name, accuracy in (("full", FULL), ("the last call's", finest), ("on demand", None)):
            started = time.perf_counter()
            result, work = problem(seed, accuracy)
            seconds, full = time.perf_counter() - started, full or work
            figures = (result.nfev, work, f"{work / full:.2f}", f"{seconds:.1f}")
            show(problem.__name__, name, result.status.name, *figures)


def chebyshev_fit(rows: int, n: int, cuts: int, seed: int = 0) -> Any:
    """An oracle that gives the cuts of so many of the largest residuals."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(rows, n)), rng.normal(size=rows)

    def oracle(x: np.ndarray) -> bt.Answer:
        r = a @ x - b
        first, *more = [(abs(r[i]), np.sign(r[i]) * a[i]) for i in np.argsort(-abs(r))[:cuts]]
        return bt.Answer(*first, cuts=more)

    return oracle


def several_cuts() -> None:
    show("Chebyshev fit", "calls with 1 cut", "with 10")
    for rows, n in ((200, 10), (500, 30), (2000, 100)):
        calls = [bt.minimize(chebyshev_fit(rows, n, cuts), np.zeros(n)).nfev for cuts in (1, 10)]
        show(f"{rows} x {n}", *calls)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the problems on demand")
    parser.add_argument("--only", nargs="+", choices=["bounds", "on_demand", "several_cuts"])
    arguments = parser.parse_args()
    parts = {
        "bounds": bounds,
        "on_demand": partial(on_demand, arguments.seed),
        "several_cuts": several_cuts,
    }
    for name in arguments.only or parts:
        parts[name]()


if __name__ == "__main__":
    main()
