"""Every solver of the subproblem with known terms, on the same seeded problems."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pytest
from helpers import slow
from random_qps import HELD, assert_inside, random_problem
from scipy import sparse

from subproblems import Multipliers
from subproblems.backends import as_backend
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
@pytest.mark.parametrize("models", [slow(0), slow(1), 3])
@pytest.mark.parametrize("has_groups", [False, True])
@pytest.mark.parametrize("quadratic", ["ridge", "loss", "form"])
def test_all_composite_routes_agree(quadratic, has_groups, models, held):
    solvers = [solve_conic, solve_by_newton, by_envelopes, with_a_full_metric]
    qp, start = composite_problem(20, quadratic, has_groups, models, held)
    assert_all_agree(qp, start, solvers + [solve_polyhedral] * (not has_groups))


@pytest.mark.slow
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
