"""Every route of `subproblems` on the same seeded problems, on both sides of each size threshold.

A route is judged by a duality gap that the test works out itself, and beside the other dispatch.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pytest
from helpers import Failing
from scipy import sparse

from subproblems import Multipliers, Polyhedron, solve_bundle_qp
from subproblems.backends import as_backend
from subproblems.bundle_qp import routes, wide
from subproblems.bundle_qp.standard import Accuracy
from subproblems.composite import dispatch, newton_systems
from subproblems.composite.conic import solve_conic
from subproblems.composite.envelopes import EnvelopeNewton
from subproblems.composite.known import Known
from subproblems.composite.newton import solve_by_newton
from subproblems.composite.norms import Norms
from subproblems.composite.polyhedral import solve_polyhedral
from subproblems.composite.smooth import Form, Loss, Smooth, column_squares
from subproblems.composite.statement import CompositeQP, Duals

# The share of the variables that a bound holds. None stands for no bounds at all.
HELD = [None, 0.05, 0.99]


def random_problem(seed, n, cuts, rows, models, held, is_sparse=False):
    """Cuts, errors, owners, a region that holds 0, and a diagonal metric."""
    rng = np.random.default_rng([seed, n, cuts, rows])
    owners = np.arange(cuts) % models
    errors = rng.exponential(size=cuts) * (np.arange(cuts) >= models)
    slopes = rng.normal(size=(cuts, n)) / np.sqrt(n)
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    if held is not None:
        is_held = rng.random(n) < held
        slopes += 6 / np.sqrt(n) * is_held
        lower, upper = np.where(is_held, 0.0, -1.0), rng.choice([1, np.inf], n)
    matrix = rng.normal(size=(rows, n)) * (rng.random((rows, n)) < (5 / n if is_sparse else 1))
    room = rng.choice([0, 0.01, np.inf], (2, rows), p=[0.4, 0.4, 0.2])
    region = Polyhedron(
        sparse.csr_array(matrix) if is_sparse else matrix, -room[0], room[1], lower, upper
    )
    return slopes, errors, owners, region, np.exp(rng.normal(size=n) / 2)


def assert_inside(d, region):
    assert np.all((region.lower <= d) & (d <= region.upper))
    values = region.rows @ d
    assert np.all((region.row_lower - 1e-7 <= values) & (values <= region.row_upper + 1e-7))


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
    for route in ["dense", "wide dense", "clipped", "wide clipped"] + ["sparse"] * bool(has_rows):
        for backend in ("auto", "daqp", "osqp", Failing()):
            with monkeypatch.context() as patch:
                force(route, patch)
                assert solved(problem, backend) == pytest.approx(expected, abs=1e-4), route


SIZES = {
    "rows or their Gram matrix": [(24, 10, 2), (25, 10, 2)],
    "bounds as an array or sparse": [(100, 8, 6), (101, 8, 6)],
    "bounds as rows or by clipping": [(112, 8, 3), (113, 8, 3)],
    "copied or wide, by the count": [(4096, 30, 2), (4097, 30, 2)],
    "copied or wide, by the shape": [(800, 200, 0), (801, 200, 0)],
    "wide also after clipping": [(30_000, 5, 1)],
}


@pytest.mark.parametrize("held", HELD)
@pytest.mark.parametrize("models", [1, 4])
@pytest.mark.parametrize(("n", "cuts", "rows"), [size for pair in SIZES.values() for size in pair])
def test_both_sides_of_each_threshold(n, cuts, rows, models, held):
    problem = random_problem(1, n, cuts, rows, models, held)
    assert solved(problem, Failing()) == pytest.approx(solved(problem), abs=1e-4)


@pytest.mark.parametrize("held", HELD)
@pytest.mark.parametrize("models", [1, 4])
@pytest.mark.parametrize(("n", "rows"), [(5001, 20), (5001, 21), (1000, 100), (1000, 101)])
def test_sparse_rows_on_both_sides_of_their_thresholds(n, rows, models, held):
    problem = random_problem(2, n, 6, rows, models, held, is_sparse=True)
    assert routes.keeps_sparse(problem[3].rows) == (rows % 2 == 1)
    assert solved(problem, "daqp") == pytest.approx(solved(problem), abs=1e-4)


@pytest.mark.parametrize("n", [1000, 1001])
def test_the_fallbacks_of_the_clipped_route(n, monkeypatch):
    problem = random_problem(3, n, 8, 2, 2, 0.1)
    expected = solved(problem)
    monkeypatch.setattr("subproblems.bundle_qp.clipped._MAX_STEPS", 0)
    assert solved(problem) == pytest.approx(expected, abs=1e-4)


def known_terms(rng, n, quadratic, has_groups):
    residuals = 12
    zero, matrix = np.zeros(n), rng.normal(size=(residuals, n)) / np.sqrt(n)
    if quadratic.startswith("sparse"):
        matrix = sparse.csr_array(matrix * (rng.random(matrix.shape) < 0.2))
    loss = Loss(matrix, rng.normal(size=residuals), column_squares(matrix))
    smooth = {
        "ridge": Smooth(rng.random(n), zero),
        "form": Smooth(zero, zero, forms=(Form(matrix.T @ matrix),)),
        "two losses": Smooth(zero, zero, (loss, loss._replace(weight=0.5))),
    }.get(quadratic, Smooth(zero, zero, (loss,)))
    norms = Norms.l1(rng.choice([0, 0.5], n) / np.sqrt(n))
    if has_groups:
        norms = Norms(norms.weights, np.arange(n) % 4, np.array([0, 0.1, 0.3, 5]))
    return Known(smooth, norms)


def composite_problem(n, quadratic, has_groups, models, held):
    cuts, errors, owners, region, scaling = random_problem(4, n, 6, 2, models or 1, held)
    rng, kept = np.random.default_rng(n), slice(None if models else 0)
    known = known_terms(rng, n, quadratic, has_groups)
    x = rng.normal(size=n) * (rng.random(n) < 0.5) / np.sqrt(n)
    model = (cuts[kept], errors[kept], owners[kept])
    rest = (region, scaling, np.full(2, 1e-10), Accuracy(1e-6, 1e-12), as_backend("daqp"))
    qp = CompositeQP(x, known, known.smooth.evaluate(x)[1], *model, *rest, scale=1.0)
    start = Multipliers(np.zeros(len(model[1])), np.zeros(2), np.zeros(n))
    return qp, Duals(start, known.norms.gradient(x))


def by_envelopes(qp, start):
    known = qp.known.with_norms_as_atoms()
    return EnvelopeNewton(replace(qp, known=known), dispatch.solve_composite).solve(start)


def with_a_full_metric(qp, start):
    return dispatch.solve_composite(
        replace(qp, factor=np.diag(qp.factor), backend=as_backend("auto")), start
    )


@np.errstate(all="ignore")  # as in a run
def assert_all_agree(qp, start, solvers):
    """With the first. Each route's own dual value must come up to that least cost too."""
    least = qp.cost(solvers[0](qp, start).d)
    for solve in solvers:
        step = solve(qp, start)
        assert step.converged, solve
        assert_inside(step.d, qp.region)
        assert qp.cost(step.d) == pytest.approx(least, rel=1e-5, abs=1e-7), solve
        assert -(step.decrease + step.error) / 2 == pytest.approx(least, rel=1e-5, abs=1e-7), solve


