"""Cases that invite a false success."""

import numpy as np
import pytest
from helpers import Recorder, assert_optimal, distance, l1_distance, standard, sweep
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, isotonic_regression, linprog
from sklearn.datasets import load_breast_cancer

import bundletr as bt

GRID = np.linspace(0, 1, 80)
CANCER = load_breast_cancer().data[:100, :15]
ILL_CONDITIONED = {
    "monomials": (np.vander(GRID, 11), np.abs(GRID - 0.4)),
    "calendar years": (np.vander(1950 + 70 * GRID, 3), np.sin(5 * GRID)),
    "ten decades": (np.cos(np.outer(7 * GRID, range(8))) * np.logspace(-5, 5, 8), GRID**2),
    "raw measurements": (CANCER[:, 1:], CANCER[:, 0]),
}


@pytest.mark.parametrize("name", ILL_CONDITIONED)
def test_ill_conditioned_fits(name):
    a, b = ILL_CONDITIONED[name]
    basis = np.linalg.qr(a / np.linalg.norm(a, axis=0))[0]
    dual = linprog(-b, A_eq=basis.T, b_eq=np.zeros(a.shape[1]), bounds=(-1, 1))
    result = bt.minimize(
        lambda x: (np.abs(a @ x - b).sum(), np.sign(a @ x - b) @ a),
        np.zeros(a.shape[1]),
    )
    assert_optimal(result, -dual.fun)


@pytest.mark.parametrize("metric", ["full", "diagonal", "none"])
def test_a_faint_slope_is_not_taken_for_a_minimum(metric):
    weights, target = np.array([1, 1, 1e-9]), np.array([1, 2, 1e9])
    result = bt.minimize(
        lambda x: (1 + weights @ np.abs(x - target), weights * np.sign(x - target)),
        np.zeros(3),
        method=bt.BundleTrustRegion(metric=metric),
    )
    assert_optimal(result, 1.0)


def test_a_misleading_first_subgradient():
    def oracle(x):
        growth = np.exp(min(x[0], 700))
        return growth - x[0] + abs(x[1] - 3), [growth - 1, np.sign(x[1] - 3)]

    assert_optimal(bt.minimize(oracle, [50, 0]), 1.0)


def test_a_start_at_the_minimum():
    assert_optimal(bt.minimize(distance, [1, -2, 3]), 1.0)
    at_kink = bt.minimize(lambda x: (np.abs(x).sum(), np.where(x < 0, -1, 1)), [0, 0])
    assert_optimal(at_kink, 0.0)


def test_tol_out_of_reach_stalls_near_the_minimum():
    problem = standard("QL")
    result = bt.minimize(problem.oracle, problem.x0, tol=1e-18)
    assert (result.status, result.success) == (bt.Status.STALLED, False)
    assert result.fun == pytest.approx(7.2, abs=1e-12)
    assert "tol" in result.message


@pytest.mark.parametrize("tol", [1e-2, 1e-11])
def test_tol_is_met(tol):
    problem = standard("Rosen-Suzuki")
    assert_optimal(bt.minimize(problem.oracle, problem.x0, tol=tol), -44, tol)


@pytest.mark.parametrize("outside", [np.inf, -np.inf, np.nan])
def test_non_finite_values_shorten_the_step(outside):
    def oracle(x):
        return (outside, None) if x.min() <= 0 else (x @ np.log(x), np.log(x) + 1)

    result = bt.minimize(oracle, [3.0, 0.1, 8.0])
    assert_optimal(result, -3 / np.e)
    assert "failed" in result.history["kind"]


def test_a_minimum_on_an_unstated_edge_stalls():
    result = bt.minimize(lambda x: (np.inf if x[0] < 1 else np.abs(x).sum(), np.sign(x)), [3, 2])
    assert result.status is bt.Status.STALLED
    assert "domain" in result.message


@pytest.mark.parametrize(
    "oracle",
    [
        lambda x: (x[0], [1, 0]),
        lambda x: (x[0] ** 2 - x[1], [2 * x[0], -1]),
        lambda x: (5 + abs(x[0]) - 1e-9 * x[1], [np.sign(x[0]), -1e-9]),
    ],
)
def test_unbounded(oracle):
    assert bt.minimize(oracle, [1, 1]).status is bt.Status.UNBOUNDED


