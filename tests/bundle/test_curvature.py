"""What the method learns about curvature: the BFGS metric and the quadratic minorants."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import Failing, Recorder, assert_optimal, clarabel, sweep
from scipy.optimize import Bounds, LinearConstraint

import bundletr as bt


@pytest.mark.parametrize("is_constrained", [False, True])
@pytest.mark.parametrize("seed", sweep(range(10), quick=2))
def test_a_maximum_of_quadratics(seed, is_constrained):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(3, 8, 6)) * np.logspace(-1, 1, 6), 3 * rng.normal(size=(3, 8))

    def worst_fit(x):
        r = a @ x - b
        top = np.argmax((r**2).sum(axis=1))
        return r[top] @ r[top], 2 * r[top] @ a[top]

    x, oracle = cp.Variable(6), Recorder(worst_fit)
    worst = cp.max(cp.hstack([cp.sum_squares(p @ x - q) for p, q in zip(a, b, strict=True)]))
    limits = {"bounds": Bounds(-0.5, 2), "constraints": LinearConstraint(np.ones(6), 1, 1)}
    result = bt.minimize(oracle, np.ones(6), **(limits if is_constrained else {}))
    assert_optimal(result, clarabel(worst, [x >= -0.5, x <= 2, cp.sum(x) == 1] * is_constrained))
    assert not is_constrained or np.min(oracle.points) >= -0.5
    for y in rng.normal(size=(20 * (not is_constrained), 6)):
        floor = result.certificate.subgradient @ (y - result.x) - result.certificate.error
        assert worst_fit(y)[0] >= result.fun + floor


@pytest.mark.parametrize("seed", range(5))
def test_minorants_that_pass_above_the_function_do_no_harm(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(12, 4)), 3 * rng.normal(size=12)

    def huber(x):
        slopes = np.clip(a @ x - b, -1, 1)
        return slopes @ (2 * (a @ x - b) - slopes), 2 * slopes @ a

    expected = clarabel(cp.sum(cp.huber(a @ cp.Variable(4) - b)))
    assert_optimal(bt.minimize(huber, np.zeros(4)), expected)


@pytest.mark.parametrize("n", [1, 3, 10])
def test_kinks_halfway_between_two_points_are_not_taken_for_curvature(n):
    result = bt.minimize(lambda x: (np.abs(x).sum(), np.sign(x)), np.full(n, 0.5))
    assert_optimal(result, 0)


@pytest.mark.parametrize("qp", ["auto", Failing()], ids=["auto", "pivots alone"])
def test_a_feature_that_is_always_zero_keeps_a_zero_weight(qp):
    a = np.random.default_rng(0).normal(size=(30, 8)) + 0.3
    a[:, [0, 1, 4]] = 0

    def hinge(x):
        short = np.maximum(1 - a @ x, 0)
        return short.sum() + x @ x, 2 * x - (short > 0) @ a

    oracle, x = Recorder(hinge), cp.Variable(8)
    result = bt.minimize(oracle, np.zeros(8), method=bt.BundleTrustRegion(qp))
    assert_optimal(result, clarabel(cp.sum(cp.pos(1 - a @ x)) + cp.sum_squares(x)))
    audits = np.sum(result.history["kind"] == "audit")
    assert not np.array(oracle.points)[: result.nfev - audits, [0, 1, 4]].any()


def test_a_full_metric_goes_on_from_a_diagonal_one(tmp_path):
    """As from a checkpoint of 101 to 500 variables whose metric is diagonal."""
    a, path = np.random.default_rng(0).normal(size=(200, 120)), tmp_path / "run"

    def oracle(x):
        return np.abs(a @ x - 1).sum(), np.sign(a @ x - 1) @ a

    diagonal = bt.BundleTrustRegion(metric="diagonal")
    early = bt.minimize(oracle, np.zeros(120), method=diagonal, maxfev=60, checkpoint=path)
    resumed = bt.minimize(oracle, np.zeros(120), maxfev=90, checkpoint=path)
    assert "were not used" not in resumed.message
    assert resumed.history["cuts"][early.nit] >= early.history["cuts"][-1]
    assert resumed.fun < early.fun
