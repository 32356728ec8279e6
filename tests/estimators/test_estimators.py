"""SparseRegressor against scikit-learn's checks and estimators, and against Clarabel."""

import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from helpers import slow, sweep
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, Lasso, QuantileRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from bundletr.estimators import SparseRegressor

LOSSES = ["squared_error", "absolute_error", "quantile", "huber"]
DIABETES = load_diabetes(return_X_y=True, scaled=False)
CANCER = load_breast_cancer(return_X_y=True)
PRECISE = {"tol": 1e-13, "max_iter": 100_000}


def planted(rows, columns):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    return x, 5 + x[:, :3] @ [3, -2, 0.5] + 0.3 * rng.normal(size=rows)


def some_weights(count):
    return np.random.default_rng(1).integers(0, 4, count) * 0.7


def mean_loss(model, residuals):
    if model.loss == "squared_error":
        return cp.sum_squares(residuals) / (2 * residuals.size)
    if model.loss == "huber":
        return cp.sum(cp.huber(residuals, model.delta)) / (2 * residuals.size)
    above = cp.sum(cp.pos(residuals)) / residuals.size
    below = cp.sum(cp.neg(residuals)) / residuals.size
    if model.loss == "absolute_error":
        return above + below
    return model.quantile * above + (1 - model.quantile) * below


def assert_is_minimum(model, x, y, penalty, constraints=lambda coef: []):
    """Clarabel's least value is the model's value. Returns Clarabel's coefficients."""
    coef, intercept = cp.Variable(x.shape[1]), cp.Variable()
    objective = mean_loss(model, y - x @ coef - intercept) + penalty(coef)
    least = cp.Problem(cp.Minimize(objective), constraints(coef)).solve(cp.CLARABEL)
    reference = coef.value
    coef.value, intercept.value = model.coef_, model.intercept_
    assert objective.value == pytest.approx(least, rel=1e-6)
    assert all(np.max(one.violation()) < 1e-9 for one in constraints(coef))
    return reference


def assert_same_fit(model, reference):
    assert_allclose(model.coef_, reference.coef_, rtol=1e-5, atol=1e-8)
    assert_array_equal(model.coef_ == 0, abs(reference.coef_) < 1e-12)
    assert model.intercept_ == pytest.approx(reference.intercept_, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": 0.02, "penalty": "elasticnet"},
        slow({"alpha": 0.02, "penalty": "group", "groups": [[0, 1]]}),
        slow({"alpha": 0.2, "penalty": "scad", "loss": "absolute_error"}),
        slow({"alpha": 0.1, "penalty": "mcp", "loss": "quantile", "quantile": 0.4}),
    ],
    ids=str,
)
def test_scikit_learn_checks(options):
    check_estimator(SparseRegressor(**options), on_skip=None)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("data", "alpha"), [(DIABETES, 20), (planted(30, 80), 0.2)])
def test_equals_lasso_and_elastic_net(data, alpha, fit_intercept, form):
    (x, y), shared = data, {"alpha": alpha, "fit_intercept": fit_intercept}
    weights = some_weights(len(y))
    lasso = SparseRegressor(**shared).fit(form(x), y)
    assert_same_fit(lasso, Lasso(**shared, **PRECISE).fit(x, y))
    net = SparseRegressor(**shared, penalty="elasticnet", l1_ratio=0.7).fit(form(x), y, weights)
    assert_same_fit(net, ElasticNet(**shared, l1_ratio=0.7, **PRECISE).fit(x, y, weights))


@pytest.mark.parametrize(
    ("data", "alpha", "form"),
    [
        (DIABETES, 0.1, np.asarray),
        (DIABETES, 0, sparse.csr_array),
        (CANCER, 0.01, sparse.coo_array),
        (planted(30, 80), 0.1, np.asarray),
    ],
)
def test_equals_quantile_regressor(data, alpha, form):
    (x, y), weights = data, some_weights(len(data[1]))
    model = SparseRegressor(alpha, loss="quantile", quantile=0.3).fit(form(x), y, weights)
    assert_same_fit(model, QuantileRegressor(alpha=alpha, quantile=0.3).fit(x, y, weights))


@pytest.mark.parametrize(("loss", "alpha"), list(zip(LOSSES, [30, 0.5, 0.3, 0.5], strict=True)))
def test_groups_agree_with_clarabel(loss, alpha):
    groups, alone = [[0, 1], [2, 3], [4, 5, 6], [8, 7]], [9]
    level = 0.7 if loss == "quantile" else 0.5
    model = SparseRegressor(alpha, loss=loss, quantile=level, penalty="group", groups=groups)
    reference = assert_is_minimum(
        model.fit(*DIABETES),
        *DIABETES,
        lambda coef: alpha * sum(cp.norm(coef[group]) for group in [*groups, alone]),
    )
    assert_array_equal(model.coef_ == 0, abs(reference) < 1e-5)
    assert 0 < np.count_nonzero(model.coef_) < 10


