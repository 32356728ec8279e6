"""The trust-region methods on smooth functions."""

import numpy as np
import pytest
from helpers import Recorder
from numpy.linalg import norm, solve
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, rosen, rosen_der, rosen_hess

import bundletr as bt
from bundletr import TrustRegion

LINEAR = ["linear", "active-set", "composite"]
STEPS = ["exact", "dogleg", "double-dogleg", "box", *LINEAR]
HESSIANS = ["exact", "bfgs", "psb"]
LIMA = [([[0.6, 0.916], [0.916, 2]], [-0.05, 0.01]), ([[2.6, 1.4], [1.4, 0.8]], [0.01, -0.3])]
START = np.array([-1.2, 1])


def banana(x):
    return rosen(x), rosen_der(x)


def bowl(x):
    return (x[0] - 3) ** 2 + 2 * (x[1] - 3) ** 2, np.array([2, 4]) * (x - 3)


def assert_solved(result, x):
    assert result.status == bt.Status.STATIONARY, result
    assert result.x == pytest.approx(x, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("hessian", HESSIANS)
@pytest.mark.parametrize("step", STEPS)
def test_limas_quadratics_and_rosenbrock(step, hessian):
    method = TrustRegion(step, hessian)
    for q, c in LIMA:
        result = bt.minimize(bt.Quadratic(q, c), [100, 100], method=method, tol=1e-8)
        assert_solved(result, -solve(q, c))
    result = bt.minimize(banana, START, hess=rosen_hess, method=method)
    assert_solved(result, [1, 1])


def test_a_given_hessian_is_the_default():
    hess = Recorder(lambda x: sparse.diags_array([1.0, 5.0]))
    result = bt.minimize(
        bt.Quadratic(np.diag([1, 5]), [0, 0]), [5, 1], hess=hess, method=TrustRegion()
    )
    assert_solved(result, [0, 0])
    assert hess.points
    assert result.nit == 1  # a Newton step


@pytest.mark.parametrize("hessian", HESSIANS)
@pytest.mark.parametrize("step", LINEAR)
def test_worked_examples(step, hessian):
    method, row = TrustRegion(step, hessian), LinearConstraint([3, 2], ub=12)
    circle = bt.Quadratic(2, [0, 0])
    for fun, rows, x, multipliers in [
        (bowl, [row], [24 / 11, 30 / 11], [6 / 11]),
        (bowl, [row, LinearConstraint([1, 1], 5, 5)], [2, 3], [2, -4]),
        (circle, [LinearConstraint([-1, -1], ub=-4)], [2, 2], [4]),
    ]:
        for x0 in ([0, 0], [9, 7]):
            result = bt.minimize(fun, x0, constraints=rows, method=method)
            assert_solved(result, x)
            assert np.concatenate(result.multipliers) == pytest.approx(multipliers, abs=1e-5)


@pytest.mark.parametrize("step", ["box", *LINEAR])
@pytest.mark.parametrize("fun", [banana, rosen])
def test_bounds_hold_at_every_call(fun, step):
    seen = Recorder(fun)
    result = bt.minimize(seen, [3, -4], bounds=(-1, 0.5), method=TrustRegion(step, "exact"))
    assert_solved(result, [0.5, 0.25])
    assert result.x[0] == 0.5
    assert result.bound_multipliers == pytest.approx([1, 0], abs=1e-5)
    assert -1 <= np.min(seen.points) <= np.max(seen.points) <= 0.5


@pytest.mark.parametrize("step", LINEAR)
def test_planted_solutions_in_raw_units(step):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        units, x, rows = 10 ** rng.uniform(-2, 2, 6), rng.normal(size=6), rng.normal(size=(4, 6))
        multipliers, z = np.array([-1.0, 2, 0, 0]), np.array([-3.0, 0, 0, 0, 0, 0])
        c = -np.sinh(x) - multipliers @ rows - z
        limits = rows @ x - [0, np.inf, 1, np.inf], rows @ x + [0, 0, 1, 2]
        result = bt.minimize(
            lambda y, u, c: (np.cosh(y / u).sum() + c @ (y / u), (np.sinh(y / u) + c) / u),
            rng.normal(size=6) * units,
            args=(units, c),
            bounds=Bounds(np.where(z, x, -6) * units, 6 * units),
            constraints=LinearConstraint(sparse.csr_array(rows / units), *limits),
            method=TrustRegion(step),
        )
        assert_solved(result, x * units)
        assert result.multipliers[0] == pytest.approx(multipliers, abs=1e-3)
        assert result.bound_multipliers * units == pytest.approx(z, abs=1e-3)


@pytest.mark.parametrize("step", ["box", *LINEAR])
def test_a_narrow_box_is_crossed(step):
    fun, method = bt.Quadratic(0, [1e9]), TrustRegion(step)
    assert bt.minimize(fun, [1e-9], bounds=(0, 2e-9), method=method).x == 0


@pytest.mark.parametrize("step", LINEAR)
def test_inconsistent_rows(step):
    rows = LinearConstraint([[1, 1], [2, 2]], [1, -np.inf], [np.inf, 1])
    result = bt.minimize(bowl, [0, 0], constraints=rows, method=TrustRegion(step))
    assert result.status == bt.Status.INFEASIBLE
    assert result.maxcv > 0.1


def test_the_exact_step_leaves_a_saddle():
    def fun(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2, np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)])

    for x0 in ([0, 0], [3, 0]):
        result = bt.minimize(fun, x0, method=TrustRegion(hessian="exact"))
        assert result.success
        assert np.abs(result.x) == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
