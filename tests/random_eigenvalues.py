"""Seeded problems with largest eigenvalues, stated for bundletr and for cvxpy."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from helpers import clarabel
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.csgraph import laplacian

import bundletr as bt

EXTRAS = ("bounds", "rows", "ridge", "L1", "groups", "squares", "huber", "oracle", "second", "ball")


class Case(NamedTuple):
    objective: Any
    x0: np.ndarray
    keywords: dict
    f_star: float
    matrices: list  # the primal ones, by Clarabel


def symmetric(rng, order, density=1.0):
    matrix = np.triu(rng.normal(size=(order, order)) * (rng.random((order, order)) < density))
    return matrix + matrix.T


def pencil(rng, order, n, density=1.0):
    """With traceless matrices, the largest eigenvalue is bounded below."""
    matrices = [symmetric(rng, order, density) for _ in range(n)]
    for matrix in matrices:
        matrix[0, 0] -= np.trace(matrix)
    return symmetric(rng, order), matrices


def case(seed, extras, order=12, n=8, decades=0.0):
    """The variables come in units that spread over so many decades, and the value in another."""
    rng = np.random.default_rng(seed)
    units, size = 10 ** (decades * (rng.random(n) - 0.5)), 10 ** (decades * (rng.random() - 0.5))
    z = cp.Variable(n)  # x / units
    per_unit, terms, cost, lmis = np.diag(1 / units), [], 0, []
    for weight in (1.0, 0.5)[: 1 + ("second" in extras)]:
        constant, matrices = pencil(rng, order, n, rng.choice([0.2, 1.0]))
        form = sparse.csr_array if rng.random() < 0.5 else np.asarray
        scaled = [form(matrix / unit) for matrix, unit in zip(matrices, units, strict=True)]
        terms.append(weight * bt.MaxEigenvalue(form(constant), scaled))
        level, moved = cp.Variable(), np.reshape(matrices, (n, -1)).T @ z
        lmis.append(level * np.eye(order) - constant - cp.reshape(moved, (order, order), "C") >> 0)
        cost += weight * level
    a, b = rng.normal(size=(n + 2, n)), rng.normal(size=n + 2)
    half = [range(n // 2), range(n // 2, n)]
    others = {
        "ridge": (bt.Quadratic(np.diag(2 / units**2)), cp.sum_squares(z)),
        "L1": (bt.L1(0.3 / units), 0.3 * cp.norm1(z)),
        "groups": (
            bt.GroupL2(half, 0.5).of(per_unit),
            0.5 * sum(cp.norm(z[list(g)]) for g in half),
        ),
        "squares": (bt.SquaredLoss(a / units, b), cp.sum_squares(a @ z - b) / 2),
        "huber": (bt.Huber(0.5).of(a / units, b), cp.sum(cp.huber(a @ z - b, 0.5)) / 2),
        "oracle": (
            bt.Oracle(lambda r: (0.1 * abs(r).sum(), 0.1 * np.sign(r))).of(a / units, b),
            0.1 * cp.norm1(a @ z - b),
        ),
        "ball": (bt.CvxpyTerm(lambda x: (0, [cp.norm(per_unit @ x) <= 0.2])), 0),
    }
    for name in sorted(others.keys() & set(extras)):
        terms.insert(rng.integers(len(terms)), others[name][0])
        cost += others[name][1]
    keywords, limits = {}, [cp.norm(z) <= 0.2] * ("ball" in extras)
    if "bounds" in extras:
        keywords["bounds"] = Bounds(0, 0.1 * units)
        limits += [z >= 0, z <= 0.1]
    if "rows" in extras:
        rows = rng.normal(size=(3, n))
        at = rows @ np.full(n, 0.1 / n)
        lower = np.where([True, False, False], at, -np.inf)
        keywords["constraints"] = LinearConstraint(rows / units, lower, at)
        limits += [rows[0] @ z == at[0], rows[1:] @ z <= at[1:]]
    f_star = size * clarabel(cost, lmis + limits)
    primal = [lmi.dual_value / np.trace(lmi.dual_value) for lmi in lmis]
    return Case(size * bt.Sum(terms), np.zeros(n), keywords, f_star, primal)


def max_cut(matrix):
    n = matrix.shape[0]
    return n * bt.MaxEigenvalue(matrix, "diagonal") + bt.Quadratic(0, -np.ones(n)), np.zeros(n)


def graph(n, seed=0):
    ends = np.random.default_rng(seed).integers(n, size=(2, 4 * n))
    edges = sparse.coo_array((np.ones(4 * n), ends), shape=(n, n))
    return sparse.csr_array(laplacian(edges + edges.T)) / 4
