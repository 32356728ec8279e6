"""The first t and the descent test, as options."""

import numpy as np
import pytest
from helpers import Recorder, assert_optimal, distance, standard

import bundletr as bt

MAKERS = [bt.BundleTrustRegion, bt.BundleTrustRegion.published]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("t0", [0.125, 4.0])
def test_the_first_step_is_t0_times_the_subgradient(t0, make):
    oracle = Recorder(distance)
    result = bt.minimize(oracle, np.zeros(3), method=make(t0=t0, metric="none"))
    assert oracle.points[1] == pytest.approx(-t0 * distance(np.zeros(3))[1])
    assert result.history["t"][0] == t0
    assert_optimal(result, 1)


@pytest.mark.parametrize("t0", [1e-12, 1e9])
def test_a_poor_t0_only_costs_calls(t0):
    problem = standard("Maxquad")
    result = bt.minimize(problem.oracle, problem.x0, method=bt.BundleTrustRegion(t0=t0))
    assert_optimal(result, problem.f_star)


@pytest.mark.parametrize("descent", [0.001, 0.7])
def test_descent_divides_serious_from_null_steps(descent):
    problem = standard("Maxquad")
    oracle = Recorder(problem.oracle)
    result = bt.minimize(oracle, problem.x0, method=bt.BundleTrustRegion(descent=descent))
    assert_optimal(result, problem.f_star)
    history, values = result.history, np.array([problem.oracle(x)[0] for x in oracle.points])
    steps = min(result.nit, 30)
    centres = np.append(values[0], history["value"])[:steps]
    gained = (centres - values[1 : steps + 1]) / history["predicted"][:steps]
    kinds = history["kind"][:steps]
    assert gained[kinds == "serious"].min() >= descent > gained[kinds == "null"].max()


@pytest.mark.parametrize(
    "options", [{"t0": 0}, {"t0": np.inf}, {"t0": "1"}, {"descent": 0}, {"descent": 1.0}]
)
def test_bad_values_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        bt.BundleTrustRegion(**options)
