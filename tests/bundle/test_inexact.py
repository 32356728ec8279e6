"""Oracles with a gap, fixed or on demand, that use all of it against the method."""

import re
from functools import cache, partial

import cvxpy as cp
import inexact
import nonlinear_problems
import numpy as np
import pytest
import random_problems
from helpers import assert_optimal, clarabel, distance, slow, standard, sweep
from inexact_oracles import KINDS, Adversary, lowered
from scipy.optimize import LinearConstraint

import bundletr as bt

case = cache(partial(random_problems.case, largest=12))


def assert_honest(result, problem):
    slack = 3e-8 * (abs(problem.f_star) + problem.f_unit)  # Clarabel's error
    assert problem.oracle(result.x)[0] <= result.fun + 1e-5 * slack
    assert result.lower_bound <= problem.f_star + slack
    for y in (problem.x_star, problem.inside):
        below = result.fun + result.certificate.subgradient @ (y - result.x)
        assert below - result.certificate.error <= problem.oracle(y)[0] + slack
    if result.success:
        assert result.fun - problem.f_star <= 1e-6 * (1 + abs(problem.f_star)) + slack


@pytest.mark.parametrize("seed", sweep(range(8), quick=3))
@pytest.mark.parametrize("kind", KINDS)
def test_on_demand_ends_optimal(kind, seed):
    problem = case(seed)
    oracle = Adversary(problem.oracle, kind, seed=seed)
    result = bt.minimize(oracle.term, problem.x0, **problem.feasible_set)
    assert result.status is bt.Status.OPTIMAL
    assert_honest(result, problem)
    assert 0 < min(oracle.asked) < 1e-2 * max(oracle.asked) < np.inf


@pytest.mark.parametrize("seed", sweep(range(6), quick=1))
@pytest.mark.parametrize("relative_gap", [1e-7, 1e-4, 1e-2])
@pytest.mark.parametrize("kind", KINDS)
def test_a_fixed_gap_ends_within_it(kind, relative_gap, seed):
    problem = case(seed)
    gap, keywords = relative_gap * (abs(problem.f_star) + problem.f_unit), problem.feasible_set
    oracle = Adversary(problem.oracle, kind, gap, seed)
    result = bt.minimize(oracle.term, problem.x0, **keywords)
    assert_honest(result, problem)
    if not result.success:
        stated = float(re.search(r"a gap of (\S+) to", result.message)[1])
        assert result.fun - problem.f_star <= 1.06 * stated <= 1.5 * gap + 2e-6 * abs(result.fun)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("maxfev", [2, 5, 12])
def test_bounds_hold_at_any_status(kind, maxfev):
    problem = case(4)
    oracle = Adversary(problem.oracle, kind, gap=0.3)
    assert_honest(
        bt.minimize(oracle.term, problem.x0, maxfev=maxfev, **problem.feasible_set), problem
    )


@pytest.mark.parametrize(
    "method",
    [
        "level",
        "proximal-point",
        "ellipsoid",
        bt.BundleTrustRegion.published(),
        bt.BundleTrustRegion(max_cuts=6),
    ],
)
@pytest.mark.parametrize("gap", [None, 1e-3])
def test_the_other_bundle_methods(gap, method):
    problem = standard("Rosen-Suzuki")
    result = bt.minimize(Adversary(problem.oracle, "both", gap).term, problem.x0, method=method)
    assert result.status.name == ("STALLED" if gap else "OPTIMAL")
    assert -44 <= result.fun <= -44 + 1.2 * (gap or 4e-5)


def blocks_of_a_fit(seed, count=4, n=6):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(count, 8, n)), rng.normal(size=(count, 8))
    return [partial(l1_fit, *data) for data in zip(a, b, strict=True)], a.reshape(-1, n), b.ravel()


def l1_fit(a, b, x):
    return np.abs(a @ x - b).sum(), np.sign(a @ x - b) @ a


