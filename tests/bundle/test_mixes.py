"""Sums of terms of every kind, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import Recorder, assert_optimal, clarabel, slow
from random_mixes import OF_KNOWN_TERMS, WITH_BLACK_BOXES, l1_fit, mix
from scipy import sparse
from scipy.optimize import LinearConstraint, isotonic_regression
from sklearn.datasets import load_diabetes

import bundletr as bt


def assert_solves(problem, **options):
    result = bt.minimize(problem.objective, problem.x0, **problem.feasible_set, **options)
    size = abs(problem.f_star) + min(1, problem.f_unit)
    assert result.status is bt.Status.OPTIMAL, result
    assert abs(result.fun - problem.f_star) <= 1e-6 * size
    assert result.fun == pytest.approx(problem.objective(result.x)[0], abs=1e-10 * size)
    assert result.maxcv <= 1e-7
    slope, error = result.certificate.subgradient, result.certificate.error
    noise = 1e-7 * (abs(problem.f_star) + problem.f_unit)  # of Clarabel's answer
    assert result.fun + slope @ (problem.x_star - result.x) - error <= problem.f_star + noise
    assert result.lower_bound <= problem.f_star + noise


@pytest.mark.parametrize("seed", [slow(0), slow(1), 2, slow(3)])
@pytest.mark.parametrize("names", OF_KNOWN_TERMS + WITH_BLACK_BOXES)
def test_random_mix(names, seed):
    assert_solves(mix(names, seed))


@pytest.mark.parametrize("seed", [0, slow(1)])
@pytest.mark.parametrize(
    "names",
    ["loss l1 groups", "l1", "quadratic l1", "quadratic groups", "oracle loss", slow("many l1")],
)
def test_random_mix_of_many_variables(names, seed):
    assert_solves(mix(names, seed, n=120))


def test_prox_beside_cvxpy():
    assert_solves(mix("loss ball prox_norm", 0))


@pytest.mark.parametrize("qp", ["daqp", "osqp", "cvxpy"])
@pytest.mark.parametrize("names", ["many l1", "oracle loss groups"])
def test_named_backends(names, qp):
    assert_solves(mix(names, 2, n=5), method=bt.BundleTrustRegion(qp))


@pytest.mark.parametrize(
    "names", ["loss l1", "oracle l1", "many groups", "loss variation", "walls"]
)
@pytest.mark.parametrize("method", ["bundle-tr", "proximal-point"])
def test_either_method_takes_any_mix(names, method):
    assert_solves(mix(names, 4), method=method)


GROUPS = [[0, 1], [2, 3], list(range(4, 10))]
PENALTIES = {
    "none": (0, lambda x: 0),
    "l1": (bt.L1([1] * 10 + [0]), lambda x: cp.norm1(x[:10])),
    "groups": (bt.GroupL2(GROUPS), lambda x: sum(cp.norm(x[g]) for g in GROUPS)),
    "ridge": (bt.Quadratic(np.eye(11)), lambda x: cp.sum_squares(x) / 2),
    "cvxpy": (bt.CvxpyTerm(cp.tv), cp.tv),
    "prox": (
        bt.ProxTerm(lambda x: x.clip(0).sum(), lambda x, t: x - x.clip(0, t)),
        lambda x: cp.sum(cp.pos(x)),
    ),
}


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("fit", ["squares", slow("absolute"), "blocks"])
def test_diabetes_in_raw_units(fit, penalty):
    data, b = load_diabetes(scaled=False, return_X_y=True)
    a, x = np.column_stack([data, np.ones(len(b))]), cp.Variable(11)
    loss = {
        "squares": bt.SquaredLoss(a, b) / 30,
        "absolute": bt.Oracle(l1_fit(a, b)),
        "blocks": bt.Sum(l1_fit(a[i::10], b[i::10]) for i in range(10)),
    }[fit]
    stated = cp.sum_squares(a @ x - b) / 60 if fit == "squares" else cp.norm1(a @ x - b)
    term, build = PENALTIES[penalty]
    result = bt.minimize(loss + 300 * term, np.zeros(11))
    assert_optimal(result, clarabel(stated + 300 * build(x)))


@pytest.mark.parametrize("scale", [1e-4, 1e4])
@pytest.mark.parametrize("kind", ["lasso", "tiny x", "oracle", "groups", "cvxpy", "ball"])
def test_small_and_large_data_is_solved_as_well(kind, scale):
    rng = np.random.default_rng(0)
    a, b, x = rng.normal(size=(30, 8)), rng.normal(size=30), cp.Variable(8)
    s, halves, squares = scale, [range(4), range(4, 8)], cp.sum_squares(a @ x - b) / 2
    in_ball = bt.CvxpyTerm(lambda x: (s * cp.tv(x), [cp.norm(x) <= 0.1 * s]))
    term, stated = {
        "lasso": (bt.SquaredLoss(s * a, s * b) + bt.L1(3 * s**2), [squares + 3 * cp.norm1(x)]),
        "tiny x": (bt.SquaredLoss(a, s * b) + bt.L1(3 * s), [squares + 3 * cp.norm1(x)]),
        "oracle": (s * (l1_fit(s * a, s * b) + bt.L1(s)), [cp.norm1(a @ x - b) + cp.norm1(x)]),
        "groups": (
            s * (l1_fit(a, s * b) + bt.GroupL2(halves)),
            [cp.norm1(a @ x - b) + cp.norm(x[:4]) + cp.norm(x[4:])],
        ),
        "cvxpy": (bt.CvxpyTerm(lambda x: cp.sum_squares(s * a @ x - s * b) / 2), [squares]),
        "ball": (bt.SquaredLoss(a, s * b) + in_ball, [squares + cp.tv(x), [cp.norm(x) <= 0.1]]),
    }[kind]
    result = bt.minimize(term, np.zeros(8))
    assert result.status is bt.Status.OPTIMAL
    assert result.fun / s**2 == pytest.approx(clarabel(*stated), rel=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_cvxpy_term_in_other_units_of_x(unit):
    rng = np.random.default_rng(0)
    a, b, x = rng.normal(size=(30, 5)), rng.normal(size=30), cp.Variable(5)
    ball = bt.CvxpyTerm(lambda x: (0, [cp.norm(x) <= 0.1 * unit]))
    result = bt.minimize(bt.SquaredLoss(a / unit, b) + ball, np.zeros(5))
    assert_optimal(result, clarabel(cp.sum_squares(a @ x - b) / 2, [cp.norm(x) <= 0.1]))


@pytest.mark.parametrize(
    "box",
    [
        bt.CvxpyTerm(lambda x: (cp.sum(x), [x <= 1])),
        bt.ProxTerm(lambda x: 0 if x.max() <= 1 else np.inf, lambda x, step: x.clip(None, 1)),
    ],
    ids=repr,
)
def test_a_weight_of_zero_keeps_the_set(box):
    assert_optimal(bt.minimize(bt.SquaredLoss(np.eye(2), [3, 0]) + 0 * box, [0, 0]), 2)


def test_a_portfolio_lies_exactly_on_its_bounds():
    returns = np.random.default_rng(0).normal(size=(60, 40)) + np.linspace(0, 1, 40)
    objective = bt.Quadratic(np.cov(returns.T), -returns.mean(axis=0))
    budget = LinearConstraint(np.ones(40), 1, 1)
    x = bt.minimize(objective, np.zeros(40), bounds=(0, 0.1), constraints=budget).x
    assert np.sum(x == 0) == np.sum(x < 1e-8) > 10


@pytest.mark.parametrize("n", [12, 150])
@pytest.mark.parametrize("beside", ["nothing", "row", "cvxpy"])
@pytest.mark.parametrize("grouped", [False, True])
def test_exact_zeros_beside_a_black_box(n, beside, grouped):
    target = np.resize([3.0, -3.0, 0.2, -0.2, 0.1, -0.1], n)
    penalty = bt.GroupL2(np.arange(n).reshape(-1, 2)) if grouped else bt.L1(1)
    objective = (lambda x: (np.sum((x - target) ** 2) / 2, x - target)) + penalty
    if beside == "cvxpy":
        objective += bt.CvxpyTerm(lambda x: (0, [cp.norm(x) <= 100]))
    rows = [LinearConstraint(np.ones(n), 0, 0)] * (beside == "row")
    result = bt.minimize(objective, np.ones(n), constraints=rows)
    assert result.status is bt.Status.OPTIMAL
    assert np.array_equal(result.x == 0, np.abs(target) < 1)


@pytest.mark.parametrize(("m", "n"), [(30, 60), (40, 200)])
def test_basis_pursuit_finds_the_support(m, n):
    rng = np.random.default_rng(0)
    a, truth = rng.normal(size=(m, n)), np.r_[rng.normal(size=4), np.zeros(n - 4)]
    result = bt.minimize(
        bt.L1(), np.zeros(n), constraints=LinearConstraint(a, a @ truth, a @ truth)
    )
    assert_optimal(result, np.abs(truth).sum())
    assert np.flatnonzero(result.x).tolist() == [0, 1, 2, 3]


def test_many_sparse_rows():
    y = np.linspace(0, 3, 400) + np.random.default_rng(0).normal(size=400)
    rising = LinearConstraint(sparse.eye_array(399, 400, k=1) - sparse.eye_array(399, 400), 0)
    result = bt.minimize(
        bt.SquaredLoss(sparse.eye_array(400), y), np.zeros(400), constraints=rising
    )
    assert_optimal(result, np.sum((isotonic_regression(y).x - y) ** 2) / 2)


def test_multipliers_beside_known_terms():
    """At (2, 1, 0): 1 + λ = 0 in the first variable, whose bound is slack."""
    objective = bt.L1([1, 0.5, 3]) + bt.Oracle(lambda x: (0.0, 0 * x))
    bounds, row = [(0, 9), (0, 1), (0, 9)], LinearConstraint(np.ones(3), 3, np.inf)
    result = bt.minimize(objective, np.zeros(3), bounds=bounds, constraints=row)
    assert result.x.tolist() == pytest.approx([2, 1, 0])
    assert result.multipliers[0] == pytest.approx([-1], abs=1e-5)
    assert result.bound_multipliers[:2] == pytest.approx([0, 0.5], abs=1e-5)


def test_nearest_correlation_matrix():
    c, x = np.array([[1, 0.9, -0.6], [0.9, 1, 0.7], [-0.6, 0.7, 1]]), cp.Variable((3, 3))

    def correlations(x):
        return 0, [x >> 0, x == x.T, cp.diag(x) == 1]

    result = bt.minimize(
        bt.SquaredLoss(np.eye(9), c) + bt.CvxpyTerm(correlations), np.zeros((3, 3))
    )
    assert_optimal(result, clarabel(cp.sum_squares(x - c) / 2, correlations(x)[1]))
    assert np.linalg.eigvalsh(result.x).min() >= -1e-7


def test_the_oracle_is_not_asked_outside_a_known_set():
    oracle = Recorder(l1_fit(np.eye(2), np.array([3.0, 4.0])))
    result = bt.minimize(oracle + bt.CvxpyTerm(lambda x: (0, [cp.norm(x) <= 1])), [9, -9])
    assert_optimal(result, 7 - np.sqrt(2))
    assert np.linalg.norm(oracle.points, axis=1).max() <= 1 + 1e-7
    assert result.nfev == len(oracle.points)


def test_a_set_that_the_bounds_miss_is_infeasible():
    result = bt.minimize(bt.CvxpyTerm(lambda x: (0, [cp.norm(x) <= 1])), [0, 0], bounds=(2, 3))
    assert (result.status, result.fun) == (bt.Status.INFEASIBLE, np.inf)
    assert result.maxcv == pytest.approx(np.sqrt(8) - 1)


@pytest.mark.parametrize("method", ["bundle-tr", "proximal-point"])
@pytest.mark.parametrize(
    "term",
    [bt.L1(1), bt.GroupL2([[0, 1]]), bt.Quadratic(np.diag([1, 0])), bt.CvxpyTerm(cp.norm1)],
    ids=repr,
)
def test_unbounded_sums(term, method):
    result = bt.minimize(bt.Quadratic(0, [1, 2]) + term, [0, 0], method=method)
    assert result.status is bt.Status.UNBOUNDED


def test_cuts_outlive_a_change_of_the_known_terms():
    rng = np.random.default_rng(0)
    fit = bt.Oracle(l1_fit(rng.normal(size=(100, 10)), rng.normal(size=100)))
    earlier, cold = (bt.minimize(fit + bt.L1(weight), np.zeros(10)) for weight in (3, 2.8))
    warm = bt.minimize(fit + bt.L1(2.8), earlier.x, warm_start=earlier)
    assert_optimal(warm, cold.fun)
    assert "were not used" not in warm.message
