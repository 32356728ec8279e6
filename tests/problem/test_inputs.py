"""Ordinary forms of input, mistakes, and `check_oracle`."""

import numpy as np
import pandas as pd
import pytest
from helpers import TARGET, Recorder, assert_optimal, distance, l1_distance, standard
from rounding import moved
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import bundletr as bt

ROWS = np.array([[1, 1, 1], [1, 0, -2]])
CLEAN = {
    "fun": distance,
    "x0": np.array([4.0, 0.0, 1.0]),
    "bounds": Bounds([-np.inf, -1, 0], [np.inf, np.inf, 2]),
    "constraints": LinearConstraint(ROWS.astype(float), [1, -np.inf], [1, 0]),
}
BUFFER = np.zeros(3)


def overwriting(x):
    value, BUFFER[:] = distance(x)
    x[:] = np.nan
    return value, BUFFER


class Tensor:
    """Like a tensor that carries a gradient, this converts only after `detach`."""

    def __init__(self, data):
        self.detach = lambda: np.asarray(data)


def returning(value_form, subgradient_form):
    return {"fun": lambda x: (value_form(distance(x)[0]), subgradient_form(distance(x)[1]))}


def rows_as(form):
    return {"constraints": (LinearConstraint(form(ROWS), [1, -np.inf], [1, 0]),)}


@pytest.mark.parametrize(
    "form",
    [
        {"x0": [4, 0, 1]},
        {"x0": (4, 0, 1)},
        {"x0": np.float32([4, 0, 1])},
        {"x0": pd.Series([4, 0, 1], index=list("abc"))},
        {"x0": Tensor([4, 0, 1])},
        {"bounds": [(None, None), (-1, None), (0, 2)]},
        {"bounds": np.array([[-np.inf, np.inf], [-1, np.inf], [0, 2]])},
        {"bounds": zip([None, -1, 0], [None, None, 2], strict=True)},
        {"bounds": pd.DataFrame({"low": [-np.inf, -1, 0], "high": [np.inf, np.inf, 2]})},
        *map(rows_as, [pd.DataFrame, sparse.coo_matrix, sparse.lil_array, sparse.dia_array]),
        returning(np.atleast_1d, list),
        returning(np.array, lambda g: g[:, None]),
        returning(Tensor, Tensor),
        returning(float, lambda g: pd.Series(g.astype(int))),
        returning(float, lambda g: sparse.csr_array(g[None])),
        {"fun": lambda x: list(distance(x)), "jac": True},
        {"fun": overwriting},
        {"fun": lambda x, f: f(x)[0], "jac": lambda x, f: f(x)[1], "args": (distance,)},
        {"fun": lambda x, f: f(x), "args": distance},
        {"method": "Bundle-TR", "maxfev": 1e3, "tol": np.float64(1e-6)},
        {"tol": None},
    ],
)
def test_ordinary_forms_give_the_same_answer(form):
    clean, result = bt.minimize(**CLEAN), bt.minimize(**{**CLEAN, **form})
    assert_optimal(result, 4.0)
    assert np.array_equal(result.x, clean.x)


@pytest.mark.parametrize("shape", [(), (1,), (4, 1), (2, 3)])
def test_the_shape_of_x0_is_kept(shape):
    target = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    oracle = Recorder(l1_distance(target))
    result = bt.minimize(oracle, np.zeros(shape).tolist(), bounds=Bounds(0, target - 0.5))
    assert result.x == pytest.approx(target - 0.5)
    assert result.bound_multipliers == pytest.approx(np.ones(shape))
    arrays = (result.x, result.bound_multipliers, result.certificate.subgradient, *oracle.points)
    assert {array.shape for array in arrays} == {shape}


def test_single_precision_answers():
    problem = standard("Rosen-Suzuki")
    result = bt.minimize(lambda x: tuple(map(np.float32, problem.oracle(x))), problem.x0)
    assert_optimal(result, -44)


