"""Objectives without a black box: right beside Clarabel, honest, and with an exact structure."""

import tracemalloc
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import random_terms
import seams
import term_problems
from helpers import assert_optimal, clarabel, slow, sweep
from random_mixes import l1_fit
from random_terms import shrunk
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import aslinearoperator

import bundletr as bt

case = cache(random_terms.case)


def assert_right(result, problem):
    assert result.status is bt.Status.OPTIMAL, problem.label
    size = abs(problem.f_star) + 0.01 * problem.f_unit  # the second part is for Clarabel's error
    assert abs(result.fun - problem.f_star) <= 1.1e-6 * size
    assert result.lower_bound <= problem.f_star + 1e-6 * size
    assert problem.objective(result.x)[0] == pytest.approx(result.fun, abs=1e-10 * size)


def regression(rows, n, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(rows, n))
    return a, a[:, :4] @ [3.0, 3.0, -2.0, -2.0] + rng.normal(size=rows)


def kinds(result):
    return set(result.history["kind"].tolist())


@pytest.mark.parametrize("seed", [seed if seed % 5 == 0 else slow(seed) for seed in range(128)])
def test_mixes_in_mixed_units(seed):
    problem = case(seed)
    result = bt.minimize(problem.objective, problem.x0, **problem.keywords)
    assert_right(result, problem)


@pytest.mark.parametrize("seed", sweep([0, 1, 3, 5, 17, 26, 44], quick=1))
def test_mixes_in_hundreds_of_variables(seed):
    problem = case(seed, largest=260)
    assert_right(bt.minimize(problem.objective, problem.x0, **problem.keywords), problem)


@pytest.mark.parametrize("seed", sweep(range(0, 64, 3), quick=8))
def test_the_same_terms_beside_a_black_box(seed):
    problem = case(seed, largest=12)
    objective = problem.objective + (lambda x: (0.0, 0 * x))
    assert_right(bt.minimize(objective, problem.x0, **problem.keywords), problem)


@pytest.mark.parametrize("maxiter", [1, 2, 4])
@pytest.mark.parametrize("seed", sweep(range(0, 64, 5), quick=4))
def test_the_certificate_holds_at_any_status(seed, maxiter):
    problem = case(seed)
    best = bt.minimize(problem.objective, problem.x0, tol=1e-9, **problem.keywords)
    result = bt.minimize(problem.objective, problem.x0, maxiter=maxiter, **problem.keywords)
    slope, error = result.certificate.subgradient, result.certificate.error
    slack = 1e-9 * (abs(result.fun) + problem.f_unit)
    assert result.fun + slope @ (best.x - result.x) - error <= best.fun + slack
    assert result.lower_bound <= best.fun + slack


@pytest.mark.parametrize("kind", ["fused LASSO", "Huber", "square-root LASSO", "L1-SVM"])
def test_zeros_are_exact_and_the_gap_is_proven(kind):
    objective, x0, conic = term_problems.regression(kind, 150, 40, seed=1)
    result, x = bt.minimize(objective, x0), cp.Variable(40)
    assert_optimal(result, f_star := clarabel(conic(x)))
    assert f_star * (1 - 1e-6) <= result.lower_bound <= f_star * (1 + 1e-8)
    assert np.array_equal(result.x == 0, np.abs(x.value) < 1e-6)
    if kind == "fused LASSO":
        assert np.array_equal(np.diff(result.x) == 0, np.abs(np.diff(x.value)) < 1e-6)


