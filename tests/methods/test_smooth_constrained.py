"""SQP, penalty and barrier methods, and `check_kkt`."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import Recorder, clarabel, slow, sweep
from nonlinear_problems import SMOOTH, exact, smooth
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

import bundletr as bt

METHODS = [
    bt.SQP(),
    *map(bt.TrustRegionSQP, ("byrd-schnabel-shultz", "vardi", "cdt")),
    bt.Penalty(),
    bt.AugmentedLagrangian(),
    *map(bt.Barrier, ("log", "inverse")),
]
each_method = pytest.mark.parametrize("method", METHODS, ids=repr)


def at_most(fun, limit):
    return NonlinearConstraint(fun, -np.inf, limit, jac=exact(fun))


def bowl(x):
    return (x[0] - 3) ** 2 + 2 * (x[1] - 3) ** 2


BUDGET = LinearConstraint([3, 2], -np.inf, 12)
# From C. A. M. Lima (2021): f, the constraints, x and the multipliers.
WORKED = [
    (bowl, [BUDGET], [24 / 11, 30 / 11], [6 / 11]),
    (bowl, [BUDGET, LinearConstraint([1, 1], 5, 5)], [2, 3], [2, -4]),
    (
        lambda x: (x[0] - 12) ** 2 + (x[1] + 6) ** 2,
        [
            at_most(lambda x: x[0] ** 2 + 3 * x[0] + x[1] ** 2 - 4.5 * x[1], 6.5),
            at_most(lambda x: (x[0] - 9) ** 2 + x[1] ** 2, 64),
            LinearConstraint([8, 4], 20, 20),
        ],
        [2, 1],
        [4, 0, -1],
    ),
    (lambda x: x @ x, [at_most(lambda x: 4 - x.sum(), 0)], [2, 2], [4]),
]


@each_method
@pytest.mark.parametrize("x0", [slow([0, 0]), [9, -7]])
@pytest.mark.parametrize("example", range(len(WORKED)))
def test_worked_examples(example, x0, method):
    fun, constraints, x, multipliers = WORKED[example]
    result = bt.minimize(fun, x0, jac=exact(fun), constraints=constraints, method=method)
    assert (result.status, result.method) == (bt.Status.STATIONARY, method.name)
    assert result.x == pytest.approx(x, abs=1e-4)
    assert np.concatenate(result.multipliers) == pytest.approx(multipliers, abs=1e-3)
    assert result.maxcv <= 1e-7


@each_method
def test_the_penalty_example(method):
    def curves(x):
        return [x[0] ** 2 - x[1], (x - 2) @ (x - 2) - 1]

    rows = [NonlinearConstraint(curves, 0, 0), at_most(lambda x: x[0] ** 2 + x[1], 4)]
    given = {"bounds": (0, 4), "constraints": rows, "method": method}
    result = bt.minimize(lambda x: (x[0] - 2) ** 4 + (x[0] - 2 * x[1]) ** 2, [1, 1], **given)
    assert result.success
    assert result.x == pytest.approx([1.189328, 1.414500], abs=1e-6)


@each_method
@pytest.mark.parametrize("with_jac", [True, slow(False)])
@pytest.mark.parametrize("number", sweep(SMOOTH, quick=3))
def test_hock_schittkowski(number, with_jac, method):
    statement, f_star = smooth(SMOOTH[number], with_jac)
    statement["jac"] = statement["jac"] if with_jac else None
    result = bt.minimize(**statement, method=method)
    assert result.success
    assert result.fun == pytest.approx(f_star, rel=2e-6, abs=2e-6)
    assert bt.check_kkt(x=result.x, **{k: v for k, v in statement.items() if k != "x0"})


@each_method
@pytest.mark.parametrize("seed", sweep(range(6), quick=1))
def test_agrees_with_clarabel(seed, method):
    rng = np.random.default_rng(seed)
    a, b, rows = rng.normal(size=(9, 6)), 5 * rng.normal(size=9), rng.normal(size=(3, 6))
    x, unit, lower = cp.Variable(6), 10 ** rng.uniform(-4, 4), [0, -0.2, -0.2]
    stated = [cp.sum_squares(x) <= 1, rows[0] @ x == 0, cp.abs(rows[1:] @ x) <= 0.2, x >= -0.3]
    f_star = unit * clarabel(cp.sum_squares(a @ x - b) / 2, stated)
    fun, ball = Recorder(unit * bt.SquaredLoss(a, b)), at_most(lambda x: x @ x, 1)
    twice = LinearConstraint(np.vstack([rows, rows]), lower * 2, np.negative(lower * 2))
    given = {"bounds": (-0.3, None), "constraints": [ball, twice], "method": method}
    result = bt.minimize(fun, 3 * rng.normal(size=6), **given)
    assert result.success
    assert result.fun == pytest.approx(f_star, rel=3e-6)
    assert result.multipliers[0] / unit == pytest.approx(stated[0].dual_value, rel=1e-2, abs=1e-3)
    assert np.min(fun.points) >= -0.3


@pytest.mark.parametrize("qp", ["osqp", "cvxpy"])
def test_other_backends(qp):
    statement, f_star = smooth(SMOOTH[71])
    assert bt.minimize(**statement, method=bt.SQP(qp=qp)).fun == pytest.approx(f_star)


def test_sqp_is_elastic_where_the_tangents_conflict():
    outside = NonlinearConstraint(lambda x: x @ x, 4, np.inf)
    result = bt.minimize(bowl, [0.01, 0], bounds=(-2, 1.5), constraints=outside, method="sqp")
    assert result.history["elastic"][0]
    assert result.x == pytest.approx([1.5, 1.5])


@pytest.mark.parametrize("kind", ["log", "inverse"])
def test_the_barrier_finds_the_interior_and_stays_there(kind):
    fun = Recorder(lambda x: (bowl(x), exact(bowl)(x)))
    disc = at_most(lambda x: x @ x, 1)
    assert bt.minimize(fun, [5, -5], constraints=disc, method=bt.Barrier(kind)).success
    is_inside = [x @ x < 1 for x in fun.points]
    assert 0 < is_inside.index(True) == is_inside.count(False)


@pytest.mark.usefixtures("unrounded")
def test_the_penalty_method_comes_from_outside():
    result = bt.minimize(bowl, [3, 3], constraints=BUDGET, method="penalty")
    assert np.all(result.history["violation"] > 0)
    assert np.all(np.diff(result.history["penalty"]) >= 0)


@each_method
@pytest.mark.parametrize(
    "constraints",
    [
        [LinearConstraint([[1, 1], [1, 1]], [0, 2], [1, 3])],
        slow([at_most(lambda x: x @ x, 1), LinearConstraint([1, 1], 3, np.inf)]),
        slow([NonlinearConstraint(lambda x: x @ x + 1, 0, 0)]),
    ],
    ids=["linear", "disc", "no root"],
)
def test_constraints_that_cannot_be_met(constraints, method):
    result = bt.minimize(bowl, [1, 2], jac=exact(bowl), constraints=constraints, method=method)
    assert result.status == bt.Status.INFEASIBLE


@each_method
def test_unbounded(method):
    row = LinearConstraint([1, -1], -np.inf, 1)
    result = bt.minimize(lambda x: (-x[1], [0, -1]), [0, 0], constraints=row, method=method)
    assert result.status == bt.Status.UNBOUNDED


@each_method
def test_without_constraints_and_on_a_budget(method):
    assert bt.minimize(rosen, [-1.2, 1], method=method).x == pytest.approx([1, 1], abs=1e-4)
    result = bt.minimize(**smooth(SMOOTH[71])[0], method=method, maxfev=3)
    assert (result.status, result.nfev) == (bt.Status.EVALUATION_LIMIT, 3)


@pytest.mark.parametrize("term", [bt.L1(1), bt.Composite("l1", np.sin)], ids=["L1", "Composite"])
def test_kinks_are_refused(term):
    with pytest.raises(ValueError, match=r"sqp cannot take .*term.*; the default method can"):
        bt.minimize(bt.Quadratic(1) + term, [1, 1], method="sqp")


@pytest.mark.parametrize("example", range(len(WORKED)))
def test_check_kkt_on_the_worked_examples(example):
    fun, constraints, x, multipliers = WORKED[example]
    report = bt.check_kkt(fun, x, constraints=constraints)
    assert (report.ok, report.curvature) == (True, None)
    assert np.concatenate(report.multipliers) == pytest.approx(multipliers, abs=1e-4)
    for move in ([0.01, -0.01], [-0.01, -0.01], [0.01, 0.01]):
        assert not bt.check_kkt(fun, np.add(x, move), constraints=constraints)


def test_check_kkt_minds_the_signs_and_the_bounds():
    assert bt.check_kkt(bowl, [1, 1], bounds=(0, 1)).bound_multipliers == pytest.approx([4, 8])
    assert not bt.check_kkt(bowl, [0, 0], bounds=(0, 1))
    assert bt.check_kkt(bowl, [3, 3], bounds=(0, 1)).violation == 2


@pytest.mark.parametrize(("x", "curvature"), [([1, 0, 0], 2), ([0, 1, 0], -2), ([0, 0, 1], -6)])
def test_the_second_order_test_tells_eigenvectors_apart(x, curvature):
    q, sphere = np.diag([1.0, 2, 4]), NonlinearConstraint(lambda x: x @ x, 1, 1)
    report = bt.check_kkt(lambda x: x @ q @ x, x, hess=lambda x: 2 * q, constraints=sphere)
    assert report.stationarity < 1e-8
    assert (report.ok, report.curvature) == (curvature > 0, pytest.approx(curvature, rel=1e-3))


@each_method
@pytest.mark.parametrize("total", [slow(1e6), 1e9])
def test_far_constraints_are_not_taken_for_infeasible_ones(total, method):
    row = NonlinearConstraint(np.sum, total, np.inf, jac=np.ones_like)
    result = bt.minimize(bt.Quadratic(2), [1, 1], constraints=row, method=method)
    assert result.success
    assert result.x == pytest.approx([total / 2] * 2, rel=1e-4)


@each_method
def test_a_start_where_the_row_is_flat(method):
    row = NonlinearConstraint(np.prod, 1, np.inf)
    result = bt.minimize(
        bt.Quadratic(2), np.zeros(3), bounds=(0, 9), constraints=row, method=method
    )
    assert result.x == pytest.approx(1, abs=1e-3)


@each_method
def test_a_large_constant_excuses_no_slack(method):
    q = np.array([1.0, 2, 5, 10])
    given = {"bounds": (0, 1), "constraints": LinearConstraint(np.ones(4), 1, 1)}
    fun = bt.Quadratic(np.diag(q)) + 1e7
    assert not bt.check_kkt(fun, [0.25] * 4, **given)
    result = bt.minimize(fun, [0.25] * 4, **given, method=method)
    assert result.x == pytest.approx(1 / q / (1 / q).sum(), abs=1e-4)


def test_check_kkt_at_small_scales():
    assert not bt.check_kkt(lambda x: 1e-8 * bowl(x), [1, 1])
    assert not bt.check_kkt(bowl, [3, 3], constraints=at_most(lambda x: 1e-8 * (x @ x), 1e-8))


def faint(x):
    return (x[0] - 1e-6) ** 2 + 1e-12 * (x[1] - 1) ** 2


def equal(fun):
    return {"type": "eq", "fun": fun}


def line(x):
    return x[0] + x[1] - 1


REDUNDANT = {  # the constraints, and the point on them that is nearest to (3, 4)
    "a tenth": ([equal(line), equal(lambda x: 0.1 * x[0] + 0.1 * x[1] - 0.1)], [0, 1]),
    "circle": ([equal(lambda x: x @ x - 1), equal(lambda x: np.linalg.norm(x) - 1)], [0.6, 0.8]),
    "opposite sides": (
        [{"type": "ineq", "fun": one} for one in (line, lambda x: 0.1 - 0.1 * x[0] - 0.1 * x[1])],
        [0, 1],
    ),
    "a linear row": ([LinearConstraint([1, 1], 1, 1), equal(lambda x: np.expm1(line(x)))], [0, 1]),
    "terms that cancel": (
        [equal(line), equal(lambda x: 0.3 * x[0] + 1e4 + 0.3 * x[1] - 10000.3)],
        [0, 1],
    ),
}


@each_method
@pytest.mark.parametrize("x0", [[1, 1], slow([-2, 0.3])])
@pytest.mark.parametrize("name", sweep(REDUNDANT, quick=2))
def test_rows_that_differ_by_the_error_of_their_differences(name, x0, method):
    def fun(x):
        return np.linalg.norm(x - (3, 4)) ** 2

    constraints, x = REDUNDANT[name]
    result = bt.minimize(fun, x0, constraints=constraints, method=method)
    assert result.success
    assert result.fun == pytest.approx(fun(np.array(x)), rel=1e-5)
    assert np.abs(np.concatenate(result.multipliers)).max() < 1e3


@each_method
def test_row_sums_and_column_sums(method):
    rng = np.random.default_rng(0)
    c, rows, columns = rng.normal(size=(3, 4)), np.array([1, 2, 3]), np.array([1.5, 1.5, 1, 2])
    nearest = c + (rows - c.sum(1))[:, None] / 4 + (columns - c.sum(0)) / 3 - (6 - c.sum()) / 12
    sums = [equal(lambda x: x.sum(1) - rows), equal(lambda x: x.sum(0) - columns)]
    given = {"constraints": sums, "method": method}
    result = bt.minimize(lambda x: np.sum((x - c) ** 2), rng.random((3, 4)), **given)
    assert result.success
    assert result.x == pytest.approx(nearest, abs=1e-4)


@pytest.mark.parametrize("method", ["sqp", "trust-sqp"])
def test_a_small_angle_that_differences_resolve_is_kept(method):
    rows = [equal(line), equal(lambda x: line(x) + 1e-5 * (x[1] - 2))]
    result = bt.minimize(bowl, [0, 0], constraints=rows, method=method)
    assert result.x == pytest.approx([-1, 2], abs=2e-2)


@each_method
@pytest.mark.parametrize(
    ("limits", "x"),
    [
        ({}, [1, 1]),
        ({"bounds": (0, 3)}, [1, 1]),
        ({"bounds": [(0, 1), (1.5, 3)]}, [1, 1.5]),
        ({"constraints": LinearConstraint([1e6, 1], 3)}, [1.5, 1.5]),
    ],
    ids=["free", "idle bounds", "bound", "row"],
)
def test_each_variable_is_judged_in_its_own_scale(limits, x, method):
    result = bt.minimize(faint, [2e-6, 2], method=method, **limits)
    assert result.success
    assert result.x / [1e-6, 1] == pytest.approx(x, rel=1e-3)


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("x0", [[2e-7, -0.5], [2e-6, 2]], ids=["inside", "outside"])
def test_small_slopes_along_a_curved_row(x0, method):
    """The inverse barrier creeps along this boundary, and from outside others are slow too."""
    ellipse = at_most(lambda x: 1e12 * x[0] ** 2 + x[1] ** 2, 1)
    result = bt.minimize(faint, x0, constraints=ellipse, method=method, maxiter=300)
    if result.success or (x0[1] < 0 and method != bt.Barrier("inverse")):
        assert result.success
        assert result.x / [1e-6, 1] == pytest.approx(0.5**0.5, rel=1e-3)
    else:
        assert result.status == bt.Status.ITERATION_LIMIT