@pytest.mark.parametrize("loss", LOSSES)
def test_constraints_agree_with_clarabel(loss):
    difference = sparse.csr_array(([1.0, -1.0], ([0, 0], [3, 2])), shape=(1, 10))
    model = SparseRegressor(
        0.05,
        loss=loss,
        penalty="elasticnet",
        bounds=[(0.3, None)] + [(-0.7, 3.3)] * 9,
        constraints=[LinearConstraint(np.ones(10), 2, 2), LinearConstraint(difference, lb=0)],
    ).fit(*DIABETES)
    assert_is_minimum(
        model,
        *DIABETES,
        lambda coef: 0.025 * cp.norm1(coef) + 0.0125 * cp.sum_squares(coef),
        lambda c: [c[0] >= 0.3, c[1:] >= -0.7, c[1:] <= 3.3, cp.sum(c) == 2, c[3] >= c[2]],
    )
    assert model.coef_.min() == -0.7


@pytest.mark.parametrize("bounds", [(0, None), Bounds(0), Bounds(np.zeros(10), np.inf)])
def test_bounds_equal_a_positive_lasso(bounds):
    model = SparseRegressor(bounds=bounds).fit(*DIABETES)
    assert_same_fit(model, Lasso(positive=True, **PRECISE).fit(*DIABETES))


@pytest.mark.parametrize("loss", sweep(LOSSES, quick=1))
@pytest.mark.parametrize(("penalty", "gamma"), [("scad", None), ("mcp", 8)])
@pytest.mark.parametrize(("data", "alpha"), [slow(DIABETES, 0.2), (planted(30, 40), 0.15)])
def test_folded_penalties_are_stationary(data, alpha, penalty, gamma, loss):
    """A stationary point minimizes the loss plus the L1 norm weighted by the penalty's slopes."""
    model = SparseRegressor(alpha, loss=loss, penalty=penalty, gamma=gamma).fit(*data)
    sizes = abs(model.coef_)
    slopes = (3.7 * alpha - sizes) / 2.7 if penalty == "scad" else alpha - sizes / gamma
    slopes = slopes.clip(0, alpha)
    assert_is_minimum(model, *data, lambda coef: slopes @ cp.abs(coef))
    assert slopes.min() < alpha


@pytest.mark.parametrize("loss", LOSSES[:2])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_units_offsets_and_constant_columns_change_nothing(loss, form):
    x, y = planted(61, 4)
    units = np.array([1e-7, 1, 1e6, 1e3])
    raw = np.column_stack([x * units + [0, 0, 0, 1.7e9], np.full(61, 0.1), np.zeros(61)])
    clean = SparseRegressor(0, loss=loss).fit(x, y)
    model = SparseRegressor(0, loss=loss).fit(form(raw), 1e-9 * y)
    assert_allclose(model.coef_[:4] * units, 1e-9 * clean.coef_, rtol=1e-5)
    assert_array_equal(model.coef_[4:], 0)
    assert_allclose(model.predict(form(raw)), 1e-9 * clean.predict(x), rtol=1e-5)


def test_a_fit_may_pass_through_a_far_target():
    x, y = planted(50, 4)
    x[0], y[0] = [1e5, 0, 0, 0], 3e5
    model = SparseRegressor(0.05, loss="absolute_error").fit(x, y)
    assert_is_minimum(model, x, y, lambda coef: 0.05 * cp.norm1(coef))
    assert model.predict(x[:1]) == pytest.approx(3e5)


def test_a_warm_start_saves_iterations():
    x, y = planted(100, 400)
    model = SparseRegressor(0.02, warm_start=True).fit(x, y)
    cold = model.n_iter_
    assert model.fit(x, y).n_iter_ < cold
    assert_same_fit(model.set_params(alpha=0.03).fit(x, y), Lasso(0.03, **PRECISE).fit(x, y))
    assert model.fit(x[:, :5], y).coef_.shape == (5,)


def test_a_pickle_without_the_newer_parameters_opens():
    model = SparseRegressor(0.1)
    del model.delta, model.warm_start
    assert pickle.loads(pickle.dumps(model)).get_params() == SparseRegressor(0.1).get_params()


@pytest.mark.parametrize("loss", ["absolute_error", "huber"])
def test_the_size_of_an_outlier_does_not_move_a_robust_fit(loss):
    x, y = planted(101, 6)
    near, far = (
        SparseRegressor(0.05, loss=loss).fit(x, np.append(outlier, y[1:]))
        for outlier in (1e2, 1e12)
    )
    assert_same_fit(far, near)


def test_the_order_of_the_rows_does_not_choose_among_minimizers():
    x, y = planted(12, 20)
    forward, backward = (
        SparseRegressor(0, loss="quantile").fit(x[::step], y[::step]) for step in (1, -1)
    )
    assert_array_equal(forward.coef_, backward.coef_)


