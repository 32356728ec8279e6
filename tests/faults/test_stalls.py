"""Runs that have no scale at their start, that cannot end, or that change solvers on the way."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bundletr as bt

RNG = np.random.default_rng(0)
WIDE, COSTS = RNG.normal(size=(3, 5)), 10 * RNG.normal(size=5)


@pytest.mark.parametrize(("size", "start"), [(1.0, 0.0), (1e5, 0.0), (1.0, 1e-9)])
def test_a_completion_from_a_start_that_misses_its_rows(size, start):
    rng = np.random.default_rng(0)
    matrix = size * rng.normal(size=(40, 2)) @ rng.normal(size=(2, 30))
    seen = np.flatnonzero(rng.random(matrix.size) < 0.5)
    rows, entries = sparse.eye_array(matrix.size, format="csr")[seen], matrix.ravel()[seen]
    known = LinearConstraint(rows, entries, entries)
    result = bt.minimize(bt.Norm("nuc"), np.full(matrix.shape, start), constraints=known)
    assert_optimal(result, np.linalg.norm(matrix, "nuc"))


@pytest.mark.parametrize("weight", [1e-12, 1e9])
def test_terms_that_are_zero_at_every_typical_point(weight):
    objective = weight * (bt.Norm(np.inf) + bt.Quadratic(0, [2, -1]))
    result = bt.minimize(objective, np.zeros(2), bounds=(-1, 1))
    assert result.status is bt.Status.OPTIMAL
    assert result.fun == pytest.approx(-2 * weight, rel=1e-6, abs=0)


@pytest.mark.parametrize(("term", "f_star"), [(bt.L1(), 2 - 2**0.5), (bt.Norm(2), 2**0.5 - 1)])
def test_a_conic_term_from_an_infeasible_start_where_f_is_zero(term, f_star):
    ball = bt.CvxpyTerm(lambda x: (0, [cp.norm(x) <= 3]))
    disc = NonlinearConstraint(lambda x: (x - 1) @ (x - 1), -np.inf, 1, jac=lambda x: 2 * (x - 1))
    assert_optimal(bt.minimize(term + ball, np.zeros(2), constraints=disc), f_star)


def norm1(x, below=0.0, above=0.0):
    value = np.abs(x).sum()
    return bt.Answer(value - below, np.sign(x), upper=value + above)


ZERO_AT_ZERO = {
    "upper on demand": bt.Oracle(lambda x, accuracy: norm1(x, above=accuracy), on_demand=True),
    "value on demand": bt.Oracle(lambda x, accuracy: norm1(x, below=accuracy), on_demand=True),
    "a small gap": bt.Oracle(lambda x: norm1(x, above=1e-9)),
    "exact": bt.Oracle(norm1),
    "known": bt.Norm(np.inf) + bt.Huber(1),
    "in a wide ball": bt.CvxpyTerm(lambda x: (cp.norm(x), [cp.norm(x) <= 3000])),
}


@pytest.mark.parametrize("weight", [1e-6, 1.0])
@pytest.mark.parametrize("name", ZERO_AT_ZERO)
def test_a_start_at_a_minimum_of_zero(name, weight):
    result = bt.minimize(weight * ZERO_AT_ZERO[name], np.zeros(5))
    assert result.status is bt.Status.OPTIMAL
    assert abs(result.fun) <= 1e-6 * weight


def test_a_gap_that_is_large_for_the_scale_nearby_is_no_success():
    result = bt.minimize(1e-6 * bt.Oracle(lambda x: norm1(x, above=0.1)), np.zeros(5))
    assert result.status is bt.Status.STALLED
    assert "inexact" in result.message


@pytest.mark.parametrize(
    "build",
    [
        lambda x: (0, [cp.norm(WIDE @ x) <= 1]),
        lambda x: (0, [WIDE @ x == 1]),
        lambda x: (0, [WIDE @ x <= 1]),
        lambda x: cp.sum_squares(WIDE @ x),
        cp.norm1,
    ],
    ids=["cylinder", "plane", "polyhedron", "squares", "norm"],
)
@pytest.mark.parametrize("constraints", [(), LinearConstraint(np.ones(5), 1, 1)])
def test_an_unbounded_conic_problem(build, constraints):
    objective = bt.CvxpyTerm(build) + bt.Quadratic(0, COSTS)
    result = bt.minimize(objective, np.zeros(5), constraints=constraints)
    assert result.status is bt.Status.UNBOUNDED


@pytest.mark.parametrize("loss", [bt.Huber(1), bt.Logistic(), bt.Norm(2), bt.Pinball(0.3)])
@pytest.mark.parametrize("constraints", [(), LinearConstraint(np.ones(5), 1, 1)])
def test_an_unbounded_sum_of_known_terms(loss, constraints):
    objective = loss.of(WIDE, 1.0) + bt.Quadratic(1).of(WIDE[:1]) + bt.Quadratic(0, COSTS)
    result = bt.minimize(objective, np.zeros(5), constraints=constraints)
    assert result.status is bt.Status.UNBOUNDED


@pytest.mark.parametrize(
    ("build", "bounds", "f_star"),
    [
        (lambda x: cp.sum(cp.abs(x) - 2 * x), (None, 1e18), -2e18),
        (lambda x: (cp.sum(cp.abs(x) - 2 * x), [x <= 1e15]), None, -2e15),
        (lambda x: cp.sum(1e-10 * cp.square(x) - 2 * x), None, -2e10),
    ],
    ids=["bounds", "constraints", "curvature"],
)
def test_a_far_minimum_is_not_taken_for_a_ray(build, bounds, f_star):
    result = bt.minimize(bt.CvxpyTerm(build), np.zeros(2), bounds=bounds)
    assert result.status is not bt.Status.UNBOUNDED
    assert not result.success or result.fun == pytest.approx(f_star, rel=1e-6)


@pytest.mark.parametrize("term", [bt.CvxpyTerm(cp.norm1), bt.CvxpyTerm(cp.norm1).of(np.eye(2))])
def test_a_checkpoint_after_one_solver_has_handed_over_to_another(term, tmp_path):
    given = {"fun": bt.SquaredLoss(np.eye(2), [1e4, 2e4]) + term, "x0": np.zeros(2)}
    whole = bt.minimize(**given)
    assert_optimal(whole, 29999)

    def pause(step):
        raise StopIteration

    for _ in range(whole.nit + 1):
        result = bt.minimize(**given, checkpoint=tmp_path / "run", callback=pause)
    assert result.status is bt.Status.OPTIMAL
    assert np.array_equal(result.x, whole.x)


@pytest.mark.parametrize("zero", [np.int64(0), np.float32(0), np.zeros(()), False])
@pytest.mark.parametrize("true", [True, np.True_])
def test_a_cvxpy_term_takes_the_constants_that_cvxpy_takes(zero, true):
    term = bt.CvxpyTerm(lambda x: (zero, [true, x >= 1]))
    assert_optimal(bt.minimize(term + bt.L1(), np.zeros(2)), 2)


def test_false_among_the_constraints_is_infeasible():
    result = bt.minimize(bt.CvxpyTerm(lambda x: (0, [False, x >= 1])) + bt.L1(), np.zeros(2))
    assert result.status is bt.Status.INFEASIBLE
