"""Every route of the bundle QP on the same seeded problems, on both sides of each size threshold.

A route is judged by a duality gap that the test works out itself, and beside the other dispatch.
"""

import cvxpy as cp
import numpy as np
import pytest
from helpers import Failing, clarabel
from random_qps import HELD, assert_inside, random_problem
from scipy.linalg import block_diag

from subproblems import Polyhedron, solve_bundle_qp
from subproblems.bundle_qp import box, routes, wide


def assert_solved(step, problem):
    """By weak duality, from the step's own multipliers."""
    cuts, errors, owners, region, scaling = problem
    weights, on_rows, on_bounds = step.multipliers
    assert step.converged
    assert_inside(step.d, region)
    assert weights.min() >= 0
    assert np.bincount(owners, weights) == pytest.approx(1)
    heights = cuts @ step.d - errors
    primal = (
        sum(heights[owners == i].max() for i in set(owners)) + np.sum((step.d / scaling) ** 2) / 2
    )
    pull = weights @ cuts + on_rows @ region.rows + on_bounds
    multipliers = np.r_[on_rows, on_bounds]
    limits = np.where(
        multipliers > 0,
        np.r_[region.row_upper, region.upper],
        np.r_[region.row_lower, region.lower],
    )
    pressed = multipliers != 0
    dual = (
        -np.sum((pull * scaling) ** 2) / 2
        - weights @ errors
        - multipliers[pressed] @ limits[pressed]
    )
    assert primal == pytest.approx(dual, rel=1e-6, abs=1e-8)
    assert step.subgradient == pytest.approx(pull)


def solved(problem, backend="auto"):
    cuts, errors, owners, region, scaling = problem
    options = {"owners": owners, "scaling": scaling, "backend": backend}
    step = solve_bundle_qp(cuts, errors, 1.0, region, leeway=1e-10, atol=1e-12, **options)
    assert_solved(step, problem)
    return step.d


def force(route, monkeypatch):
    """Send every QP down this route, with no other to fall back on."""
    method = getattr(routes.ScaledQP, f"_{route.removeprefix('wide ')}")
    monkeypatch.setattr(routes.ScaledQP, "solve", method)
    monkeypatch.setattr(wide, "_FEW_NUMBERS", 0 if route.startswith("wide") else np.inf)


@pytest.mark.parametrize("held", HELD)
@pytest.mark.parametrize("models", [1, 4])
@pytest.mark.parametrize(("n", "cuts", "rows"), [(7, 12, 3), (30, 9, 0), (130, 10, 5)])
def test_all_routes_agree(n, cuts, rows, models, held, monkeypatch):
    problem = random_problem(0, n, cuts, rows, models, held)
    expected = solved(problem)
    has_rows = rows or held is not None
    for route in ["dense", "wide dense", "in_box", "wide in_box"] + ["sparse"] * bool(has_rows):
        for backend in ("auto", "daqp", "osqp", Failing()):
            with monkeypatch.context() as patch:
                force(route, patch)
                assert solved(problem, backend) == pytest.approx(expected, abs=1e-4), route


SIZES = {
    "rows or their Gram matrix": [(24, 10, 2), (25, 10, 2)],
    "bounds as an array or sparse": [(100, 8, 6), (101, 8, 6)],
    "bounds as rows or by clipping": [(100, 8, 3), (101, 8, 3), (120, 8, 30), (121, 8, 30)],
    "copied or wide, by the count": [(4096, 30, 2), (4097, 30, 2)],
    "copied or wide, by the shape": [(800, 200, 0), (801, 200, 0)],
    "wide also after clipping": [(30_000, 5, 1)],
}


@pytest.mark.slow
@pytest.mark.parametrize("held", HELD)
@pytest.mark.parametrize("models", [1, 4])
@pytest.mark.parametrize(("n", "cuts", "rows"), [size for pair in SIZES.values() for size in pair])
def test_both_sides_of_each_threshold(n, cuts, rows, models, held):
    problem = random_problem(1, n, cuts, rows, models, held)
    assert solved(problem, Failing()) == pytest.approx(solved(problem), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("held", HELD)
@pytest.mark.parametrize("models", [1, 4])
@pytest.mark.parametrize(("n", "rows"), [(5001, 20), (5001, 21), (1000, 100), (1000, 101)])
def test_sparse_rows_on_both_sides_of_their_thresholds(n, rows, models, held):
    problem = random_problem(2, n, 6, rows, models, held, is_sparse=True)
    assert routes.keeps_sparse(problem[3].rows) == (rows % 2 == 1)
    assert solved(problem, "daqp") == pytest.approx(solved(problem), abs=1e-4)


@pytest.mark.parametrize("n", [1000, 1001])
def test_the_fallbacks_of_the_route_in_a_box(n, monkeypatch):
    problem = random_problem(3, n, 8, 2, 2, 0.1)
    expected = solved(problem)
    monkeypatch.setattr(box, "_MOST_STEPS", 0)
    assert solved(problem) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("t", "few_free"), [(1e2, 0), (1e2, 400), (1e5, 400)])
@pytest.mark.parametrize("seed", range(3))
def test_a_qp_that_is_nearly_an_lp_is_solved_in_the_box(seed, t, few_free, monkeypatch):
    force("in_box", monkeypatch)
    monkeypatch.setattr(box, "_FEW_FREE", few_free)
    rng = np.random.default_rng(seed)
    cuts, errors = rng.normal(size=(40, 150)) + 0.3, rng.random(40)
    region = Polyhedron.whole_space(150)
    region.lower[:], region.upper[:] = -rng.random(150) * (rng.random(150) < 0.5), 1
    step = solve_bundle_qp(cuts, errors, t, region, rtol=1e-7)
    d = cp.Variable(150)
    cost = cp.max(cuts @ d - errors) + cp.sum_squares(d) / (2 * t)
    least = clarabel(cost, [d >= region.lower, d <= 1])
    d.value = step.d
    assert step.converged
    assert cost.value == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_many_short_cuts_under_bounds_agree_with_clarabel(seed):
    rng = np.random.default_rng(seed)
    cuts = block_diag(*rng.normal(size=(20, 15, 12)))
    errors, owners, t = rng.random(300), np.repeat(np.arange(20), 15), 50.0
    lower, upper = -rng.random(240) / 5, np.where(rng.random(240) < 0.5, 1.0, np.inf)
    region = Polyhedron(np.ones((1, 240)), np.array([-np.inf]), np.array([-1.0]), lower, upper)
    step = solve_bundle_qp(cuts, errors, t, region, owners=owners, rtol=1e-6, leeway=1e-9)
    d = cp.Variable(240)
    model = cp.sum(cp.max(cp.reshape(cuts @ d - errors, (20, 15), order="C"), axis=1))
    cost = model + cp.sum_squares(d) / (2 * t)
    least = clarabel(cost, [cp.sum(d) <= -1, d >= lower, d <= np.minimum(upper, 1e3)])
    d.value = step.d
    assert step.converged
    assert cost.value == pytest.approx(least, rel=1e-5)
