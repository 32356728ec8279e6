"""LASSO beside scikit-learn's coordinate descent, and the memory of a large sparse problem.

Both solvers must reach a duality gap of 1e-8 times the value at zero, which is computed here from
their coefficients. Times are the best of a few runs, and include the checks of the input.
scikit-learn gets the matrix in the column order that it prefers, and may work in place.
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import bundletr as bt

GAP = 1e-8
CASES = [
    (500, 5000, 0.0, 0.1),
    (500, 5000, 0.6, 0.01),
    (500, 5000, 0.99, 0.01),
    (2000, 20_000, 0.6, 0.05),
]


def dense_problem(m: int, n: int, correlation: float, seed: int = 0) -> tuple[Any, np.ndarray]:
    """Columns i and j have the correlation ``correlation**abs(i - j)``."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(n, m))
    for j in range(1, n):
        columns[j] = correlation * columns[j - 1] + np.sqrt(1 - correlation**2) * columns[j]
    return columns.T, response(columns.T, m // 10, rng)


def sparse_problem(m: int, n: int, entries: int, seed: int = 0) -> tuple[Any, np.ndarray]:
    rng = np.random.default_rng(seed)
    where = (
        rng.integers(m, size=entries, dtype=np.int32),
        rng.integers(n, size=entries, dtype=np.int32),
    )
    matrix = sparse.csc_array((rng.normal(size=entries), where), (m, n))
    return matrix, response(matrix, m // 10, rng)


def response(matrix: Any, nonzeros: int, rng: np.random.Generator) -> np.ndarray:
    """From so many normal coefficients, with noise a third of the size of the signal."""
    m, n = matrix.shape
    truth = np.zeros(n)
    truth[rng.choice(n, nonzeros, replace=False)] = rng.normal(size=nonzeros)
    signal = matrix @ truth
    return signal + signal.std() / 3 * rng.normal(size=m)


def relative_gap(matrix: Any, b: np.ndarray, weight: float, x: np.ndarray) -> float:
    residual = b - matrix @ x
    dual = residual * min(1, weight / np.abs(matrix.T @ residual).max())
    gap = residual @ residual / 2 + weight * np.abs(x).sum() - dual @ (b - dual / 2)
    return gap / (b @ b / 2)


def ours(matrix: Any, b: np.ndarray, weight: float) -> np.ndarray:
    objective = bt.SquaredLoss(matrix, b) + bt.L1(weight)
    return bt.minimize(objective, np.zeros(matrix.shape[1]), tol=GAP).x


def scikit_learn(matrix: Any, b: np.ndarray, weight: float) -> np.ndarray:
    from sklearn.linear_model import Lasso

    options = {"fit_intercept": False, "copy_X": False, "tol": GAP / 2, "max_iter": 10**6}
    return Lasso(weight / len(b), **options).fit(matrix, b).coef_


def timed(solve: Callable[..., np.ndarray], runs: int, *problem: Any) -> tuple[float, np.ndarray]:
    seconds = []
    for _ in range(runs):
        started = time.perf_counter()
        x = solve(*problem)
        seconds.append(time.perf_counter() - started)
    return min(seconds), x


def compare(title: str, matrix: Any, b: np.ndarray, share: float, runs: int) -> None:
    problem = (matrix, b, share * np.abs(matrix.T @ b).max())
    (mine, x), (theirs, y) = (timed(solve, runs, *problem) for solve in (ours, scikit_learn))
    times = f"{1e3 * mine:10.0f}{1e3 * theirs:10.0f}{mine / theirs:8.2f}"
    gaps = f"{relative_gap(*problem, x):10.0e}{relative_gap(*problem, y):10.0e}"
    print(f"{title:36}{np.count_nonzero(x):9}{times}{gaps}", flush=True)


def large_alone(solver: str) -> None:
    """Run in a process of its own, so that its peak memory is that of one solve."""
    matrix, b = sparse_problem(20_000, 1_000_000, 5_000_000)
    problem = (matrix, b, 0.1 * np.abs(matrix.T @ b).max())
    seconds, x = timed({"bundletr": ours, "scikit-learn": scikit_learn}[solver], 1, *problem)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    found = f"{np.count_nonzero(x)} nonzeros, gap {relative_gap(*problem, x):.0e}"
    print(f"{solver:14}{seconds:6.1f} s, peak {peak / 1e6:.0f} MB, {found}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", choices=["bundletr", "scikit-learn"], help=argparse.SUPPRESS)
    if solver := parser.parse_args().large:
        return large_alone(solver)
    print("sparse, 20,000 x 1,000,000, 5 million entries, weight 0.1", flush=True)
    for solver in ("bundletr", "scikit-learn"):
        subprocess.run([sys.executable, __file__, "--large", solver], check=True)
    columns = f"{'nonzeros':>9}{'ms':>10}{'sklearn':>10}{'ratio':>8}{'gap':>10}{'sklearn':>10}"
    print(f"\n{'size, correlation, weight/max':36}{columns}")
    for m, n, correlation, share in CASES:
        title = f"{m:,} x {n:,}, {correlation}, {share}"
        compare(title, *dense_problem(m, n, correlation), share, runs=5)
    return None


if __name__ == "__main__":
    main()
