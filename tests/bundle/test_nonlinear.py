"""Nonlinear constraints."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import Recorder, assert_optimal, clarabel, distance, sweep
from nonlinear_problems import SMOOTH, case, exact, smooth
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bundletr as bt


def at_most(fun, limit=0.0):
    return NonlinearConstraint(fun, -np.inf, limit, jac=exact(fun))


def equal(fun, value=0.0):
    return NonlinearConstraint(fun, value, value, jac=exact(fun))


def rosen_suzuki(x):
    u, v, w, z = (x[i] for i in range(4))
    return (
        u**2 + v**2 + 2 * w**2 + z**2 - 5 * u - 5 * v - 21 * w + 7 * z,
        u**2 + v**2 + w**2 + z**2 + u - v + w - z - 8,
        u**2 + 2 * v**2 + w**2 + 2 * z**2 - u - z - 10,
        u**2 + v**2 + w**2 + 2 * u - v - z - 5,
    )


@pytest.mark.parametrize("start", [0, 10])
@pytest.mark.parametrize("method", ["bundle-tr", "proximal-point"])
def test_rosen_suzuki(start, method):
    cost, *rows = rosen_suzuki(cp.Variable(4))
    f_star = clarabel(cost, stated := [row <= 0 for row in rows])
    result = bt.minimize(
        lambda x: rosen_suzuki(x)[0],
        np.full(4, start),
        jac=exact(lambda x: rosen_suzuki(x)[0]),
        constraints=at_most(lambda x: np.array(rosen_suzuki(x)[1:])),
        method=method,
    )
    assert_optimal(result, f_star)
    assert result.multipliers[0] == pytest.approx(
        np.hstack([c.dual_value for c in stated]), abs=5e-3
    )
    assert result.maxcv < 1e-6


@pytest.mark.parametrize("x0", [[0.8, 0.6], [0, 0], [-30, 40]])
def test_mifflin1(x0):
    disc = {"type": "ineq", "fun": lambda x, r: r - x @ x, "jac": lambda x, r: -2 * x, "args": (1,)}
    result = bt.minimize(lambda x: (-x[0], [-1, 0]), x0, constraints=disc)
    assert_optimal(result, -1)
    assert result.multipliers[0] == pytest.approx([-0.5], abs=1e-3)
    assert result.maxcv < 1e-6


@pytest.mark.parametrize("seed", sweep(range(60), quick=8))
def test_agrees_with_clarabel(seed):
    problem = case(seed)
    result = bt.minimize(problem.fun, problem.x0, **problem.feasible_set)
    size = abs(problem.f_star) + min(1, problem.f_unit)
    assert result.status is bt.Status.OPTIMAL
    assert abs(result.fun - problem.f_star) <= 1e-6 * size
    assert result.maxcv < 1e-6
    expected = np.concatenate(problem.multipliers)
    allowed = 0.02 * np.abs(expected).max() + 2e-5 * problem.f_unit
    assert np.concatenate(result.multipliers) == pytest.approx(expected, abs=allowed)
    slope, error = result.certificate.subgradient, result.certificate.error
    assert result.fun + slope @ (problem.x_star - result.x) - error <= problem.f_star + 3e-7 * size


@pytest.mark.parametrize("with_jac", [True, False])
@pytest.mark.parametrize("number", SMOOTH)
def test_smooth_problems(number, with_jac):
    arguments, f_star = smooth(SMOOTH[number], with_jac)
    result = bt.minimize(**arguments)
    is_convex = number == 14 and with_jac
    assert result.status is (bt.Status.OPTIMAL if is_convex else bt.Status.STATIONARY)
    assert (result.certificate is not None) == is_convex
    assert result.fun == pytest.approx(f_star, abs=1e-6 * (1 + abs(f_star)))
    assert result.maxcv < 1e-6


def test_multipliers_follow_the_order_of_the_constraints():
    """An example from C. A. M. Lima's (2021) lectures."""
    constraints = [
        at_most(lambda x: x[0] ** 2 + 3 * x[0] + x[1] ** 2 - 4.5 * x[1], 6.5),
        LinearConstraint([8, 4], 20, 20),
        at_most(lambda x: (x[0] - 9) ** 2 + x[1] ** 2, 64),
    ]
    result = bt.minimize(2 * bt.SquaredLoss(np.eye(2), [12, -6]), [0, 0], constraints=constraints)
    assert_optimal(result, 149)
    assert np.concatenate(result.multipliers) == pytest.approx([4, -1, 0], abs=1e-3)


@pytest.mark.parametrize("as_term", [False, True])
def test_least_eigenvalue_on_the_sphere(as_term):
    root = np.random.default_rng(0).normal(size=(10, 10))
    matrix = root @ root.T / 10 + np.eye(10)
    fun, least = 2 * bt.Quadratic(matrix), np.linalg.eigvalsh(matrix)[0]
    result = bt.minimize(
        fun if as_term else fun.__call__, np.ones(10), constraints=equal(lambda x: x @ x, 1)
    )
    assert result.status is bt.Status.STATIONARY
    assert (result.fun, result.multipliers[0][0]) == pytest.approx((least, -least), rel=1e-4)