@pytest.mark.parametrize("loss", LOSSES[:2])
def test_sparse_input_stays_sparse_and_unchanged(loss):
    x = sparse.random_array((8_000, 8_000), density=1e-4, format="lil", rng=0)
    x[::2, 0] = 1.0
    x = x.tocsr()
    y, entries = 2 * x[:, [0]].toarray().ravel(), x.data.copy()
    tracemalloc.start()
    try:
        model = SparseRegressor(0.01, loss=loss).fit(x, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * np.prod(x.shape) / 10
    assert_array_equal(np.flatnonzero(model.coef_), [0])
    assert_array_equal(x.data, entries)


def test_grid_search_over_a_pipeline():
    x, y = planted(60, 8)
    fixed_sum = LinearConstraint(np.ones(8), 1.5, 1.5)
    pipeline = make_pipeline(StandardScaler(), SparseRegressor(constraints=fixed_sum))
    grid = {"sparseregressor__alpha": [10, 0.05], "sparseregressor__loss": LOSSES[:2]}
    best = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(x, y).best_estimator_[-1]
    assert best.alpha == 0.05
    assert best.coef_.sum() == pytest.approx(1.5)


def test_an_unfinished_fit_warns_and_says_what_to_raise():
    with pytest.warns(ConvergenceWarning, match="ITERATION_LIMIT.*max_iter") as caught:
        model = SparseRegressor(0.01, loss="quantile", max_iter=2).fit(*DIABETES)
    assert (model.n_iter_, caught[0].filename) == (2, __file__)


@pytest.mark.parametrize("loss", LOSSES[:2])
@pytest.mark.parametrize("penalty", ["l1", "group", "mcp"])
def test_infeasible_constraints_raise(loss, penalty):
    negative_sum = LinearConstraint(np.ones(10), ub=-1)
    groups = [[0, 1]] if penalty == "group" else None
    model = SparseRegressor(
        loss=loss, penalty=penalty, groups=groups, bounds=(0, None), constraints=negative_sum
    )
    with pytest.raises(ValueError, match="No coefficients meet the bounds and constraints"):
        model.fit(*DIABETES)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"loss": "hinge"}, ValueError, "loss is 'hinge'.*'quantile'"),
        ({"loss": "huber", "delta": 0}, ValueError, "delta is 0"),
        ({"penalty": None}, ValueError, "penalty is None"),
        ({"fit_intercept": "no"}, ValueError, "fit_intercept is 'no'"),
        ({"alpha": -1}, ValueError, "alpha is -1"),
        ({"alpha": np.inf}, ValueError, "alpha is inf"),
        ({"alpha": "1"}, TypeError, "alpha is '1'"),
        ({"quantile": 1}, ValueError, "quantile is 1"),
        ({"l1_ratio": np.nan}, ValueError, "l1_ratio is nan"),
        ({"penalty": "scad", "gamma": 1}, ValueError, "gamma is 1"),
        ({"tol": -1}, ValueError, "tol is -1"),
        ({"max_iter": 2.5}, TypeError, "max_iter is 2.5"),
        ({"penalty": "group"}, TypeError, "groups is None"),
        ({"penalty": "group", "groups": [0, 0, 1]}, TypeError, r"groups\[0\] is 0"),
        ({"penalty": "group", "groups": [[0, 10]]}, ValueError, "column 10, but X has 10"),
        ({"penalty": "group", "groups": [[0, 1], [1]]}, ValueError, "column 1 twice"),
        ({"bounds": [(0, 1)] * 3}, ValueError, r"bounds has shape \(3, 2\)"),
        ({"bounds": (3, 1)}, ValueError, r"bounds\[0\] is \(3.0, 1.0\)"),
        ({"bounds": ("low", 1)}, TypeError, "bounds holds more than numbers"),
        ({"constraints": LinearConstraint(np.ones(11))}, ValueError, "11 columns; X has 10"),
        ({"constraints": NonlinearConstraint(sum, 0, 1)}, TypeError, "a LinearConstraint"),
    ],
)
def test_bad_parameters(options, error, message):
    with pytest.raises(error, match=message):
        SparseRegressor(**options).fit(*DIABETES)


@pytest.mark.parametrize("weights", [[1, -1, 1], [1, np.nan, 1], [0, 0, 0], [1, 1]])
def test_bad_sample_weights(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        SparseRegressor().fit(*planted(3, 3), sample_weight=weights)


@pytest.mark.slow
def test_only_the_estimators_need_scikit_learn():
    code = (
        "import sys; sys.modules['sklearn'] = None; import bundletr; print('imported');"
        "import bundletr.estimators"
    )
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)
    assert run.stdout.strip() == "imported"
    assert "bundletr[sklearn]" in run.stderr


@pytest.mark.parametrize(
    "unused", [{"quantile": 0.9}, {"groups": np.array([[0, 1]])}, {"gamma": 3}]
)
def test_a_parameter_without_effect_warns(unused):
    with pytest.warns(UserWarning, match=f"{min(unused)} has no effect"):
        SparseRegressor(**unused).fit(np.eye(3), [1, 2, 3])
