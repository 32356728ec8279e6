"""Differences of convex functions."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from helpers import Recorder, assert_optimal, distance, slow, sweep
from lasso import dense_problem
from random_mixes import random_difference
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bundletr as bt
from bundletr import problems

AT_THE_START = [20, 22.2, 402.2, 45, 13.673752, 0.1, 103, 5, 43, 2.95]


@pytest.mark.parametrize(("name", "value"), list(zip(problems.DC, AT_THE_START, strict=True)))
def test_the_problems_are_as_published(name, value):
    problem = problems.get(name)
    assert problem.oracle(problem.x0)[0] == pytest.approx(value)
    for x, way in np.random.default_rng(0).normal(size=(20, 2, problem.n)):
        rise = problem.oracle(x + 1e-6 * way)[0] - problem.oracle(x - 1e-6 * way)[0]
        assert problem.oracle(x)[1] @ way == pytest.approx(rise / 2e-6, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("name", sweep(problems.DC, quick=4))
def test_the_ten_problems(name):
    problem = problems.get(name)
    result = bt.minimize(problem.oracle, problem.x0)
    assert (result.status, result.method) == (bt.Status.STATIONARY, "proximal-dc")
    assert (result.certificate, result.lower_bound) == (None, -np.inf)
    assert result.fun == pytest.approx(problem.oracle(result.x)[0])
    assert problem.f_star - 1e-9 <= result.fun <= problem.f_star + 1e-5


@pytest.mark.parametrize("step", [0.3, [2, 1, 0.5, 0.2], lambda k: 1 + k % 2])
@pytest.mark.parametrize("seed", [slow(0), 1, *map(slow, range(2, 6))])
def test_descent_inequality(seed, step):
    (fun, x0), points = random_difference(seed), []
    box = (-4, 4) if seed % 3 else None
    result = bt.minimize(
        fun, x0.clip(-4, 4), bounds=box, method=bt.ProximalDC(step), callback=points.append
    )
    assert result.status is bt.Status.STATIONARY
    path = [(x0.clip(-4, 4), fun(x0.clip(-4, 4))[0]), *((one.x, one.fun) for one in points)]
    for k, ((x, value), (y, lower)) in enumerate(pairwise(path)):
        beta = step(k) if callable(step) else np.ravel(step)[min(k, np.size(step) - 1)]
        assert value - lower >= (y - x) @ (y - x) / (2 * beta) - 1e-6 * (1 + abs(value))
    assert len(path) > 2


@pytest.mark.parametrize("seed", range(6))
def test_descent_inequality_with_an_adaptive_step(seed):
    (fun, x0), points = random_difference(seed), []
    method = bt.ProximalDC(inner=bt.BundleTrustRegion(metric="none"))
    history = bt.minimize(fun, x0, method=method, callback=points.append).history
    path = [(x0, fun(x0)[0]), *((one.x, one.fun) for one in points)]
    for ((x, value), (y, lower)), beta, kind in zip(
        pairwise(path), history["t"], history["kind"], strict=True
    ):
        assert value - lower >= (kind == "serious") * (y - x) @ (y - x) / (2 * beta) - 1e-6
    assert history["kind"][0] == "serious"


def test_a_fixed_step_is_the_prox_of_the_linearized_problem():
    fun, method = bt.Quadratic(2) - bt.L1(3), bt.ProximalDC(0.5)
    result = bt.minimize(fun, [4, -0.2], method=method, maxiter=1)
    assert result.x == pytest.approx((np.array([4, -0.2]) + 0.5 * np.array([3, -3])) / 2)


@pytest.mark.parametrize(
    "q", [bt.L1(2), bt.Oracle(bt.L1(2).__call__), 2 * bt.CvxpyTerm(cp.norm1)], ids=repr
)
def test_a_critical_point_that_is_no_minimum_is_left(q):
    plain = bt.minimize(bt.Quadratic(2) - q, np.zeros(3), method=bt.ProximalDC(tries=0))
    first, second = (bt.minimize(bt.Quadratic(2) - q, np.zeros(3)) for _ in range(2))
    assert first.fun == pytest.approx(-3, abs=1e-5)
    assert np.array_equal(first.x, second.x)
    assert first.history["kind"][0] == "escape" or plain.fun < 0


def test_every_call_is_counted_and_within_the_bounds():
    p, q = Recorder(bt.Quadratic(2)), Recorder(bt.L1(2))
    result = bt.minimize(bt.Oracle(p) - q, np.zeros(3), bounds=(-0.5, 0.2))
    assert len(p.points) < len(q.points) == result.nfev
    assert -0.5 <= np.min(q.points) <= np.max(q.points) <= 0.2
    for budget in range(1, result.nfev, 3):
        assert (
            bt.minimize(bt.Oracle(p) - q, np.zeros(3), bounds=(-0.5, 0.2), maxfev=budget).nfev
            == budget
        )


def test_linear_constraints_and_their_multipliers():
    """The least of -|x|**2 / 2 on the simplex is at a vertex."""
    total = LinearConstraint(np.ones(3), 1, 1)
    result = bt.minimize(-bt.Quadratic(1), [5, 9, 6], bounds=(0, None), constraints=total)
    assert (result.status, result.x.tolist()) == (bt.Status.STATIONARY, pytest.approx([0, 1, 0]))
    assert result.multipliers[0] + result.bound_multipliers == pytest.approx(result.x)


def test_a_nonlinear_constraint():
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    result = bt.minimize(bt.L1(0.1) - bt.Quadratic(np.diag([1, 4, 2])), [1, 1, 1], constraints=ball)
    assert result.status is bt.Status.STATIONARY
    assert np.abs(result.x) == pytest.approx([0, 1, 0], abs=1e-6)


def test_unbounded():
    assert bt.minimize(bt.L1(1) - bt.Quadratic(1), [3, 0]).status is bt.Status.UNBOUNDED


@pytest.mark.parametrize("fault", [-1, 3])
def test_a_wrong_subgradient_of_q_is_no_success(fault):
    result = bt.minimize(
        bt.Quadratic(2) - (lambda x: (distance(x)[0], fault * distance(x)[1])), [5, 5, -5]
    )
    assert result.status is bt.Status.STALLED
    assert "check_oracle" in result.message


def test_other_methods_and_convex_objectives():
    assert_optimal(bt.minimize(distance, np.zeros(3), method="proximal-dc"), 1)
    fun = bt.Quadratic(2) - bt.L1(2)
    assert bt.minimize(fun, [3, 3], method="bundle-tr").fun == pytest.approx(-2)
    with pytest.raises(ValueError, match="proximal-dc can"):
        bt.minimize(fun, [3, 3], method="proximal-point")


def test_warm_start_keeps_the_cuts_of_p():
    fun, x0 = random_difference(2)
    method = bt.ProximalDC(tries=0)
    first = bt.minimize(fun, x0, method=method)
    again = bt.minimize(fun, first.x, method=method, warm_start=first)
    assert again.fun <= first.fun
    assert "were not used" not in again.message


def scad(z, weight, a):
    size = np.abs(z)
    bent = (2 * a * weight * size - size**2 - weight**2) / (2 * (a - 1))
    return np.where(
        size <= weight, weight * size, np.where(size <= a * weight, bent, weight**2 * (a + 1) / 2)
    )


def mcp(z, weight, gamma):
    return np.where(
        np.abs(z) <= gamma * weight, weight * np.abs(z) - z**2 / (2 * gamma), gamma * weight**2 / 2
    )


@pytest.mark.parametrize(("term", "formula", "shape"), [(bt.SCAD, scad, 3.7), (bt.MCP, mcp, 3)])
def test_folded_penalties(term, formula, shape):
    b, weights = np.linspace(-6, 6, 40), np.resize([1.0, 0.0, 1.5], 40)
    assert term(weights)(b)[0] == pytest.approx(formula(b, weights, shape).sum())
    slopes = (formula(b + 1e-6, weights, shape) - formula(b - 1e-6, weights, shape)) / 2e-6
    assert term(weights)(b)[1] == pytest.approx(slopes, abs=1e-6)
    grid = np.linspace(-6, 6, 24001)[:, None]
    expected = grid[np.argmin((grid - b) ** 2 / 2 + formula(grid, weights, shape), axis=0), 0]
    result = bt.minimize(bt.SquaredLoss(np.eye(40), b) + term(weights), np.zeros(40))
    assert result.x == pytest.approx(expected, abs=2e-3)
    assert np.array_equal(result.x == 0, np.abs(b) <= weights)


@pytest.mark.parametrize("n", [50, 2000])
def test_scad_finds_the_unbiased_fit(n):
    a = dense_problem(200, n, 0.3)[0] / np.sqrt(200)
    b = a[:, :30:10] @ [3, -4, 5] + 0.02 * np.random.default_rng(0).normal(size=200)
    result = bt.minimize(bt.SquaredLoss(a, b) + bt.SCAD(0.3), np.zeros(n))
    assert np.flatnonzero(result.x).tolist() == [0, 10, 20]
    assert result.x[:30:10] == pytest.approx(np.linalg.lstsq(a[:, :30:10], b)[0], abs=1e-6)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: bt.ProximalDC(0), "step is 0"),
        (lambda: bt.ProximalDC([1, -1]), "step is -1"),
        (lambda: bt.ProximalDC([]), "step is"),
        (lambda: bt.ProximalDC(tries=-1), "tries is -1"),
        (lambda: bt.ProximalDC(inner="osqp"), "expected a BundleTrustRegion"),
        (lambda: bt.minimize(bt.MCP(1), [3], method=bt.ProximalDC(lambda k: -1)), r"step\(0\)"),
        (lambda: bt.SCAD(1, a=1), "a is 1"),
        (lambda: bt.MCP(-1), "weight of MCP"),
        (lambda: bt.minimize(bt.L1() - (lambda x: (0, [1, 2])), [3]), "fun of term 1"),
        (lambda: problems.get("DC1", 5), "DC1 has 2 variables"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
