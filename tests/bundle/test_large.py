"""Problems of hundreds or thousands of variables: kept products, the gap, the proof's budget."""

import cvxpy as cp
import field_problems
import numpy as np
import pytest
from helpers import assert_optimal, clarabel, standard
from scipy.optimize import LinearConstraint

import bundletr as bt
from bundletr._bundle.proof_budget import ProofBudget
from bundletr._problem.tolerance import Tolerance
from subproblems.bundle_qp import KeptProducts


def hinge(n, seed, decades=0):
    rng = np.random.default_rng(seed)
    a = (rng.normal(size=(2 * n, n)) + 0.1) / n**0.5 * 10 ** rng.uniform(-decades, decades, n)

    def oracle(x):
        short = np.maximum(1 - a @ x, 0)
        return short.sum(), -np.sign(short) @ a

    return oracle, lambda x: cp.sum(cp.pos(1 - a @ x))


@pytest.mark.parametrize(("n", "decades"), [(6, 0), (60, 0), (150, 0), (150, 1.5)])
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
    result = bt.minimize(objective, np.zeros(n), maxfev=100 + 4 * n, **limits)
    assert_optimal(result, f_star)
    assert result.fun - 3e-6 * f_star <= result.lower_bound <= f_star + 1e-7 * f_star


@pytest.mark.parametrize("rank", [5, 4])
def test_a_matrix_gives_a_lower_bound_only_if_it_is_definite(rank):
    (oracle, loss), x = hinge(5, 0), cp.Variable(5)
    root = np.random.default_rng(1).normal(size=(rank, 5))
    result = bt.minimize(oracle + bt.Quadratic(root.T @ root), np.zeros(5))
    f_star = clarabel(loss(x) + cp.sum_squares(root @ x) / 2)
    assert result.lower_bound == (pytest.approx(f_star, rel=3e-6) if rank == 5 else -np.inf)


def test_the_gram_matrix_is_seldom_formed_anew(monkeypatch):
    rebuilds, rebuild = [], KeptProducts._rebuild
    monkeypatch.setattr(KeptProducts, "_rebuild", lambda *a: (rebuilds.append(1), rebuild(*a))[1])
    problem = field_problems.GENERATED["svm-1000"](0)
    result = bt.minimize(bt.Sum(problem.oracles + problem.known), problem.x0, maxfev=450)
    assert_optimal(result, problem.optimum())
    assert 1 <= len(rebuilds) <= 10


def test_a_run_with_kept_products_resumes_exactly(tmp_path):
    objective, path = hinge(600, 0)[0], tmp_path / "run"
    for maxfev in (45, 90):
        resumed = bt.minimize(objective, np.zeros(600), maxfev=maxfev, checkpoint=path)
    assert np.array_equal(resumed.x, bt.minimize(objective, np.zeros(600), maxfev=90).x)


@pytest.mark.parametrize("seed", range(2))
def test_an_l1_term_on_a_working_set(seed):
    samples, labels = field_problems.documents(4000, seed, count=1500)
    problem = field_problems.l1_logistic(samples, labels, weight=0.6, sites=1)
    result = bt.minimize(bt.Sum(problem.oracles + problem.known), problem.x0, maxfev=200)
    assert_optimal(result, problem.optimum())
    assert 10 < np.count_nonzero(result.x) < 1000


def test_the_bundle_grows_with_the_kinks():
    problem = standard("Chained LQ", 1000)
    result = bt.minimize(problem.oracle, problem.x0, maxfev=2500)
    assert_optimal(result, problem.f_star)
    assert result.history["cuts"].max() > 500


@pytest.mark.parametrize(("name", "calls"), [("SiouxFalls-bpr", 250), ("theta1", 1500)])
def test_field_problems(name, calls):
    if not field_problems.has_data():
        pytest.skip("BUNDLETR_DATA does not give the road networks and SDPLIB")
    problem = field_problems.FROM_FILES[name](0)
    result = bt.minimize(bt.Sum(problem.oracles), problem.x0, bounds=problem.bounds, maxfev=calls)
    assert_optimal(result, problem.optimum())


def test_a_long_proof_gets_a_better_centre_then_a_smaller_region_and_then_ends():
    budget, tolerance, events = ProofBudget((1e3, 1.0), n=10), Tolerance(1e-6, value=1.0), []
    for value in np.linspace(2, 1, 100):
        budget.note_trial(value, tolerance)
    for spent in range(1, 1000):
        budget.note_attempt(t=7.0)
        budget.note_trial(1.0, tolerance)
        if t := budget.remedy():
            events.append((spent, t, budget.radii, budget.least_decrease(tolerance)))
        if budget.is_exhausted:
            break
    usual = 0.8 * tolerance.absolute
    assert events[0] == (89, 7.0, (1e3, 1.0), pytest.approx(usual / 10))
    assert events[1:] == [(201, 7.0, (1.0, 1.0), pytest.approx(usual / 100))]
    assert spent == 201 + 370


def test_a_smaller_region_is_named_in_the_message(monkeypatch):
    monkeypatch.setattr("bundletr._bundle.constants.FREE_TRIALS", 0)
    monkeypatch.setattr("bundletr._bundle.constants.FIRST_ATTEMPT", 0.02)
    monkeypatch.setattr("bundletr._bundle.constants.PROOF_BUDGET", 0)
    problem = standard("Chained LQ", 400)
    result = bt.minimize(problem.oracle, problem.x0)
    assert_optimal(result, problem.f_star)
    assert "no point within the size of x is better" in result.message
