"""least_squares, against published minima, linear algebra and SciPy."""

import pickle

import least_squares as nist
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import bundletr as bt
from bundletr import least_squares
from bundletr._methods.least_squares.damped_step import damped_step

both = pytest.mark.parametrize("method", ["lm", "gauss-newton"])
T, TEN = np.linspace(0, 4, 30), np.arange(1, 11)
Y = 2 * np.exp(-0.7 * T) + 0.01 * np.random.default_rng(0).normal(size=30)


def decay(x):
    with np.errstate(all="ignore"):
        return x[0] * np.exp(-x[1] * T) - Y


def decay_jac(x):
    return np.c_[np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T)]


def rosenbrock(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def powell(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def freudenstein(x):
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


def jennrich(x):
    with np.errstate(over="ignore"):
        return 2 + 2 * TEN - np.exp(np.outer(TEN, x)).sum(axis=1)


def recorded(function, points):
    return lambda x: (points.append(x.copy()), function(x))[1]


FIT = optimize.least_squares(decay, [1, 1], decay_jac, ftol=1e-15, xtol=1e-15, gtol=1e-15).x
KNOWN = {  # residuals, x0, the minimizer, a ceiling on calls
    "Rosenbrock": (rosenbrock, [-1.2, 1], [1, 1], 120),
    "Powell, singular": (powell, [3, -1, 0, 1], [0, 0, 0, 0], 650),
    "Freudenstein-Roth": (freudenstein, [0.5, -2], [11.41278, -0.896805], 260),
    "Jennrich-Sampson": (jennrich, [0.3, 0.4], [0.257825, 0.257825], 500),
    "Brown": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], [1e6, 2e-6], 110),
    "vanishing column": (lambda x: x**2 + 1, 3, 0, 110),
    "from a maximum": (lambda x: (x**2 - 1) * [1], [0], [1], 40),
    "double root": (lambda x: (x - 1) ** 2, 3, 1, 400),
    "double root at zero": (lambda x: x**2, 1, 0, 500),
    "step lost in rounding": (lambda x: x - 1e15, 0, 1e15, 50),
    "heavy row": (lambda x: [1e10 * (x[0] - x[1]), x.sum() - 2, x[0] - 2], [5, 3], [1.2, 1.2], 25),
    "from zero": (decay, [0, 0], FIT, 75),
    "from nearly zero": (decay, [1e-20, 1e-20], FIT, 250),
    "from afar": (decay, [1e12, 1], FIT, 60),
    "from a plateau": (decay, [1, 500], FIT, 70),
    "single precision": (lambda x: decay(x).astype(np.float32), [1, 1], FIT, 50),
}


@both
def test_hidden_rounding(method):
    """The noise is at the level of tol, so about one run in seven rightly ends STALLED."""
    starts = 1 + 0.1 * np.random.default_rng(0).normal(size=(20, 2))
    results = [least_squares(lambda x: decay(x) + 1e8 - 1e8, x, method=method) for x in starts]
    assert_allclose([result.x for result in results], [FIT] * 20, rtol=1e-5)
    assert sum(result.success for result in results) >= 13
    assert np.median([result.nfev for result in results]) <= 150


@both
def test_single_precision_inside_a_series(method):
    column = pytest.importorskip("pandas").Series(np.float32([1, 2, 3]))
    result = least_squares(lambda p: p[0] * column - [2.0, 1, 5], [0.1], method=method)
    assert result.success
    assert_allclose(result.x, 19 / 14, rtol=1e-5)


@both
@pytest.mark.parametrize("jac", [None, decay_jac])
@pytest.mark.parametrize(
    "residuals",
    [lambda x: np.float32(decay(x) + Y) - Y, lambda x: decay(np.float32(x).astype(float))],
    ids=["model", "variables"],
)
def test_single_precision_inside_doubles(residuals, jac, method):
    for x0 in 1 + 0.3 * np.random.default_rng(0).normal(size=(10, 2)):
        result = least_squares(residuals, x0, jac=jac, method=method)
        assert result.success
        assert_allclose(result.x, FIT, rtol=1e-4)


