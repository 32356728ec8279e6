"""The doubly stabilized method: its step against the QP with a level row, and whole runs."""

from statistics import geometric_mean

import applications
import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, clarabel, distance, standard
from random_mixes import mix
from random_problems import case
from scipy.optimize import NonlinearConstraint

import bundletr as bt
from bundletr._bundle.bundle_size import BundleSize
from bundletr._bundle.interfaces import Kind, Situation, Trial
from bundletr._bundle.level import DoubleStabilization
from bundletr._bundle.master import master_step
from bundletr._bundle.store import Bundle
from subproblems import solve_bundle_qp


def look():
    return Situation(
        Bundle(np.zeros(1), BundleSize(2, 2, 2)), np.ones(1), tolerance=1e-9, is_regular=True
    )


def solver(cuts, errors):
    cuts, errors = np.array(cuts, dtype=float), np.array(errors, dtype=float)
    return lambda proximal: master_step(solve_bundle_qp(cuts, errors, proximal.t), proximal.t, None)


def with_a_level_at(depth):
    """The first step sets the level, at what that step predicts."""
    stabilization = DoubleStabilization()
    stabilization.propose(solver([[depth**0.5]], [0]), look)
    return stabilization


@pytest.mark.parametrize("seed", range(8))
def test_a_level_step_solves_the_qp_with_a_level_row(seed):
    rng = np.random.default_rng(seed)
    cuts, errors = rng.normal(size=(4, 6)), np.append(0, rng.random(3))
    stabilization = with_a_level_at(40)
    step = stabilization.propose(solver(cuts, errors), look)
    assert 0.8 * 40 <= step.decrease <= 2 * 40

    d, model = cp.Variable(6), cp.Variable()
    level = model <= -step.decrease
    clarabel(model + cp.sum_squares(d) / 2, [cuts @ d - errors <= model, level])
    assert step.d == pytest.approx(d.value, abs=1e-4)
    assert stabilization.columns["mu"] == pytest.approx(1 + level.dual_value, rel=1e-4)


def test_a_level_below_the_model_rises_until_the_model_reaches_it():
    stabilization = with_a_level_at(64)
    step = stabilization.propose(solver([[1], [-1]], [0, 10]), look)  # its minimum is -5
    assert step.decrease == pytest.approx(4)


@pytest.mark.parametrize(("actual", "kind", "depth"), [(3, Kind.SERIOUS, 8), (-1, Kind.NULL, 4)])
def test_a_serious_level_step_raises_tau_and_a_null_one_halves_v(actual, kind, depth):
    stabilization, solve = with_a_level_at(8), solver([[1]], [0])
    assert stabilization.propose(solve, look).t == pytest.approx(8)
    assert stabilization.judge(Trial(8, actual, slope=5, error=100, proximity=4)) is kind
    assert stabilization.t == pytest.approx(8 if kind is Kind.SERIOUS else 1)
    assert stabilization.propose(solve, look).decrease == pytest.approx(depth)


def test_classic():
    calls, level_steps = [], 0
    for name in filter(bt.problems.is_available, bt.problems.CLASSIC):
        problem = standard(name)
        result = bt.minimize(problem.oracle, problem.x0, method="level", maxfev=400)
        assert_optimal(result, problem.f_star)
        calls.append(result.nfev)
        level_steps += np.sum(result.history["mu"] > 1)
    assert result.method == "level"
    assert geometric_mean(calls) < 27
    assert level_steps > 30


def test_applications():
    calls = []
    for problem, keywords in applications.tasks(applications.TUNING):
        result = bt.minimize(problem.oracle, problem.x0, method=bt.LevelBundle(), **keywords)
        assert_optimal(result, problem.f_star)
        calls.append(result.nfev)
    assert geometric_mean(calls) < 130


@pytest.mark.parametrize("seed", range(30))
def test_agrees_with_clarabel(seed):
    problem = case(seed)
    result = bt.minimize(problem.oracle, problem.x0, **problem.feasible_set, method="level")
    assert result.status is bt.Status.OPTIMAL
    assert abs(result.fun - problem.f_star) <= 1e-6 * (abs(problem.f_star) + 10 * problem.f_unit)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("names", ["loss l1", "oracle groups", "many l1", "walls l1"])
def test_terms_and_domains(names, seed):
    problem = mix(names, seed)
    result = bt.minimize(problem.objective, problem.x0, **problem.feasible_set, method="level")
    assert result.status is bt.Status.OPTIMAL
    assert abs(result.fun - problem.f_star) <= 1e-6 * (abs(problem.f_star) + problem.f_unit)
    assert result.nfev <= 150


def test_a_nonlinear_constraint():
    ball = NonlinearConstraint(lambda x: x @ x, 0, 3, jac=lambda x: 2 * x)
    assert_optimal(bt.minimize(distance, np.zeros(3), constraints=ball, method="level"), 4)


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="max_cuts"):
        bt.LevelBundle(max_cuts=1)
