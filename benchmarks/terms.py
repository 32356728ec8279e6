"""Known terms alone, beside the solver that a user would pick instead, in the same run.

Ours runs at default options, so it proves a relative error of 1e-6. Clarabel is asked for that gap.
The other peers get the loosest setting that reaches that error, which they do not prove. Times are
processor seconds for a whole call, cvxpy's compilation included.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import term_problems
from banded import timed
from field_problems import documents
from scipy import sparse
from sklearn.linear_model import Lasso, LogisticRegression

import bundletr as bt
from bundletr.estimators import SparseRegressor

ERROR, REPEATS = 1e-6, 5
REGRESSIONS = ("fused LASSO", "Huber", "square-root LASSO", "L1-SVM")


def show(name: str, peer: str, ours: float, theirs: float, remark: str = "") -> None:
    print(
        f"| {name} | {peer} | {ours:.3g} | {theirs:.3g} | {ours / theirs:.2f} | {remark}",
        flush=True,
    )


def solved(objective: bt.Term, x0: Any, repeats: int) -> tuple[float, float]:
    seconds, result = timed(partial(bt.minimize, objective, x0, progress=False), repeats)
    assert result.status is bt.Status.OPTIMAL, result
    return seconds, result.fun


def beside_clarabel(name: str, problem: term_problems.TermProblem) -> None:
    def conic() -> float:
        cost = cp.Minimize(problem.conic(cp.Variable(problem.x0.size)))
        return cp.Problem(cost).solve("CLARABEL", tol_gap_rel=ERROR)

    repeats = REPEATS if problem.x0.size < 1000 else 1
    (ours, value), (theirs, reference) = solved(*problem[:2], repeats), timed(conic, repeats)
    show(name, "Clarabel", ours, theirs, f"values differ by {value / reference - 1:.0e}")


def loosest(fit: Callable[..., Any], value_of: Callable[[Any], float], best: float) -> float:
    """The seconds at the first tolerance, in half decades, that reaches the error."""
    for tol in 10 ** -np.arange(1, 12, 0.5):
        if value_of(fit(tol)) <= best * (1 + ERROR):
            break
    return timed(partial(fit, tol), REPEATS)[0]


def logistic(seed: int) -> None:
    samples, labels = documents(20_000, seed)
    objective = bt.Logistic().of(sparse.diags_array(labels) @ samples) + bt.L1()
    ours, value = solved(objective, np.zeros(20_000), REPEATS)

    def fit(tol: float) -> Any:
        options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
        return LogisticRegression(tol=tol, **options).fit(samples, labels).coef_[0]

    show("logistic-20000", "liblinear", ours, loosest(fit, lambda x: objective(x)[0], value))


def completion(seed: int) -> None:
    matrix, seen = term_problems.completion(100, seed)
    picks = sparse.eye_array(matrix.size, format="csr")[np.flatnonzero(seen)]
    objective = bt.SquaredLoss(picks, matrix[seen]) + bt.Norm("nuc")
    ours, value = solved(objective, 0 * matrix, REPEATS)

    def soft_impute() -> None:
        x = 0 * matrix
        while True:
            left, values, right = np.linalg.svd(np.where(seen, matrix, x), full_matrices=False)
            values = np.maximum(values - 1, 0)
            x = left * values @ right
            if np.sum((x - matrix)[seen] ** 2) / 2 + values.sum() <= value * (1 + ERROR):
                return

    show("completion-100", "soft-impute", ours, timed(soft_impute, REPEATS)[0])


def estimator(rows: int, n: int, alpha: float, shared: float, seed: int) -> None:
    """Both at their default options, where ours is the more accurate. The columns share a part."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, n)) + shared * rng.normal(size=(rows, 1))
    y = x[:, :10].sum(axis=1) + rng.standard_t(3, rows)
    models = (SparseRegressor(alpha), Lasso(alpha))
    ours, theirs = (timed(partial(model.fit, x, y), REPEATS)[0] for model in models)
    kind = "correlated" if shared else "independent"
    show(f"SparseRegressor, {rows} x {n}, {kind} columns", "Lasso", ours, theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the generated data")
    parser.add_argument("--quick", action="store_true", help="leave out the largest regressions")
    seed, is_quick = vars(parser.parse_args()).values()
    warnings.simplefilter("ignore")
    print("| problem | peer | our seconds | its seconds | ratio |")
    for side in (128, 256):
        beside_clarabel(f"total variation, {side} x {side}", term_problems.denoising(side, seed))
    logistic(seed)
    completion(seed)
    for shared in (0.0, 0.7):
        estimator(5000, 300, 0.03, shared, seed)
        estimator(500, 5000, 0.1, shared, seed)
    for rows, n in [(400, 120), (4000, 1200)][: 1 if is_quick else 2]:
        for kind in REGRESSIONS:
            beside_clarabel(f"{kind}, {rows} x {n}", term_problems.regression(kind, rows, n, seed))


if __name__ == "__main__":
    main()
