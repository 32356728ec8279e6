"""The stopping test, from starts where the first step predicts less than tol."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, clarabel

import bundletr as bt


def v_shape(slope):
    """Least, 1, at (1, 1). The second variable has this slope."""
    weights = np.array([1, slope])
    return lambda x: (1 + weights @ np.abs(x - 1), weights * np.sign(x - 1))


def solve(oracle, x0, t, **keywords):
    """Without the audit, which could make up for a stop that came too soon."""
    method = bt.BundleTrustRegion(metric="none", t0=t, convex=True)
    return bt.minimize(oracle, x0, method=method, **keywords)


@pytest.mark.parametrize("t", [1e-30, 1e-12])
def test_a_small_t_is_no_reason_to_stop(t):
    assert_optimal(solve(v_shape(1), [5, 5], t), 1)


def test_a_faint_slope_with_far_to_go_is_no_reason_to_stop():
    assert_optimal(solve(v_shape(1e-9), [1, 1e5], 1.0), 1)  # 1e-4 is left to gain


@pytest.mark.parametrize("gap", [1e-9, 1e-5, 1e-4])
def test_a_start_near_the_minimum_ends_within_tol(gap):
    assert_optimal(solve(v_shape(1), [1 + gap, 1], 1e-12), 1)


def test_a_bound_proves_a_slope_harmless():
    result = solve(v_shape(1), [3, 2], 1.0, bounds=[(3, 9), (2, 9)])
    assert_optimal(result, 4)
    assert (result.x.tolist(), result.lower_bound) == ([3, 2], pytest.approx(4))


@pytest.mark.parametrize("tol", [1e-1, 1e-3])
@pytest.mark.parametrize("seed", range(10))
def test_no_point_gains_more_than_is_claimed(seed, tol):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(9, 4)) * [1, 10, 0.1, 1]
    b = rng.normal(size=9)

    def oracle(x):
        return np.abs(a @ x - b).sum(), np.sign(a @ x - b) @ a

    x = cp.Variable(4)
    least = clarabel(cp.norm1(a @ x - b), [x >= -1, x <= 2])
    result = solve(oracle, np.ones(4), 1e-6, bounds=(-1, 2), tol=tol)
    assert_optimal(result, least, tol)
    assert result.lower_bound <= least + 1e-7
