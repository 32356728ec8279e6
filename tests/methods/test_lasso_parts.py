"""The linear algebra of the LASSO solver: pivots, bordered systems and a growing Hessian."""

from dataclasses import replace

import numpy as np
import pytest
from lasso import dense_problem
from scipy import sparse

import bundletr as bt
from bundletr._methods.lasso.active_set import BorderedCholesky, Pivots
from subproblems.composite.norms import Box
from subproblems.composite.smooth import column_squares


def soft(b, weight):
    return np.sign(b) * np.maximum(np.abs(b) - weight, 0)


@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, np.inf), (0, np.inf), (-0.1, 0.2)])
def test_pivots_mend_wrong_signs(lower, upper):
    (a, b), zero = dense_problem(200, 30, 0.3), np.zeros(30)
    weights = np.r_[0, 0, np.full(28, 40.0)]
    known = bt.SquaredLoss(a, b)._known(1, (30,)) + bt.L1(weights)._known(1, (30,))
    box = Box(zero + lower, zero + upper)
    pivots = Pivots(replace(known, smooth=known.smooth.with_hessian()), box)
    start = box.clip(np.cos(np.arange(30)) / 10)
    x = pivots.minimum(start, (a @ start - b) @ a)
    assert x == pytest.approx(box.clip(soft(x + (b - a @ x) @ a, weights)), abs=1e-10)
    assert pivots.count > 1


@pytest.mark.parametrize("free", [(0, 150), (0, 160), (7, 150), (7, 160), (80, 200), (0, 0)])
def test_a_bordered_system_agrees_with_a_fresh_one(free):
    a, right_side = dense_problem(200, 200, 0.3)
    matrix, expected, part = a.T @ a + np.eye(200), np.zeros(200), slice(*free)
    expected[part] = np.linalg.solve(matrix[part, part], right_side[part])
    systems = BorderedCholesky(matrix)
    systems.solve(np.arange(200) < 150, right_side)
    assert systems.solve(expected != 0, right_side) == pytest.approx(expected, abs=1e-11)


def test_nearly_dependent_columns_are_not_factored():
    matrix = np.array([[1, 1], [1, 1 + 1e-13]])
    assert BorderedCholesky(matrix).solve(np.ones(2, dtype=bool), np.ones(2)) is None


@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("columns", [[5, 1], [1, 5, 0, 7], [0, 1, 2, 5], range(8), [2, 4, 3, 6]])
def test_the_hessian_grows_from_an_earlier_one(columns, form):
    (a, b), (root, _) = dense_problem(20, 8, 0.5), dense_problem(10, 8, 0, seed=1)
    terms = [bt.SquaredLoss(form(a), b), bt.Quadratic(root.T @ root), bt.Quadratic(0.5)]
    first, *rest = (term._known(3, (8,)) for term in terms)
    hessian = 3 * (a.T @ a + root.T @ root + 0.5 * np.eye(8))
    earlier, columns = [1, 3, 5], np.array(columns)
    places = np.array([earlier.index(j) if j in earlier else -1 for j in columns])
    smooth = sum(rest, first).smooth.restricted(columns)
    grown = smooth.with_hessian(hessian[np.ix_(earlier, earlier)], places)
    assert grown.formed == pytest.approx(hessian[np.ix_(columns, columns)])


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("shape", [(3, 7), (400, 700), (120_000, 7)])
def test_column_squares_with_empty_and_long_columns(shape, form):
    a = np.random.default_rng(0).normal(size=shape) * (np.arange(shape[1]) % 3 > 0)
    assert column_squares(form(a)) == pytest.approx((a**2).sum(axis=0))
    assert not column_squares(form(0 * a)).any()
