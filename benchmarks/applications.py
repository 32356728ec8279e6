"""Seeded problems of the kinds that users bring, each as an oracle and as a cvxpy model.

Every family comes in two versions, on other data or of another size. The defaults are tuned on the
first versions, `TUNING`; the second versions, `HELD_OUT`, are only ever reported.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from measuring import Task
from scipy.optimize import Bounds, LinearConstraint
from sklearn import datasets

from bundletr.problems import Problem


class Family(NamedTuple):
    n: int
    oracle: Callable[[np.ndarray], tuple[float, np.ndarray]]
    model: Callable[[cp.Variable], cp.Expression]
    is_nonnegative: bool = False
    sums_to_one: bool = False


def table(name: str) -> tuple[np.ndarray, np.ndarray]:
    """One of scikit-learn's data sets in its raw units, with a column of ones, and its target."""
    options = {"scaled": False} if name == "diabetes" else {}
    data, target = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    return np.column_stack([np.ones(len(data)), data]), target


def regression_table(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Where the target is a class, the second measurement is fitted from the others."""
    a, target = table(name)
    return (a, target) if name == "diabetes" else (np.delete(a, 2, axis=1), a[:, 2])


def quantile_fit(name: str, level: float) -> Family:
    a, b = regression_table(name)

    def oracle(x):
        slopes = level - (b < a @ x)
        return slopes @ (b - a @ x), -slopes @ a

    return Family(a.shape[1], oracle, lambda x: cp.sum(cp.pos(a @ x - b) + level * (b - a @ x)))


def largest_residual(a: np.ndarray, b: np.ndarray) -> Family:
    def oracle(x):
        r = a @ x - b
        top = np.argmax(abs(r))
        return abs(r[top]), np.sign(r[top]) * a[top]

    return Family(a.shape[1], oracle, lambda x: cp.norm_inf(a @ x - b))


def root_lasso(name: str, weight: float) -> Family:
    a, b = regression_table(name)

    def oracle(x):
        length = np.linalg.norm(a @ x - b)
        return length + weight * abs(x).sum(), (a @ x - b) @ a / length + weight * np.sign(x)

    return Family(a.shape[1], oracle, lambda x: cp.norm(a @ x - b) + weight * cp.norm1(x))


def signed_rows(name: str, positive: int) -> np.ndarray:
    a, target = table(name)
    return a * np.where(target == positive, 1.0, -1.0)[:, None]


def hinge(name: str, positive: int, ridge: float) -> Family:
    a = signed_rows(name, positive)

    def oracle(x):
        short = np.maximum(1 - a @ x, 0)
        return short.sum() + ridge * x @ x, 2 * ridge * x - (short > 0) @ a

    return Family(
        a.shape[1], oracle, lambda x: cp.sum(cp.pos(1 - a @ x)) + ridge * cp.sum_squares(x)
    )


def sparse_logistic(name: str, positive: int, weight: float) -> Family:
    a = signed_rows(name, positive)

    def oracle(x):
        losses = np.logaddexp(0, -a @ x)
        return losses.sum() + weight * abs(x).sum(), np.expm1(-losses) @ a + weight * np.sign(x)

    return Family(a.shape[1], oracle, lambda x: cp.sum(cp.logistic(-a @ x)) + weight * cp.norm1(x))


def multiclass_hinge(name: str, ridge: float) -> Family:
    a, target = table(name)
    truth = np.eye(target.max() + 1)[target]
    shape = (a.shape[1], truth.shape[1])

    def oracle(x):
        scores = a @ x.reshape(shape) + 1 - truth
        chosen = np.eye(shape[1])[scores.argmax(axis=1)] - truth
        return (chosen * scores).sum() + ridge * x @ x, (a.T @ chosen).ravel() + 2 * ridge * x

    def model(x):
        scores = a @ cp.reshape(x, shape, order="C") + 1 - truth
        losses = cp.max(scores, axis=1) - cp.sum(cp.multiply(truth, scores), axis=1)
        return cp.sum(losses) + ridge * cp.sum_squares(x)

    return Family(shape[0] * shape[1], oracle, model)


def max_cut_bound(n: int, seed: int) -> Family:
    edges = np.triu(np.random.default_rng(seed).random((n, n)) < 0.3, 1) * 1.0
    laplacian = (np.diag((edges + edges.T).sum(axis=0)) - edges - edges.T) / 4

    def oracle(x):
        values, vectors = np.linalg.eigh(laplacian + np.diag(x))
        return n * values[-1] - x.sum(), n * vectors[:, -1] ** 2 - 1

    return Family(n, oracle, lambda x: n * cp.lambda_max(laplacian + cp.diag(x)) - cp.sum(x))


def spectral_fit(shape: tuple[int, int], n: int, seed: int, leading: int | None) -> Family:
    """The largest singular value of a matrix pencil (leading=1), or the sum of all (None)."""
    base, *parts = np.random.default_rng(seed).normal(size=(n + 1, *shape))
    flat, norm = np.reshape(parts, (n, -1)), cp.sigma_max if leading else cp.normNuc

    def oracle(x):
        u, values, vt = np.linalg.svd(base + (x @ flat).reshape(shape), full_matrices=False)
        return values[:leading].sum(), flat @ (u[:, :leading] @ vt[:leading]).ravel()

    return Family(n, oracle, lambda x: norm(base + cp.reshape(x @ flat, shape, order="C")))


def polynomial(function: Callable[[np.ndarray], np.ndarray], degree: int) -> Family:
    grid = np.linspace(-1, 1, 400)
    return largest_residual(np.vander(grid, degree + 1), function(grid))


def low_pass_filter(taps: int, edge: float) -> Family:
    grid = np.r_[np.linspace(0, edge, 200), np.linspace(edge + 0.2, np.pi, 300)]
    return largest_residual(np.cos(np.outer(grid, np.arange(taps))), (grid <= edge) * 1.0)


def enclosing_ball(name: str) -> Family:
    points = table(name)[0][:, 1:]

    def oracle(x):
        way = x - points[np.argmax(((x - points) ** 2).sum(axis=1))]
        return np.linalg.norm(way), way / np.linalg.norm(way)

    return Family(points.shape[1], oracle, lambda x: cp.max(cp.norm(points - x[None], axis=1)))


def worst_scenario(n: int, scenarios: int, seed: int) -> Family:
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(scenarios, 2 * n, n)), rng.normal(size=(scenarios, 2 * n)) + 2

    def oracle(x):
        r = a @ x - b
        top = np.argmax((r**2).sum(axis=1))
        return r[top] @ r[top], 2 * r[top] @ a[top]

    def model(x):
        return cp.max(cp.hstack([cp.sum_squares(p @ x - q) for p, q in zip(a, b, strict=True)]))

    return Family(n, oracle, model)


def denoising(differences: np.ndarray, signal: np.ndarray, weight: float) -> Family:
    def oracle(x):
        jumps, r = differences @ x, x - signal
        return r @ r / 2 + weight * abs(jumps).sum(), r + weight * np.sign(jumps) @ differences

    def model(x):
        return cp.sum_squares(x - signal) / 2 + weight * cp.norm1(differences @ x)

    return Family(len(signal), oracle, model)


def trend_filter(n: int, order: int, seed: int) -> Family:
    rng = np.random.default_rng(seed)
    signal = 3 * rng.normal(size=n) * (rng.random(n) < 0.1)
    for _ in range(order):
        signal = np.cumsum(signal)
    return denoising(np.diff(np.eye(n), order, axis=0), signal + rng.normal(size=n), 1.5)


def digit_denoising(digit: int, zoom: int) -> Family:
    image = np.kron(datasets.load_digits().images[digit], np.ones((zoom, 1)))
    noisy = image.ravel() + 2 * np.random.default_rng(digit).normal(size=image.size)
    pixels = np.eye(image.size).reshape(*image.shape, -1)
    steps = [np.diff(pixels, axis=axis).reshape(-1, image.size) for axis in (0, 1)]
    return denoising(np.vstack(steps), noisy, 1.0)


def box_lp_dual(rows: np.ndarray, needs: np.ndarray, costs: np.ndarray) -> Family:
    """Minus the dual function of min costs @ z with rows @ z >= needs and z in [0, 1]."""

    def oracle(x):
        gains = np.maximum(x @ rows - costs, 0)
        return gains.sum() - needs @ x, rows @ (gains > 0) - needs

    return Family(len(needs), oracle, lambda x: cp.sum(cp.pos(x @ rows - costs)) - needs @ x, True)


def covering_dual(m: int, seed: int) -> Family:
    rng = np.random.default_rng(seed)
    covers = (rng.random((m, 8 * m)) < 5 / m) * 1.0
    return box_lp_dual(covers, np.ones(m), rng.integers(1, 100, 8 * m))


def knapsack_dual(m: int, seed: int) -> Family:
    rng = np.random.default_rng(seed)
    weights = rng.integers(1, 1000, (m, 300))
    profits = weights.mean(axis=0) + 500 * rng.random(300)
    return box_lp_dual(-weights, -weights.sum(axis=1) / 4, -profits)


def facility_dual(clients: int, sites: int, seed: int) -> Family:
    rng = np.random.default_rng(seed)
    costs = 100 * np.linalg.norm(rng.random((clients, 1, 2)) - rng.random((sites, 2)), axis=2)
    fixed = rng.uniform(100, 300, sites)

    def oracle(x):
        gains = np.maximum(x[:, None] - costs, 0)
        profits = np.maximum(gains.sum(axis=0) - fixed, 0)
        return profits.sum() - x.sum(), (gains > 0) @ np.sign(profits) - 1

    def model(x):
        return cp.sum(cp.pos(cp.sum(cp.pos(x[:, None] - costs), axis=0) - fixed)) - cp.sum(x)

    return Family(clients, oracle, model)


def tail_risk(assets: int, seed: int) -> Family:
    """The mean of the worst twentieth of a portfolio's losses."""
    rng = np.random.default_rng(seed)
    market = rng.standard_t(4, (600, 3)) @ rng.random((3, assets))
    losses = 0.01 * (market + rng.standard_t(4, (600, assets))) - 0.002 * rng.random(assets)

    def oracle(x):
        slope = losses[np.argsort(losses @ x)[-30:]].mean(axis=0)
        return slope @ x, slope

    return Family(assets, oracle, lambda x: cp.sum_largest(losses @ x, 30) / 30, True, True)


def chebyshev_fit(name: str) -> Family:
    return largest_residual(*regression_table(name))


# The family, its arguments for tuning, and its held-out arguments.
_VERSIONS: dict[str, tuple[Callable[..., Family], tuple, tuple]] = {
    "median regression": (quantile_fit, ("diabetes", 0.5), ("wine", 0.5)),
    "quantile regression": (quantile_fit, ("breast_cancer", 0.9), ("diabetes", 0.1)),
    "Chebyshev regression": (chebyshev_fit, ("wine",), ("diabetes",)),
    "square-root LASSO": (root_lasso, ("diabetes", 5.0), ("breast_cancer", 0.5)),
    "support vectors": (hinge, ("breast_cancer", 1, 0.5), ("wine", 1, 0.5)),
    "support vectors, digits": (hinge, ("digits", 8, 50.0), ("digits", 3, 10.0)),
    "sparse logistic": (sparse_logistic, ("wine", 0, 1.0), ("breast_cancer", 1, 2.0)),
    "multiclass hinge": (multiclass_hinge, ("iris", 0.5), ("wine", 1.0)),
    "max-cut bound": (max_cut_bound, (25, 1), (35, 2)),
    "spectral norm": (partial(spectral_fit, leading=1), ((12, 10), 10, 3), ((15, 15), 20, 4)),
    "nuclear norm": (partial(spectral_fit, leading=None), ((8, 6), 20, 5), ((7, 7), 15, 6)),
    "minimax polynomial": (polynomial, (np.abs, 8), (lambda s: 1 / (1 + 25 * s**2), 12)),
    "low-pass filter": (low_pass_filter, (20, 1.0), (30, 0.6)),
    "enclosing ball": (enclosing_ball, ("digits",), ("breast_cancer",)),
    "worst scenario": (worst_scenario, (15, 8, 7), (30, 5, 8)),
    "total variation": (trend_filter, (120, 1, 17), (80, 1, 18)),
    "trend filter": (trend_filter, (40, 2, 19), (60, 2, 20)),
    "image denoising": (digit_denoising, (2, 1), (5, 2)),
    "covering dual": (covering_dual, (120, 9), (80, 10)),
    "knapsack dual": (knapsack_dual, (10, 11), (30, 12)),
    "facility dual": (facility_dual, (60, 20, 13), (150, 30, 14)),
    "tail risk": (tail_risk, (20, 15), (40, 16)),
}
TUNING = {name: partial(build, *first) for name, (build, first, _) in _VERSIONS.items()}
HELD_OUT = {name: partial(build, *second) for name, (build, _, second) in _VERSIONS.items()}


def task(name: str, family: Family) -> Task:
    """The problem, with the oracle's value at Clarabel's answer, and its constraints."""
    x, keywords = cp.Variable(family.n, nonneg=family.is_nonnegative), {}
    reference = cp.Problem(cp.Minimize(family.model(x)), [cp.sum(x) == 1] * family.sums_to_one)
    reference.solve(solver="CLARABEL", max_step_fraction=0.9)  # longer steps fail in raw units
    assert reference.status == "optimal", (name, reference.status)
    if family.is_nonnegative:
        keywords["bounds"] = Bounds(0, np.inf)
    if family.sums_to_one:
        keywords["constraints"] = LinearConstraint(np.ones(family.n), 1, 1)
    x0 = np.full(family.n, family.sums_to_one / family.n)
    return Problem(name, family.oracle, x0, float(family.oracle(x.value)[0])), keywords


def tasks(versions: dict[str, Callable[[], Family]]) -> list[Task]:
    return [task(name, build()) for name, build in versions.items()]
