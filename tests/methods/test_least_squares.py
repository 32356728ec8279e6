"""least_squares, against published minima, linear algebra and SciPy."""

import os
import pickle
import tracemalloc

import banded
import least_squares as nist
import numpy as np
import pytest
import seams
from fits import FIT, KNOWN, T, Y, decay, decay_jac, rosenbrock
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import bundletr as bt
from bundletr import least_squares

both = pytest.mark.parametrize("method", ["lm", "gauss-newton"])


def recorded(function, points):
    return lambda x: (points.append(x.copy()), function(x))[1]


@both
def test_hidden_rounding(method):
    """The noise is at the level of tol, so about one run in seven rightly ends STALLED."""
    starts = 1 + 0.1 * np.random.default_rng(0).normal(size=(20, 2))
    results = [least_squares(lambda x: decay(x) + 1e8 - 1e8, x, method=method) for x in starts]
    assert_allclose([result.x for result in results], [FIT] * 20, rtol=1e-5)
    statuses = {result.status for result in results}
    assert statuses - {bt.Status.STALLED} == {bt.Status.STATIONARY}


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
    residuals, x0, answer = KNOWN[name]
    points = []
    result = least_squares(recorded(residuals, points), x0, method=method)
    assert (result.status, result.method) == (bt.Status.STATIONARY, method)
    assert_allclose(result.x, answer, rtol=1e-5, atol=0 if np.all(answer) else 1e-7)
    assert len(points) == result.nfev
    assert_array_equal(result.residuals, residuals(result.x))
    assert result.fun == pytest.approx(np.sum(result.residuals**2) / 2, rel=1e-14)


@pytest.mark.slow
@pytest.mark.skipif(not nist.FOLDER.is_dir(), reason="BUNDLETR_DATA does not give NIST's files")
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist(name):
    for case in nist.read(name):
        outcome = nist.solve(least_squares, case)
        assert outcome.success
        assert outcome.digits >= 4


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
    result = least_squares(residuals, [1, 1], method=method, maxfev=1000)
    is_at_the_minimum = name == "kink" and np.abs(result.x).max() < 1e-6  # where a step may land
    assert not result.success or is_at_the_minimum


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
    assert loose.nfev < tight.nfev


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


@pytest.mark.usefixtures("unrounded")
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


N = 400  # enough variables for a sparse Jacobian to stay sparse


def linear(matrix, data, **limits):
    x0 = np.zeros(matrix.shape[1])
    return banded.Case(lambda x: matrix @ x - data, lambda x: matrix, x0, **limits)


def separable(function, slope, x0):
    return banded.Case(function, lambda x: sparse.diags_array(slope(x)), x0)


def differences(n):
    return banded.band(n, [0, 1], [-1, 1])[:-1]


@both
@pytest.mark.parametrize("name", banded.CASES)
def test_sparse_problems_agree_with_scipy(name, method):
    case, points = banded.CASES[name](N), []
    result = banded.ours(case._replace(residuals=recorded(case.residuals, points)), method)
    peer = banded.scipys(case, method="dogbox", ftol=1e-13, xtol=1e-13, max_nfev=200)
    assert result.success
    assert result.fun <= peer.cost * (1 + 1e-10) + 1e-20
    assert_allclose(result.residuals, peer.fun, atol=1e-4)
    assert len(points) == result.nfev
    assert np.max(points) <= case.upper
    assert type(result.jac) is np.ndarray
    assert_array_equal(result.jac, case.jac(result.x).toarray())


@pytest.mark.parametrize("name", ["Broyden banded", "2-D grid", "a dense row", "a dense column"])
def test_sparse_memory(name, monkeypatch):
    """On a computer of 1 GB, where a dense Jacobian would be refused."""
    memory = {"SC_PAGE_SIZE": 2**12, "SC_PHYS_PAGES": 2**18}
    monkeypatch.setattr(os, "sysconf", memory.get, raising=False)
    case = banded.CASES[name](10_000)
    tracemalloc.start()
    try:
        result, peak = banded.ours(case), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success
    assert isinstance(result.jac, sparse.csr_array)
    assert peak < 300 * result.jac.nnz


