"""Pivots on the Gram matrix, and the products and the factor that are kept between QPs."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import clarabel

from subproblems.bundle_qp import Accuracy, KeptProducts, Models
from subproblems.bundle_qp.block_pivots import solve_by_blocks
from subproblems.bundle_qp.gram import NO_MODEL, ActiveFactor, FreshProducts
from subproblems.bundle_qp.standard import StandardQP


@pytest.mark.parametrize("seed", range(5))
def test_the_factor_follows_the_rows_that_come_and_go(seed):
    rng, factor = np.random.default_rng(seed), ActiveFactor()
    rows, owners = rng.normal(size=(60, 80)), rng.integers(NO_MODEL, 2, 60)
    lifted = rows @ rows.T + (owners[:, None] == owners) * np.array([3.0, 5, 0])[owners]
    factor.restart(np.array([3.0, 5]))
    for _ in range(30):
        new = rng.permutation(np.setdiff1d(np.arange(60), factor.rows))[: rng.integers(1, 9)]
        assert factor.append(new, rows[new] @ rows[np.append(factor.rows, new)].T, owners)
        factor.delete(rng.random(len(factor.rows)) < 0.15)
        expected = lifted[np.ix_(factor.rows, factor.rows)]
        assert factor.triangle.T @ factor.triangle == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_kept_products_follow_the_cuts_and_the_metric(seed):
    rng, products = np.random.default_rng(seed), KeptProducts()
    pool, others, weights = rng.normal(size=(200, 30)), rng.normal(size=(2, 30)), rng.random(30)
    serials, is_free = np.arange(1, 4), np.ones(30, dtype=bool)
    for newest in range(4, 120, 2):
        serials = rng.permutation([*serials[rng.random(len(serials)) < 0.95], newest, newest + 1])
        weights = weights * np.exp(rng.normal(size=30 if rng.random() < 0.1 else 1))
        others = rng.normal(size=(rng.integers(3), 30)) if rng.random() < 0.3 else others
        products.update(pool[serials], serials, others, weights)
        rows = np.vstack([pool[serials], others])
        if rng.random() < 0.5:
            is_free = is_free ^ (rng.random(30) < rng.choice([0.1, 0.7]))
            products.restrict((pool[serials], others), is_free)
        y = rng.normal(size=len(rows))
        expected = rows * weights * is_free @ rows.T @ y
        assert products.times(y) == pytest.approx(expected, rel=1e-9, abs=1e-12 * weights.max())


def test_a_steep_variable_that_is_held_leaves_no_rounding_behind():
    cuts, products = np.random.default_rng(0).normal(size=(5, 8)), KeptProducts()
    cuts[1, 0] = 1e12
    products.update(cuts, np.arange(1, 6), np.zeros((0, 8)), np.ones(8))
    products.restrict((cuts,), np.arange(8) > 0)
    assert products.times(np.ones(5)) == pytest.approx(cuts[:, 1:] @ cuts[:, 1:].sum(axis=0))


def test_a_new_t_beside_a_ridge_keeps_the_products_while_it_can():
    products, stiffness, ridge = KeptProducts(), np.logspace(-1, 1, 9), np.ones(9)
    products.update(np.eye(9), np.arange(1, 10), np.zeros((0, 9)), 1 / (stiffness + ridge))
    offered = products.affordable(1.2 * stiffness, ridge)
    assert np.ptp((offered + ridge) / (stiffness + ridge)) < 1e-12
    assert np.abs(np.log(offered / (1.2 * stiffness))).max() <= np.log(3)
    assert np.array_equal(products.affordable(1e-3 * stiffness, ridge), 1e-3 * stiffness)


@pytest.mark.parametrize(("n", "models", "rows"), [(150, 1, 0), (8, 1, 0), (20, 7, 0), (30, 3, 9)])
@pytest.mark.parametrize("seed", range(5))
def test_it_needs_no_repair_to_agree_with_clarabel(seed, n, models, rows):
    rng, k = np.random.default_rng(seed), 70
    matrix, owners = rng.normal(size=(k + rows, n)), np.arange(k) % models
    matrix[models : 2 * models] = matrix[:models]  # some cuts twice
    upper = np.append(0.1 * rng.random(k), rng.choice([0, 0.01], rows))
    lower = np.append(np.full(k, -np.inf), rng.choice([0, -np.inf], rows))
    leeway = np.append(np.zeros(k), np.full(rows, 1e-12))
    qp = StandardQP(matrix, lower, upper, leeway, Models(owners), Accuracy(1e-8, 0))
    start = qp.dual_feasible(rng.random(k + rows) * (rng.random(k + rows) < 0.1))
    answer, _ = solve_by_blocks(qp, start, FreshProducts(matrix))

    z = cp.Variable(n)
    heights, has_lower = matrix @ z - upper, np.isfinite(lower)
    cost = sum(cp.max(heights[:k][owners == j]) for j in range(models)) + cp.sum_squares(z) / 2
    limits = [heights[k:] <= 0] if rows else []
    limits += [matrix[has_lower] @ z >= 0] if has_lower.any() else []
    least, z.value = clarabel(cost, limits), answer.z
    assert answer.converged
    assert cost.value == pytest.approx(least, abs=1e-6)
    assert qp.dual_value(answer.y) == pytest.approx(least, abs=1e-6)
    assert all(limit.violation().max() < 1e-10 for limit in limits)
