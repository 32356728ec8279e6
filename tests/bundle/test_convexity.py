"""The option `convex`, and the calls that test convexity before OPTIMAL."""

import math

import nonconvex_problems as more
import numpy as np
import pytest
from helpers import Recorder, assert_optimal, standard, sweep
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bundletr as bt

CONVEX, NONCONVEX = bt.BundleTrustRegion(convex=True), bt.BundleTrustRegion(convex=False)


@pytest.mark.parametrize("seed", sweep(range(30), quick=4))
@pytest.mark.parametrize("n", [3, 5])
@pytest.mark.parametrize("family", more.FAMILIES)
def test_optimal_means_that_no_two_answers_contradicted_convexity(family, n, seed):
    """Whether a distant call happens to land in another basin turns on the last digits."""
    problem = family(n, seed)
    oracle = Recorder(problem.oracle)
    result = bt.minimize(oracle, problem.x0)
    points = np.array(oracle.points)
    answers = [problem.oracle(x) for x in points]
    values = np.array([value for value, _ in answers])
    heights = [value + (points - x) @ g for x, (value, g) in zip(points, answers, strict=True)]
    is_contradicted = np.max(heights - values) > 1e-6
    assert result.status in (bt.Status.OPTIMAL, bt.Status.STATIONARY, bt.Status.STALLED)
    if result.status is bt.Status.OPTIMAL:
        assert not is_contradicted
        assert "assumes that the problem is convex" in result.message


def test_the_audit_withdraws_most_wrong_optimals():
    """It withdraws about nine in ten, and no rounding brings that near a half."""

    def is_wrong(problem, method):
        result = bt.minimize(problem.oracle, problem.x0, method=method)
        return result.status is bt.Status.OPTIMAL and result.fun > 1e-5

    every = [family(n, seed) for family in more.FAMILIES for n in (3, 5) for seed in range(15)]
    misleading = [problem for problem in every if is_wrong(problem, CONVEX)]
    assert np.mean([is_wrong(problem, None) for problem in misleading]) < 0.5


@pytest.mark.parametrize("name", ["CB2", "Maxquad", "Goffin"])
def test_a_user_who_vouches_for_convexity_pays_for_no_audit(name):
    problem = standard(name)
    tested, trusted = (bt.minimize(problem.oracle, problem.x0, method=m) for m in (None, CONVEX))
    assert_optimal(trusted, problem.f_star)
    assert "audit" not in trusted.history["kind"]
    assert trusted.nfev == tested.nfev - np.sum(tested.history["kind"] == "audit") < tested.nfev
    assert "assumes that the problem is convex" in tested.message


def test_a_contradiction_still_withdraws_optimal():
    problem = standard("Crescent")
    result = bt.minimize(problem.oracle, problem.x0, method=CONVEX)
    assert (result.status, result.certificate) == (bt.Status.STATIONARY, None)
    assert result.fun < 1e-5


@pytest.mark.parametrize("name", ["CB2", "Maxquad", "Crescent"])
def test_a_problem_that_is_declared_nonconvex_gets_no_certificate(name):
    problem = standard(name)
    result = bt.minimize(problem.oracle, problem.x0, method=NONCONVEX, bounds=(-9, 9))
    assert (result.status, result.certificate) == (bt.Status.STATIONARY, None)
    assert result.lower_bound == -np.inf
    assert result.fun == pytest.approx(problem.f_star, abs=1e-5)
    assert ("contradict" in result.message) <= (not problem.convex)


def test_the_declaration_covers_constraints_and_known_terms():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 2, jac=lambda x: 2 * x)
    result = bt.minimize(bt.Quadratic(0, [1, 1]), [0, 0], constraints=disc, method=NONCONVEX)
    assert (result.status, result.fun) == (bt.Status.STATIONARY, pytest.approx(-2))
    result = bt.minimize(bt.Quadratic(1, [3, 0]) + bt.L1(1), [0, 0], method=NONCONVEX)
    assert (result.status, result.fun) == (bt.Status.STATIONARY, pytest.approx(-2))


def test_a_wrong_subgradient_is_still_found_there():
    problem = standard("CB2")
    result = bt.minimize(
        lambda x: (problem.oracle(x)[0], -problem.oracle(x)[1]), problem.x0, method=NONCONVEX
    )
    assert not result.success
    assert "subgradient is wrong" in result.message


@pytest.mark.parametrize("given", ["yes", 1, 0.0])
def test_only_a_truth_value_will_do(given):
    with pytest.raises(TypeError, match=r"convex is .*; expected True, False or None"):
        bt.BundleTrustRegion(convex=given)


def entropy(x):
    logs = np.array([math.log(one) for one in x])  # which raises ValueError left of 0
    return x @ logs, logs + 1


def test_an_audit_may_leave_the_domain_of_a_function():
    x0, method = np.array([0.4, 0.35, 0.38]), bt.BundleTrustRegion(t0=0.1)
    result = bt.minimize(oracle := Recorder(entropy), x0, method=method)
    assert_optimal(result, -3 / math.e)
    assert np.min(oracle.points) < 0


def test_any_other_error_in_an_audit_propagates_with_the_result():
    problem = standard("Maxquad")
    calls = iter(range(bt.minimize(problem.oracle, problem.x0).nfev - 1))

    def oracle(x):
        if next(calls, None) is None:
            raise OSError("the licence server is down")
        return problem.oracle(x)

    with pytest.raises(OSError, match="licence") as caught:
        bt.minimize(oracle, problem.x0)
    assert caught.value.partial_result.fun == pytest.approx(problem.f_star, abs=2e-6)


def test_a_lower_point_far_away_withdraws_optimal_but_is_not_followed():
    def unbounded_left_of_zero(x):
        return x[0] + 1 / x[0], 1 - 1 / x**2

    result = bt.minimize(unbounded_left_of_zero, [1.2], method=bt.BundleTrustRegion(t0=0.1))
    assert (result.status, result.fun) == (bt.Status.STATIONARY, pytest.approx(2))


@pytest.mark.parametrize("kind", ["bounds", "linear", "nonlinear"])
def test_convexity_is_tested_on_the_feasible_set_only(kind):
    def cubes(x):  # convex where x >= 0
        return (x**3 - 3 * x).sum(), 3 * x**2 - 3

    keywords = {
        "bounds": {"bounds": (0, None)},
        "linear": {"constraints": LinearConstraint(np.eye(3), 0)},
        "nonlinear": {
            "constraints": NonlinearConstraint(
                lambda x: ((x - 1) @ (x - 1), 2 * x - 2), -np.inf, 0.9
            )
        },
    }[kind]
    method = bt.BundleTrustRegion(t0=0.1)
    assert_optimal(bt.minimize(cubes, [1.2, 0.9, 1.1], method=method, **keywords), -6)


def test_a_budget_that_ends_within_the_audit_leaves_the_success():
    problem = standard("Maxquad")
    calls = bt.minimize(problem.oracle, problem.x0).nfev
    assert_optimal(bt.minimize(problem.oracle, problem.x0, maxfev=calls - 1), problem.f_star)
