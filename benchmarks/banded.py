"""Least squares with sparse Jacobians, beside SciPy in the same run.

Both get the same residuals, Jacobian, start and bounds, and their default options. Times are
processor seconds, the least of a few runs. A ratio is bundletr's time over SciPy's.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from bundletr import least_squares

METHODS = ("lm", "gauss-newton")


class Case(NamedTuple):
    residuals: Callable[[np.ndarray], np.ndarray]
    jac: Callable[[np.ndarray], Any]
    x0: np.ndarray
    lower: float = -np.inf
    upper: float = np.inf


def band(n: int, offsets: list[int], values: Any = 1.0) -> Any:
    diagonals = list(np.broadcast_to(values, len(offsets)))
    return sparse.diags_array(diagonals, offsets=offsets, shape=(n, n), format="csr", dtype=float)


def coupled(neighbours: Any) -> Case:
    """Broyden's tridiagonal function, with any matrix for the neighbours' part."""
    return Case(
        lambda x: (3 - 2 * x) * x + 1 - neighbours @ x,
        lambda x: sparse.diags_array(3 - 4 * x) - neighbours,
        -np.ones(neighbours.shape[0]),
    )


def broyden_tridiagonal(n: int) -> Case:
    return coupled(band(n, [-1, 1], [1, 2]))


def broyden_banded(n: int) -> Case:
    neighbours = band(n, [-5, -4, -3, -2, -1, 1])
    return Case(
        lambda x: x * (2 + 5 * x**2) + 1 - neighbours @ (x * (1 + x)),
        lambda x: sparse.diags_array(2 + 15 * x**2) - neighbours @ sparse.diags_array(1 + 2 * x),
        -np.ones(n),
    )


def with_rows(case: Case, rows: Any, data: Any) -> Case:
    return case._replace(
        residuals=lambda x: np.r_[case.residuals(x), rows @ x - data],
        jac=lambda x: sparse.vstack([case.jac(x), rows], format="csr"),
    )


def of(case: Case, matrix: Any, x0: np.ndarray) -> Case:
    """The case at ``matrix @ x``."""
    return Case(lambda x: case.residuals(matrix @ x), lambda x: case.jac(matrix @ x) @ matrix, x0)


def overdetermined(n: int) -> Case:
    data = np.random.default_rng(0).normal(-0.7, 0.3, n)
    return with_rows(broyden_tridiagonal(n), band(n, [0]), data)


def bounded(n: int) -> Case:
    return overdetermined(n)._replace(upper=-0.7)


def rank_deficient(n: int) -> Case:
    pairs = sparse.kron(sparse.eye_array(n // 2), [[0.3, 0.7]], format="csr")
    return of(overdetermined(n // 2), pairs, -np.ones(n))


def badly_scaled(n: int) -> Case:
    units = 10 ** np.random.default_rng(0).uniform(-1, 1, n)
    return of(broyden_tridiagonal(n), sparse.diags_array(units, format="csr"), -1 / units)


def grid(n: int) -> Case:
    line = band(math.isqrt(n), [-1, 1], 0.75)
    return coupled(sparse.kronsum(line, line, format="csr"))


def dense_row(n: int) -> Case:
    return with_rows(broyden_tridiagonal(n), sparse.csr_array(np.full((1, n), n**-0.5)), 0.0)


def dense_column(n: int) -> Case:
    shared = sparse.hstack([band(n, [0]), np.full((n, 1), 0.1)], format="csr")
    return of(overdetermined(n), shared, -np.ones(n + 1))


CASES = {
    "Broyden tridiagonal": broyden_tridiagonal,
    "Broyden banded": broyden_banded,
    "overdetermined, m = 2n": overdetermined,
    "the same, with bounds": bounded,
    "rank n/2": rank_deficient,
    "units from 0.1 to 10": badly_scaled,
    "2-D grid": grid,
    "a dense row": dense_row,
    "a dense column": dense_column,
}


def ours(case: Case, method: str = "lm", **options: Any) -> Any:
    bounds = optimize.Bounds(case.lower, case.upper)
    return least_squares(
        case.residuals, case.x0, jac=case.jac, bounds=bounds, method=method, **options
    )


def scipys(case: Case, **options: Any) -> Any:
    bounds = (case.lower, case.upper)
    return optimize.least_squares(case.residuals, case.x0, case.jac, bounds, **options)


def timed(solve: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    seconds = math.inf
    for _ in range(repeats):
        began = time.process_time()
        result = solve()
        seconds = min(seconds, time.process_time() - began)
    return seconds, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=100_000, help="the number of variables")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    columns = [f"{method}: {what}" for method in METHODS for what in ("ratio", "calls", "value")]
    print("| problem | SciPy: s | SciPy: value |", " | ".join(columns), "|")
    print("|---" * 9 + "|")
    for name, build in CASES.items():
        case = build(options.n)
        base, peer = timed(partial(scipys, case), options.repeats)
        cells = [name, f"{base:.2f}", f"{peer.cost:.9g}"]
        for method in METHODS:
            seconds, result = timed(partial(ours, case, method), options.repeats)
            value = f"{result.fun:.9g}" + ("" if result.success else f" ({result.status})")
            cells += [f"{seconds / base:.1f}", str(result.nfev), value]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
