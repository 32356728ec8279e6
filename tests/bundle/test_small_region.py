"""Long runs in many variables: they stop near their tolerance, and not short of a far minimum.

``pytest tests/bundle/test_small_region.py -k planted --seeds 300`` runs that many planted problems.
"""

import re
from functools import partial
from statistics import geometric_mean

import large_duals
import numpy as np
import planted_large
import pytest
from call_sets import in_units
from helpers import slow
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog

import bundletr as bt


def pytest_generate_tests(metafunc):
    if "planted" in metafunc.function.__name__:
        seeds = metafunc.config.getoption("seeds")
        metafunc.parametrize(
            "seed", range(seeds) if seeds else [*range(4), *map(slow, range(4, 12))]
        )


@pytest.mark.parametrize("tol", [1e-3, slow(1e-6)])
def test_no_false_success_on_a_planted_optimum(seed, tol):
    arguments, f_star = planted_large.planted(seed)
    result = bt.minimize(**arguments, tol=tol, maxfev=600)
    assert result.status not in (bt.Status.INFEASIBLE, bt.Status.UNBOUNDED)
    assert not result.success or result.fun - f_star <= tol * (abs(result.fun) + 1)


def covering(seed):
    """The matrix and the costs of a set covering problem with 600 rows, and its LP's value."""
    rng = np.random.default_rng(seed)
    a = sparse.random_array((600, 4000), density=0.02, rng=rng).sign().tocsr()
    costs = rng.uniform(1, 100, 4000)
    return a, costs, linprog(costs, -a, -np.ones(600), bounds=(0, 1)).fun


def covering_dual(seed):
    a, costs, value = covering(seed)

    def oracle(prices):
        profits = prices @ a - costs
        return profits.clip(0).sum() - prices.sum(), a @ (profits > 0) - 1.0

    return oracle, -value


@pytest.mark.parametrize("decades", [0, slow(8)])
def test_duals_stop_soon_after_they_reach_the_tolerance(decades):
    ratios, units = [], np.logspace(-decades / 2, decades / 2, 600)
    for seed in range(3):
        oracle, f_star = covering_dual(seed)
        scaled = partial(in_units, oracle, units)
        result = bt.minimize(scaled, np.zeros(600), bounds=(0, None), tol=1e-3)
        assert result.status is bt.Status.OPTIMAL
        assert "about the size of x" in result.message
        assert 0 <= result.fun - f_star <= 1e-3 * abs(f_star)
        is_near = result.history["value"] <= f_star + 1e-3 * abs(f_star)
        ratios.append(result.nfev / result.history["calls"][is_near][0])
    assert geometric_mean(ratios) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-3, 1e-4])
@pytest.mark.parametrize("name", ["cover-1000", "network-2000"])
def test_the_duals_of_the_benchmark(name, tol):
    problem, keywords = large_duals.dual(name, 0)
    result = bt.minimize(problem.oracle, problem.x0, tol=tol, **keywords)
    assert result.status is bt.Status.OPTIMAL
    assert result.fun == pytest.approx(problem.f_star, rel=tol)


@pytest.mark.parametrize("mixed", [slow(1), 5, 700], ids=["on an axis", "among a few", "among all"])
def test_a_shallow_valley_does_not_pass_for_a_minimum(mixed):
    """Within the size of x the floor falls by under a tenth of tol, and by half of f in all."""
    rng, n = np.random.default_rng(0), 700
    wall, floor = planted_large.hinges(rng, n), np.zeros(n)
    floor[:mixed] = mixed**-0.5

    def oracle(x):
        along = floor @ x
        value, slope = wall(x - along * floor)
        incline = 0.02 * np.sign(along - 25_000)
        return 500 + value + incline * (along - 25_000), slope + (incline - floor @ slope) * floor

    result = bt.minimize(oracle, rng.normal(size=n), tol=1e-3, maxfev=400 if mixed > 1 else 3000)
    assert result.success == (result.fun <= 500 * (1 + 1e-3))
    assert result.success or (mixed > 1 and "long shallow descent" in result.message)


