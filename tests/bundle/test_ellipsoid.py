"""The ellipsoid bundle method, against known optima and Clarabel."""

from statistics import geometric_mean

import cvxpy as cp
import numpy as np
import pytest
from helpers import (
    TARGET,
    Recorder,
    assert_optimal,
    clarabel,
    distance,
    l1_distance,
    standard,
    sweep,
)
from random_problems import case, objective
from scipy.optimize import NonlinearConstraint

import bundletr as bt
from bundletr import EllipsoidBundle

AVAILABLE = filter(bt.problems.is_available, bt.problems.CLASSIC)
SMALL = [name for name in AVAILABLE if bt.problems.get(name).n <= 10]


def solve(fun, x0, **keywords):
    return bt.minimize(fun, x0, method=EllipsoidBundle(), **keywords)


@pytest.mark.slow
def test_the_ellipsoids_shrink():
    shares = []
    for seed in range(12):
        oracle, _ = objective("quadratics", np.random.default_rng(seed), 4)
        radii = solve(oracle, np.zeros(4)).history["radius"]
        shares.append(np.nanmin(radii) / radii[0])
    assert geometric_mean(shares) < 0.01


@pytest.mark.parametrize("name", SMALL)
def test_classic(name):
    problem = standard(name)
    result = solve(problem.oracle, problem.x0)
    assert_optimal(result, problem.f_star)
    assert result.method == "ellipsoid"


@pytest.mark.parametrize("seed", sweep(range(12), quick=4))
def test_agrees_with_clarabel(seed):
    problem = case(seed, largest=8)
    oracle = Recorder(problem.oracle)
    result = solve(oracle, problem.x0, **problem.feasible_set)
    allowed = 1e-6 * (abs(problem.f_star) + min(1, 10 * problem.f_unit))
    assert result.status is bt.Status.OPTIMAL
    assert abs(result.fun - problem.f_star) <= allowed
    assert result.certificate.error <= allowed
    assert all(np.min(problem.bounds.residual(x)) >= 0 for x in oracle.points)


def test_one_variable():
    assert_optimal(solve(l1_distance(3.3), [0.0]), 0)
    assert_optimal(solve(lambda x: (np.cosh(x - 2), np.sinh(x - 2)), [-5.0]), 1)


@pytest.mark.parametrize("far", [1e3, 1e7])
def test_a_minimizer_far_outside_the_first_ellipsoid(far):
    result = solve(l1_distance(far * TARGET), np.zeros(3))
    assert result.history["radius"][0] < far
    assert_optimal(result, 0)


def test_a_spent_ellipsoid_is_not_taken_for_the_optimum():
    """Within the first ellipsoid, the valley falls by less than tol."""
    rows, b = np.array([[1, -1], [1e-9, 1e-9]]), np.array([0, 0.1])
    result = solve(lambda x: (abs(rows @ x - b).sum() + 1, np.sign(rows @ x - b) @ rows), [3, -1])
    assert_optimal(result, 1)
    spent = np.flatnonzero(np.isnan(result.history["radius"]))[0]
    assert result.history["value"][spent] > 1.09


@pytest.mark.parametrize("seed", range(3))
def test_raw_units(seed):
    rng = np.random.default_rng(seed)
    (plain, expression), units = objective("l1", rng, 5), 10 ** rng.uniform(-6, 6, 5)
    result = solve(lambda x: (plain(x / units)[0], plain(x / units)[1] / units), np.ones(5))
    assert_optimal(result, clarabel(expression(cp.Variable(5))))


def test_a_sum_with_a_model_for_each_term():
    rng, x = np.random.default_rng(0), cp.Variable(4)
    oracles, expressions = zip(*(objective("minimax", rng, 4) for _ in range(4)), strict=True)
    result = solve(bt.Sum(oracles), np.zeros(4))
    assert_optimal(result, clarabel(sum(expression(x) for expression in expressions)))


@pytest.mark.parametrize("tells_where", [True, False])
def test_a_domain(tells_where):
    def oracle(x):
        if x[0] <= 5:
            return distance(x)
        if tells_where:
            raise bt.OutsideDomain([1, 0, 0], 5)
        return np.inf, x

    assert_optimal(solve(oracle, [-20, 0, 0]), 1)


def test_unbounded():
    result = solve(lambda x: (abs(x[0]) - x[1], [np.sign(x[0]), -1]), [1, 0])
    assert result.status is bt.Status.UNBOUNDED


def test_nonconvex_is_not_optimal():
    problem = standard("Crescent")
    result = solve(problem.oracle, problem.x0)
    assert (result.status, result.certificate) == (bt.Status.STATIONARY, None)
    assert result.fun == pytest.approx(problem.f_star, abs=1e-5)


@pytest.mark.parametrize("maxfev", [1, 2, 6])
def test_the_budget_holds_and_so_does_the_certificate(maxfev):
    problem = case(2, largest=8)
    oracle = Recorder(problem.oracle)
    result = solve(oracle, problem.inside, maxfev=maxfev, **problem.feasible_set)
    assert result.status is bt.Status.EVALUATION_LIMIT
    assert result.nfev == len(oracle.points) == maxfev
    s, e = result.certificate.subgradient, result.certificate.error
    for y in (problem.x_star, problem.inside):
        assert problem.oracle(y)[0] >= result.fun + s @ (y - result.x) - e - 1e-7


def test_warm_start():
    problem = standard("CB2")
    first = solve(problem.oracle, problem.x0)
    again = solve(problem.oracle, problem.x0, warm_start=first)
    assert_optimal(again, problem.f_star)
    assert "were not used" not in again.message


def test_options():
    problem, method = standard("CB2"), EllipsoidBundle(qp="osqp", max_cuts=6)
    result = bt.minimize(problem.oracle, problem.x0, method=method)
    assert_optimal(result, problem.f_star)
    assert result.history["cuts"].max() == 6
    with pytest.raises(ValueError, match="max_cuts"):
        EllipsoidBundle(max_cuts=1)


@pytest.mark.parametrize(
    ("fun", "keywords", "message"),
    [
        (bt.Oracle(distance) + bt.L1(1), {}, "known terms.*bundle-tr can"),
        (bt.Oracle(distance) - bt.Oracle(distance), {}, "difference.*proximal-dc can"),
        (distance, {"constraints": NonlinearConstraint(sum, 0, 1)}, "nonlinear.*bundle-tr can"),
    ],
)
def test_refusals(fun, keywords, message):
    with pytest.raises(ValueError, match=message):
        solve(fun, np.zeros(3), **keywords)


def test_checkpoint_is_refused(tmp_path):
    with pytest.raises(ValueError, match="ellipsoid cannot take a checkpoint"):
        solve(distance, np.zeros(3), checkpoint=tmp_path / "run")
