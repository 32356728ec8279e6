"""The eigenpairs, their bound and the quadratic SDP, beside LAPACK and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import clarabel, slow
from random_eigenvalues import pencil
from scipy import sparse

from subproblems import Polyhedron
from subproblems.bundle_qp import Accuracy
from subproblems.spectral import Pencil, Rest, eigenpairs, leading, solve_with_blocks


def hidden_top(order, lift, seed):
    """A random block, and one entry above its spectrum that its eigenvectors know nothing of."""
    block = sparse.random_array((order, order), density=5 / order, rng=seed)
    values, vectors = np.linalg.eigh((block + block.T).toarray())
    matrix = sparse.block_diag([block + block.T, [[values[-1] + lift]]], format="csr")
    return (
        sparse.csr_array(matrix),
        values[-1] + lift,
        np.vstack([vectors[:, :-13:-1], np.zeros(12)]),
    )


@pytest.mark.parametrize("lift", [slow(1e-6), 1e-3, slow(1.0)])
@pytest.mark.parametrize("guards", [slow(0), 4])
def test_an_eigenvalue_that_the_start_misses_is_within_the_bound(lift, guards, monkeypatch):
    monkeypatch.setattr(eigenpairs, "_SMALL", 100)
    monkeypatch.setattr(eigenpairs, "_GUARDS", guards)
    matrix, top, start = hidden_top(300, lift, seed=0)
    spectrum = leading(matrix, 12, 1e-8, start)
    assert spectrum.values[0] - 1e-12 <= top <= spectrum.upper + 1e-12
    if guards:
        assert spectrum.upper - spectrum.values[0] <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("diagonal", [np.zeros(200), np.ones(200), np.repeat([0.0, 1.0], 100)])
def test_an_eigenvalue_of_high_multiplicity(diagonal, monkeypatch):
    monkeypatch.setattr(eigenpairs, "_SMALL", 100)
    spectrum = leading(sparse.diags_array(diagonal, format="csr"), 12, 1e-8)
    assert [spectrum.values[0], spectrum.upper] == pytest.approx([diagonal.max()] * 2, abs=1e-8)


@pytest.mark.parametrize(("order", "n"), [(4, 300), (10, 6)], ids=["multipliers", "variables"])
@pytest.mark.parametrize("t", [0.1, 1e4])
def test_the_step_agrees_with_clarabel(order, n, t):
    rng = np.random.default_rng(0)
    constant, matrices = pencil(rng, order, n)
    block = Pencil.of(constant, matrices).block(np.eye(order), np.zeros(n), 0.0, 0)
    cuts, errors, slope = rng.normal(size=(3, n)), rng.random(3), 0.01 * rng.normal(size=n)
    rows, free = rng.normal(size=(2, n)), np.full(n, np.inf)
    region = Polyhedron(rows, np.array([0.1, -np.inf]), np.array([0.1, -0.1]), -free, free)
    rest = Rest(np.zeros(n), 0.0, slope, np.full(n, 0.01), np.arange(n) > 0)
    owners, factor = np.array([0, 1, 1]), np.full(n, t**0.5)
    found, _ = solve_with_blocks(
        cuts, errors, owners, [block], region, factor, rest, Accuracy(1e-8, 1e-9)
    )
    d = cp.Variable(n)
    matrix = constant + cp.reshape(np.reshape(matrices, (n, -1)).T @ d, (order, order), "C")
    heights = cuts @ d - errors
    cost = cp.maximum(heights[0], cp.lambda_max(matrix)) + cp.max(heights[1:])
    cost += slope @ d + (0.01 + 1 / t) * cp.sum_squares(d) / 2
    least = clarabel(cost, [d[0] == 0, rows[0] @ d == 0.1, rows[1] @ d <= -0.1])
    d.value = found
    assert cost.value == pytest.approx(least, rel=1e-6)
    assert rows[0] @ found == pytest.approx(0.1)
