"""The proximal point method on smooth functions and on black boxes."""

from itertools import pairwise

import numpy as np
import pytest
from helpers import TARGET, Recorder, assert_optimal, distance, standard, sweep
from numpy.linalg import norm
from rounding import moved
from scipy import sparse
from scipy.optimize import LinearConstraint, rosen, rosen_der, rosen_hess

import bundletr as bt

# S. P. Lima (2015), tables 4.3 and 4.6. The start is row 1.
TABLES = {
    "4.3": (
        [[0.6, 0.916], [0.916, 2]],
        [-0.05, 0.01],
        99,
        {17: (4.7868, -2.3605), 50: (0.3508, -0.1674)},
    ),
    "4.6": (
        [[2.6, 1.4], [1.4, 0.8]],
        [0.01, -0.3],
        334,
        {56: (-5.8212, 10.7462), 167: (-3.6128, 6.7011)},
    ),
}


def path_of(fun, x0, **options):
    points = [np.array(x0, dtype=float)]
    result = bt.minimize(fun, x0, callback=lambda step: points.append(step.x), **options)
    return result, points


@pytest.mark.parametrize("sigma", [0, 0.1])
@pytest.mark.parametrize("as_term", [True, False])
@pytest.mark.parametrize("table", TABLES)
def test_limas_tables(table, as_term, sigma):
    q, c, last_row, rows = TABLES[table]
    term = bt.Quadratic(q, c)
    fun, hess = (term, None) if as_term else (term.__call__, lambda x: q)
    method = bt.ProximalPoint(step=1, sigma=sigma)
    result, points = path_of(fun, [100, 100], hess=hess, method=method, tol=1e-5)
    assert (result.status, len(points)) == (bt.Status.STATIONARY, last_row)
    for row, printed in rows.items():
        assert points[row - 1] == pytest.approx(printed, abs=5e-5)
    assert norm(term(result.x)[1]) < 1e-5


def softmax(seed, n=6):
    a = np.random.default_rng(seed).normal(size=(4 * n, n))

    def fun(x):
        weights = np.exp(a @ x - (a @ x).max())
        return np.log(weights.sum()) + (
            a @ x
        ).max() + x @ x / 20, weights @ a / weights.sum() + x / 10

    return fun


@pytest.mark.parametrize("sigma", [0.1, 0.7])
@pytest.mark.parametrize("seed", range(3))
def test_inexact_steps_descend_as_in_2_8(seed, sigma):
    fun = softmax(seed)
    method = bt.ProximalPoint(step=1, sigma=sigma, inner="cg")
    result = bt.minimize(fun, np.full(6, 3.0), method=method)
    assert result.status is bt.Status.STATIONARY
    values, gradients = result.history["value"], result.history["gradient"]
    assert np.all(
        -np.diff(values) >= (1 - sigma) * np.sqrt(1 - sigma**2) * gradients[1:] ** 2 - 1e-15
    )
    assert norm(fun(result.x)[1]) < 1e-6


@pytest.mark.parametrize("inner", ["newton", "cg"])
def test_adaptive_steps_on_rosenbrock(inner):
    method = bt.ProximalPoint(inner=inner)
    result = bt.minimize(rosen, [-1.2, 1], jac=rosen_der, hess=rosen_hess, method=method)
    assert (result.status, result.certificate) == (bt.Status.STATIONARY, None)
    assert result.x == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("scale", [1e-10, 1, 1e6])
def test_a_large_sparse_quadratic_at_any_scale(scale):
    q = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(2000, 2000))
    term = scale * bt.Quadratic(q, -q @ np.ones(2000))
    result = bt.minimize(term, np.zeros(2000), method="proximal-point")
    assert result.success
    assert result.x == pytest.approx(1, abs=1e-4)


def test_a_small_gradient_in_raw_units_is_not_the_end():
    term = bt.Quadratic(np.diag([1e6, 1e-12]), [-1e3, -1e-7])
    assert bt.minimize(term, [0, 0], method="proximal-point").x == pytest.approx(
        [1e-3, 1e5], rel=1e-3
    )