@both
@pytest.mark.parametrize("name", KNOWN)
def test_known_minima(name, method):
    residuals, x0, answer, ceiling = KNOWN[name]
    points = []
    result = least_squares(recorded(residuals, points), x0, method=method)
    assert (result.status, result.method) == (bt.Status.STATIONARY, method)
    assert_allclose(result.x, answer, rtol=1e-5, atol=0 if np.all(answer) else 1e-7)
    assert len(points) == result.nfev <= ceiling
    assert_array_equal(result.residuals, residuals(result.x))
    assert result.fun == pytest.approx(np.sum(result.residuals**2) / 2, rel=1e-14)


@pytest.mark.skipif(not nist.FOLDER.is_dir(), reason="BUNDLETR_DATA does not give NIST's files")
def test_nist():
    runs = [nist.solve(least_squares, case) for case in nist.cases()]
    assert len(runs) == 54
    assert sum(run.success and run.digits >= 4 for run in runs) >= 52
    assert sum(run.calls for run in runs) < 32_000


@both
@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize(("units", "size"), [((1e9, 1e-9), 1e-100), ((1e-12, 1e7), 1e100)])
def test_units_change_nothing(units, size, has_jac, method):
    units = np.array(units)
    plain = least_squares(decay, [1, 1], jac=decay_jac if has_jac else None, method=method)
    jac = (lambda x: size * decay_jac(x / units) / units) if has_jac else None
    scaled = least_squares(lambda x: size * decay(x / units), units, jac=jac, method=method)
    assert (scaled.status, scaled.nit, scaled.nfev) == (plain.status, plain.nit, plain.nfev)
    assert_allclose(scaled.x / units, plain.x, rtol=1e-9)


def test_a_variable_with_a_large_offset():
    def peak(x):
        return x[0] * np.exp(-((T + 1e7 - x[1]) ** 2)) - 3 * np.exp(-((T - 2) ** 2))

    result = least_squares(peak, [1, 1e7 + 1])
    assert result.success
    assert_allclose(result.x - [0, 1e7], [3, 2], rtol=1e-7)


@both
@pytest.mark.parametrize(("m", "n", "rank"), [(20, 6, 6), (20, 6, 3), (3, 7, 3), (4, 7, 2)])
def test_linear_problems_of_any_rank(m, n, rank, method):
    rng = np.random.default_rng(m + rank)
    a, b = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)), rng.normal(size=m)
    for jac in (None, lambda x: sparse.csr_array(a)):
        result = least_squares(lambda x: a @ x - b, np.ones(n), jac=jac, method=method)
        assert result.success
        assert_allclose(a @ result.x, a @ np.linalg.lstsq(a, b)[0], atol=1e-6)
        assert_allclose(result.jac, a, atol=1e-7)
        assert np.abs(result.x).max() < 50
        assert result.nfev < 100


@both
@pytest.mark.parametrize("seed", range(8))
def test_bounds_agree_with_bvls(seed, method):
    rng, points = np.random.default_rng(seed), []
    a, b = rng.normal(size=(12, 6)) + 2 * rng.normal(size=(12, 1)), 3 * rng.normal(size=12)
    lower, upper = -rng.random(6), np.r_[rng.random(5), np.inf]
    residuals, bounds = recorded(lambda x: a @ x - b, points), optimize.Bounds(lower, upper)
    result = least_squares(residuals, rng.normal(size=6), bounds=bounds, method=method)
    assert result.success
    assert_allclose(result.x, optimize.lsq_linear(a, b, (lower, upper), "bvls").x, atol=1e-6)
    assert_allclose(result.bound_multipliers, -a.T @ result.residuals, atol=1e-5)
    assert np.all((lower <= points) & (points <= upper))
    assert result.nfev < 130


