"""The merit function (IV.0.2) and its penalty (IV.2.5), on rows where they have a closed form."""

import numpy as np
import pytest
from helpers import Recorder
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bundletr as bt

SLOPE = np.array([2.0, 1.0])


def linear(x):
    return SLOPE @ x, SLOPE


def first_step(x0, constraint, t=1.0):
    """The step, and its row of the history."""
    oracle = Recorder(linear)
    method = bt.BundleTrustRegion(metric="none", t0=t)
    result = bt.minimize(oracle, x0, constraints=constraint, method=method, maxiter=1)
    row = {name: column[0] for name, column in result.history.items()}
    return oracle.points[1] - oracle.points[0], row


def at(target, scale=1.0):
    """x[0] = target, in a row of this scale."""
    return LinearConstraint([scale, 0], scale * target, scale * target)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
def test_the_penalty_exceeds_the_multiplier_whatever_the_scale_of_the_row(scale):
    d, row = first_step([0, 0], at(10, scale))
    multiplier = SLOPE[0] + d[0] / row["t"]
    assert d == pytest.approx([10 * row["beta"], -row["t"]])
    assert row["penalty"] > multiplier > 0
    assert row["penalty"] == pytest.approx(first_step([0, 0], at(10))[1]["penalty"])


@pytest.mark.parametrize("target", [0.1, 10, 1e4])
@pytest.mark.parametrize("t", [1e-3, 1, 1e3])
def test_an_exact_model_predicts_the_decrease_in_merit_and_it_is_positive(t, target):
    d, row = first_step([0, 0], at(target), t)
    assert row["predicted"] == pytest.approx(-SLOPE @ d + row["penalty"] * target * row["beta"])
    assert row["predicted"] > 0


def test_at_a_feasible_centre_the_merit_is_the_objective():
    _, row = first_step([0, 0], at(0), t=3)
    assert (row["beta"], row["penalty"]) == (0, 0)
    assert row["predicted"] == pytest.approx(3)


def test_a_step_toward_a_nonlinear_constraint_is_serious_though_the_objective_rises():
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    _, row = first_step([-4, -2], ball)
    assert row["kind"] == "serious"
    assert row["value"] > SLOPE @ [-4, -2]
    assert row["violation"] < 19
