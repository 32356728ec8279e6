"""Problems of hundreds or thousands of variables."""

import pickle

import cvxpy as cp
import field_problems
import numpy as np
import pytest
from helpers import assert_optimal, clarabel, slow, standard
from scipy import sparse
from scipy.optimize import LinearConstraint

import bundletr as bt


def hinge(n, seed, decades=0):
    rng = np.random.default_rng(seed)
    a = (rng.normal(size=(2 * n, n)) + 0.1) / n**0.5 * 10 ** rng.uniform(-decades, decades, n)

    def oracle(x):
        short = np.maximum(1 - a @ x, 0)
        return short.sum(), -np.sign(short) @ a

    return oracle, lambda x: cp.sum(cp.pos(1 - a @ x))


@pytest.mark.parametrize(("n", "decades"), [(6, 0), (60, 0), slow(150, 0), slow(150, 1.5)])
@pytest.mark.parametrize("kind", ["ridge", "uneven ridge", "equality", "bounds"])
def test_a_ridge_gives_a_true_lower_bound_at_any_status(kind, n, decades):
    (oracle, loss), x = hinge(n, n, decades), cp.Variable(n)
    ridge = np.linspace(0.3, 3, n) if kind == "uneven ridge" else np.ones(n)
    limits, constraints = {
        "equality": ({"constraints": LinearConstraint(np.ones(n), 0, 0)}, [cp.sum(x) == 0]),
        "bounds": ({"bounds": (0, None)}, [x >= 0]),
    }.get(kind, ({}, []))
    f_star = clarabel(loss(x) + ridge @ x**2 / 2, constraints)
    objective = oracle + bt.Quadratic(np.diag(ridge))
    for maxfev in (2, 10):
        early = bt.minimize(objective, np.zeros(n), maxfev=maxfev, **limits)
        assert -np.inf < early.lower_bound <= f_star + 1e-7 * f_star
    result = bt.minimize(objective, np.zeros(n), **limits)
    assert_optimal(result, f_star)
    assert result.fun - 3e-6 * f_star <= result.lower_bound <= f_star + 1e-7 * f_star


@pytest.mark.parametrize("rank", [5, 4])
def test_a_matrix_gives_a_lower_bound_only_if_it_is_definite(rank):
    (oracle, loss), x = hinge(5, 0), cp.Variable(5)
    root = np.random.default_rng(1).normal(size=(rank, 5))
    result = bt.minimize(oracle + bt.Quadratic(root.T @ root), np.zeros(5))
    f_star = clarabel(loss(x) + cp.sum_squares(root @ x) / 2)
    assert result.lower_bound == (pytest.approx(f_star, rel=3e-6) if rank == 5 else -np.inf)


@pytest.mark.slow
def test_a_support_vector_machine():
    problem = field_problems.GENERATED["svm-1000"](0)
    result = bt.minimize(bt.Sum(problem.oracles + problem.known), problem.x0)
    assert_optimal(result, problem.optimum())


def test_a_run_in_many_variables_resumes_exactly(tmp_path):
    objective, path = hinge(600, 0)[0], tmp_path / "run"
    for maxfev in (45, 90):
        resumed = bt.minimize(objective, np.zeros(600), maxfev=maxfev, checkpoint=path)
    assert np.array_equal(resumed.x, bt.minimize(objective, np.zeros(600), maxfev=90).x)


@pytest.mark.parametrize("seed", range(2))
def test_an_l1_term_on_a_working_set(seed):
    samples, labels = field_problems.documents(4000, seed, count=1500)
    problem = field_problems.l1_logistic(samples, labels, weight=0.6, sites=1)
    result = bt.minimize(bt.Sum(problem.oracles + problem.known), problem.x0)
    assert_optimal(result, problem.optimum())
    assert 10 < np.count_nonzero(result.x) < 1000