@pytest.mark.parametrize(
    ("units", "factor", "offset"),
    [([1e-3, 1e3], 1, 0), ([1e-5, 1e4], 1, 0), (1, 1e-8, 0), (1, 1e5, 0), (1, 1, 1e12)],
)
def test_raw_units(units, factor, offset, hessian):
    def fun(x):
        return offset + factor * rosen(x / units), factor * rosen_der(x / units) / units

    result = bt.minimize(fun, START * units, method=TrustRegion(hessian=hessian))
    assert result.success
    assert result.x / units == pytest.approx(1, abs=1e-3)


def faint(x):
    """Least at (1e-6, 1), with slopes in x[1] that are all far below tol."""
    gaps, weights = x - [1e-6, 1], np.array([1, 1e-12])
    return weights @ gaps**2, 2 * weights * gaps


@pytest.mark.parametrize("hessian", HESSIANS)
@pytest.mark.parametrize("step", STEPS)
def test_each_variable_is_judged_in_its_own_scale(step, hessian):
    result = bt.minimize(faint, [2e-6, 2], method=TrustRegion(step, hessian))
    assert result.success
    assert result.x == pytest.approx([1e-6, 1], rel=1e-4)


@pytest.mark.parametrize("step", LINEAR)
def test_small_slopes_within_limits(step):
    for limits, x in [
        ({"bounds": [(2e-6, 1), (1.5, 3)]}, [2e-6, 1.5]),
        ({"constraints": LinearConstraint([1e6, 1], 3)}, [1.5e-6, 1.5]),
    ]:
        result = bt.minimize(faint, [3e-6, 2.5], method=TrustRegion(step), **limits)
        assert result.success
        assert result.x == pytest.approx(x, rel=1e-4)


def test_a_variable_that_starts_on_a_flat_slope_does_not_hold_up_the_end():
    result = bt.minimize(lambda x: (np.exp(-x).sum(), -np.exp(-x)), [0, 20], method=TrustRegion())
    assert result.success


@pytest.mark.parametrize("step", STEPS)
def test_trouble(step):
    def entropy(x):
        return (x @ np.log(x), np.log(x) + 1) if x.min() > 0 else (np.nan, x)

    method = TrustRegion(step)
    assert_solved(bt.minimize(entropy, [5, 0.01], method=method), np.exp([-1, -1]))
    assert bt.minimize(bt.Quadratic(0, [1, 2]), [0, 0], method=method).status.name == "UNBOUNDED"
    wrong = bt.minimize(lambda x: (x @ x, -x), [1, 1], method=method)
    assert (wrong.status.name, wrong.fun) == ("STALLED", pytest.approx(2, rel=1e-14))
    seen = Recorder(rosen)
    result = bt.minimize(seen, START, method=method, maxfev=23)
    assert (result.status.name, result.nfev, len(seen.points)) == ("EVALUATION_LIMIT", 23, 23)


def test_no_derivatives_and_a_warm_start():
    first = bt.minimize(rosen, START, method=TrustRegion(), maxiter=30)
    result = bt.minimize(rosen, START, method=TrustRegion(), warm_start=first)
    assert_solved(result, [1, 1])
    assert norm(rosen_der(result.x)) < 2e-6


@pytest.mark.parametrize(
    ("step", "fun", "options", "message"),
    [
        ("doglg", bowl, {}, "did you mean 'dogleg'"),
        ("dogleg", bowl, {"bounds": (0, 1)}, "dogleg cannot take bounds; 'trust-box' can"),
        ("box", bowl, {"constraints": LinearConstraint([1, 1], 0)}, "'trust-linear' can"),
        ("linear", bowl, {"constraints": {"type": "eq", "fun": sum}}, "nonlinear constraints"),
        ("composite", bowl + bt.L1(1), {}, "terms with kinks"),
        ("exact", bowl, {"hess": lambda _: np.eye(3)}, "hess has shape"),
    ],
)
def test_bad_input(step, fun, options, message):
    with pytest.raises(ValueError, match=message):
        bt.minimize(fun, [0, 0], method=TrustRegion(step), **options)
