"""Harder nonconvex problems: a local stop, and what it says."""

import re

import nonconvex_problems as more
import numpy as np
import pytest
from helpers import Recorder, slow, standard, sweep

import bundletr as bt
from bundletr import problems
from subproblems import solve_bundle_qp

LONG = ("ShellDual", "OET5", "OET6")
AT_THE_START = [20, 72.75, 24.254416, 189.02252, 25.732703, 2400.0105, 714, 753, 0.12499992]
AT_THE_START += [3.3574427, 822.27776, 9, 4.1304103, 2.2182818]


@pytest.mark.parametrize(
    ("name", "value"), [*zip(problems.LUKSAN_VLCEK, AT_THE_START, strict=True)]
)
def test_definition(name, value):
    problem, rng = problems.get(name), np.random.default_rng(0)
    assert problem.oracle(problem.x0)[0] == pytest.approx(value, rel=1e-7)
    for x, way in 0.3 * rng.normal(size=(20, 2, problem.n)):
        x = x + rng.integers(2) * problem.x0
        rise = problem.oracle(x + 1e-6 * way)[0] - problem.oracle(x - 1e-6 * way)[0]
        assert problem.oracle(x)[1] @ way == pytest.approx(rise / 2e-6, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    "name", [slow(name) if name in LONG else name for name in problems.LUKSAN_VLCEK]
)
def test_published_values(name):
    problem = problems.get(name)
    result = bt.minimize(problem.oracle, problem.x0)
    assert result.success
    assert result.fun == pytest.approx(problem.f_star, abs=1e-5 * (1 + abs(problem.f_star)))


@pytest.mark.parametrize("name", ["Crescent", "HS78", "ElAttar", "EXP"])
def test_the_message_gives_a_true_radius_and_subgradient(name):
    problem = problems.get(name)
    result = bt.minimize(oracle := Recorder(problem.oracle), problem.x0)
    radius, length = map(float, re.findall(r"\d\.\de[+-]\d+", result.message))
    near = [x for x in oracle.points if np.linalg.norm(x - result.x) <= 1.06 * radius]
    slopes = np.array([problem.oracle(x)[1] for x in near])
    smallest = solve_bundle_qp(slopes, np.zeros(len(near)), 1.0).subgradient
    assert np.linalg.norm(smallest) <= 1.06 * length + 1e-12
    assert radius < 0.05
    assert length < 1e-2 * np.linalg.norm(slopes, axis=1).max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 6])
def test_a_spectral_radius_ends_by_itself(seed):
    problem = more.random_feedback(seed)
    result = bt.minimize(problem.oracle, problem.x0)
    assert result.status in (bt.Status.STATIONARY, bt.Status.STALLED)
    assert result.fun < 0.8 < 1 < problem.oracle(problem.x0)[0]


def test_a_thousand_variables():
    problem = standard("Chained Crescent I", 1000)
    result = bt.minimize(problem.oracle, problem.x0)
    assert result.status is bt.Status.STATIONARY
    assert result.fun < 1e-6


@pytest.mark.parametrize("method", ["level", "proximal-point"])
@pytest.mark.parametrize("name", sweep(["Gill", "ElAttar", "EVD61"], quick=1))
def test_the_other_bundle_methods(name, method):
    problem = problems.get(name)
    result = bt.minimize(problem.oracle, problem.x0, method=method)
    assert result.status is bt.Status.STATIONARY
    assert result.fun == pytest.approx(problem.f_star, abs=2e-5 * (1 + abs(problem.f_star)))
