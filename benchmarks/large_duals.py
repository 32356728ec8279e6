"""Lagrangian duals with thousands of multipliers, beside the volume algorithm.

The instances are random. Each least value is minus that of the LP relaxation, by HiGHS.
"""

import argparse
import time
from functools import partial

import numpy as np
from duals import Oracle
from measuring import Task
from scipy import sparse

import bundletr as bt
from bundletr.problems import Problem

VOLUME_CALLS = 5000


def covering(rng: np.random.Generator, rows: int, columns: int, each: int) -> tuple[Oracle, int]:
    """Set covering with its rows priced. Each column covers up to `each` of them."""
    covered = rng.integers(0, rows, columns * each)
    entries = (np.ones(len(covered)), (np.arange(len(covered)) // each, covered))
    by_column = sparse.csr_array(entries, shape=(columns, rows)).sign()
    by_row, costs = by_column.T.tocsr(), rng.integers(1, 101, columns).astype(float)

    def oracle(prices: np.ndarray) -> tuple[float, np.ndarray]:
        profits = by_column @ prices - costs
        chosen = (profits > 0).astype(float)
        return profits @ chosen - prices.sum(), by_row @ chosen - 1

    return oracle, rows


def network(rng: np.random.Generator, nodes: int, arcs: int, goods: int) -> tuple[Oracle, int]:
    """Network design with its flow balances priced. Each arc is then a continuous knapsack."""
    every = np.arange(nodes)
    ring = np.c_[every, np.roll(every, -1)]
    chords = np.argwhere((every - every[:, None]) % nodes > 1)
    tails, heads = np.r_[ring, chords[rng.permutation(len(chords))[: arcs - nodes]]].T
    leaving = sparse.csr_array(1.0 * (every[:, None] == tails) - (every[:, None] == heads))
    amounts, origins = rng.integers(5, 26, goods).astype(float), rng.integers(0, nodes, goods)
    destinations = (origins + rng.integers(1, nodes, goods)) % nodes
    balances = amounts * (1.0 * (every[:, None] == origins) - (every[:, None] == destinations))
    tolls = rng.uniform(10, 50, (arcs, 1))
    capacities = rng.uniform(0.5, 1.5, (arcs, 1)) * amounts.sum() * 8 / arcs
    opening_costs = rng.uniform(0.5, 1.5, arcs) * capacities[:, 0] * 30
    each_arc = np.arange(arcs)[:, None]

    def oracle(prices: np.ndarray) -> tuple[float, np.ndarray]:
        heights = prices.reshape(nodes, goods)
        profits = heights[tails] - heights[heads] - tolls
        best_first = np.argsort(-profits, axis=1)
        offered = amounts[best_first] * (profits[each_arc, best_first] > 0)
        flows = np.empty_like(profits)
        carried = np.minimum(offered.cumsum(axis=1), capacities)
        flows[each_arc, best_first] = np.diff(carried, prepend=0)
        gains = np.vecdot(profits, flows) - opening_costs
        flows[gains <= 0] = 0
        value = gains[gains > 0].sum() - prices @ balances.ravel()
        return value, (leaving @ flows - balances).ravel()

    return oracle, nodes * goods


# How each is made, and its LP values for the seeds 0 and 1.
INSTANCES = {
    "cover-1000": (partial(covering, rows=1000, columns=10_000, each=20), 168.409001, 154.329709),
    "cover-4000": (partial(covering, rows=4000, columns=100_000, each=9), 1010.01242, 985.443177),
    "network-2000": (partial(network, nodes=20, arcs=230, goods=100), 139113.791, 139183.737),
    "network-6000": (partial(network, nodes=30, arcs=520, goods=200), 252354.891, 266345.315),
}


def dual(name: str, seed: int) -> Task:
    make, *values = INSTANCES[name]
    oracle, n = make(np.random.default_rng(seed))
    keywords = {"bounds": (0, None)} if name.startswith("cover") else {}
    return Problem(name, oracle, np.zeros(n), -values[seed]), keywords


def volume_algorithm(problem: Problem, is_bounded: bool, error: float) -> int:
    """Barahona and Anbil (2000). Return its calls to this relative error, or its budget."""
    centre, goal = problem.x0, problem.f_star + error * abs(problem.f_star)
    best, mean = problem.oracle(centre)
    target, boldness, misses = best - 1 - abs(best) / 10, 0.1, 0
    for calls in range(2, VOLUME_CALLS):
        if best - target < abs(target) / 20:
            target = best - 1 - abs(best) / 20
        way = np.where((centre > 0) | (mean < 0), -mean, 0.0) if is_bounded else -mean
        trial = centre + boldness * (best - target) / (way @ way) * way
        trial = trial.clip(0) if is_bounded else trial
        value, slope = problem.oracle(trial)
        if value <= goal:
            return calls
        news = slope - mean
        mean = mean + np.clip(-(mean @ news) / (news @ news or 1), 0.002, 0.02) * news
        misses = 0 if value < best else misses + 1
        if not misses:
            centre, best = trial, value
            boldness = min(1.1 * boldness, 2) if slope @ way <= 0 else boldness
        elif misses % 20 == 0:
            boldness *= 0.66
    return VOLUME_CALLS


def row(name: str, seed: int, tol: float) -> list[str]:
    problem, keywords = dual(name, seed)
    started = time.perf_counter()
    peers_calls = volume_algorithm(problem, bool(keywords), tol)
    halfway = time.perf_counter()
    result = bt.minimize(problem.oracle, problem.x0, tol=tol, **keywords)
    seconds = time.perf_counter() - halfway
    errors = (result.history["value"] - problem.f_star) / abs(problem.f_star)
    first = result.history["calls"][errors <= tol].min(initial=result.nfev)
    ours = [result.status.name, f"{errors.min():.1e}", f"{first:,}", f"{result.nfev:,}"]
    times = [f"{seconds:.1f}", f"{peers_calls:,}", f"{seconds / (halfway - started):.2f}"]
    return [name, str(seed), f"{tol:.0e}", *ours, *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=INSTANCES, default=list(INSTANCES))
    print("| dual | seed | tol | status | error | calls to tol | calls | seconds ", end="")
    print("| the volume algorithm's calls | our time over its |")
    for name in parser.parse_args().only:
        for tol in (1e-3, 1e-4):
            for seed in (0, 1):
                print("| " + " | ".join(row(name, seed, tol)) + " |", flush=True)


if __name__ == "__main__":
    main()
