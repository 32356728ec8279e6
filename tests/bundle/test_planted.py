"""No false success on problems that are built around their minimizer, in awkward units.

``pytest tests/bundle/test_planted.py --seeds 5000`` runs that many problems.
"""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

import bundletr as bt

QUICK, TOL = 30, 1e-6


def function_with_a_subgradient(pull, rng):
    """A maximum of affine or quadratic pieces that is 0 at 0, with this subgradient there."""
    n = len(pull)
    is_curved = rng.random() < 0.5
    active = int(rng.integers(1, n + 2) if is_curved else rng.integers(n + 1, 2 * n + 2))
    slopes = rng.normal(size=(active + n, n))
    slopes[:active] -= rng.dirichlet(np.ones(active)) @ slopes[:active]
    levels = np.r_[np.zeros(active), -rng.exponential(size=n)]
    roots = is_curved * rng.normal(size=(active + n, n, n)) / np.sqrt(n)
    shallow = np.linalg.qr(rng.normal(size=(n, n)))[0] * 10 ** rng.uniform(-rng.integers(4), 0, n)

    def function(d):
        z = d @ shallow
        values = ((roots @ z) ** 2).sum(axis=1) + slopes @ z + levels
        top = values.argmax()
        slope = 2 * (roots[top] @ z) @ roots[top] + slopes[top]
        return values[top] + pull @ d, shallow @ slope + pull

    return function


def planted(seed):
    """The arguments of `minimize`, and the value at a point that meets their KKT conditions."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 13))
    x_star = rng.normal(size=n) * rng.choice([0, 1, 100])
    is_bounded = rng.random(n) < rng.choice([0, 0.4])
    rows = rng.normal(size=(rng.integers(n // 2 + 1) * rng.integers(2), n))
    is_equality = rng.random(len(rows)) < 0.5
    pull = is_bounded * rng.exponential(size=n) + rng.exponential(size=len(rows)) @ rows
    function = function_with_a_subgradient(pull, rng)
    units, f_unit = 10 ** rng.uniform(-4, 4, n), 10 ** rng.uniform(-6, 6)
    f_star = f_unit * rng.normal() * rng.choice([0, 1, 1000])

    def oracle(x):
        value, slope = function(x / units - x_star)
        return f_star + f_unit * value, f_unit * slope / units

    rows *= 10 ** rng.uniform(-3, 3, (len(rows), 1))
    limits = rows @ x_star
    constraint = LinearConstraint(rows / units, limits, np.where(is_equality, limits, np.inf))
    start = rng.choice([0, 1]) * x_star + rng.choice([0, 0.01, 1, 100]) * rng.normal(size=n)
    return {
        "fun": oracle,
        "x0": units * start,
        "bounds": Bounds(np.where(is_bounded, units * x_star, -np.inf), np.inf),
        "constraints": [constraint] if len(rows) else [],
    }, f_star


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(metafunc.config.getoption("seeds") or QUICK))


def test_a_success_is_within_the_tolerance_of_the_planted_optimum(seed):
    arguments, f_star = planted(seed)
    result = bt.minimize(**arguments)
    assert result.status not in (bt.Status.INFEASIBLE, bt.Status.UNBOUNDED)
    if not result.success:
        pytest.xfail(result.message)
    values = [arguments["fun"](arguments["x0"])[0], *result.history["value"]]
    floor = min(1.0, max(abs(value - f_star) for value in values))
    rounding = 1e-13 * abs(arguments["fun"](result.x)[1]) @ abs(result.x)
    assert result.fun - f_star <= TOL * (abs(result.fun) + floor) + rounding
