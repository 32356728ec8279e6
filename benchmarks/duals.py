"""Lagrangian duals of public instances, as functions to minimize.

The files are read from the folder named by BUNDLETR_DATA: TSPLIB (Reinelt 1991) under
``tsplib/``, and OR-Library's set covering (Beasley) under ``orlib_scp/``.
"""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measuring import Task
from scipy import sparse
from scipy.spatial.distance import cdist

from bundletr.problems import Problem

Oracle = Callable[[np.ndarray], tuple[float, np.ndarray]]

HELD_KARP = {"berlin52": 7542.0, "pcb442": 50499.5, "pcb1173": 56351.0}
SET_COVERING = {"scp41": 429.0, "scp61": 133.1396011, "scpa1": 246.8368421, "scpd1": 55.3088316}


def has_data() -> bool:
    return Path(os.environ.get("BUNDLETR_DATA", ""), "tsplib").is_dir()


def dual(name: str) -> Task:
    folder = Path(os.environ["BUNDLETR_DATA"])
    if name in HELD_KARP:
        oracle, n = _held_karp(folder / "tsplib" / f"{name}.tsp")
        return Problem(name, oracle, np.zeros(n), -HELD_KARP[name]), {}
    oracle, n = _set_covering(folder / "orlib_scp" / f"{name}.txt")
    return Problem(name, oracle, np.zeros(n), -SET_COVERING[name]), {"bounds": [(0, None)] * n}


def _held_karp(path: Path) -> tuple[Oracle, int]:
    numbers = path.read_text().split("NODE_COORD_SECTION")[1].replace("EOF", "").split()
    cities = np.array(numbers, dtype=float).reshape(-1, 3)[:, 1:]
    distances = np.floor(cdist(cities, cities) + 0.5)

    def oracle(prices: np.ndarray) -> tuple[float, np.ndarray]:
        tails, heads = _one_tree(distances + prices + prices[:, None])
        surplus = np.bincount(np.r_[tails, heads], minlength=len(prices)) - 2.0
        return -distances[tails, heads].sum() - prices @ surplus, -surplus

    return oracle, len(cities)


def _one_tree(costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Prim's tree on all cities but the first, and the two cheapest edges of the first."""
    n = len(costs)
    outside, nearest, parents = np.arange(n) > 1, costs[1].copy(), np.ones(n, dtype=int)
    for _ in range(n - 2):
        city = np.where(outside, nearest, np.inf).argmin()
        outside[city] = False
        closer = outside & (costs[city] < nearest)
        nearest[closer], parents[closer] = costs[city, closer], city
    parents[:2] = 1 + np.argsort(costs[0, 1:])[:2]
    return np.r_[0, 0, 2:n], parents


def _set_covering(path: Path) -> tuple[Oracle, int]:
    numbers = iter(map(int, path.read_text().split()))
    m, n = next(numbers), next(numbers)
    costs = np.array([next(numbers) for _ in range(n)], dtype=float)
    entries = [(row, next(numbers) - 1) for row in range(m) for _ in range(next(numbers))]
    covers = sparse.csr_array((np.ones(len(entries)), np.transpose(entries)), shape=(m, n))

    def oracle(prices: np.ndarray) -> tuple[float, np.ndarray]:
        reduced = costs - covers.T @ prices
        chosen = reduced < 0
        return -prices.sum() - reduced[chosen].sum(), covers @ chosen - 1.0

    return oracle, m