@pytest.mark.parametrize("max_models", [1, 2, 4])
@pytest.mark.parametrize("known", ["none", "l1", "ridge"])
@pytest.mark.parametrize("kind", sweep(["low value", "both", "stale cut"], quick=1))
def test_a_sum_shares_the_allowance(kind, known, max_models):
    (exact, *others), a, b = blocks_of_a_fit(0)
    oracles, x = [Adversary(one, kind, seed=k) for k, one in enumerate(others)], cp.Variable(6)
    term, expression = {
        "none": (0, 0),
        "l1": (bt.L1(3.0), 3 * cp.norm1(x)),
        "ridge": (bt.Quadratic(2.0), cp.sum_squares(x)),
    }[known]
    objective = exact + oracles[0].term + 5 * oracles[1].term + oracles[2].term + term
    weights, row = np.repeat([1, 1, 5, 1], 8), LinearConstraint(np.ones(6), 1, 1)
    f_star = clarabel(weights @ cp.abs(a @ x - b) + expression, [cp.sum(x) == 1, cp.abs(x) <= 5])
    method = bt.BundleTrustRegion(max_models=max_models)
    result = bt.minimize(objective, np.zeros(6), method=method, constraints=row, bounds=(-5, 5))
    assert_optimal(result, f_star)
    assert -np.inf < result.lower_bound <= f_star + 1e-6 <= result.fun + 2e-6
    assert oracles[0].asked == pytest.approx(5 * np.array(oracles[1].asked))


