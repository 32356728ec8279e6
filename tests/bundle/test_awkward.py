"""Problems at the edges: far limits, tiny units, degenerate vertices, starts on a bound."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, clarabel, l1_distance, slow
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import bundletr as bt

POINT = np.array([1.0, 2, 3])
FAR = np.array([0.5, 1e7, 1e7])
CONES = {
    "far limits": (lambda x: (0, [x <= FAR]), 0.5),
    "farther limits": (lambda x: (0, [x <= np.array([0.5, 1e12, 1e20])]), 0.5),
    "no upper limits": (lambda x: (0, [x <= np.array([0.5, np.inf, np.inf])]), 0.5),
    "no lower limits": (lambda x: (0, [x >= np.array([1.5, -np.inf, -np.inf])]), 0.5),
    "large equalities": (lambda x: (0, [cp.multiply(2 * FAR, x) == FAR * [1, 4, 6]]), 0.5),
    "NonNeg": (lambda x: (0, [cp.NonNeg(FAR - x)]), 0.5),
    "semidefinite": (lambda x: (0, [cp.diag(FAR - x) >> 0]), 0.5),
    "two cones": (lambda x: (0, [cp.SOC(FAR[:2], cp.vstack([x[:2], x[1:]]))]), 3 - 0.5**0.5),
    "ExpCone": (lambda x: (0, [cp.ExpCone(x[2], x[0], x[1])]), 3 - np.log(2)),
    "ExpCones": (lambda x: (0, [cp.ExpCone(x, np.ones(3), np.full(3, 2))]), 6 - 3 * np.log(2)),
    "PowCone3D": (lambda x: (0, [cp.PowCone3D(x[0], x[1], x[2], 0.3)]), 3 - 2**0.7),
    "PowConeND": (lambda x: (0, [cp.PowConeND(x[:2], x[2], np.array([0.3, 0.7]))]), 3 - 2**0.7),
    "indicator": (lambda x: cp.transforms.indicator([x <= 0.5]), 4.5),
    "indicator in a sum": (
        lambda x: 0.3 * cp.norm(x) + cp.transforms.indicator([cp.sum(x) == 1]),
        5 + 0.3 / 3**0.5,
    ),
}


@pytest.mark.parametrize("start", [POINT, slow(np.zeros(3))], ids=["outside", "zeros"])
@pytest.mark.parametrize("name", CONES)
def test_each_entry_of_a_cvxpy_constraint_holds_in_its_own_size(name, start):
    if name == "PowConeND" and cp.__version__.startswith("1.6."):
        pytest.skip("cvxpy 1.6 cannot itself solve a problem with a single such cone")
    build, least = CONES[name]
    result = bt.minimize(l1_distance(POINT) + bt.CvxpyTerm(build), start)
    assert_optimal(result, least)
    assert result.maxcv < 1e-6


def test_a_large_limit_excuses_no_large_violation():
    below = bt.CvxpyTerm(lambda x: (0, [x <= 1e7]))
    assert below([1e7 + 0.5])[0] == np.inf
    assert below([1e7 + 1e-6])[0] == 0


@pytest.mark.parametrize("is_absolute", [False, True])
@pytest.mark.parametrize("height", [1e-9, 1e-13, 1e-20])
def test_a_peak_of_any_height_is_fitted(height, is_absolute):
    times = np.linspace(400, 700, 61)

    def misfit(p):
        z = (times - p[1]) / p[2]
        bell = np.exp(-(z**2) / 2)
        misses = p[0] * bell - height * np.exp(-(((times - 520) / 25) ** 2) / 2)
        slopes = np.sign(misses) if is_absolute else misses
        return slopes @ misses, (2 - is_absolute) * slopes * bell @ np.c_[1 + 0 * z, z, z**2] * [
            1,
            *[p[0] / p[2]] * 2,
        ]

    result = bt.minimize(misfit, [1.3 * height, 560, 45])
    assert result.success
    assert np.abs(result.x) == pytest.approx([height, 520, 25], rel=1e-3)


@pytest.mark.parametrize(("target", "weight"), [(1, 1e-8), (100, 1e-9), (1e-3, 1e-14), (1e4, 1e-5)])
def test_the_gap_of_a_lasso_is_relative(target, weight):
    result = bt.minimize(bt.SquaredLoss([[1, 2]], [target]) + bt.L1(weight), np.zeros(2))
    least = weight * target / 2 - weight**2 / 8
    assert result.status is bt.Status.OPTIMAL
    assert result.x == pytest.approx([0, target / 2], rel=1e-6, abs=0)
    assert least * (1 - 1e-3) <= result.lower_bound <= least


@pytest.mark.parametrize("seed", range(6))
def test_a_tiny_weight_gives_basis_pursuit(seed):
    rng = np.random.default_rng(seed)
    a, b, weight = rng.normal(size=(8, 30)), rng.normal(size=8), 10.0 ** -(7 + seed)
    shortest = linprog(np.ones(60), A_eq=np.c_[a, -a], b_eq=b).fun
    result = bt.minimize(bt.SquaredLoss(a, b) + bt.L1(weight), np.zeros(30))
    assert result.status is bt.Status.OPTIMAL
    assert np.abs(result.x).sum() == pytest.approx(shortest, rel=1e-4)
    assert result.lower_bound <= weight * shortest * (1 + 1e-9)


@pytest.mark.parametrize(("rows", "n", "upper"), [(30, 5000, None), slow(60, 4000, 0.05)])
def test_a_wide_problem_with_few_free_coordinates(rows, n, upper):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(rows, n)), rng.normal(size=rows)

    def fit(x):
        return np.abs(a @ x - b).sum() + x.sum(), np.sign(a @ x - b) @ a + 1

    bounds = [(0, upper)] * n + [(0, None)] * 2 * rows
    equalities = {"A_eq": np.c_[a, np.eye(rows), -np.eye(rows)], "b_eq": b}
    least = linprog(np.ones(len(bounds)), **equalities, bounds=bounds).fun
    assert_optimal(bt.minimize(fit, np.zeros(n), bounds=(0, upper)), least)


@pytest.mark.parametrize(("seed", "n"), [(2, 10), (9, 10), (21, 10), (0, 20), (1, 20)])
def test_minimum_variance_under_a_limit_on_turnover(seed, n):
    """Many cuts of the constraint meet at the answer, and disagree by rounding."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(250, n)) * rng.uniform(0.5, 2, n) + rng.normal(size=(250, 1))
    covariance, held = np.cov(returns.T), rng.dirichlet(np.ones(n))
    turnover = NonlinearConstraint(
        lambda w: np.abs(w - held).sum(), -np.inf, 0.2, jac=lambda w: np.sign(w - held)
    )
    result = bt.minimize(
        lambda w: (1e-4 * w @ covariance @ w, 2e-4 * covariance @ w),
        np.full(n, 1 / n),
        constraints=[LinearConstraint(np.ones(n), 1, 1), turnover],
    )
    w = cp.Variable(n)
    least = clarabel(cp.quad_form(w, covariance), [cp.sum(w) == 1, cp.norm1(w - held) <= 0.2])
    assert result.status is bt.Status.OPTIMAL
    assert result.fun == pytest.approx(1e-4 * least, rel=2e-6)