@pytest.mark.parametrize("seed", range(8))
def test_unbounded_quadratics(seed):
    rng = np.random.default_rng(seed)
    root, cost = rng.normal(size=(3, 5)), rng.normal(size=5)
    hessian = root.T @ root
    result = bt.minimize(
        lambda x: (x @ hessian @ x / 2 + cost @ x, hessian @ x + cost), np.zeros(5)
    )
    assert result.status is bt.Status.UNBOUNDED
    assert "nonconvex" not in result.message


def test_a_far_bound_is_not_unbounded():
    assert_optimal(bt.minimize(lambda x: (-x, -1), [0], bounds=(0, 1e18)), -1e18)


def test_lower_bound_needs_a_bounded_set():
    simplex = {"bounds": (0, None), "constraints": LinearConstraint([1, 1, 1], 1, 1)}
    assert bt.minimize(distance, [0, 0, 0], **simplex).lower_bound == pytest.approx(6, abs=1e-5)
    assert -np.inf < bt.minimize(distance, [1, 0, 0], **simplex, maxfev=1).lower_bound <= 6
    assert bt.minimize(distance, [0, 0, 0], maxfev=1).lower_bound == -np.inf


@pytest.mark.parametrize("conflict", [1e-15, 1e-13, 1e-12, 3e-12, 1e-11, 1e-10])
def test_rows_that_conflict_only_by_rounding_are_feasible(conflict):
    rows = [LinearConstraint([1, 1, 1], total, total) for total in (1, 1 + conflict)]
    result = bt.minimize(distance, [1, 1, 1], constraints=rows)
    assert_optimal(result, 2.0)
    assert result.maxcv < conflict + 1e-11


def test_many_variables_on_a_simplex():
    n, rng = 5000, np.random.default_rng(0)
    target = rng.normal(size=n) * 5 / n
    oracle = Recorder(l1_distance(target))
    total = LinearConstraint(np.ones(n), 0.5, 0.5)
    result = bt.minimize(oracle, np.zeros(n), bounds=(0, None), constraints=total)
    assert_optimal(result, np.abs(target).sum() - 0.5)
    assert np.min(oracle.points) >= 0


@pytest.mark.slow
@pytest.mark.parametrize("qp", ["auto", "daqp"])
def test_many_sparse_inequalities(qp):
    n = 400
    y = np.cumsum(np.random.default_rng(0).normal(0.05, 0.3, n))
    rising = LinearConstraint(sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)), 0)
    result = bt.minimize(
        lambda x: ((x - y) @ (x - y), 2 * (x - y)),
        np.linspace(0, 15, n),
        constraints=rising,
        method=bt.BundleTrustRegion(qp),
    )
    assert_optimal(result, np.sum((isotonic_regression(y).x - y) ** 2))
    assert result.maxcv < 1e-10


@pytest.mark.parametrize("seed", range(5))
def test_nearly_collinear_timestamps(seed):
    rng = np.random.default_rng(seed)
    starts, durations = 1.7e9 + 3e7 * rng.random(80), rng.random(80)
    a, b = np.c_[np.ones(80), starts, starts + durations], 10 * durations + rng.laplace(size=80)
    centred = np.c_[np.ones(80), (starts - 1.7e9) / 3e7, a[:, 2] - starts]
    best = -linprog(-b, A_eq=centred.T, b_eq=np.zeros(3), bounds=(-1, 1)).fun
    result = bt.minimize(lambda x: (np.abs(a @ x - b).sum(), np.sign(a @ x - b) @ a), np.zeros(3))
    assert result.fun == pytest.approx(best, rel=1e-6 if result.success else 1e-4)


def test_a_zero_subgradient_at_the_start_is_not_taken_on_trust():
    assert not bt.minimize(lambda x: (np.abs(x).sum(), 0 * x), [0, 0], bounds=(-2, 1)).success
    corner = bt.minimize(lambda x: (-x @ x, -2 * x), [0, 0], bounds=(-2, 1))
    assert corner.status is bt.Status.STATIONARY
    assert set(corner.x.round(8)) <= {-2, 1}


