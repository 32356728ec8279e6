"""The stopping test alone, on cuts whose answer is known."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assembled, clarabel

from bundletr._bundle.interfaces import ProximalTerm
from bundletr._bundle.stopping import Verdict


def v_shape(slope):
    """Least, 1, at (1, 1). The second variable has this slope."""
    weights = np.array([1, slope])
    return lambda x: (1 + weights @ np.abs(x - 1), weights * np.sign(x - 1))


def look_ahead(run, points, t):
    for x in points:
        run.add_cuts(run.problem.evaluate(np.array(x, dtype=float)))
    first = run.solve(ProximalTerm(t))
    assert not run.stopping.is_worth_a_call(first, run.tolerance)
    return run.stopping.look_ahead(first, run.solve, run.model, run.metric, run.tolerance)


@pytest.mark.parametrize("t", [1e-30, 1e-12])
def test_a_small_t_is_no_reason_to_stop(t):
    run = assembled(v_shape(1), [5, 5])
    verdict, longer = look_ahead(run, [], t)
    assert verdict is Verdict.GO_ON
    assert longer.decrease > 0.8 * run.tolerance.absolute
    assert run.problem.oracle.calls == 1


def test_a_faint_slope_with_far_to_go_is_no_reason_to_stop():
    run = assembled(v_shape(1e-9), [1, 1e5])  # 1e-4 is left to gain
    verdict, longer = look_ahead(run, [[2, 1e5], [0, 1e5]], 1.0)
    assert verdict is Verdict.GO_ON
    assert longer.d[1] < -10


@pytest.mark.parametrize(("gap", "verdict"), [(1e-9, Verdict.PROVEN), (1e-4, Verdict.GO_ON)])
def test_cuts_all_around_prove_a_gap_within_tol_and_no_other(gap, verdict):
    run = assembled(v_shape(1), [1 + gap, 1])
    assert look_ahead(run, [[2, 2], [0, 2], [2, 0], [0, 0]], 1e-12)[0] is verdict


def test_a_bound_proves_a_slope_harmless():
    run = assembled(v_shape(1), [3, 2], bounds=[(3, 9), (2, 9)])
    assert look_ahead(run, [], 1.0)[0] is Verdict.PROVEN


@pytest.mark.parametrize("seed", range(10))
def test_no_point_of_the_region_gains_more_than_is_claimed(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(9, 4)) * [1, 10, 0.1, 1], rng.normal(size=9)
    run = assembled(
        lambda x: (np.abs(a @ x - b).sum(), np.sign(a @ x - b) @ a), np.ones(4), bounds=(-1, 2)
    )
    for x in rng.uniform(-1, 2, size=(6, 4)):
        run.add_cuts(run.problem.evaluate(x))
    step, parts = run.solve(ProximalTerm(0.1)), (run.model, run.metric, run.tolerance)
    axes = 0.3 * run.stopping.lengths(run.model.term_sizes(step), *parts)
    x = cp.Variable(4)
    least = clarabel(cp.norm1(a @ x - b), [cp.norm((x - 1) / axes) <= 1, x >= -1, x <= 2])
    assert 0 < run.centre.value - least <= run.stopping.largest_gain(step, 0.3, *parts) + 1e-7