@pytest.mark.slow
def test_the_bundle_grows_with_the_kinks():
    problem = standard("Chained LQ", 1000)
    result = bt.minimize(problem.oracle, problem.x0)
    assert_optimal(result, problem.f_star)
    assert result.history["cuts"].max() > 500


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SiouxFalls-bpr", "theta1"])
def test_field_problems(name):
    if not field_problems.has_data():
        pytest.skip("BUNDLETR_DATA does not give the road networks and SDPLIB")
    problem = field_problems.FROM_FILES[name](0)
    result = bt.minimize(bt.Sum(problem.oracles), problem.x0, bounds=problem.bounds)
    assert_optimal(result, problem.optimum())


def test_a_run_whose_cuts_cannot_prove_the_value_ends_and_says_so():
    problem = standard("Chained LQ", 60)
    method = bt.BundleTrustRegion(max_cuts=2, metric="diagonal")
    result = bt.minimize(problem.oracle, problem.x0, method=method, tol=1e-4)
    assert (result.status, result.success) == (bt.Status.STALLED, False)
    assert "the cuts have not proved it" in result.message
    assert result.fun == pytest.approx(problem.f_star, rel=1e-4)


def test_a_descent_that_the_user_gives_holds_in_many_variables_too():
    problem, method = standard("MAXQ", 600), bt.BundleTrustRegion(descent=0.1)
    history = bt.minimize(problem.oracle, problem.x0, method=method, maxfev=400).history
    is_serious = history["kind"][1:] == "serious"
    gains = -np.diff(history["value"])
    assert is_serious.any()
    assert np.all(gains[is_serious] >= 0.0999 * history["predicted"][1:][is_serious])


def sparse_fit(n, seed, dense_rows=0):
    """A Chebyshev fit whose 60 rows have a few entries each, among 20 of the n variables."""
    rng = np.random.default_rng(seed)
    used, a = rng.choice(n, 20, replace=False), np.zeros((60, n))
    a[:, used] = rng.normal(size=(60, 20)) * (rng.random((60, 20)) < 0.3)
    a[:dense_rows] += 0.01 * rng.normal(size=(dense_rows, n))
    a, b = sparse.csr_array(a), rng.normal(size=60)

    def oracle(x):
        r = a @ x - b
        worst = np.abs(r).argmax()
        return abs(r[worst]), np.sign(r[worst]) * a[[worst]].toarray()[0]

    return oracle, lambda x: cp.norm_inf(a @ x - b)


@pytest.mark.parametrize("kind", ["free", "bounds", "equality", "ridge", "few cuts", "filling up"])
def test_sparse_subgradients_are_stored_sparsely(kind):
    n = 6000
    (oracle, loss), x = sparse_fit(n, 0, dense_rows=30 * (kind == "filling up")), cp.Variable(n)
    row = np.arange(n) % 3 - 1.0
    keywords, constraints = {
        "bounds": ({"bounds": (-0.2, 0.1)}, [x >= -0.2, x <= 0.1]),
        "equality": ({"constraints": LinearConstraint(row, 1, 1)}, [row @ x == 1]),
        "few cuts": ({"method": bt.BundleTrustRegion(max_cuts=30)}, []),
    }.get(kind, ({}, []))
    ridge = float(kind == "ridge")
    objective = oracle + bt.Quadratic(ridge, np.zeros(n)) if ridge else oracle
    result = bt.minimize(objective, np.zeros(n), **keywords)
    assert_optimal(result, clarabel(loss(x) + ridge * cp.sum_squares(x) / 2, constraints))
    if kind not in ("filling up", "bounds"):  # the others have dense cuts, or very few
        as_dense_rows = 8 * n * result.history["cuts"][-1]
        assert len(pickle.dumps(result)) < as_dense_rows / 2
    again = bt.minimize(objective, np.zeros(n), warm_start=result, **keywords)
    assert again.success
    assert "were not used" not in again.message


def test_a_run_with_sparse_cuts_resumes_exactly(tmp_path):
    objective, path, x0 = sparse_fit(6000, 1)[0], tmp_path / "run", np.zeros(6000)
    for maxfev in (15, 30):
        resumed = bt.minimize(objective, x0, maxfev=maxfev, checkpoint=path)
    assert np.array_equal(resumed.x, bt.minimize(objective, x0, maxfev=30).x)
