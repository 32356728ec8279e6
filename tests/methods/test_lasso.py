"""The working-set solver for SquaredLoss with norms, and lasso_path."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, clarabel
from lasso import dense_problem, relative_gap, sparse_problem
from scipy import sparse
from scipy.optimize import LinearConstraint, nnls
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import ElasticNet, lasso_path

import bundletr as bt


def lasso(a, b, weight, x0=None, **options):
    x0 = np.zeros(a.shape[1]) if x0 is None else x0
    return bt.minimize(bt.SquaredLoss(a, b) + bt.L1(weight), x0, **options)


def stated(a, b, weight, constraints=lambda x: []):
    x = cp.Variable(a.shape[1])
    cost = cp.sum_squares(a @ x - b) / 2 + cp.sum(cp.multiply(weight, cp.abs(x)))
    return clarabel(cost, constraints(x))


def soft(b, weight):
    return np.sign(b) * np.maximum(np.abs(b) - weight, 0)


@pytest.mark.parametrize("identity", [np.eye(300), sparse.eye_array(5000)], ids=["dense", "sparse"])
@pytest.mark.parametrize("start", [0, 1])
def test_an_identity_design_gives_soft_thresholding(identity, start):
    rng = np.random.default_rng(0)
    b, weights = rng.normal(size=identity.shape[0]), rng.choice([0, 0.5, 1], identity.shape[0])
    result = lasso(identity, b, weights, np.full(len(b), start))
    assert (result.status, result.method) == (bt.Status.OPTIMAL, "proximal-point")
    assert result.x == pytest.approx(soft(b, weights), abs=1e-9)
    assert np.array_equal(result.x == 0, soft(b, weights) == 0)


def test_an_identity_design_shrinks_groups():
    b = np.random.default_rng(0).normal(size=(100, 4))
    penalty = bt.GroupL2(np.arange(400).reshape(100, 4), 2)
    result = bt.minimize(bt.SquaredLoss(np.eye(400), b) + penalty, np.ones((100, 4)))
    expected = b * np.maximum(1 - 2 / np.linalg.norm(b, axis=1, keepdims=True), 0)
    assert result.x == pytest.approx(expected, abs=1e-9)
    assert np.array_equal(result.x == 0, expected == 0)


@pytest.mark.parametrize(("correlation", "share"), [(0, 0.1), (0.6, 0.01), (0.99, 0.01), (0, 1e-4)])
def test_the_gap_is_what_it_claims(correlation, share):
    a, b = dense_problem(80, 1200, correlation)
    weight = share * np.abs(b @ a).max()
    result = lasso(a, b, weight, tol=1e-9)
    assert result.status is bt.Status.OPTIMAL
    assert 0 <= result.fun - result.lower_bound <= 1e-9 * (1 + result.fun)
    assert relative_gap(a, b, weight, result.x) <= 1e-9


@pytest.mark.parametrize("calls", [1, 2, 3])
def test_the_bound_holds_at_any_status(calls):
    a, b = dense_problem(60, 1100, 0.6)
    result = lasso(a, b, 0.5, maxfev=calls)
    assert (result.status, result.nfev) == (bt.Status.EVALUATION_LIMIT, calls)
    assert 0 < result.lower_bound <= stated(a, b, 0.5) <= result.fun


@pytest.mark.parametrize("weight", [0, 1e-9, 1, 1e6])
def test_duplicate_constant_and_zero_columns(weight):
    a, b = dense_problem(40, 12, 0.3)
    a = np.column_stack([a, a[:, :4], -2 * a[:, 0], np.ones((40, 2)), np.zeros(40)])
    assert_optimal(lasso(a, b + 5, weight, np.ones(20)), stated(a, b + 5, weight))


def test_an_unpenalized_intercept_under_a_large_offset():
    a, b = dense_problem(50, 200, 0.3)
    a, weights = np.column_stack([a, np.ones(50)]), np.r_[np.full(200, 5.0), 0]
    assert_optimal(lasso(a, b + 1e6, weights), stated(a, b, weights))


@pytest.mark.parametrize("span", [1e2, 1e4, 1e7])
def test_raw_timestamps(span):
    rng = np.random.default_rng(0)
    centred = np.column_stack([rng.random(200), np.ones(200), rng.normal(size=200)])
    b = centred @ [5, 0, 1] + rng.normal(size=200)
    raw, f_star = centred * [span, 1, 1] + [1.7e9, 0, 0], stated(centred, b, [0, 0, 1])
    alone = lasso(raw, b, [0, 0, 1], method=bt.ProximalPoint(inner="semismooth"))
    assert alone.lower_bound <= f_star * (1 + 1e-7)
    assert alone.success == (alone.fun - alone.lower_bound <= 1e-6 * (1 + f_star))
    assert_optimal(lasso(raw, b, [0, 0, 1]), f_star)


@pytest.mark.parametrize("start", [1e6, 1e9, 1e10, 1e16])
def test_rounding_at_a_far_start_does_not_enter_the_bound(start):
    a, b = dense_problem(30, 5, 0)
    result, f_star = lasso(a, b, 0.5, np.full(5, start)), stated(a, b, 0.5)
    assert_optimal(result, f_star)
    assert result.lower_bound <= f_star + 1e-8


@pytest.mark.parametrize("step", [None, 100])
@pytest.mark.parametrize("count", [15, 29])
def test_ordered_coefficients_in_raw_units(count, step):
    data, b = load_breast_cancer(return_X_y=True)
    a, rows = np.column_stack([data, np.ones(len(b))]), np.diff(np.eye(31), axis=0)[:count]
    method = step and bt.ProximalPoint(step)
    result = lasso(a, b, 0.1, constraints=LinearConstraint(rows, 0), method=method)
    assert_optimal(result, stated(a, b, 0.1, lambda x: [rows @ x >= 0]))


def test_a_row_on_an_unpenalized_zero_column():
    a, b = dense_problem(20, 6, 0)
    a[:, 0], weights, row = 0, [0, 1, 1, 1, 1, 1], LinearConstraint(np.ones(6), 1, 1)
    result = lasso(a, b, weights, constraints=row, method=bt.ProximalPoint(inner="semismooth"))
    assert_optimal(result, stated(a, b, weights))


def test_nonnegative_least_squares():
    a, b = dense_problem(60, 1100, 0.5)
    assert_optimal(lasso(np.abs(a), b, 0, bounds=(0, None)), nnls(np.abs(a), b)[1] ** 2 / 2)


@pytest.mark.parametrize("total", [0, 3])
def test_an_equality_keeps_the_answer_sparse(total):
    a, b = dense_problem(40, 1100, 0.5)
    twice = LinearConstraint(np.ones((2, 1100)), total, total)
    result = lasso(a, b, 3, constraints=twice, bounds=(-0.3, None))
    assert_optimal(result, stated(a, b, 3, lambda x: [cp.sum(x) == total, x >= -0.3]))
    assert result.fun - result.lower_bound <= 1e-6 * result.fun
    assert result.history["working"].max() < 400
    assert result.maxcv < 1e-12
    slopes = (a @ result.x - b) @ a + result.multipliers[0].sum() + result.bound_multipliers
    assert slopes[result.x != 0] == pytest.approx(-3 * np.sign(result.x[result.x != 0]), abs=1e-5)
    assert np.abs(slopes).max() <= 3 + 1e-5


def test_infeasible_constraints():
    row = LinearConstraint(np.ones(3), 5, 5)
    result = lasso(np.eye(3), np.ones(3), 1, bounds=(0, 1), constraints=row)
    assert (result.status, result.lower_bound) == (bt.Status.INFEASIBLE, -np.inf)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("ridge", ["number", "matrix", "loss"])
def test_elastic_net_with_more_nonzeros_than_rows(ridge, form):
    a, b = dense_problem(30, 700, 0.3)
    term = {
        "number": bt.Quadratic(30),
        "matrix": bt.Quadratic(30 * np.eye(700)),
        "loss": 30 * bt.SquaredLoss(sparse.eye_array(700), np.zeros(700)),
    }[ridge]
    result = bt.minimize(bt.SquaredLoss(form(a), b) + bt.L1(0.1) + term, np.zeros(700), tol=1e-10)
    peer = ElasticNet(
        30.1 / 30, l1_ratio=0.1 / 30.1, fit_intercept=False, tol=1e-12, max_iter=10**5
    )
    assert (result.status, result.method) == (bt.Status.OPTIMAL, "proximal-point")
    assert result.x == pytest.approx(peer.fit(a, b).coef_, abs=1e-7)


def test_ridge_regression_in_closed_form():
    a, b = dense_problem(30, 2000, 0.3)
    result = bt.minimize(bt.SquaredLoss(a, b) + bt.Quadratic(2), np.zeros(2000))
    assert result.x == pytest.approx(np.linalg.solve(a @ a.T + 2 * np.eye(30), b) @ a, abs=1e-8)


def test_a_fixed_step_is_the_prox():
    b, method = np.array([3.0, -0.2, 1.0]), bt.ProximalPoint(step=0.5, sigma=0)
    result = lasso(np.eye(3), b, 0.4, np.ones(3), method=method, maxiter=1)
    assert result.x == pytest.approx(soft(b + 2, 0.4) / 3)


@pytest.mark.parametrize("form", ["C", "F", "csr", "csc"])
def test_the_matrix_is_not_copied(form):
    if form in "CF":
        a, b = dense_problem(500, 8000, 0)
        a = np.asarray(a, order=form)
        size = a.nbytes
    else:
        a, b = sparse_problem(3000, 10_000, 2_000_000)
        a = a.asformat(form)
        size = a.data.nbytes
    weight = 0.5 * np.abs(b @ a).max()
    tracemalloc.start()
    result = lasso(a, b, weight)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert peak < size / 2


def test_a_sparse_problem_beyond_direct_solves():
    a, b = sparse_problem(3000, 50_000, 200_000)
    weight = 0.02 * np.abs(b @ a).max()
    result = lasso(a, b, weight, tol=1e-8)
    assert result.status is bt.Status.OPTIMAL
    assert np.count_nonzero(result.x) > 1000
    assert relative_gap(a, b, weight, result.x) <= 1e-8


@pytest.mark.parametrize("bounds", [None, (0, None), (-0.2, 0.3)])
def test_a_loose_tol_still_ends_at_the_exact_minimum(bounds):
    a, b = dense_problem(300, 1100, 0.5)
    weight = 0.03 * np.abs(b @ a).max()
    result = lasso(a, b, weight, bounds=bounds, tol=1e-4)
    pull, x = (b - a @ result.x) @ a, result.x
    assert x == pytest.approx(
        np.clip(soft(x + pull, weight), *bounds or (-np.inf, np.inf)), abs=1e-9
    )


@pytest.mark.parametrize("calls", [1, 2, 3])
def test_the_gap_over_many_coordinates_is_the_textbook_one(calls):
    a, b = dense_problem(100, 3000, 0.6)
    weight = 0.05 * np.abs(b @ a).max()
    result = lasso(a, b, weight, maxiter=calls)
    expected = relative_gap(a, b, weight, result.x) * (b @ b / 2)
    assert result.history["gap"][-1] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_fit_of_large_values_is_not_left_at_a_gap_that_rounds_to_zero(seed):
    a = dense_problem(30, 400, 0, seed)[0] + 100
    b = 1e8 * a[:, :8].sum(axis=1)
    result = lasso(a, b, 0)
    assert result.status is bt.Status.OPTIMAL
    assert np.sum((a @ result.x - b) ** 2) / 2 <= 1e-6


def test_path_agrees_with_scikit_learn():
    a, b = dense_problem(40, 150, 0.5)
    path = bt.lasso_path(a, b, count=15, ratio=0.01, tol=1e-9)
    expected = lasso_path(a, b, alphas=path.weights / 40, tol=1e-12, max_iter=10**5)[1]
    assert path.success
    assert path.weights[[0, -1]] == pytest.approx(np.abs(b @ a).max() * np.array([1, 0.01]))
    assert not path.coefs[0].any()
    assert path.coefs == pytest.approx(expected.T, abs=1e-6)


def test_path_in_the_order_given_and_under_constraints():
    (a, b), weights = dense_problem(30, 20, 0.5), [1, 10, 0, 3]
    path = bt.lasso_path(
        sparse.csr_array(a), b, weights, constraints=LinearConstraint(np.ones(20), 0, 0)
    )
    assert path.weights.tolist() == weights
    assert path.fun == pytest.approx([stated(a, b, w, lambda x: [cp.sum(x) == 0]) for w in weights])
    assert path.coefs.sum(axis=1) == pytest.approx(0, abs=1e-12)


def test_a_path_that_fails_says_so():
    path = bt.lasso_path(
        np.eye(2), [1, 1], [1], bounds=(0, 1), constraints=LinearConstraint([1, 1], 5)
    )
    assert (path.success, path.statuses) == (False, [bt.Status.INFEASIBLE])
    assert "weight 1" in path.message
    with pytest.raises(ValueError, match="weights contains -1"):
        bt.lasso_path(np.eye(2), [1, 1], [1, -1])
