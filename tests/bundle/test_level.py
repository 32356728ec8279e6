"""The doubly stabilized method: its step against the QP with a level row, and whole runs."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import Recorder, assert_optimal, clarabel, distance, standard, sweep
from random_mixes import mix
from random_problems import case, objective
from scipy.optimize import NonlinearConstraint

import bundletr as bt


def test_a_level_step_solves_the_qp_with_a_level_row():
    """The QP is rebuilt from the oracle's answers, for the first level step of each run."""
    checked = []
    for seed in range(8):
        plain, _ = objective("minimax", np.random.default_rng(seed), 6)
        oracle = Recorder(plain)
        method = bt.LevelBundle(metric="none")
        history = bt.minimize(oracle, np.zeros(6), method=method, maxiter=12).history
        for k in np.flatnonzero(history["mu"] > 1.1)[:1]:
            serious = np.flatnonzero(history["kind"][:k] == "serious")
            centre = oracle.points[serious.max(initial=-1) + 1]
            y = cp.Variable(6)
            model = cp.Variable()
            cuts = [plain(x)[0] + plain(x)[1] @ (y - x) <= model for x in oracle.points[: k + 1]]
            level = model <= plain(centre)[0] - history["predicted"][k]
            tau = history["t"][k] / history["mu"][k]
            clarabel(model + cp.sum_squares(y - centre) / (2 * tau), [*cuts, level])
            assert oracle.points[k + 1] == pytest.approx(y.value, abs=1e-3)
            checked.append(seed)
    assert checked


@pytest.mark.parametrize("name", sweep(bt.problems.CLASSIC, quick=10))
def test_classic(name):
    problem = standard(name)
    result = bt.minimize(problem.oracle, problem.x0, method="level")
    assert_optimal(result, problem.f_star)
    assert result.method == "level"


@pytest.mark.parametrize("seed", sweep(range(30), quick=8))
def test_agrees_with_clarabel(seed):
    problem = case(seed)
    result = bt.minimize(problem.oracle, problem.x0, **problem.feasible_set, method="level")
    assert result.status is bt.Status.OPTIMAL
    assert abs(result.fun - problem.f_star) <= 1e-6 * (abs(problem.f_star) + 10 * problem.f_unit)


@pytest.mark.parametrize("seed", sweep(range(2), quick=1))
@pytest.mark.parametrize("names", ["loss l1", "oracle groups", "many l1", "walls l1"])
def test_terms_and_domains(names, seed):
    problem = mix(names, seed)
    result = bt.minimize(problem.objective, problem.x0, **problem.feasible_set, method="level")
    assert result.status is bt.Status.OPTIMAL
    assert abs(result.fun - problem.f_star) <= 1e-6 * (abs(problem.f_star) + problem.f_unit)


def test_a_nonlinear_constraint():
    ball = NonlinearConstraint(lambda x: x @ x, 0, 3, jac=lambda x: 2 * x)
    assert_optimal(bt.minimize(distance, np.zeros(3), constraints=ball, method="level"), 4)


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="max_cuts"):
        bt.LevelBundle(max_cuts=1)
