"""The merit function (IV.0.2) and its penalty (IV.2.5), on rows where they have a closed form."""

import numpy as np
import pytest
from helpers import assembled
from scipy.optimize import LinearConstraint, NonlinearConstraint

from bundletr._bundle.interfaces import ProximalTerm

SLOPE = np.array([2.0, 1.0])


def linear(x):
    return SLOPE @ x, SLOPE


def on_the_way_to(target, scale=1.0):
    """From 0 toward x[0] = target, in a row of this scale."""
    row = LinearConstraint([scale, 0], scale * target, scale * target)
    return assembled(linear, [0, 0], constraints=row)


def take_a_step(run, beta, t):
    goal = run.merit.goal(lambda violation: beta, run.model, run.metric, run.tolerance)
    run.model.aim_at(goal)
    step = run.solve(ProximalTerm(t))
    run.merit.update_penalty(step, goal.beta, run.model)
    return step, goal.beta


@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
def test_the_penalty_exceeds_the_multiplier_whatever_the_scale_of_the_row(scale):
    run = on_the_way_to(10, scale)
    step, _ = take_a_step(run, beta=0.5, t=1)
    assert step.d == pytest.approx([5, -1])
    assert run.merit.penalty == pytest.approx(1.5 * (2 + 5))
    assert run.merit.predicted_gain(0.5) == pytest.approx(5 * run.merit.penalty)


def test_the_penalty_stays_or_at_least_doubles():
    run, penalties = on_the_way_to(10), []
    for beta in (0.5, 0.1, 0.6, 1.0):
        take_a_step(run, beta, t=1)
        penalties.append(run.merit.penalty)
    assert penalties == pytest.approx([10.5, 10.5, 21, 21])


@pytest.mark.parametrize("beta", [0.01, 0.5, 1.0])
@pytest.mark.parametrize("t", [1e-3, 1, 1e3])
def test_an_exact_model_predicts_the_decrease_in_merit_and_it_is_positive(t, beta):
    run = on_the_way_to(10)
    step, _ = take_a_step(run, beta, t)
    point = run.problem.evaluate(step.d)
    actual = run.merit.decrease(run.centre, point, run.model, run.tolerance)
    assert actual == pytest.approx(-SLOPE @ step.d + run.merit.penalty * 10 * beta)
    assert actual == pytest.approx(step.decrease + run.merit.predicted_gain(beta))
    assert actual > 0


def test_at_a_feasible_centre_the_merit_is_the_objective():
    run = on_the_way_to(0)
    step, beta = take_a_step(run, beta=0.5, t=3)
    assert (beta, run.merit.penalty, run.merit.is_feasible) == (0, 0, True)
    point = run.problem.evaluate(step.d)
    assert run.merit.decrease(run.centre, point, run.model, run.tolerance) == pytest.approx(3)


def test_a_step_toward_a_nonlinear_constraint_gains_merit_though_the_objective_rises():
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    run = assembled(linear, [-4, -2], constraints=ball)
    step, beta = take_a_step(run, beta=1.0, t=1)
    point = run.problem.evaluate(run.centre.x + step.d)
    assert not run.merit.is_feasible
    assert point.value > run.centre.value
    actual = run.merit.decrease(run.centre, point, run.model, run.tolerance)
    assert 0 < actual <= step.decrease + run.merit.predicted_gain(beta)  # its cut is a minorant