@pytest.mark.parametrize("fun", [distance, bt.L1([3, 2, 1]) + bt.Quadratic(0, [0, 0, -1.5])])
def test_a_kinked_objective_on_a_sphere(fun):
    result = bt.minimize(fun, [0.1, -0.3, 2], constraints=equal(lambda x: x @ x, 1))
    assert result.status is bt.Status.STATIONARY
    assert result.fun == pytest.approx(7 - np.sqrt(3) if fun is distance else -0.5, abs=1e-5)
    assert fun is distance or result.x[:2].tolist() == [0, 0]


def test_corrections_let_full_steps_along_a_circle_pass():
    """Powell's example, on which a step along the tangent raises both f and the violation."""
    fun = bt.Oracle(bt.Quadratic(4, [-1, 0])) - 2
    result = bt.minimize(fun, [np.cos(0.5), np.sin(0.5)], constraints=equal(lambda x: x @ x, 1))
    assert (result.fun, *result.multipliers[0]) == pytest.approx((-1, -1.5), abs=1e-4)


@pytest.mark.parametrize("jac", [True, False])
def test_dependent_equalities(jac):
    def twice(x):
        return np.array([x @ x - 2, (x @ x) ** 2 - 4])

    rows = equal(twice) if jac else NonlinearConstraint(twice, 0, 0)
    assert bt.minimize(lambda x: (x.sum(), [1, 1]), [3, 1], constraints=rows).fun == pytest.approx(
        -2
    )


def test_a_start_where_the_gradient_of_the_constraint_is_zero():
    outside = NonlinearConstraint(lambda x: x @ x, 1, np.inf, jac=lambda x: 2 * x)
    result = bt.minimize(bt.Quadratic(2).__call__, [0, 0], constraints=outside)
    assert (result.status, result.fun) == (bt.Status.STATIONARY, pytest.approx(1))


def test_cuts_of_a_bilinear_constraint_are_not_trusted():
    """Hock and Schittkowski's problem 18. Its cuts agree along the axes, and are wrong."""
    rows = NonlinearConstraint(
        *(f := lambda x: np.array([x[0] * x[1], x @ x]), 25, np.inf), exact(f)
    )
    result = bt.minimize(
        bt.Quadratic(np.diag([0.02, 2])).__call__,
        [2, 2],
        bounds=[(2, 50), (0, 50)],
        constraints=rows,
    )
    assert (result.status, result.fun) == (bt.Status.STATIONARY, pytest.approx(5))


def test_an_idle_lower_limit_of_a_convex_function_costs_no_certificate():
    norm = NonlinearConstraint(lambda x: (np.linalg.norm(x), x / np.linalg.norm(x)), 0, 1)
    assert_optimal(bt.minimize(distance, np.ones(3), constraints=norm), 7 - np.sqrt(3))


@pytest.mark.slow
def test_many_rows_with_a_sparse_jacobian():
    limits = np.linspace(0.5, 2, 110)
    rows = NonlinearConstraint(
        lambda x: x * x, -np.inf, limits**2, lambda x: sparse.diags_array(2 * x)
    )
    result = bt.minimize(bt.SquaredLoss(np.eye(110), np.ones(110)), np.zeros(110), constraints=rows)
    assert_optimal(result, np.sum((1 - limits).clip(0) ** 2) / 2)


def test_bounds_hold_wherever_a_constraint_is_called():
    row = Recorder(lambda x: np.sqrt(x).sum())
    result = bt.minimize(
        bt.L1([1, 2]),
        [9, 9],
        bounds=(0, 9),
        constraints={"type": "eq", "fun": lambda x: row(x) - 3},
    )
    assert result.x == pytest.approx([4, 1], abs=1e-2)
    assert 0 <= np.min(row.points) <= np.max(row.points) <= 9


@pytest.mark.parametrize(
    ("constraints", "is_local"),
    [
        ([at_most(lambda x: x @ x, 1), at_most(lambda x: (x - 3) @ (x - 3), 1)], False),
        ([at_most(lambda x: x @ x, 1), LinearConstraint([1, 1], 5)], False),
        ([at_most(lambda x: x[0] ** 2, -1)], False),
        ([equal(lambda x: x @ x, -1)], True),
        ([equal(lambda x: x @ x, 1), equal(lambda x: (x - 3) @ (x - 3), 1)], True),
    ],
)
def test_constraints_that_cannot_be_met(constraints, is_local):
    result = bt.minimize(lambda x: (x[1], [0, 1]), [5, 0], constraints=constraints)
    assert (result.status, result.success) == (bt.Status.INFEASIBLE, False)
    assert ("locally" in result.message) == is_local
    assert result.maxcv >= 1 - 1e-9


def test_unbounded():
    """That takes a feasible point far out. A run that finds none says that it may be unbounded."""
    above = NonlinearConstraint(lambda x: x[0] ** 2 - x[1], -np.inf, 0, lambda x: [2 * x[0], -1])
    results = [
        bt.minimize(lambda x: (-x[1], [0, -1]), [start, 0], constraints=above)
        for start in range(1, 8)
    ]
    assert all("unbounded" in result.message and not result.success for result in results)
    assert bt.Status.UNBOUNDED in [result.status for result in results]


