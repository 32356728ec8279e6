"""Each solver of the subproblem with known terms, against the same problem stated to Clarabel."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from helpers import clarabel

from subproblems import Multipliers, Polyhedron
from subproblems.backends import as_backend
from subproblems.bundle_qp import Accuracy
from subproblems.composite import (
    CompositeQP,
    Duals,
    Known,
    Loss,
    Norms,
    Smooth,
    column_squares,
    solve_composite,
)
from subproblems.composite.conic import solve_conic
from subproblems.composite.newton import solve_by_newton
from subproblems.composite.polyhedral import solve_polyhedral

N = 8


def by_the_prox_alone(qp, start):
    known = qp.known.with_norms_as_atoms()
    return solve_composite(replace(qp, known=known), start)


SOLVERS = [solve_by_newton, solve_polyhedral, solve_conic, by_the_prox_alone]
each_solver = pytest.mark.parametrize("solve", SOLVERS, ids=lambda solve: solve.__name__)


def solved(solve, x, known, cuts, errors, region, factor):
    leeway, owners = np.full(len(region.row_lower), 1e-10), np.zeros(len(cuts), dtype=np.intp)
    rest = (region, factor, leeway, Accuracy(1e-8, 1e-12), as_backend("daqp"))
    qp = CompositeQP(x, known, known.smooth.evaluate(x)[1], cuts, errors, owners, *rest, scale=1.0)
    start = Multipliers(np.zeros(len(cuts)), 0 * leeway, np.zeros(N))
    with np.errstate(all="ignore"):  # as in a run
        return solve(qp, Duals(start, known.norms.gradient(x)))


@each_solver
@pytest.mark.parametrize("t", [0.01, 1, 100])
def test_the_prox_of_the_l1_norm_is_soft_thresholding(t, solve):
    x, none = np.linspace(-2, 2, N), np.zeros(0)
    known = Known(Smooth(np.zeros(N), np.zeros(N)), Norms.l1(np.ones(N)))
    step = solved(
        solve, x, known, np.zeros((0, N)), none, Polyhedron.whole_space(N), np.full(N, t**0.5)
    )
    assert x + step.d == pytest.approx(np.sign(x) * np.maximum(np.abs(x) - t, 0), abs=1e-4)


@each_solver
@pytest.mark.parametrize("seed", range(6))
def test_the_step_is_the_minimum_and_its_aggregate_a_minorant(seed, solve):
    rng = np.random.default_rng(seed)
    a, b, x = rng.normal(size=(5, N)), rng.normal(size=5), rng.normal(size=N)
    cuts, errors = rng.normal(size=(4, N)), np.append(0, rng.random(3))
    weights, factor, row = rng.random(N), np.exp(rng.normal(size=N)), rng.normal(size=(1, N))
    region = Polyhedron(row, np.zeros(1), np.zeros(1), np.full(N, -0.5), np.full(N, np.inf))
    smooth = Smooth(np.zeros(N), np.zeros(N), (Loss(a, b, column_squares(a)),))
    step = solved(solve, x, Known(smooth, Norms.l1(weights)), cuts, errors, region, factor)

    d = cp.Variable(N)
    at_x = (a @ x - b) @ (a @ x - b) / 2 + weights @ np.abs(x)
    known = cp.sum_squares(a @ (x + d) - b) / 2 + weights @ cp.abs(x + d) - at_x
    model, feasible = cp.max(cuts @ d - errors) + known, [row @ d == 0, d >= -0.5]
    cost = model + cp.sum_squares(d / factor) / 2
    least = clarabel(cost, feasible)
    above_the_aggregate = clarabel(model - step.subgradient @ d + step.error, [*feasible, d <= 9])
    d.value = step.d
    assert step.converged
    assert max(constraint.violation().max() for constraint in feasible) <= 1e-7
    assert cost.value == pytest.approx(least, rel=1e-5)
    assert above_the_aggregate == pytest.approx(0, abs=1e-4)