@both
@pytest.mark.parametrize("jac", [None, decay_jac])
@pytest.mark.parametrize("limits", [(0.9, None), (0.9, 0.9), (0.9, 0.9 + 1e-9)])
def test_active_bound_and_fixed_variable(limits, jac, method):
    result = least_squares(decay, [1, 1], jac=jac, bounds=[(0, None), limits], method=method)
    column = np.exp(-0.9 * T)
    assert result.success
    assert_allclose(result.x, [column @ Y / (column @ column), 0.9], rtol=1e-6)


def test_all_variables_fixed():
    result = least_squares(decay, [1, 1], bounds=[(1, 1), (2, 2)])
    assert (result.success, result.nfev) == (True, 1)


def test_damped_step_solves_the_damped_normal_equations():
    rng = np.random.default_rng(0)
    rows, offset = rng.normal(size=(4, 6)), rng.normal(size=4)
    assert_allclose(damped_step(rows, offset, np.inf), -np.linalg.pinv(rows) @ offset)
    z = damped_step(rows, offset, 0.05)
    dampings = -rows.T @ (offset + rows @ z) / z
    assert (1 - 1e-12) * 0.05 <= np.linalg.norm(z) <= 0.055
    assert_allclose(dampings, abs(dampings[0]))


@both
@pytest.mark.parametrize("undefined", [np.nan, [np.inf, 0], bt.OutsideDomain([-1], 0)])
def test_undefined_trial_points(undefined, method):
    def residuals(x):
        if x[0] <= 0 and isinstance(undefined, Exception):
            raise undefined
        return np.log(x) + np.array([4, 6]) if x[0] > 0 else undefined

    points = []
    result = least_squares(recorded(residuals, points), [10], method=method)
    assert min(points) <= 0
    assert result.success
    assert_allclose(result.x, np.exp(-5), rtol=1e-5)


@both
def test_a_jacobian_that_is_not_finite_shortens_the_step(method):
    def jac(x):
        return 3 * x**2 if x < 2.5 else np.nan

    result = least_squares(lambda x: x**3 - 8, 1.35, jac=jac, method=method)
    assert result.success
    assert_allclose(result.x, 2)


@both
@pytest.mark.parametrize("factor", [-1, 0, 1e20, 1e-20, [1, 0], [1, -1], 1 + T[:, None] / 100])
def test_a_wrong_jacobian_is_named(factor, method):
    result = least_squares(decay, [1, 1], jac=lambda x: factor * decay_jac(x), method=method)
    assert result.status == bt.Status.STALLED
    assert "of jac disagrees" in result.message


@both
@pytest.mark.parametrize("name", ["wall", "noise", "steps", "kink"])
def test_no_success_away_from_a_stationary_point(name, method):
    rng = np.random.default_rng(0)
    residuals = {
        "wall": lambda x: decay(x) if x[1] > 0.9 else np.nan,
        "noise": lambda x: decay(x) + 1e-3 * rng.normal(size=30),
        "steps": lambda x: decay(x).round(2),
        "kink": lambda x: 1 + 3 * abs(x[0] - x[1]) + 0.1 * x.sum() ** 2,
    }[name]
    assert not least_squares(residuals, [1, 1], method=method, maxfev=1000).success


def test_an_unused_variable_stays_and_is_named():
    result = least_squares(lambda x: decay(x[:2]), [1, 1, 7])
    assert result.success
    assert_allclose(result.x, [*FIT, 7], rtol=1e-6)
    assert "variables [2]" in result.message


@pytest.mark.parametrize("shape", [None, (6, 6), (2, 3, 2, 3), (6, 2, 3)])
def test_matrices_args_and_shared_buffers(shape):
    target, buffer, x0 = np.arange(1.0, 7).reshape(2, 3), np.empty((2, 3)), np.ones((2, 3))

    def residuals(x, goal):
        buffer[:], x[:] = x**2 - goal, np.nan
        return buffer

    jac = shape and (lambda x, _: np.diag(2 * x.ravel()).reshape(shape))
    result = least_squares(residuals, x0, jac=jac, args=(target,))
    assert result.success
    assert_allclose(result.x, np.sqrt(target))
    assert (result.residuals.shape, result.jac.shape, x0.sum()) == ((2, 3), (6, 6), 6)