@both
@pytest.mark.parametrize("form", ["coo", "csc", "dia", "lil", "matrix", "single", "pair"])
def test_sparse_forms(form, method):
    case = banded.broyden_tridiagonal(N)
    convert = {"matrix": sparse.csr_matrix, "single": lambda a: a.astype(np.float32)}.get(
        form, lambda a: a.asformat(form)
    )
    changed = case._replace(jac=lambda x: convert(case.jac(x)))
    if form == "pair":
        changed = case._replace(residuals=lambda x: (case.residuals(x), case.jac(x)), jac=True)
    result = banded.ours(changed, method)
    assert result.success
    assert np.abs(case.residuals(result.x)).max() < 1e-13


@pytest.mark.slow
@both
@pytest.mark.parametrize("extra", ["none", "row", "column"])
def test_sparse_second_differences(extra, method):
    """The condition number is 4e7, and a parabola solves the equations exactly."""
    n = 10_000
    t = np.arange(1, n + 1) / (n + 1)
    matrix, answer = banded.band(n, [-1, 0, 1], [-1, 2, -1]), t * (1 - t)
    data = np.full(n, 2 / (n + 1) ** 2)
    if extra == "row":
        matrix, data = sparse.vstack([matrix, np.ones((1, n)) / n]), np.r_[data, answer.mean()]
    if extra == "column":
        matrix, data = sparse.block_array([[matrix, t[:, None]], [None, [[1]]]]), np.r_[data, 0]
    result = banded.ours(linear(matrix.tocsr(), data), method)
    assert result.success
    assert_allclose(result.x[:n], answer, atol=1e-7)


@both
def test_sparse_singular_and_inconsistent(method):
    data = np.random.default_rng(0).normal(size=(2, 1999))
    result = banded.ours(linear(sparse.vstack([differences(2000)] * 2), data.ravel()), method)
    assert result.success
    assert_allclose(np.diff(result.x), data.mean(axis=0), atol=1e-5)
    assert np.abs(result.x).max() < 200