@pytest.mark.parametrize("gap", [None, 1e-3])
@pytest.mark.parametrize("seed", sweep(range(0, 12, 2), quick=2))
def test_nonlinear_constraints(seed, gap):
    problem = nonlinear_problems.case(seed)
    gap = gap and gap * (1 + abs(problem.f_star))
    oracle = Adversary(problem.fun, KINDS[seed // 2], gap)
    result = bt.minimize(oracle.term, problem.x0, **problem.feasible_set)
    assert result.status.name in (("STALLED", "OPTIMAL") if gap else ("OPTIMAL",))
    assert result.maxcv < 1e-7
    allowed = 1e-6 * (1 + abs(result.fun)) if result.success else gap  # two answers can close a gap
    assert result.fun == pytest.approx(problem.f_star, abs=1.2 * allowed)


def maxquad(gap):
    oracle = partial(lowered, standard("Maxquad").oracle)
    return bt.Oracle(partial(oracle, accuracy=gap)) if gap else bt.Oracle(oracle, on_demand=True)


@pytest.mark.parametrize("gap", [None, 1e-3])
def test_a_warm_start_keeps_the_cuts(gap):
    cold = bt.minimize(maxquad(gap), np.ones(10))
    half = bt.minimize(maxquad(gap), np.ones(10), maxfev=cold.nfev // 2)
    for earlier in (half, cold):
        result = bt.minimize(maxquad(gap), np.ones(10), warm_start=earlier)
        assert "were not used" not in result.message
        assert (result.status, result.fun) == (
            cold.status,
            pytest.approx(cold.fun, abs=gap or 2e-6),
        )
    other = bt.minimize(
        maxquad(gap) + bt.Oracle(lambda x: (x.sum(), np.ones(10))),
        np.ones(10),
        warm_start=cold,
        method=bt.BundleTrustRegion(max_models=1),
    )
    assert "were not used" in other.message


@pytest.mark.parametrize("gap", [None, 1e-3])
def test_a_checkpoint_resumes_exactly_or_with_other_settings(gap, tmp_path):
    whole = bt.minimize(maxquad(gap), np.ones(10))
    for maxfev in (10, 25, None):
        resumed = bt.minimize(maxquad(gap), np.ones(10), maxfev=maxfev, checkpoint=tmp_path / "a")
    assert (resumed.fun, resumed.nfev) == (whole.fun, whole.nfev)
    bt.minimize(maxquad(gap), np.ones(10), maxfev=25, checkpoint=tmp_path / "b")
    other = bt.minimize(maxquad(gap), np.ones(10), tol=2e-6, checkpoint=tmp_path / "b")
    assert "were not used" not in other.message
    assert (other.status, other.fun) == (whole.status, pytest.approx(whole.fun, abs=gap or 4e-6))


@pytest.mark.parametrize("n", [1, 6])
def test_a_fall_without_upper_values_is_reported_but_not_as_proven(n):
    result = bt.minimize(lambda x: bt.Answer(x[0], np.eye(n)[0], upper=np.inf), np.zeros(n))
    assert result.status is bt.Status.STALLED
    assert "may be unbounded" in result.message
    assert result.lower_bound == -np.inf


def test_rising_prices_without_bounds_prove_no_infeasibility():
    def block(prices):
        x = float(1 + prices[0] < 0)
        return x, x, [x], -np.inf

    result = bt.decompose([block], lower=2)
    assert result.status is bt.Status.STALLED
    assert "may be impossible" in result.message


def test_a_loose_tol_still_gets_an_upper_value_that_needs_a_fine_accuracy():
    problem = standard("Rosen-Suzuki")

    def fun(x, accuracy):
        value, slope = problem.oracle(x)
        return bt.Answer(value, slope, upper=value if accuracy < 1e-4 else np.inf)

    result = bt.minimize(bt.Oracle(fun, on_demand=True), problem.x0, tol=0.1)
    assert result.status is bt.Status.OPTIMAL
    assert result.fun == pytest.approx(-44, rel=0.1)


def test_an_oracle_may_miss_what_it_is_asked_for():
    def stubborn(x, accuracy):
        return lowered(standard("Maxquad").oracle, x, max(accuracy, 1e-3))

    result = bt.minimize(bt.Oracle(stubborn, on_demand=True), np.ones(10))
    assert result.status is bt.Status.STALLED
    assert "a gap of" in result.message
    assert result.fun == pytest.approx(standard("Maxquad").f_star, abs=1.2e-3)


@pytest.mark.parametrize("on_demand", [False, True])
def test_without_upper_values_there_is_a_bound_but_no_success(on_demand):
    def oracle(x, accuracy=1e-3):
        value, slope = distance(x)
        return bt.Answer(value - accuracy, slope, upper=np.inf)

    result = bt.minimize(bt.Oracle(oracle, on_demand=on_demand), np.zeros(3), bounds=(-9, 9))
    assert result.status is bt.Status.STALLED
    assert "no upper value" in result.message
    assert 1 - 1.1e-3 <= result.lower_bound <= result.fun <= 1 + 1e-6
    assert distance(result.x)[0] <= 1 + (1e-5 if on_demand else 1.1e-3)


@pytest.mark.parametrize("on_demand", [False, True])
def test_an_upper_value_that_a_cut_refutes_proves_nothing(on_demand):
    problem, rng = standard("Maxquad"), np.random.default_rng(0)

    def oracle(x, accuracy=1e-3):
        value, slope = problem.oracle(x)
        value -= 1e-3 * rng.random()
        return bt.Answer(value, slope, upper=value + 1e-9)

    result = bt.minimize(bt.Oracle(oracle, on_demand=on_demand), problem.x0)
    assert (result.status, result.certificate) == (bt.Status.STALLED, None)
    assert "passes above the upper value" in result.message
    assert problem.oracle(result.x)[0] <= problem.f_star + 3e-3


@pytest.mark.parametrize("seed", sweep(range(6), quick=2))
@pytest.mark.parametrize("n", [3, slow(10)])
def test_an_oracle_that_hides_its_gap_is_pointed_to_answer(n, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(8 * n, n)), rng.normal(size=8 * n)

    def first_near_the_top(x):
        r = np.abs(a @ x - b)
        i = np.argmax(r >= r.max() - 1e-2)
        return r[i], np.sign(a[i] @ x - b[i]) * a[i]

    x = cp.Variable(n)
    result = bt.minimize(first_near_the_top, np.zeros(n))
    assert np.abs(a @ result.x - b).max() <= clarabel(cp.norm_inf(a @ x - b)) + 3e-2
    assert result.status in (bt.Status.STALLED, bt.Status.STATIONARY, bt.Status.OPTIMAL)
    assert result.status is bt.Status.OPTIMAL or "bundletr.Answer" in result.message


@pytest.mark.parametrize("options", [{}, {"max_models": 1}, {"max_cuts": 12}])
def test_further_cuts_in_a_sum_and_a_small_bundle(options):
    def objective(cuts):
        return bt.Sum(inexact.chebyshev_fit(40, 4, k, seed) for seed, k in enumerate(cuts))

    method = bt.BundleTrustRegion(**options)
    result = bt.minimize(objective([1, 30, 3]), np.zeros(4), method=method, bounds=(-3, 3))
    f_star = bt.minimize(objective([1, 1, 1]), np.zeros(4), tol=1e-9).fun
    assert_optimal(result, f_star)
    assert result.lower_bound <= f_star + 1e-12
    assert result.history["cuts"].max() <= options.get("max_cuts", np.inf)
