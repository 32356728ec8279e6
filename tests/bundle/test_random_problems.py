"""Seeded problems against Clarabel: value, multipliers, certificate, and the failing statuses."""

import numpy as np
import pytest
from helpers import Recorder, sweep
from random_problems import case
from rounding import moved
from scipy.optimize import LinearConstraint

import bundletr as bt


def assert_valid_certificate(result, problem):
    """At the minimizer, where it is tightest, and toward another feasible point."""
    s, e = result.certificate.subgradient, result.certificate.error
    rounding = 1e-7 * (abs(problem.f_star) + problem.f_unit)  # Clarabel's own error
    for share in (0, 0.01, 1):
        y = problem.x_star + share * (problem.inside - problem.x_star)
        assert problem.oracle(y)[0] >= result.fun + s @ (y - result.x) - e - rounding
    assert result.lower_bound <= problem.f_star + rounding


@pytest.mark.parametrize("seed", sweep(range(200), quick=30))
def test_agrees_with_clarabel(seed):
    problem = case(seed)
    oracle = Recorder(problem.oracle)
    result = bt.minimize(oracle, problem.x0, **problem.feasible_set)
    allowed = 1e-6 * (abs(problem.f_star) + min(1, 10 * problem.f_unit))

    assert result.status is bt.Status.OPTIMAL
    assert abs(result.fun - problem.f_star) <= allowed
    assert result.fun == moved(problem.oracle(result.x)[0])
    assert result.nfev == len(oracle.points)
    assert all(np.min(problem.bounds.residual(x)) >= 0 for x in oracle.points)
    for constraint in problem.constraints:
        assert np.min(constraint.residual(result.x) / (abs(constraint.A) @ problem.units)) > -1e-10

    assert_valid_certificate(result, problem)
    assert result.certificate.error <= allowed
    # Multipliers are right if their dual value is the optimum. Rows can share them in many ways,
    # but their joint pull is almost surely unique.
    on_rows = np.concatenate([[], *result.multipliers])
    dual_value = problem.dual_value(on_rows, result.bound_multipliers)
    assert dual_value == pytest.approx(problem.f_star, abs=2 * allowed + 1e-7 * problem.f_unit)
    pulls = [y @ one.A for y, one in zip(result.multipliers, problem.constraints, strict=True)]
    ours, theirs = (
        pull * problem.units / problem.f_unit
        for pull in (sum(pulls) + result.bound_multipliers, problem.pull)
    )
    assert ours == pytest.approx(theirs, abs=0.02 * (1 + np.abs(theirs).max()))


@pytest.mark.parametrize("qp", ["osqp", "cvxpy"])
@pytest.mark.parametrize("seed", sweep([*range(8), 3071, 3110, 3130, 3217], quick=3))
def test_other_backends(seed, qp):
    problem = case(seed, largest=12)
    method = bt.BundleTrustRegion(qp)
    result = bt.minimize(problem.oracle, problem.x0, **problem.feasible_set, method=method)
    assert result.status is bt.Status.OPTIMAL
    assert result.fun == pytest.approx(problem.f_star, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", sweep(range(30), quick=10))
def test_certificate_holds_at_any_status(seed):
    problem = case(seed)
    for maxfev in (1, 2, 5):
        result = bt.minimize(problem.oracle, problem.x0, **problem.feasible_set, maxfev=maxfev)
        assert_valid_certificate(result, problem)


@pytest.mark.parametrize("seed", sweep(range(30), quick=10))
def test_infeasible(seed):
    """A positive combination of the upper limits, reversed and missed by a little."""
    problem, rng = case(seed), np.random.default_rng(seed)
    box = LinearConstraint(np.diag(1 / problem.units), -50, 50)
    last = [box, *problem.constraints][-1]
    weights = rng.random(len(last.ub)) / np.abs(last.A * problem.units).max(axis=1)
    beyond = LinearConstraint(weights @ last.A, weights @ last.ub + 10 ** rng.uniform(-5, 1))
    constraints = [box, *problem.constraints, beyond]
    result = bt.minimize(problem.oracle, problem.x0, bounds=problem.bounds, constraints=constraints)
    assert (result.status, result.success) == (bt.Status.INFEASIBLE, False)
    assert result.maxcv > 0


@pytest.mark.parametrize("seed", sweep(range(20), quick=8))
def test_unbounded(seed):
    """An L1 fit that is blind along a feasible ray, with a slope along it."""
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 10)
    ray, units = rng.random(n) + 0.1, 10 ** (rng.uniform(-3, 3, n) * (seed % 2))
    rows = rng.normal(size=(3 * n + 1, n)) @ (np.eye(n) - np.outer(ray, ray) / (ray @ ray)) / units
    a, b, slope = rows[1:], rng.normal(size=3 * n), -(10 ** rng.uniform(-3, 0)) * ray / units
    result = bt.minimize(
        lambda x: (np.abs(a @ x - b).sum() + slope @ x, np.sign(a @ x - b) @ a + slope),
        np.zeros(n),
        bounds=(0, None),
        constraints=LinearConstraint(rows[0], 1, 1),
    )
    assert (result.status, result.success) == (bt.Status.UNBOUNDED, False)
    assert result.lower_bound == -np.inf