@pytest.mark.parametrize("step", [None, 1])
@pytest.mark.parametrize("inner", ["newton", "cg"])
@pytest.mark.parametrize(("s", "x0"), [(1e-6, [2e-6, 1.5]), (1e-9, [0, -3])])
def test_each_variable_is_judged_in_its_own_scale(s, x0, inner, step):
    term = bt.SquaredLoss(np.diag([1, s]), [s, s])
    result = bt.minimize(term, x0, method=bt.ProximalPoint(step, inner=inner))
    assert result.success
    assert result.x == pytest.approx([s, 1], rel=1e-4)


def test_kinks_stall_a_smooth_solver():
    problem = standard("Maxquad")
    result = bt.minimize(problem.oracle, problem.x0, method=bt.ProximalPoint(inner="cg"))
    assert result.status is bt.Status.STALLED
    assert "inner='bundle'" in result.message


@pytest.mark.parametrize("name", sweep(bt.problems.CLASSIC, quick=10))
def test_the_classic_problems(name):
    problem = standard(name)
    result = bt.minimize(problem.oracle, problem.x0, method="proximal-point")
    assert_optimal(result, problem.f_star)
    assert result.method == "proximal-point"


def test_a_step_on_a_black_box_is_the_prox():
    def shrunk(x):
        return x - (x - TARGET).clip(-0.7, 0.7)

    result, points = path_of(distance, np.zeros(3), method=bt.ProximalPoint(step=0.7, sigma=0))
    assert_optimal(result, 1)
    for x, following in pairwise(points):
        assert following == pytest.approx(shrunk(x), abs=1e-6)
    assert result.history["cuts"][-1] > result.nit  # none was dropped between steps


@pytest.mark.parametrize("sigma", [0.1, 0.5])
def test_an_inexact_step_on_a_black_box_is_near_the_prox(sigma):
    """The regularized value exceeds its least by at most the ε that (CA1) accepts."""
    q, x0, t = np.diag([1.0, 5.0, 20.0]), np.ones(3), 0.3
    term, exact = bt.Quadratic(q), np.linalg.solve(np.eye(3) + t * q, x0)
    oracle = Recorder(term)
    result = bt.minimize(oracle, x0, method=bt.ProximalPoint(step=t, sigma=sigma), maxiter=1)
    accepted = oracle.points[-1]
    assert (result.nit, result.history["value"][0]) == (1, moved(term(accepted)[0]))
    assert 0 < norm(accepted - exact) <= 1.1 * sigma * norm(accepted - x0)


def test_constraints_and_bundle_options():
    method = bt.ProximalPoint(inner=bt.BundleTrustRegion(qp="osqp", max_cuts=10))
    row = LinearConstraint(np.ones(3), 10, 10)
    result = bt.minimize(distance, np.zeros(3), method=method, constraints=row, bounds=(-1, 9))
    assert_optimal(result, 9)
    assert result.multipliers[0] == pytest.approx([-1], abs=1e-5)


@pytest.mark.parametrize("first", ["bundle", "newton", "semismooth"])
@pytest.mark.parametrize("second", ["bundle", "cg", "semismooth"])
def test_any_result_is_a_warm_start(first, second):
    term = bt.SquaredLoss([[1, 2], [3, 4], [5, 7]], [1, 0, 0])
    earlier = bt.minimize(term, [9, 9], method=bt.ProximalPoint(inner=first), maxiter=2)
    result = bt.minimize(term, [9, 9], method=bt.ProximalPoint(inner=second), warm_start=earlier)
    assert result.success
    assert result.fun == pytest.approx(1 / 28, rel=1e-5)
    assert result.history["value"].max(initial=0) <= earlier.fun + 1e-12


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"step": 0}, {}, "step is 0"),
        ({"sigma": 1}, {}, "sigma is 1"),
        ({"inner": "neuton"}, {}, "did you mean 'newton'"),
        ({"stepp": 1}, {}, "did you mean 'step'"),
        ({"inner": "newton"}, {}, "a black box without hess; inner='bundle' can"),
        ({"inner": "cg"}, {"bounds": (0, 1)}, "cannot take bounds"),
        ({"inner": "semismooth"}, {}, "cannot take a black box"),
        ({}, {"hess": np.eye(3)}, "hess is .* expected a callable"),
        ({}, {"hess": lambda x: np.eye(2)}, r"hess has shape \(2, 2\)"),
    ],
)
def test_mistakes_are_named(options, given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bt.minimize(distance, np.zeros(3), method=bt.ProximalPoint(**options), **given)