def test_the_callers_arrays_are_unchanged():
    x0, limits = np.array([9.0, 9, 9]), np.ones(1)
    matrix = sparse.csr_array(([1.0, 2.0, 1.0], [2, 0, 2], [0, 3]), shape=(1, 3))
    for array in (x0, limits, matrix.data, matrix.indices):
        array.setflags(write=False)
    row = LinearConstraint(matrix, limits, limits)
    assert_optimal(bt.minimize(overwriting, x0, bounds=(-5, 5), constraints=row), 4.5)


def test_fixed_variables_and_multiplier_signs():
    rows = [
        LinearConstraint([2, 0, 0], 4, np.inf),
        LinearConstraint([[0, 4, 0], [0, 0, 0]], ub=[-12, 1]),
    ]
    result = bt.minimize(
        distance, [0, 0, 9], bounds=[(None, None)] * 2 + [(1, 1)], constraints=rows
    )
    assert result.x == pytest.approx([2, -3, 1])
    assert result.multipliers[0] == pytest.approx([-0.5])
    assert result.multipliers[1] == pytest.approx([0.25, 0])
    assert result.bound_multipliers == pytest.approx([0, 0, 1])


def test_finite_differences_warn_once_and_are_never_optimal():
    oracle = Recorder(lambda x: distance(x)[0])
    with pytest.warns(UserWarning, match="unreliable at kinks") as caught:
        result = bt.minimize(oracle, [0, 0, 0], bounds=(0, 2))
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.status, result.certificate) == (bt.Status.STATIONARY, None)
    assert result.x == pytest.approx([1, 0, 2], abs=1e-5)
    assert result.nfev == len(oracle.points)
    assert 0 <= np.min(oracle.points) <= np.max(oracle.points) <= 2


