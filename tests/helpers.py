"""Small oracles and checks that many tests share."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

from bundletr import problems

TARGET = np.array([1.0, -2.0, 3.0])


def distance(x):
    """The L1 distance to TARGET, plus 1."""
    return np.abs(x - TARGET).sum() + 1, np.sign(x - TARGET)


def l1_distance(target):
    return lambda x: (np.abs(x - target).sum(), np.sign(x - target))


def standard(name, n=None):
    if not problems.is_available(name):
        pytest.skip(f"{name} needs its table, and BUNDLETR_DATA does not give it")
    return problems.get(name, n)


def slow(*values, **keywords):
    """A case for `parametrize` that the quick suite leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow, **keywords)


def sweep(cases, quick):
    """Cases for `parametrize`, of which the quick suite takes only the first so many."""
    return [case if k < quick else slow(case) for k, case in enumerate(cases)]


def assert_optimal(result, f_star, tol=1e-6):
    assert result.status.name == "OPTIMAL", result
    assert result.success
    assert abs(result.fun - f_star) <= tol * (1 + abs(f_star))


def clarabel(expression, constraints=()):
    """The optimal value. Which settings reach full accuracy varies with the processor."""
    problem = cp.Problem(cp.Minimize(expression), list(constraints))
    for settings in ({}, {"max_step_fraction": 0.8}, {"equilibrate_enable": False}):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver="CLARABEL", warm_start=False, **settings)
        if problem.status == "optimal":
            break
    assert problem.status == "optimal"
    return problem.value


class Recorder:
    """An oracle that keeps the points that it was given."""

    def __init__(self, oracle):
        self.oracle, self.points = oracle, []

    def __call__(self, x, *arguments):
        self.points.append(x.copy())
        return self.oracle(x, *arguments)


class Failing:
    """A QP backend that leaves everything to the repair."""

    def solve(self, qp):
        return None