@pytest.mark.parametrize("now", [0, 1.7e9, 1.7e12])
def test_an_offset_excuses_no_violation(now):
    def schedule(length, window):
        return bt.minimize(
            lambda x: (x[1] - now, [0, 1]),
            [now, now],
            bounds=[(now, None), (None, now + window)],
            constraints=LinearConstraint([-1, 1], length),
        )

    assert schedule(60, 59).status is bt.Status.INFEASIBLE
    assert schedule(0.125, 59).fun == pytest.approx(0.125, abs=1e-6 + 4 * np.spacing(now))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_rows_of_extreme_scale(scale):
    result = bt.minimize(
        distance, [0, 0, 0], constraints=LinearConstraint([scale] * 3, scale, scale)
    )
    assert_optimal(result, 2.0)
    assert result.multipliers[0] * scale == pytest.approx([1])


@pytest.mark.usefixtures("unrounded")
@pytest.mark.parametrize("seed", sweep(range(60), quick=30))
def test_small_linear_programs_get_the_status_of_linprog(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 8), rng.integers(2, 8)
    rows, limits, cost = rng.integers(-3, 4, (m, n)), rng.integers(-2, 4, m), rng.integers(-3, 4, n)
    expected = linprog(cost, rows, limits, options={"presolve": False})
    result = bt.minimize(
        lambda x: (cost @ x, cost),
        np.zeros(n),
        bounds=(0, None),
        constraints=LinearConstraint(rows, ub=limits),
    )
    assert result.status.name == {0: "OPTIMAL", 2: "INFEASIBLE", 3: "UNBOUNDED"}[expected.status]
    if result.success:
        assert_optimal(result, expected.fun)


def test_a_far_minimum_is_not_unbounded():
    assert_optimal(bt.minimize(lambda x: (x * x / 2 - 1e15 * x, x - 1e15), [0]), -5e29)


@pytest.mark.parametrize("seed", range(4))
def test_entropy_on_the_simplex_whose_faces_give_nan(seed):
    cost = 3 * np.random.default_rng(seed).normal(size=8)

    def oracle(x):
        with np.errstate(all="ignore"):
            return x @ (np.log(x) + cost), np.log(x) + 1 + cost

    total = LinearConstraint(np.ones(8), 1, 1)
    result = bt.minimize(oracle, np.full(8, 1 / 8), bounds=(0, 1), constraints=total)
    assert_optimal(result, -np.log(np.exp(-cost).sum()))


SITES = 1000 * np.array([[50.0, 30], [54, 30], [51, 33]])  # on a circle of radius 1000 sqrt(5)


def farthest_site(x, offset=0.0, kind=np.float32):
    return kind(np.linalg.norm(x - SITES, axis=1).max() + offset)


@pytest.mark.parametrize("precision", [(0.0, np.float32), (1e10, np.float64)])
@pytest.mark.parametrize("method", ["bundle-tr", "bfgs"])
@pytest.mark.filterwarnings("ignore:.*finite differences")
def test_differences_that_rounding_swallows_do_not_end_the_run_at_its_start(method, precision):
    result = bt.minimize(farthest_site, [0, 0], args=precision, method=method)
    assert farthest_site(result.x) < 1.5 * 1000 * 5**0.5 + 1e-6 * precision[0]


@pytest.mark.filterwarnings("ignore:.*finite differences")
def test_nor_do_they_make_a_constraint_infeasible():
    near = NonlinearConstraint(farthest_site, -np.inf, 3000)
    result = bt.minimize(bt.L1(), [0, 0], constraints=near)
    assert result.status is not bt.Status.INFEASIBLE
    assert farthest_site(result.x) <= 3001


@pytest.mark.usefixtures("unrounded")
def test_a_rounding_in_the_value_does_not_contradict_convexity():
    cost = np.array([1, 3, 1, 1])
    rows = [[-1, 3, -1, -2], [3, -3, 0, -1], [-3, 2, 3, 2], [-1, 0, 2, -1], [-1, 3, -2, 3]]
    result = bt.minimize(
        lambda x: (cost @ x * (1 - 2.0**-52), cost),
        np.zeros(4),
        bounds=(0, None),
        constraints=LinearConstraint(rows, ub=[2, 0, 2, 0, 0]),
    )
    assert_optimal(result, 0)