@pytest.mark.parametrize("side", [12, 20, 70])
def test_a_denoised_image_has_flat_pieces(side):
    """The mean of each half moves toward the other by the weight times the edge over the area."""
    image = np.zeros((side, side))
    image[:, side // 2 :] = 1.0
    fit = bt.SquaredLoss(sparse.eye_array(side**2), image.ravel())
    result = bt.minimize(fit + bt.TotalVariation(0.5), image)
    assert result.status is bt.Status.OPTIMAL
    assert np.unique(result.x) == pytest.approx([1 / side, 1 - 1 / side], abs=1e-4)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("bounds", [None, (-0.3, 0.5)])
def test_logistic_regression(form, bounds):
    a, b = regression(120, 300)
    signed, x = np.sign(b)[:, None] * a * (np.abs(a) > 1), cp.Variable(300)
    weights = np.append(0.0, np.full(299, 2.0))
    objective = bt.Logistic().of(form(signed)) + bt.L1(weights)
    result = bt.minimize(objective, np.zeros(300), bounds=bounds)
    conic = cp.sum(cp.logistic(-signed @ x)) + weights @ cp.abs(x)
    assert_optimal(result, clarabel(conic, [x >= -0.3, x <= 0.5] if bounds else []))


@pytest.mark.parametrize("is_users", [False, True])
def test_matrix_completion_has_a_low_rank(is_users):
    matrix, seen = term_problems.completion(20, seed=0)
    mine = bt.ProxTerm(lambda x: np.linalg.svdvals(x).sum(), shrunk)
    fit = bt.Quadratic(1.0).of(np.eye(seen.sum()), matrix[seen]).on(np.flatnonzero(seen))
    result = bt.minimize(fit + 2 * (mine if is_users else bt.Norm("nuc")), np.zeros((20, 20)))
    x = np.zeros((20, 20))
    for _ in range(3000):  # soft-impute
        x = shrunk(np.where(seen, matrix, x), 2.0)
    assert_optimal(result, np.sum((x - matrix)[seen] ** 2) / 2 + 2 * np.linalg.svdvals(x).sum())
    assert np.linalg.matrix_rank(result.x) == np.linalg.matrix_rank(x) < 8


def test_a_nuclear_norm_beside_other_kinks_and_bounds():
    y, x = term_problems.completion(12, seed=1)[0], cp.Variable((12, 12))
    objective = bt.Norm("nuc") + bt.L1(0.3).of(sparse.eye_array(144), y.ravel())
    result = bt.minimize(objective, np.zeros((12, 12)), bounds=(-2, 2))
    conic = cp.normNuc(x) + 0.3 * cp.sum(cp.abs(x - y))
    assert_optimal(result, clarabel(conic, [cp.abs(x) <= 2]))


@pytest.mark.slow
def test_a_users_projection():
    a, b = regression(200, 120)
    ball = bt.ProxTerm(
        lambda x: 0.0 if np.linalg.norm(x) <= 1 + 1e-9 else np.inf,
        lambda x, step: x / max(np.linalg.norm(x), 1.0),
    )
    x = cp.Variable(120)
    for term, conic in (
        (bt.Huber(1.0), cp.sum(cp.huber(a @ x - b)) / 2),
        (bt.L1(), cp.norm1(a @ x - b)),
    ):
        result = bt.minimize(term.of(a, b) + ball, np.ones(120))
        assert_optimal(result, clarabel(conic, [cp.norm(x) <= 1]))


@pytest.mark.slow
def test_a_prox_in_many_variables_beside_cuts():
    a, b = regression(6, 2000)
    term = bt.ProxTerm(lambda x: np.abs(x).sum(), lambda x, t: x - x.clip(-t, t))
    result = bt.minimize(term + l1_fit(a, b), np.zeros(2000))
    x = cp.Variable(2000)
    assert_optimal(result, clarabel(cp.norm1(a @ x - b) + cp.norm1(x)))


@pytest.mark.parametrize("weight", [10, 1000])
def test_a_long_trend_filter(weight):
    n = 2000
    b = np.abs(np.linspace(-1, 2, n)) + 0.1 * np.random.default_rng(0).normal(size=n)
    bends, x = term_problems.differences(n - 1) @ term_problems.differences(n), cp.Variable(n)
    result = bt.minimize(bt.SquaredLoss(sparse.eye_array(n), b) + bt.L1(weight).of(bends), b)
    assert_optimal(result, clarabel(cp.sum_squares(x - b) / 2 + weight * cp.norm1(bends @ x)))


@pytest.mark.parametrize("seed", [2, 4, 7, 10, 15, 16, 20, 23, 32, 36, 42, 47, 60])
def test_interior_points_in_mixed_units(seed, monkeypatch):
    seams.prefer_interior_points(monkeypatch)
    problem = case(seed)
    result = bt.minimize(problem.objective, problem.x0, **problem.keywords)
    assert_right(result, problem)
    assert result.history["kind"][0] == "interior"


def test_a_large_operator():
    n = 1500
    b = np.repeat([0.0, 2.0, -1.0], n // 3) + 0.1 * np.sin(np.arange(n) ** 2)
    blur = sparse.diags_array([0.2, 0.6, 0.2], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    penalty, x = bt.L1(0.3), cp.Variable(n)
    result = bt.minimize(bt.Huber(0.5).of(aslinearoperator(blur), b) + penalty, np.zeros(n))
    assert_optimal(result, clarabel(cp.sum(cp.huber(blur @ x - b, 0.5)) / 2 + 0.3 * cp.norm1(x)))


def test_sparse_matrices_stay_sparse():
    n = 30_000
    b = np.repeat([0.0, 1.0], n // 2)
    objective = bt.SquaredLoss(sparse.eye_array(n), b) + bt.TotalVariation(30.0)
    mean = LinearConstraint(sparse.csr_array(np.full((1, n), 1 / n)), 0.6, 0.6)
    tracemalloc.start()
    result = bt.minimize(objective, b + 0.1, constraints=mean)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status is bt.Status.OPTIMAL
    assert np.unique(result.x) == pytest.approx([0.102, 1.098], abs=1e-4)
    assert peak < 200 * 8 * n


def test_a_far_start_does_not_loosen_tol():
    a, b = regression(200, 20)
    x, objective = cp.Variable(20), 1e-4 * bt.Norm(np.inf).of(a, b)
    result = bt.minimize(objective, np.full(20, 1e5))
    assert result.fun == pytest.approx(1e-4 * clarabel(cp.norm_inf(a @ x - b)), rel=1.1e-6)


def test_multipliers():
    a, b = regression(30, 6)
    x, total = cp.Variable(6), LinearConstraint(np.ones(6), 1, 1)
    result = bt.minimize(
        bt.Huber(1.0).of(a, b), np.zeros(6), bounds=(-1, 1), constraints=total, tol=1e-10
    )
    limits = [cp.sum(x) == 1, x <= 1, x >= -1]
    assert_optimal(result, clarabel(cp.sum(cp.huber(a @ x - b)) / 2, limits))
    assert result.multipliers[0] == pytest.approx(limits[0].dual_value, abs=1e-3)
    of_bounds = limits[1].dual_value - limits[2].dual_value
    assert result.bound_multipliers == pytest.approx(of_bounds, abs=1e-3)


def test_infeasible_and_unbounded_problems_are_no_success():
    a, b = regression(10, 4)
    fit, total = bt.Hinge().of(a, b), LinearConstraint(np.ones(4), 9, 9)
    result = bt.minimize(fit, np.zeros(4), bounds=(0, 1), constraints=total)
    assert result.status is bt.Status.INFEASIBLE
    result = bt.minimize(fit + bt.Quadratic(0, np.full(4, 100.0)), np.zeros(4))
    assert result.status is bt.Status.UNBOUNDED


@pytest.mark.parametrize("kind", ["newton", "multipliers", "interior", "gradient", "admm"])
def test_a_checkpoint_resumes_exactly(kind, tmp_path):
    side = 15 if kind == "interior" else 4
    a, b = regression(40, side**2)
    objective = {
        "newton": bt.Logistic().of(a) + bt.L1(),
        "multipliers": bt.Pinball(0.3).of(a, b) + bt.TotalVariation(),
        "interior": bt.Hinge().of(a) + bt.L1(),
        "gradient": bt.SquaredLoss(a, b) + bt.Norm("nuc"),
        "admm": bt.L1().of(a, b) + bt.Norm("nuc"),
    }[kind]
    x0, path = np.ones((side, side)), tmp_path / "run.ckpt"
    whole = bt.minimize(objective, x0)
    assert not bt.minimize(objective, x0, maxiter=2, checkpoint=path).success
    resumed = bt.minimize(objective, x0, checkpoint=path)
    assert kind in kinds(whole)
    assert whole.status is resumed.status is bt.Status.OPTIMAL
    assert np.array_equal(resumed.x, whole.x)


def test_cvxpy_terms_take_one_conic_solve(monkeypatch):
    a, b = regression(30, 8)
    x, solves, solve = cp.Variable(8), [], cp.Problem.get_problem_data
    f_star = clarabel(cp.norm(a @ x - b, 3) + cp.sum(cp.pos(1 - x)), [x <= 2])
    monkeypatch.setattr(
        cp.Problem, "get_problem_data", lambda *a, **k: solves.append(1) or solve(*a, **k)
    )
    objective = bt.CvxpyTerm(lambda z: cp.norm(z, 3)).of(a, b) + bt.Hinge()
    assert_optimal(bt.minimize(objective, np.zeros(8), bounds=(None, 2)), f_star)
    assert len(solves) == 1
