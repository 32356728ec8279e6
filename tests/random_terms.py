"""Seeded mixes of known terms under bounds and rows, in mixed units, with Clarabel's optimum."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from helpers import clarabel
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

import bundletr as bt

LOSSES = ("squares", "huber", "hinge", "logistic", "pinball", "length", "largest", "absolute")
PENALTIES = ("l1", "ridge", "fused", "groups", "trend", "intercept", "largest", "none")
SETS = ("free", "bounds", "rows", "both")


class Case(NamedTuple):
    objective: bt.Term
    x0: np.ndarray
    keywords: dict
    f_star: float
    f_unit: float
    label: str


def case(seed, largest=40):
    """The variables are `units` times those that Clarabel sees, and f is `f_unit` times its own."""
    rng = np.random.default_rng(seed)
    loss, penalty = LOSSES[seed % 8], PENALTIES[seed // 8 % 8]
    limits, n = SETS[rng.integers(4)], int(rng.integers(4, largest))
    is_wide = penalty in ("l1", "ridge", "groups") and rng.random() < 0.4
    m = n // 2 + 2 if is_wide else 8 * n
    spread, f_unit = rng.choice([0, 3]), 10.0 ** rng.integers(-4, 5)
    units = 10.0 ** (rng.uniform(-spread, spread, n) + rng.integers(-3, 4))
    a = rng.normal(size=(m, n)) + rng.normal(size=(m, 1))
    if is_sparse := rng.random() < 0.4:
        a *= rng.random(a.shape) < max(0.3 * 40 / largest, 3 / n)
    b = a @ (rng.normal(size=n) * (rng.random(n) < 0.4)) + rng.standard_t(3, m)
    form, u = sparse.csr_array if is_sparse else np.asarray, cp.Variable(n)
    if loss in ("hinge", "logistic"):
        a = a * (np.sign(b) * rng.choice([1, -1], m, p=[0.8, 0.2]))[:, None]
    first, first_conic = _loss(loss, form(a / units), b, a @ u)
    second, second_conic = _penalty(penalty, rng.uniform(0.1, 1.0), units, u)
    keywords, constraints = _limits(limits, rng, units, u, form)
    f_star = f_unit * clarabel(first_conic + second_conic, constraints)
    x0 = units * rng.normal(size=n) * rng.choice([0, 1, 100])
    label = f"{loss} + {penalty}, {limits}, {m} x {n}, sparse {is_sparse}, spread {spread}"
    return Case(f_unit * (first + second), x0, keywords, f_star, f_unit, label)


def _loss(kind, a, b, fit):
    r = fit - b
    return {
        "squares": lambda: (bt.Quadratic(1.0).of(a, b), cp.sum_squares(r) / 2),
        "huber": lambda: (bt.Huber(0.7).of(a, b), cp.sum(cp.huber(r, 0.7)) / 2),
        "hinge": lambda: (bt.Hinge().of(a), cp.sum(cp.pos(1 - fit))),
        "logistic": lambda: (bt.Logistic().of(a), cp.sum(cp.logistic(-fit))),
        "pinball": lambda: (bt.Pinball(0.8).of(a, b), cp.sum(cp.maximum(0.8 * r, -0.2 * r))),
        "length": lambda: (bt.Norm(2, 5).of(a, b), 5 * cp.norm(r)),
        "largest": lambda: (bt.Norm(np.inf, 10).of(a, b), 10 * cp.norm_inf(r)),
        "absolute": lambda: (bt.L1().of(a, b), cp.norm1(r)),
    }[kind]()


def _penalty(kind, w, units, u):
    n, scaling = len(units), sparse.diags_array(1 / units)
    groups, bends = np.array_split(np.arange(n), n // 3), np.diff(np.eye(n), 2, axis=0)
    return {
        "l1": lambda: (bt.L1(w / units), w * cp.norm1(u)),
        "ridge": lambda: (bt.Quadratic(w * scaling**2), w * cp.sum_squares(u) / 2),
        "fused": lambda: (
            bt.TotalVariation(w).of(scaling) + bt.L1(w / units),
            w * (cp.tv(u) + cp.norm1(u)),
        ),
        "groups": lambda: (
            bt.GroupL2(groups, w).of(scaling),
            w * sum(cp.norm(u[g]) for g in groups),
        ),
        "trend": lambda: (bt.L1(w).of(sparse.csr_array(bends / units)), w * cp.norm1(bends @ u)),
        "intercept": lambda: (bt.L1(w / units[1:]).on(slice(1, None)), w * cp.norm1(u[1:])),
        "largest": lambda: (bt.Norm(np.inf, w).of(scaling), w * cp.norm_inf(u)),
        "none": lambda: (0.0, 0.0),
    }[kind]()


def _limits(kind, rng, units, u, form):
    keywords, constraints, n = {}, [], len(units)
    inside = rng.uniform(0, 0.3, n)
    if kind in ("bounds", "both"):
        lower = np.where(rng.random(n) < 0.6, 0.0, -5.0)
        keywords["bounds"] = Bounds(lower * units, 0.5 * units)
        constraints += [u >= lower, u <= 0.5]
    if kind in ("rows", "both"):
        rows, sizes = rng.normal(size=(3, n)), 10.0 ** rng.integers(-3, 4, 3)
        at, scaled = rows @ inside, form(sizes[:, None] * rows / units)
        keywords["constraints"] = LinearConstraint(
            scaled, sizes * (at - [0, 1, np.inf]), sizes * at
        )
        constraints += [rows[0] @ u == at[0], rows[1] @ u >= at[1] - 1, rows @ u <= at]
    return keywords, constraints


def shrunk(matrix, step):
    """The prox of the nuclear norm."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * np.maximum(values - step, 0) @ right