@both
@pytest.mark.parametrize("weight", [1e4, 1e7, 1e10])
def test_sparse_heavy_rows(weight, method):
    """They tie each pair of variables, which then take the mean of their data."""
    data = np.random.default_rng(0).normal(size=N)
    matrix = sparse.vstack([weight * differences(N)[::2], sparse.eye_array(N)])
    result = banded.ours(linear(matrix, np.r_[np.zeros(N // 2), data]), method)
    assert result.success
    assert_allclose(result.x, data.reshape(-1, 2).mean(axis=1).repeat(2), atol=1e-5)


@both
@pytest.mark.parametrize(("rows", "columns", "size"), [(6, 0, 1), (0, 9, 1e-100), (3, 9, 1e100)])
def test_sparse_scales(rows, columns, size, method):
    rng, case = np.random.default_rng(0), banded.broyden_tridiagonal(N)
    weights, units = (10 ** rng.uniform(-k, k, N) for k in (rows, columns))
    left, right = sparse.diags_array(size * weights), sparse.diags_array(units)
    scaled = banded.Case(
        lambda x: left @ case.residuals(units * x),
        lambda x: left @ case.jac(units * x) @ right,
        case.x0 / units,
    )
    result = banded.ours(scaled, method)
    assert result.success
    assert np.abs(case.residuals(units * result.x)).max() < 1e-10


@both
@pytest.mark.parametrize("weight", [1, 30])
def test_sparse_bounds_agree_with_nnls(weight, method):
    data = np.sin(np.arange(N) / 20) + np.random.default_rng(0).normal(size=N)
    matrix = sparse.vstack([sparse.eye_array(N), weight * differences(N)])
    data, upper = np.r_[data, np.zeros(N - 1)], np.r_[0, np.full(N - 1, np.inf)]
    result = banded.ours(linear(matrix, data, lower=0, upper=upper), method)
    assert result.success
    assert_allclose(result.x, np.r_[0, optimize.nnls(matrix.toarray()[:, 1:], data)[0]], atol=1e-4)


@both
@pytest.mark.parametrize(
    ("build", "row", "factor"),
    [
        (banded.overdetermined, 123, 0),
        (banded.overdetermined, 124, 1.01),
        (banded.overdetermined, N + 123, -1),
        (banded.overdetermined, 123, 1e20),
        (banded.bounded, 123, 0.5),
        (banded.dense_row, N, 0),
    ],
)
def test_one_wrong_sparse_entry_is_named(build, row, factor, method):
    case = build(N)

    def jac(x):
        matrix = case.jac(x)
        matrix[row, 123] *= factor
        return matrix

    result = banded.ours(case._replace(jac=jac), method)
    assert result.status == bt.Status.STALLED
    assert "Column 123 of jac" in result.message


def test_a_wrong_sparse_column_of_a_small_variable_is_named():
    x0, factors, matrix = np.ones(N), np.ones(N), sparse.vstack([differences(N)] * 2)
    x0[7], factors[7] = 1e-7, 2
    data = matrix @ x0 + np.repeat([0.1, -0.1], N - 1)
    case = linear(matrix, data)._replace(x0=x0, jac=lambda x: matrix * factors)
    assert "Column 7 of jac" in banded.ours(case).message


@pytest.mark.parametrize("factor", [1.2, 1e20])
def test_a_root_needs_no_right_sparse_jacobian(factor):
    case = banded.broyden_tridiagonal(N)
    result = banded.ours(case._replace(jac=lambda x: factor * case.jac(x)))
    assert result.success == (result.fun < 1e-20) == (factor == 1.2)


@both
@pytest.mark.parametrize(
    ("function", "slope", "start", "value"),
    [
        (lambda x: x**2 + 1, lambda x: 2 * x, 3.0, N / 2),
        (lambda x: x**2 + np.sign(np.arange(N) - 0.5), lambda x: 2 * x, 0.0, (N - 1) / 2),
        (lambda x: (x - 1) ** 2, lambda x: 2 * (x - 1), 3.0, 0),
        (lambda x: x**2, lambda x: 2 * x, 1.0, 0),
        (lambda x: np.exp(-(x**2)) - 0.5, lambda x: -2 * x * np.exp(-(x**2)), 50.0, 0),
    ],
    ids=["vanishing columns", "saddle", "double root", "double root at zero", "plateau"],
)
def test_sparse_columns_that_vanish(function, slope, start, value, method):
    result = banded.ours(separable(function, slope, np.full(N, start)), method)
    assert result.success
    assert result.fun == pytest.approx(value, rel=1e-10, abs=1e-25)


@pytest.mark.usefixtures("unrounded")
def test_unused_sparse_variables_stay_and_are_named():
    case = banded.of(banded.overdetermined(N), sparse.eye_array(N, 2 * N), -np.ones(2 * N))
    result = banded.ours(case)
    assert result.success
    assert_array_equal(result.x[N:], -1)
    assert "variables [400, 401" in result.message


@both
@pytest.mark.parametrize("name", ["wall", "noise", "steps"])
def test_no_sparse_success_away_from_a_stationary_point(name, method):
    rng, case = np.random.default_rng(0), banded.overdetermined(N)
    residuals = {
        "wall": lambda x: case.residuals(x) if x[5] < -0.9 else np.nan,
        "noise": lambda x: case.residuals(x) + 1e-3 * rng.normal(size=2 * N),
        "steps": lambda x: case.residuals(x).round(2),
    }[name]
    assert not banded.ours(case._replace(residuals=residuals), method, maxfev=400).success


@both
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_sparse_single_precision(dtype, method):
    case = banded.overdetermined(N)
    coarse = case._replace(residuals=lambda x: case.residuals(np.float32(x)).astype(dtype))
    result = banded.ours(coarse, method)
    assert result.success
    assert_allclose(result.x, banded.scipys(case).x, atol=1e-3)


def test_no_success_where_the_linear_solver_cannot_tell(monkeypatch):
    seams.cripple_the_sparse_linear_solver(monkeypatch)
    assert banded.ours(banded.overdetermined(N)).status == bt.Status.STALLED


def test_bad_sparse_jacobians():
    case = banded.overdetermined(N)
    for change, words in [
        (lambda a: a.T, r"shape \(400, 800\); expected \(800, 400\)"),
        (lambda a: a * np.nan, "from jac has NaN"),
        (lambda a: a * 1j, "complex"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            banded.ours(case._replace(jac=lambda x, change=change: change(case.jac(x))))
