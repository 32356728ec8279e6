"""Seeded random problems, each with Clarabel's answer to its well-scaled form."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from helpers import clarabel
from scipy.optimize import Bounds, LinearConstraint

KINDS = ("l1", "minimax", "quadratics")


@dataclass
class Case:
    oracle: object
    x0: np.ndarray
    bounds: Bounds
    constraints: list
    f_star: float
    x_star: np.ndarray
    units: np.ndarray  # x / units is of size 1
    f_unit: float
    dual_value: object  # min of the Lagrangian near x_star, for given multipliers
    pull: np.ndarray  # Clarabel's J'λ + z
    inside: np.ndarray  # another feasible point

    @property
    def feasible_set(self):
        return {"bounds": self.bounds, "constraints": self.constraints}


def objective(kind, rng, n):
    """An oracle, and the same function as a cvxpy expression of a variable."""
    if kind == "quadratics":
        roots = rng.normal(size=(rng.integers(2, 7), n + 2, n)) / np.sqrt(n)
        slopes, levels = 2 * rng.normal(size=(len(roots), n)), rng.normal(size=len(roots))

        def oracle(x):
            values = ((roots @ x) ** 2).sum(axis=1) + slopes @ x + levels
            top = np.argmax(values)
            return values[top], 2 * (roots[top] @ x) @ roots[top] + slopes[top]

        return oracle, lambda x: cp.max(
            cp.hstack([cp.sum_squares(root @ x) for root in roots]) + slopes @ x + levels
        )
    a = rng.normal(size=(rng.integers(2 * n, 6 * n), n)) + rng.uniform(0, 2) * rng.normal(size=n)
    b = a @ rng.normal(size=n) + rng.laplace(size=len(a))

    def oracle(x):
        r = a @ x - b
        if kind == "l1":
            return np.abs(r).sum(), np.sign(r) @ a
        top = np.argmax(np.abs(r))
        return abs(r[top]), np.sign(r[top]) * a[top]

    return oracle, lambda x: cp.norm(a @ x - b, 1 if kind == "l1" else "inf")


def feasible_set(rng, inside):
    n = len(inside)
    equalities = rng.normal(size=(rng.integers(0, n // 2 + 1) * (rng.random() < 0.7), n))
    if len(equalities) and rng.random() < 0.5:
        mixtures = rng.normal(size=(2, len(equalities))) @ equalities
        equalities = np.vstack([equalities, equalities[:1], mixtures])
    inequalities = rng.normal(size=(rng.integers(0, 2 * n) * (rng.random() < 0.7), n))
    inequalities = np.vstack([inequalities, inequalities[: rng.integers(2)]])
    m = len(inequalities)
    below = np.where(rng.random(m) < 0.3, rng.exponential(size=m), np.inf)
    rows = np.vstack([equalities, inequalities])
    row_lower = rows @ inside - np.r_[np.zeros(len(equalities)), below]
    row_upper = rows @ inside + np.r_[np.zeros(len(equalities)), rng.exponential(size=m)]
    share = rng.choice([0, 0.5, 1])
    lower = inside - np.where(rng.random(n) < share, rng.exponential(size=n), np.inf)
    upper = inside + np.where(rng.random(n) < share, rng.exponential(size=n), np.inf)
    if share and rng.random() < 0.3:
        lower[0] = upper[0] = inside[0]
    return rows, row_lower, row_upper, lower, upper, len(equalities)


def case(seed, decades=3, largest=20):
    """Odd seeds have variables, rows and values in units that spread over ±`decades`."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, largest + 1))
    plain, expression = objective(KINDS[seed % 3], rng, n)
    inside = rng.normal(size=n)
    rows, row_lower, row_upper, lower, upper, equalities = feasible_set(rng, inside)

    x = cp.Variable(n)
    matrix, limits = np.vstack([rows, np.eye(n)]), np.r_[row_upper, upper, -row_lower, -lower]
    sides = np.vstack([matrix, -matrix])[np.isfinite(limits)]
    is_equality = np.tile(np.r_[row_lower == row_upper, lower == upper], 2)[np.isfinite(limits)]
    slack = sides @ x - limits[np.isfinite(limits)] if len(sides) else None
    parts = [(is_equality, lambda s: s == 0), (~is_equality, lambda s: s <= 0)]
    stated = [(sides[which], state(slack[which])) for which, state in parts if which.any()]
    f_star = clarabel(expression(x), [constraint for _, constraint in stated])
    x_star = x.value.copy()
    pull = sum((constraint.dual_value @ side for side, constraint in stated), np.zeros(n))

    spread = decades * (seed % 2)
    units, row_units = (
        10 ** rng.uniform(-spread, spread, n),
        10 ** rng.uniform(-spread, spread, len(rows)),
    )
    f_unit = 10 ** rng.uniform(-spread, spread)
    rows, row_lower, row_upper = (
        rows * row_units[:, None] / units,
        row_lower * row_units,
        row_upper * row_units,
    )
    lower, upper = lower * units, upper * units

    def oracle(y):
        value, subgradient = plain(y / units)
        return f_unit * value, f_unit * subgradient / units

    def dual_value(row_multipliers, bound_multipliers):
        y = np.r_[row_multipliers, bound_multipliers]
        pressed = np.where(
            y > 0, np.r_[row_upper, upper], np.where(y < 0, np.r_[row_lower, lower], 0)
        )
        slope = (row_multipliers @ rows + bound_multipliers) * units / f_unit
        least = clarabel(expression(x) + slope @ x, [cp.abs(x - x_star) <= 1])
        return f_unit * least - y @ pressed

    groups = [slice(0, equalities), slice(equalities, len(rows))]
    constraints = [
        LinearConstraint(rows[g], row_lower[g], row_upper[g]) for g in groups if len(rows[g])
    ]
    x0 = units * rng.normal(size=n) * rng.choice([0, 1, 10])
    return Case(
        oracle, x0, Bounds(lower, upper), constraints, f_unit * f_star, x_star * units, units,
        f_unit, dual_value, pull * f_unit / units, inside * units,
    )  # fmt: skip


def with_a_penalty_below_zero(n, seed):
    """A fit over x >= 0. On a bound, the oracle returns a random one of its many slopes."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)

    def oracle(x):
        residual = a @ x - b
        return residual @ residual / 2, a.T @ residual - 500 * rng.random(n) * (x == 0)

    x = cp.Variable(n, nonneg=True)
    return oracle, clarabel(cp.sum_squares(a @ x - b) / 2)
