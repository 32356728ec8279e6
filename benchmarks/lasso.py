"""LASSO beside skglm, celer and scikit-learn, as the rows of a Markdown table.

Every solver must reach a duality gap of 1e-8 times the value at zero, which is computed here from
its coefficients. bundletr runs at ``tol=1e-8``. Each peer gets the loosest of its own tolerances
that reaches the gap, in half decades; that search also warms it up. All get the matrix in column
order, and bundletr is timed in row order too. Times are the best of a few whole calls.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import bundletr as bt

GAP = 1e-8
ROUNDS, SECONDS = (3, 40), 1.0  # a solver is timed at least and at most so often, for about so long
HALF_DECADE, MOST_RUNGS = 10**0.5, 12
MANY = 10**6  # iterations, so that the tolerance is what stops a peer


class Case(NamedTuple):
    m: int
    n: int
    share: float  # the weight, over the largest useful one; on a path, the last weight
    correlation: float = 0.0
    entries: int = 0  # of a sparse matrix
    points: int = 1  # of a path

    def __str__(self) -> str:
        kind = f"{self.entries:,} entries" if self.entries else f"{self.correlation:g}"
        weight = f"{self.points} points to {self.share}" if self.points > 1 else self.share
        return f"{self.m:,} x {self.n:,}, {kind}, {weight}"


GROUPS = {
    "tuning": [
        Case(100, 400, 0.1, 0.3),
        Case(500, 5000, 0.1, 0.0),
        Case(500, 5000, 0.01, 0.6),
        Case(400, 3000, 0.02, 0.99),
        Case(1000, 1200, 0.005, 0.5),
        Case(5000, 500, 0.05, 0.9),
        Case(1500, 15_000, 0.5, 0.6),
    ],
    "held-out": [
        Case(80, 600, 0.05, 0.7),
        Case(300, 10_000, 0.3, 0.5),
        Case(400, 4000, 0.005, 0.2),
        Case(800, 800, 0.02, 0.95),
        Case(3000, 1000, 0.1, 0.99),
        Case(10_000, 300, 0.01, 0.0),
        Case(2000, 20_000, 0.05, 0.6),
    ],
    "sparse": [
        Case(2000, 20_000, 0.05, entries=200_000),
        Case(20_000, 5000, 0.01, entries=500_000),
        Case(20_000, 1_000_000, 0.1, entries=5_000_000),
    ],
    "path": [Case(300, 3000, 0.01, 0.6, points=100)],
}


def dense_problem(
    m: int, n: int, correlation: float, seed: int = 0, nonzeros: int | None = None
) -> tuple[Any, np.ndarray]:
    """Columns i and j have the correlation ``correlation**abs(i - j)``."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(n, m))
    for j in range(1, n):
        columns[j] = correlation * columns[j - 1] + np.sqrt(1 - correlation**2) * columns[j]
    return columns.T, response(columns.T, nonzeros or m // 10, rng)


def sparse_problem(m: int, n: int, entries: int, seed: int = 0) -> tuple[Any, np.ndarray]:
    rng = np.random.default_rng(seed)
    where = (
        rng.integers(m, size=entries, dtype=np.int32),
        rng.integers(n, size=entries, dtype=np.int32),
    )
    matrix = sparse.csc_array((rng.normal(size=entries), where), (m, n))
    return matrix, response(matrix, min(m, n) // 10, rng)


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


class Lasso(NamedTuple):
    matrix: Any
    b: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, case: Case) -> "Lasso":
        m, n, seed = case.m, case.n, case.m + case.n
        if case.entries:
            matrix, b = sparse_problem(m, n, case.entries, seed)
        else:
            matrix, b = dense_problem(m, n, case.correlation, seed, min(m, n) // 10)
        shares = np.geomspace(case.share, 1, case.points)[::-1]
        return cls(matrix, b, shares * np.abs(matrix.T @ b).max())

    def in_row_order(self) -> "Lasso":
        matrix = self.matrix
        by_rows = matrix.tocsr() if sparse.issparse(matrix) else np.ascontiguousarray(matrix)
        return self._replace(matrix=by_rows)

    @property
    def alphas(self) -> np.ndarray:
        """The weights as the peers take them."""
        return self.weights / len(self.b)

    def is_solved_by(self, coefs: np.ndarray) -> bool:
        pairs = zip(self.weights, np.atleast_2d(coefs), strict=True)
        return all(relative_gap(self.matrix, self.b, *pair) <= GAP for pair in pairs)


def ours(problem: Lasso) -> np.ndarray:
    matrix, b, weights = problem
    if len(weights) > 1:
        return bt.lasso_path(matrix, b, weights, tol=GAP).coefs
    objective = bt.SquaredLoss(matrix, b) + bt.L1(weights[0])
    return bt.minimize(objective, np.zeros(matrix.shape[1]), tol=GAP).x


def by_skglm(problem: Lasso, tol: float) -> np.ndarray:
    import skglm

    data, alphas = problem[:2], problem.alphas
    # Its tolerance is on the slopes, which have the units of the weight.
    model = skglm.Lasso(alphas[0], max_iter=1000, tol=tol * alphas[-1], fit_intercept=False)
    return model.path(*data, alphas)[1].T if len(alphas) > 1 else model.fit(*data).coef_


def by_celer(problem: Lasso, tol: float) -> np.ndarray:
    import celer

    data, alphas, options = problem[:2], problem.alphas, {"tol": tol, "max_iter": 100}
    if len(alphas) > 1:
        return celer.celer_path(*data, "lasso", alphas=alphas, prune=True, **options)[1].T
    return celer.Lasso(alphas[0], fit_intercept=False, **options).fit(*data).coef_


def by_scikit_learn(problem: Lasso, tol: float) -> np.ndarray:
    from sklearn import linear_model

    data, alphas = problem[:2], problem.alphas
    options = {"tol": tol, "max_iter": MANY, "copy_X": False}
    if len(alphas) > 1:
        return linear_model.lasso_path(*data, alphas=alphas, **options)[1].T
    return linear_model.Lasso(alphas[0], fit_intercept=False, **options).fit(*data).coef_


Peer = Callable[[Lasso, float], np.ndarray]
Call = Callable[[], np.ndarray]
PEERS: dict[str, Peer] = {"skglm": by_skglm, "celer": by_celer, "scikit-learn": by_scikit_learn}


def at_loosest_tolerance(peer: Peer, problem: Lasso) -> Call | None:
    """Walk from the gap itself, up while the peer reaches it or else down until it does."""

    def reaches(rung: int) -> bool:
        return problem.is_solved_by(peer(problem, GAP * HALF_DECADE**rung))

    if reaches(0):
        rung = next((k for k in range(MOST_RUNGS) if not reaches(k + 1)), MOST_RUNGS)
    else:
        rung = next((k for k in range(-1, -MOST_RUNGS, -1) if reaches(k)), None)
    return None if rung is None else partial(peer, problem, GAP * HALF_DECADE**rung)


def if_it_solves(problem: Lasso) -> Call | None:
    return partial(ours, problem) if problem.is_solved_by(ours(problem)) else None


def best_seconds(calls: list[Call | None]) -> list[float]:
    """The solvers take turns, so that a busy spell of the machine slows them alike."""
    times: list[list[float]] = [[] for _ in calls]
    for turn in range(ROUNDS[1]):
        for call, seconds in zip(calls, times, strict=True):
            if call is not None and (turn < ROUNDS[0] or sum(seconds) < SECONDS):
                started = time.perf_counter()
                call()
                seconds.append(time.perf_counter() - started)
    return [min(seconds, default=np.nan) for seconds in times]


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def milliseconds(seconds: float) -> str:
    if np.isnan(seconds):
        return "misses the gap"
    return f"{1e3 * seconds:,.{1 if seconds < 0.1 else 0}f}"


def print_times(title: object, nonzeros: str, seconds: list[float]) -> None:
    print_row(title, nonzeros, *map(milliseconds, seconds), f"{seconds[0] / seconds[2]:.2f}")


def compare(case: Case) -> list[float]:
    problem = Lasso.of(case)
    calls = [if_it_solves(problem), if_it_solves(problem.in_row_order())]
    calls += [at_loosest_tolerance(peer, problem) for peer in PEERS.values()]
    seconds = best_seconds(calls)
    print_times(case, f"{np.count_nonzero(np.atleast_2d(ours(problem))[-1]):,}", seconds)
    return seconds


def print_memory(case: Case) -> None:
    problem = Lasso.of(case)
    tracemalloc.start()
    ours(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"\nOn {case}, bundletr allocates at most {peak / 1e6:.0f} MB beside the matrix.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    groups = parser.parse_args().only
    warnings.simplefilter("ignore")  # the gap judges the peers, whatever they say of themselves
    titles = ["size, correlation, weight", "nonzeros", "bundletr", "in row order", *PEERS]
    print_row(*titles, "bundletr / skglm")
    print("|---" * (len(titles) + 1) + "|")
    for group in groups:
        rows = [compare(case) for case in GROUPS[group]]
        if len(rows) > 1:
            means = [geometric_mean(column) for column in zip(*rows, strict=True)]
            print_times(f"**{group} cases, geometric mean**", "", means)
    if "sparse" in groups:
        print_memory(GROUPS["sparse"][-1])


if __name__ == "__main__":
    main()