def test_a_run_resumes_exactly_from_within_the_search_for_a_valley(tmp_path):
    wall, x0 = planted_large.hinges(np.random.default_rng(0), 520), np.ones(520)
    row = LinearConstraint(sparse.csc_array(np.ones((1, 520))), -np.inf, 600)
    solve = partial(bt.minimize, bt.Oracle(wall) + 100, x0, tol=1e-2, constraints=row)
    whole = solve()
    assert "about the size of x" in whole.message
    first_audit = int(whole.history["calls"][whole.history["kind"] == "audit"][0])
    for maxfev in (first_audit, first_audit + 6, None):
        resumed = solve(maxfev=maxfev, checkpoint=tmp_path / "run")
    assert (resumed.status, resumed.nfev) == (whole.status, whole.nfev)
    assert np.array_equal(resumed.x, whole.x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["level", bt.BundleTrustRegion("daqp"), bt.BundleTrustRegion(rule=lambda trial: trial.t)],
    ids=["level", "daqp", "rule"],
)
def test_other_methods_stop_on_a_small_region_too(method):
    oracle, f_star = covering_dual(0)
    result = bt.minimize(oracle, np.zeros(600), bounds=(0, None), tol=1e-2, method=method)
    assert result.status is bt.Status.OPTIMAL
    assert result.fun == pytest.approx(f_star, rel=1e-2)


def proven_tol(text):
    return float(re.findall(r"proves tol=([\d.e-]+\d)", text)[-1])


@pytest.mark.parametrize("maxfev", [40, 150])
def test_a_spent_budget_says_which_tol_is_proven(maxfev, capsys):
    oracle, f_star = covering_dual(0)
    result = bt.minimize(oracle, np.zeros(600), bounds=(0, None), maxfev=maxfev, progress=True)
    error = (result.fun - f_star) / abs(f_star)
    assert result.status is bt.Status.EVALUATION_LIMIT
    assert error <= proven_tol(result.message) <= 30 * error
    assert error / 2 <= proven_tol(capsys.readouterr().err) <= 30 * error


def test_a_lower_bound_proves_a_tol_without_a_region():
    rng = np.random.default_rng(0)
    objective = bt.SquaredLoss(rng.normal(size=(40, 300)), rng.normal(size=40)) + bt.L1(0.5)
    result = bt.minimize(objective, np.zeros(300), maxiter=2)
    assert "region" not in result.message
    gap = 1 - result.lower_bound / result.fun
    assert gap <= proven_tol(result.message) <= 1.2 * gap


def test_nothing_is_proven_of_a_start_far_from_the_minimum():
    def oracle(x):
        return abs(x - 1000).sum(), np.sign(x - 1000)

    assert "proves" not in bt.minimize(oracle, np.ones(600), maxfev=2).message


@pytest.mark.parametrize("count", [1, 10])
def test_decompose_says_how_well_its_point_meets_the_limits(count):
    a, costs, value = covering(0)

    def block(a, costs, prices):
        x = 1.0 * (costs + prices @ a < 0)
        return x, costs @ x, a @ x

    blocks = [partial(block, a[:, j], costs[j]) for j in np.split(np.arange(4000), count)]
    result = bt.decompose(blocks, lower=np.ones(600), tol=1e-3)
    assert result.status is bt.Status.OPTIMAL
    assert value * (1 - 1e-3) <= result.lower_bound <= value
    assert result.maxcv == pytest.approx((1 - a @ np.concatenate(result.x)).max())
    assert 0 < result.maxcv < 0.05
    assert "x meets the coupling only approximately" in result.message
    early = bt.decompose(blocks, lower=np.ones(600), maxfev=30)
    assert 1 - early.lower_bound / value <= proven_tol(early.message)