def test_an_exception_in_a_constraint_keeps_the_work():
    def fragile(x):
        calls.append(x)
        return x @ x if len(calls) < 6 else 1 / 0

    calls, ball = [], at_most(lambda x: x @ x, 1)
    with pytest.raises(ZeroDivisionError) as caught:
        bt.minimize(
            distance, np.zeros(3), constraints=NonlinearConstraint(fragile, -np.inf, 1, ball.jac)
        )
    result = bt.minimize(
        distance, np.zeros(3), constraints=ball, warm_start=caught.value.partial_result
    )
    assert_optimal(result, 7 - np.sqrt(3))


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ({"type": "less", "fun": sum}, "expected one of 'eq', 'ineq'"),
        ({"fun": sum}, r"\['type'\] is None"),
        ({"type": "eq"}, r"fun of constraints\[0\] is None"),
        ({"type": "eq", "fun": sum, "jacobian": sum}, "did you mean 'jac'"),
        (NonlinearConstraint(sum, 1, 0), "expected lower <= upper"),
        (NonlinearConstraint(np.abs, [0, 0], 1), "expected 1 value or 3"),
        (NonlinearConstraint(lambda x: np.nan, 0, 1), "not finite at x0"),
        (
            NonlinearConstraint(lambda x: x[:2], 0, 1, lambda x: np.ones((3, 2))),
            r"expected \(2, 3\)",
        ),
        (NonlinearConstraint(sum, 0, 1, lambda x: x * np.nan), "Jacobian of a constraint"),
    ],
)
def test_mistakes_are_named(constraint, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bt.minimize(distance, np.zeros(3), constraints=constraint)


@pytest.mark.parametrize("start", sweep([50, 100, 200], quick=1))
@pytest.mark.parametrize("lower", [-np.inf, 2])
def test_a_row_whose_scale_shrinks_by_many_decades(start, lower):
    def total(x):
        with np.errstate(over="ignore"):
            return np.exp(x).sum()

    row = NonlinearConstraint(total, lower, 2, jac=np.exp)
    result = bt.minimize(lambda x: (-x.sum(), -np.ones(2)), [start, 0], constraints=row)
    assert result.success
    assert result.x == pytest.approx([0, 0], abs=1e-2)


@pytest.mark.parametrize("x0", [[1, 1], [0.1, 0.1], [20, 5], [100, 100]])
def test_the_run_keeps_away_from_where_a_row_is_flat(x0):
    """The can of least surface; at radius 0 the volume has no gradient."""

    def surface(x):
        return 2 * np.pi * x[0] * x.sum(), 2 * np.pi * (x.sum() * np.array([1, 0]) + x[0])

    def volume(x):
        return np.pi * x[0] ** 2 * x[1], np.pi * np.array([2 * x[0] * x[1], x[0] ** 2])

    row = NonlinearConstraint(volume, 330, np.inf)
    result = bt.minimize(surface, x0, bounds=(0, None), constraints=row)
    assert result.success
    assert result.fun == pytest.approx(6 * np.pi * (165 / np.pi) ** (2 / 3), rel=1e-5)


def from_3_1(x):
    return (x - [3, 1]) @ (x - [3, 1]), 2 * (x - [3, 1])


@pytest.mark.parametrize("factors", sweep([[-2, -2], [2, 1], [2, 0], [4, 4]], quick=2))
@pytest.mark.parametrize("lower", [-np.inf, 1])
def test_a_wrong_jacobian_is_named(factors, lower):
    rows = NonlinearConstraint(
        lambda x: [x[0], x @ x], [-9, lower], [9, 1], jac=lambda x: [[1, 0], factors * x]
    )
    result = bt.minimize(from_3_1, [4, 5], constraints=rows)
    assert result.status == bt.Status.STALLED
    assert "The Jacobian of value 1 of constraints[0] is wrong" in result.message


@pytest.mark.parametrize("x0", [[0, 0], [4, 5]])
@pytest.mark.parametrize("lower", [-np.inf, 1])
def test_noise_in_a_constraint_is_not_taken_for_infeasibility(x0, lower):
    rng = np.random.default_rng(0)
    row = NonlinearConstraint(lambda x: x @ x + 1e-4 * rng.normal(), lower, 1, jac=lambda x: 2 * x)
    result = bt.minimize(from_3_1, x0, constraints=row)
    assert result.success or "noise of about" in result.message
    assert result.fun == pytest.approx((10**0.5 - 1) ** 2, abs=1e-2)


def test_differences_of_a_constraint_in_single_precision():
    row = NonlinearConstraint(lambda x: np.float32(x @ x), -np.inf, 1)
    result = bt.minimize(from_3_1, [4, 5], constraints=row)
    assert result.fun == pytest.approx((10**0.5 - 1) ** 2, rel=1e-5)


def test_a_comparison_is_no_constraint():
    with pytest.raises(TypeError, match=r"constraints\[0\] is True or False"):
        bt.minimize(from_3_1, [0, 0], constraints={"type": "ineq", "fun": lambda x: x @ x <= 1})
