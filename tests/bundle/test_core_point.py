"""Programs whose value has kinks along the bounds, and black boxes on a few variables each."""

import pickle

import numpy as np
import pytest
from helpers import Recorder, assert_optimal, sweep
from random_problems import with_a_penalty_below_zero
from scipy.optimize import LinearConstraint

import bundletr as bt


@pytest.mark.parametrize("seed", sweep(range(3), quick=1))
def test_weak_cuts_on_the_bounds(seed):
    oracle, f_star = with_a_penalty_below_zero(40, seed)
    recorder = Recorder(oracle)
    result = bt.minimize(recorder, np.ones(40), bounds=(0, None))
    assert_optimal(result, f_star)
    assert np.min(recorder.points) >= 0


def test_black_boxes_on_few_variables_each_keep_a_model_and_short_cuts():
    rng = np.random.default_rng(0)
    agents, width = 30, 200
    targets = rng.normal(size=(agents, width))

    def agent(target):
        return bt.Oracle(
            lambda z: (abs((z - target).sum()), np.full(width, np.sign((z - target).sum())))
        )

    owns = np.arange(agents * width).reshape(agents, width)
    f = bt.Sum(agent(target).on(own) for target, own in zip(targets, owns, strict=True))
    total = LinearConstraint(np.ones(targets.size), 0, 0)
    result = bt.minimize(f, np.zeros(targets.size), bounds=(-1, 1), constraints=total)
    assert_optimal(result, abs(targets.sum()))
    assert result.history["cuts"][0] >= agents
    as_dense_rows = 8 * targets.size * result.history["cuts"][-1]
    assert len(pickle.dumps(result)) < as_dense_rows / 4


@pytest.mark.parametrize("steepness", [1e6, 1e9, 1e12, 1e15])
@pytest.mark.parametrize("on_demand", [False, True])
@pytest.mark.parametrize("seed", sweep(range(3), quick=1))
def test_very_steep_cuts_on_a_bound_give_no_false_success(seed, on_demand, steepness):
    """Like an interior-point solver's duals, they grow as 1 / x, and use up the allowed gap."""
    rng = np.random.default_rng(seed)
    target = rng.uniform(1, 2, 6)

    def oracle(x, accuracy=0.0):
        value, steep = abs(x - target).sum(), np.minimum(accuracy / 6 / (x + 1e-300), steepness)
        steep[x == 0] = steepness
        return bt.Answer(value - steep @ x, np.sign(x - target) - steep, upper=value)

    f = bt.Oracle(oracle, on_demand=on_demand)
    result = bt.minimize(f, np.zeros(6), bounds=(0, None), maxfev=300)
    assert not result.success or result.fun <= 1e-5
    assert result.fun <= 1e-4 or steepness > 1e9
