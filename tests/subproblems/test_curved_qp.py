"""The step on a model with quadratic pieces."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import clarabel

from subproblems import DAQP, Multipliers, Polyhedron
from subproblems.bundle_qp.curved import CurvedQP, Quadratics


@pytest.mark.parametrize("seed", range(10))
def test_the_curved_step_agrees_with_clarabel(seed):
    rng, none, owners = np.random.default_rng(seed), np.zeros(0), np.array([0, 0, 1, 2, 2, 2])
    cuts, slopes, roots = (rng.normal(size=(count, 5)) for count in (4, 3, 6))
    errors, factor = rng.random(4) + 1, np.eye(5) + 0.2 * rng.normal(size=(5, 5))
    quadratics = Quadratics(slopes, rng.random(3), roots, owners)
    region = Polyhedron(np.zeros((0, 5)), none, none, np.full(5, -0.4), np.full(5, np.inf))
    qp = CurvedQP(cuts, errors, quadratics, factor, region, none, DAQP())
    step = qp.solve(Multipliers(np.full(7, 1 / 7), none, np.zeros(5)))

    d = cp.Variable(5)
    lifts = cp.hstack([cp.sum_squares(roots[owners == j] @ d) / 2 for j in range(3)])
    model = cp.max(cp.hstack([cuts @ d - errors, slopes @ d - quadratics.errors + lifts]))
    cost = model + cp.sum_squares(np.linalg.inv(factor) @ d) / 2
    least, d.value = clarabel(cost, [d >= -0.4]), step.d
    assert cost.value == pytest.approx(least, abs=2e-3)
    assert step.decrease == pytest.approx(-model.value)