def test_jac_true():
    result = least_squares(lambda x: (decay(x), decay_jac(x)), [1, 1], jac=True)
    assert_allclose(result.x, FIT, rtol=1e-6)
    assert_array_equal(result.jac, decay_jac(result.x))
    assert result.nfev <= 12


@both
def test_every_maxfev_is_kept(method):
    for maxfev in range(1, least_squares(decay, [1, 1], method=method).nfev):
        points = []
        result = least_squares(recorded(decay, points), [1, 1], method=method, maxfev=maxfev)
        assert result.status == bt.Status.EVALUATION_LIMIT
        assert len(points) == result.nfev == maxfev
        assert_array_equal(result.residuals, decay(result.x))
        assert result.jac is None or np.allclose(result.jac, decay_jac(result.x))


def test_iterations_callback_and_time():
    steps = []
    result = least_squares(rosenbrock, [-1.2, 1], maxiter=3, callback=steps.append)
    assert (result.status, result.nit) == (bt.Status.ITERATION_LIMIT, 3)
    assert [step.fun for step in steps] == sorted(result.history["value"], reverse=True)
    assert {"cosine", "radius"} < set(result.history)
    stopped = least_squares(rosenbrock, [-1.2, 1], callback=lambda _: next(iter(())))
    assert (stopped.status, stopped.nit) == (bt.Status.STOPPED, 1)
    assert least_squares(rosenbrock, [-1.2, 1], time_limit=0).status == bt.Status.TIME_LIMIT


def test_tol():
    loose, tight = (least_squares(decay, [1, 1], tol=tol) for tol in (1e-1, 1e-15))
    assert (loose.success, tight.success) == (True, True)
    assert loose.nfev < tight.nfev < 80


@pytest.mark.parametrize("calls", [0, 2, 17])
def test_partial_result_resumes(calls):
    points = []

    def interrupted(x):
        if len(points) > calls:
            raise KeyboardInterrupt
        return decay(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        least_squares(recorded(interrupted, points), [1, 1])
    partial = pickle.loads(pickle.dumps(caught.value.partial_result))
    assert (partial.status, partial.residuals is None) == (bt.Status.STOPPED, not calls)
    points.clear()
    result = least_squares(recorded(decay, points), [1, 1], warm_start=partial)
    assert_array_equal(points[0], partial.x)
    assert_allclose(result.x, FIT, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"residuals": 3}, "residuals is 3; expected a callable"),
        ({"residuals": bt.L1(1)}, "residuals is a term"),
        ({"residuals": lambda x: None}, "residuals is None"),
        ({"residuals": lambda x: x * 1j}, "residuals is complex"),
        ({"residuals": lambda x: []}, "empty"),
        ({"residuals": lambda x: x * np.nan}, "NaN or inf at x0"),
        ({"residuals": lambda x: x * 1e200}, "overflows"),
        ({"residuals": lambda x: np.ones(2 + (x[0] > 1))}, r"shape \(3,\); expected \(2,\)"),
        ({"residuals": lambda x: (decay(x), decay_jac(x))}, "ragged"),
        ({"residuals": lambda x: x, "x0": np.ones(10**6)}, "GB"),
        ({"jac": lambda x: decay_jac(x).T}, r"shape \(2, 30\); expected \(30, 2\)"),
        ({"jac": lambda x: decay_jac(x) * np.nan}, "from jac has NaN"),
        ({"jac": True}, r"expected \(residuals, Jacobian\)"),
        ({"jac": "3-point"}, "jac is '3-point'"),
        ({"x0": [1, np.nan]}, "x0 contains NaN"),
        ({"method": "gauss_newton"}, "did you mean 'gauss-newton'"),
        ({"max_nfev": 5}, "did you mean 'maxfev'"),
        ({"tol": -1}, "tol is -1"),
        ({"checkpoint": "unused"}, "lm cannot take a checkpoint"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        least_squares(**{"residuals": decay, "x0": [1, 1], **change})
