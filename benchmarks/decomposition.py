"""Rounds of dual decomposition beside a subgradient method, and the speed of two workers."""

import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bundletr as bt

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from generalized_assignment import agents_of, random_instance, read

GAP, MOST_ROUNDS, TERM_SECONDS = 1e-4, 5000, 0.02


def polyak_rounds(blocks: list[Any], jobs: int, best: float) -> int | None:
    """The subgradient method is told the optimal value, which its step needs."""
    prices = np.zeros(jobs)
    for rounds in range(1, MOST_ROUNDS + 1):
        _, costs, usages = zip(*(block(prices) for block in blocks), strict=True)
        surplus = np.sum(usages, axis=0) - 1
        value = sum(costs) + prices @ surplus
        if value >= best * (1 - GAP):
            return rounds
        prices = prices + (best - value) / (surplus @ surplus) * surplus
    return None


def rounds_table() -> None:
    folder, instances = Path(os.environ.get("BUNDLETR_DATA", ""), "orlib_gap"), {}
    if folder.is_dir():
        instances = {name: read(folder / name) for name in ("c05100", "d05100", "d10200")}
    print(f"{'':8}{'bound':>12}{'violation':>11}{'rounds':>8}{'to 1e-4':>9}{'Polyak':>9}")
    for name, instance in (instances or {"random": random_instance()}).items():
        blocks, once, steps = agents_of(instance), np.ones(instance[0].shape[1]), []
        result = bt.decompose(blocks, lower=once, upper=once, callback=steps.append)
        near = next(step.nfev for step in steps if step.fun >= result.lower_bound * (1 - GAP))
        peer = polyak_rounds(blocks, len(once), result.lower_bound) or f">{MOST_ROUNDS}"
        print(
            f"{name:8}{result.lower_bound:12.3f}{result.maxcv:11.0e}{result.nfev:8}{near:9}{peer:>9}"
        )


def busy_term(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    """An L1 fit that keeps its core busy."""
    until = time.thread_time() + TERM_SECONDS
    while time.thread_time() < until:
        residuals = a @ x - b
    return np.abs(residuals).sum(), np.sign(residuals) @ a


def seconds_with(executor: Any, count: int) -> float:
    rng = np.random.default_rng(0)
    data = [(rng.normal(size=(20, 20)), rng.normal(size=20)) for _ in range(count)]
    objective = bt.Sum(partial(busy_term, a, b) for a, b in data)
    bt.minimize(objective, np.zeros(20), executor=executor, maxfev=1)  # the workers import
    started = time.perf_counter()
    bt.minimize(objective, np.zeros(20), executor=executor)
    return time.perf_counter() - started


def speed_table() -> None:
    from dask.distributed import Client

    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local = {"host": "127.0.0.1", "scheduler_kwargs": scheduler}
    print(f"\n{'terms':>5}{'serial, s':>11}{'pool':>7}{'Dask':>7}  (times the serial speed)")
    for count in (20, 60):
        serial = seconds_with(None, count)
        with ProcessPoolExecutor(2) as pool:
            of_pool = serial / seconds_with(pool, count)
        with Client(n_workers=2, threads_per_worker=1, **local) as client:
            of_dask = serial / seconds_with(client, count)
        print(f"{count:5}{serial:11.1f}{of_pool:7.2f}{of_dask:7.2f}")


if __name__ == "__main__":
    rounds_table()
    speed_table()