@pytest.mark.parametrize("maxfev", [1, 3, 10])
def test_finite_differences_respect_maxfev(maxfev):
    with pytest.warns(UserWarning, match="finite differences"):
        result = bt.minimize(lambda x: distance(x)[0], [0, 0, 0], maxfev=maxfev)
    assert (result.status, result.nfev) == (bt.Status.EVALUATION_LIMIT, maxfev)
    assert result.fun == moved(distance(result.x)[0])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"fun": 3}, "fun is 3; expected a callable"),
        ({"fun": lambda x: (np.inf, x)}, "value of fun is inf at x0"),
        ({"fun": lambda x: (1.0, x * np.nan)}, "subgradient has an entry of size nan"),
        (
            {"fun": lambda x: (1.0, x[:2])},
            r"subgradient from fun has shape \(2,\); expected \(3,\)",
        ),
        ({"fun": lambda x: (x, 1.0)}, r"value from fun has shape \(3,\)"),
        ({"fun": lambda x: (1j, x)}, "value from fun is complex"),
        ({"fun": lambda x: None}, "value from fun is None"),
        ({"fun": lambda x: (1.0, x, x)}, "returned 3 items"),
        ({"fun": lambda x: 1.0, "jac": True}, "fun returned a bare value"),
        ({"fun": lambda x: 1.0, "jac": lambda x: None}, "subgradient from jac is None"),
        ({"jac": "exact"}, "jac is 'exact'"),
        ({"x0": [0, np.nan, 0]}, "x0 contains NaN"),
        ({"x0": [0, 1j, 0]}, "x0 is complex"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": "abc"}, "x0 is 'abc'"),
        ({"x0": [[1, 2], [3]]}, "x0 is ragged"),
        ({"bounds": [(0, 1)] * 2}, r"bounds has shape \(2, 2\); expected .* 3 \(low, high\) pairs"),
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, r"bounds\[1\] is \(2.0, 1.0\)"),
        ({"bounds": Bounds([0, np.nan, 0], 1)}, "lower limit of bounds contains NaN"),
        ({"bounds": Bounds([0, 0], 1)}, r"lower limit of bounds has shape \(2,\)"),
        ({"bounds": 5}, "bounds is 5"),
        (
            {"constraints": LinearConstraint([1, 1], 0, 1)},
            r"constraints\[0\] .* expected 3 columns",
        ),
        ({"constraints": LinearConstraint([1, np.nan, 1], 0, 1)}, r"constraints\[0\] contains NaN"),
        ({"constraints": LinearConstraint([1, 1, 1], 2, 1)}, r"row 0 of constraints\[0\]"),
        ({"constraints": sum}, "expected a LinearConstraint, a NonlinearConstraint or a dict"),
        ({"constraints": [ROWS]}, r"constraints\[0\] is .*expected a LinearConstraint"),
        ({"method": "bundel-tr"}, "did you mean 'bundle-tr'"),
        ({"method": bt.BundleTrustRegion}, "method is the class"),
        ({"max_fev": 3}, "did you mean 'maxfev'"),
        ({"tol": -1}, "tol is -1"),
        ({"tol": np.nan}, "tol is nan"),
        ({"maxfev": 0}, "maxfev is 0"),
        ({"maxiter": 2.5}, "maxiter is 2.5"),
        ({"time_limit": "1"}, "time_limit is '1'"),
        ({"callback": 1}, "callback is 1"),
        ({"progress": "yes"}, "progress is 'yes'"),
        ({"warm_start": TARGET}, "warm_start is"),
        ({"warm_start": bt.minimize(l1_distance(0), [0])}, "warm_start has 1 variables"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bt.minimize(**{**CLEAN, "callback": pytest.fail, **mistake})


def test_bounds_as_two_arrays_are_not_read_as_two_pairs():
    with pytest.raises(ValueError, match=r"looks like \(lower, upper\)"):
        bt.minimize(l1_distance(0), [0, 0], bounds=(np.zeros(2), np.ones(2)))


def test_a_transposed_subgradient_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3, 2\); expected \(2, 3\)"):
        bt.minimize(lambda x: (x.sum(), x.T), np.ones((2, 3)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"qp": "osqpp"}, "did you mean 'osqp'"),
        ({"qp": object()}, "qp is"),
        ({"metric": "diag"}, "did you mean 'diagonal'"),
        ({"max_cuts": 1}, "max_cuts is 1"),
        ({"max_cut": 5}, "did you mean 'max_cuts'"),
    ],
)
@pytest.mark.parametrize("create", [bt.BundleTrustRegion, bt.BundleTrustRegion.published])
def test_mistaken_options_are_named(create, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        create(**options)


@pytest.mark.parametrize("options", [{"metric": "full"}, {"max_cuts": 10**6}])
def test_an_allocation_that_cannot_fit_is_refused(options):
    with pytest.raises(ValueError, match=r"needs [\d,.]+ GB"):
        bt.minimize(pytest.fail, np.zeros(10**6), method=bt.BundleTrustRegion(**options))


@pytest.mark.parametrize("name", bt.problems.SMALL)
def test_check_oracle_knows_the_convex_problems(name):
    problem = standard(name)
    assert bt.check_oracle(problem.oracle, problem.x0).ok == problem.convex


@pytest.mark.parametrize("factor", [-1, 0.5, 1.01, [1, 1, 0]])
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_check_oracle_finds_a_wrong_subgradient(factor, unit):
    def oracle(x):
        return unit * distance(x)[0], unit * (factor * distance(x)[1])

    report = bt.check_oracle(oracle, [0, 0, 0])
    (value, subgradient), move = oracle(report.x), report.y - report.x
    assert not report.ok
    assert value + subgradient @ move - oracle(report.y)[0] == pytest.approx(report.violation)
    assert report.violation > 0
    assert str(report.y) in str(report)


def test_check_oracle_tells_rounding_from_faults():
    assert bt.check_oracle(lambda x: (np.log(1 + np.exp(x)), 1 / (1 + np.exp(-x))), [-30]).ok
    assert not bt.check_oracle(lambda x: (distance(x)[0] + 1e12, -distance(x)[1]), [0, 0, 0]).ok


def test_check_oracle_keeps_to_the_bounds():
    oracle = Recorder(lambda x: (-np.log(x).sum(), -1 / x))
    assert bt.check_oracle(oracle, [1, 2], bounds=(0.1, None)).ok
    assert np.min(oracle.points) >= 0.1


@pytest.mark.parametrize("bounds", [[(0, 2)], np.array([[0, 2]]), ((0, 2),)])
def test_one_pair_of_bounds_in_a_list(bounds):
    result = bt.minimize(distance, np.zeros(3), bounds=bounds)
    assert result.x == pytest.approx([1, 0, 2], abs=1e-6)


def nearest_to_3(constraint, x0=0.0, **options):
    return bt.minimize(l1_distance(3), [x0], constraints=constraint, **options).x[0]


def square(x):
    return x**2, 2 * x


@pytest.mark.parametrize(
    "pair",
    [
        square,
        lambda x: (x[0] ** 2, 2 * x[0]),
        lambda x: (abs(x), np.sign(x)),
        lambda x: (np.maximum(x - 5, 0), 1.0 * (x > 5)),
        lambda x: (np.tanh(x) - 1, np.cosh(x) ** -2),
        lambda x: (np.exp(x), np.exp(x)),
        lambda x: (np.sin(40 * x), 40 * np.cos(40 * x)),
        lambda x: (np.float32(x) ** 2 - 1, 2 * np.float32(x)),
        lambda x: (np.r_[x, x**3], np.r_[1, 3 * x**2]),
    ],
)
@pytest.mark.parametrize("x0", [0.0, 2.0])
def test_a_pair_in_one_variable_is_never_taken_for_two_values(pair, x0):
    for constraint in NonlinearConstraint(pair, -np.inf, 1), {"type": "ineq", "fun": pair}:
        with pytest.raises(ValueError, match=r"ambiguous.*jac=True.*a list"):
            nearest_to_3(constraint, x0)


@pytest.mark.parametrize(
    ("fun", "upper", "jac", "expected"),
    [
        (square, 1, True, 1),
        (square, 1, lambda x: 2 * x, 1),
        (lambda x: (np.r_[x, x**2], np.r_[1, 2 * x]), [5, 4], "2-point", 2),
        (square, [1, 1], "2-point", 0.5),
        (square, 1, "3-point", 0.5),
        (square, 1, lambda x: [2 * x, [2]], 0.5),
        (lambda x: list(square(x)), 1, "2-point", 0.5),
        (lambda x: (x**2, 4 * x), 1, "2-point", 0.25),
        (lambda x: (np.maximum(-x - 2, 0), np.maximum(x - 1.5, 0)), 1, "2-point", 2.5),
    ],
)
def test_a_pair_and_two_values_are_told_apart(fun, upper, jac, expected):
    found = nearest_to_3(NonlinearConstraint(fun, -np.inf, upper, jac))
    assert found == pytest.approx(expected, abs=1e-5)


def test_telling_them_apart_keeps_to_the_bounds():
    pair = Recorder(square)
    with pytest.raises(ValueError, match="ambiguous"):
        nearest_to_3(NonlinearConstraint(pair, -np.inf, 1), bounds=(0, 0.1))
    assert 0 <= np.min(pair.points) < np.max(pair.points) <= 0.1


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, top, k: top - k * x,
        lambda x, *data: data[0] - data[1] * x,
        lambda x, data: data[0] - data[1] * x,
        lambda x, data, k=2: data.max() - k * x,
    ],
)
@pytest.mark.parametrize("args", [np.array([3.0, 2]), pd.Series([3.0, 2])])
def test_an_array_as_the_args_of_a_constraint(fun, args):
    assert nearest_to_3({"type": "ineq", "fun": fun, "args": args}) == pytest.approx(1.5)


def test_an_array_as_args_hides_no_error():
    with pytest.raises(IndexError, match="index 2"):
        nearest_to_3({"type": "ineq", "fun": lambda x, data: data[2], "args": np.ones(2)})