@pytest.mark.parametrize("method", ["bundle-tr", "sqp"])
@np.errstate(all="ignore")
def test_a_constraint_that_is_infinite_on_the_bounds(method):
    harmonic = NonlinearConstraint(
        lambda x: [1, 4] @ (1 / x), -np.inf, 1, lambda x: [-1, -4] / x**2
    )
    options = {"bounds": (0, None), "constraints": harmonic, "method": method}
    result = bt.minimize(lambda x: (x.sum(), np.ones(2)), [0, 0], **options)
    assert result.success
    assert result.fun == pytest.approx(9, rel=1e-6)


@pytest.mark.parametrize("method", ["bundle-tr", "sqp", "trust-linear"])
@pytest.mark.parametrize("start", [[1, 0, 0, 0], [0.5, 0.5, 0, 0]])
@np.errstate(all="ignore")
def test_entropy_from_a_face_of_the_simplex(start, method):
    costs, simplex = np.array([0, 1, 2, 0.5]), LinearConstraint(np.ones(4), 1, 1)

    def entropy(x):
        return x @ (np.log(x) + costs), np.log(x) + 1 + costs

    result = bt.minimize(entropy, start, bounds=(0, 1), constraints=simplex, method=method)
    assert result.success
    assert result.fun == pytest.approx(-np.log(np.exp(-costs).sum()), abs=1e-6)


@np.errstate(all="ignore")
def test_least_squares_from_a_bound_at_which_it_is_infinite():
    result = bt.least_squares(lambda x: np.log(x) - [1, 2], [0, 0], bounds=(0, None))
    assert result.x == pytest.approx(np.exp([1, 2]))
