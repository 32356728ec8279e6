"""The thesis's claims about the two algorithms, and its errata."""

from itertools import groupby, pairwise

import numpy as np
import pytest
from helpers import Recorder, assert_optimal, standard, sweep
from scipy.optimize import LinearConstraint

import bundletr as bt

PUBLISHED = bt.BundleTrustRegion.published()
SCHEMES = pytest.mark.parametrize("method", [None, PUBLISHED], ids=["default", "published"])
SUM_TO_ONE = LinearConstraint(np.ones(10), 1, 1)
MAXQUAD_WITH_SUM_ONE = 0.0044878  # Clarabel


def random_function(rng, n):
    slopes, levels = rng.normal(size=(4 * n, n)), rng.normal(size=4 * n)

    def oracle(x):
        top = np.argmax(slopes @ x + levels)
        return slopes[top] @ x + levels[top] + 0.1 * x @ x, slopes[top] + 0.2 * x

    return oracle


def infeasible_run(seed, method):
    """The result, the points evaluated, the oracle, and h for rows of unit length."""
    rng = np.random.default_rng(seed)
    oracle = Recorder(random_function(rng, 6))
    rows, right_side = np.linalg.qr(rng.normal(size=(6, 2)))[0].T, 30 * rng.normal(size=2)
    constraints = LinearConstraint(rows, right_side, right_side)
    result = bt.minimize(oracle, rng.normal(size=6), constraints=constraints, method=method)
    assert result.success
    return result, oracle.points, oracle.oracle, lambda x: rows @ x - right_side


@SCHEMES
@pytest.mark.parametrize("seed", sweep(range(6), quick=3))
def test_inner_loops_of_a_run_are_short(seed, method):
    """Theorem IV.2.3."""
    kinds = infeasible_run(seed, method)[0].history["kind"]
    runs = groupby(kinds, lambda kind: kind in ("longer", "shorter"))
    assert max((len(list(run)) for is_inner, run in runs if is_inner), default=0) <= 15


@SCHEMES
@pytest.mark.parametrize("seed", sweep(range(6), quick=3))
def test_merit_falls_on_serious_steps(seed, method):
    result, points, oracle, h = infeasible_run(seed, method)
    history = result.history
    serious = np.flatnonzero(history["kind"] == "serious")
    centres = [points[0], *(points[i + 1] for i in serious)]
    assert len(serious) >= 3
    for i, pair in zip(serious, pairwise(centres), strict=True):
        before, after = (oracle(x)[0] + history["penalty"][i] * np.abs(h(x)).sum() for x in pair)
        assert before - after >= 0.05 * history["predicted"][i] - 1e-9
        assert history["predicted"][i] > 0
        assert h(pair[1]) == pytest.approx((1 - history["beta"][i]) * h(pair[0]), abs=1e-9)


@SCHEMES
@pytest.mark.parametrize("seed", sweep(range(6), quick=3))
def test_penalty_doubles_or_stays_and_ends_constant(seed, method):
    penalty = infeasible_run(seed, method)[0].history["penalty"]  # lemma IV.2.7
    assert all(later == earlier or later >= 2 * earlier for earlier, later in pairwise(penalty))
    assert penalty[-1] > 0
    assert np.all(penalty[-5:] == penalty[-1])


@SCHEMES
def test_erratum_1_the_stopping_test_refuses_an_infeasible_point(method):
    at_zero = LinearConstraint([1], 0, 0)
    result = bt.minimize(lambda x: (1000 * x, 1000), [-9e-4], constraints=at_zero, method=method)
    assert_optimal(result, 0.0)
    assert result.maxcv < 1e-15
    assert result.multipliers[0] == pytest.approx(-1000)


def test_erratum_2_steps_are_serious_at_a_small_weight():
    method = bt.BundleTrustRegion.published(q=1000, k0=1000)
    far = LinearConstraint([1, 1], 100, 100)
    result = bt.minimize(
        lambda x: (x.sum(), [1, 1]), [0, 0], constraints=far, method=method, maxiter=20
    )
    assert result.history["beta"].max() < 0.01
    assert set(result.history["kind"]) == {"serious"}


def test_erratum_3_the_published_weight_crawls_and_the_default_does_not():
    problem = standard("Maxquad")
    method = bt.BundleTrustRegion.published(t_min=0.001, q=1000, k0=1000)
    slow = bt.minimize(
        problem.oracle, problem.x0, constraints=SUM_TO_ONE, method=method, maxfev=100
    )
    assert slow.history["beta"][0] == pytest.approx(0.001 / 9)  # (IV.0.1)
    assert slow.maxcv > 8.8
    fast = bt.minimize(problem.oracle, problem.x0, constraints=SUM_TO_ONE)
    assert fast.history["violation"][5] < 1e-12
    assert_optimal(fast, MAXQUAD_WITH_SUM_ONE)


def test_the_weight_reaches_one_in_a_few_steps_from_far_away():
    far = LinearConstraint([1, 2], 1e8, 1e8)
    result = bt.minimize(lambda x: (np.abs(x).sum(), np.sign(x)), [1, 1], constraints=far)
    assert result.history["beta"][0] < 1e-6
    assert result.history["beta"][:6].max() == 1
    assert_optimal(result, 5e7)


def test_published_scheme_bisects_arithmetically_within_its_interval():
    problem = standard("Maxquad")
    method = bt.BundleTrustRegion.published(t_min=0.01, t_max=2.0)
    result = bt.minimize(problem.oracle, problem.x0, constraints=SUM_TO_ONE, method=method)
    assert_optimal(result, MAXQUAD_WITH_SUM_ONE)
    kinds, t = result.history["kind"][:70], result.history["t"][:70]
    assert np.all((t >= 0.01) & (t <= 2))
    first = np.flatnonzero(np.isin(kinds, ["longer", "shorter"]))[0]
    assert t[first + 1] == (t[first] + (2.0 if kinds[first] == "longer" else 0.01)) / 2


def test_q_null_steps_in_a_row_set_the_weight_to_one():
    problem = standard("Maxquad")
    method = bt.BundleTrustRegion.published(q=2, k0=1000)
    history = bt.minimize(problem.oracle, problem.x0, constraints=SUM_TO_ONE, method=method).history
    first = np.flatnonzero(history["beta"] == 1)[0]
    outer = [kind for kind in history["kind"][:first] if kind in ("serious", "null")]
    assert outer[-2:] == ["null", "null"]