@pytest.mark.parametrize("held", HELD)
@pytest.mark.parametrize("models", [0, 1, 3])
@pytest.mark.parametrize("has_groups", [False, True])
@pytest.mark.parametrize("quadratic", ["ridge", "loss", "form"])
def test_all_composite_routes_agree(quadratic, has_groups, models, held):
    solvers = [solve_conic, solve_by_newton, by_envelopes, with_a_full_metric]
    qp, start = composite_problem(20, quadratic, has_groups, models, held)
    assert_all_agree(qp, start, solvers + [solve_polyhedral] * (not has_groups))


@pytest.mark.parametrize("held", HELD)
@pytest.mark.parametrize("models", [0, 3])
@pytest.mark.parametrize("n", [100, 101, 200, 201])
def test_composite_routes_on_both_sides_of_their_thresholds(n, models, held):
    qp, start = composite_problem(n, "loss", False, models, held)
    assert_all_agree(
        qp, start, [solve_polyhedral, dispatch.solve_composite, dispatch.solve_without_newton]
    )


@pytest.mark.parametrize("held", [None, 0.3])
@pytest.mark.parametrize("has_groups", [False, True])
@pytest.mark.parametrize("quadratic", ["loss", "sparse loss", "two losses"])
def test_each_way_to_solve_newtons_system(quadratic, has_groups, held):
    def by(way):
        def solve(qp, start):
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(newton_systems.Face, "_solver", cached := cached_property(way))
                cached.__set_name__(newton_systems.Face, "_solver")
                return solve_by_newton(qp, start)

        return solve

    ways = [
        newton_systems.Face._by_coordinates,
        newton_systems.Face._by_residuals,
        newton_systems.Face._by_conjugate_gradients,
    ]
    qp, start = composite_problem(250, quadratic, has_groups, 2, held)
    assert_all_agree(qp, start, [solve_conic, solve_by_newton, *map(by, ways)])
