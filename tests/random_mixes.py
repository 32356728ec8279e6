"""Seeded random sums of terms under random constraints, each with Clarabel's answer."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from helpers import clarabel
from random_problems import feasible_set
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

import bundletr as bt

# Names for `mix`.
OF_KNOWN_TERMS = ["loss", "loss l1", "loss groups", "loss ridge", "loss l1 groups ridge"]
OF_KNOWN_TERMS += ["l1", "groups", "quadratic", "quadratic l1", "quadratic groups"]
OF_KNOWN_TERMS += ["loss variation", "loss l1 ball", "loss groups groups", "loss prox_norm"]
OF_KNOWN_TERMS += ["loss l1 prox_ball"]
WITH_BLACK_BOXES = ["many", "many l1 quadratic", "oracle l1", "oracle loss", "oracle groups"]
WITH_BLACK_BOXES += ["logistic l1", "oracle ball", "oracle prox_ball", "oracle l1 prox_norm"]
WITH_BLACK_BOXES += ["walls", "walls l1", "round_wall"]


def l1_fit(a, b):
    return lambda x: (np.abs(a @ x - b).sum(), np.sign(a @ x - b) @ a)


def _data(rng, m, n):
    a = rng.normal(size=(m, n)) + rng.uniform(0, 1) * rng.normal(size=(m, 1))
    return a, a @ (rng.normal(size=n) * (rng.random(n) < 0.4)) + 0.3 * rng.laplace(size=m)


# Each maker gives a term of `units * x`, and the same function of a cvxpy variable x.


def oracle(rng, units, inside):
    a, b = _data(rng, 3 * min(len(units), 30), len(units))
    return bt.Oracle(l1_fit(a / units, b)), lambda x: cp.norm1(a @ x - b)


def logistic(rng, units, inside):
    a, b = _data(rng, 60, len(units))
    a = a * np.sign(b)[:, None]

    def fun(x):
        margins = a @ (x / units)
        return np.logaddexp(0, -margins).sum(), -((1 - np.tanh(margins / 2)) / 2 @ a) / units

    return bt.Oracle(fun), lambda x: cp.sum(cp.logistic(-a @ x))


def many(rng, units, inside):
    a, b = _data(rng, 3 * min(len(units), 30), len(units))
    blocks = np.array_split(np.arange(len(b)), min(len(b), rng.integers(2, 70)))
    return bt.Sum(l1_fit(a[i] / units, b[i]) for i in blocks), lambda x: cp.norm1(a @ x - b)


def loss(rng, units, inside):
    n = len(units)
    a, b = _data(rng, rng.integers(max(1, n // 3), 3 * n), n)
    form = rng.choice([np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_matrix])
    return bt.SquaredLoss(form(a / units), b), lambda x: cp.sum_squares(a @ x - b) / 2


def quadratic(rng, units, inside):
    root, b = _data(rng, rng.integers(1, 2 * len(units)), len(units))
    term = bt.Quadratic((root / units).T @ (root / units), -b @ root / units)
    return term, lambda x: cp.sum_squares(root @ x) / 2 - b @ root @ x


def ridge(rng, units, inside):
    weight = 10 ** rng.uniform(-2, 1)
    return bt.Quadratic(np.diag(weight / units**2)), lambda x: weight * cp.sum_squares(x) / 2


def l1(rng, units, inside):
    n = len(units)
    weights = 10 ** rng.uniform(-1, 1) * rng.uniform(0.5, 2, n)
    weights[rng.integers(n)] *= rng.integers(2)
    return bt.L1(weights / units), lambda x: weights @ cp.abs(x)


def groups(rng, units, inside):
    n = len(units)
    members = np.array_split(rng.permutation(n)[rng.integers(2) :], max(1, n // rng.integers(2, 6)))
    weights = 10 ** rng.uniform(-0.5, 1.2) * rng.uniform(0.5, 2, len(members)) / units.max()

    def expression(x):
        pairs = zip(members, weights, strict=True)
        return sum(w * cp.norm(cp.multiply(units[g], x[g])) for g, w in pairs)

    return bt.GroupL2(members, weights), expression


def ball(rng, units, inside):
    radius = np.linalg.norm(inside) * rng.uniform(1.01, 1.2)
    term = bt.CvxpyTerm(lambda x: (0, [cp.norm(cp.multiply(1 / units, x)) <= radius]))
    return term, lambda x: (0, [cp.norm(x) <= radius])


def variation(rng, units, inside):
    weight = 10 ** rng.uniform(-1, 1)
    term = bt.CvxpyTerm(lambda x: weight * cp.tv(cp.multiply(1 / units, x)))
    return term, lambda x: weight * cp.tv(x)


def prox_norm(rng, units, inside):
    centre, weight = rng.normal(size=len(units)) * units, 10 ** rng.uniform(0, 1.5) / units.max()

    def prox(x, step):
        return centre + (x - centre) * (1 - step / max(step, np.linalg.norm(x - centre)))

    term = weight * bt.ProxTerm(lambda x: np.linalg.norm(x - centre), prox)
    return term, lambda x: weight * cp.norm(cp.multiply(units, x) - centre)


def prox_ball(rng, units, inside):
    radius = np.linalg.norm(inside * units) * rng.uniform(1.01, 1.2)
    term = bt.ProxTerm(
        lambda x: 0 if np.linalg.norm(x) <= radius * (1 + 1e-9) else np.inf,
        lambda x, step: x * radius / max(radius, np.linalg.norm(x)),
    )
    return term, lambda x: (0, [cp.norm(cp.multiply(units / radius, x)) <= 1])


def walls(rng, units, inside):
    """An L1 fit that exists on a polyhedron only."""
    fit, expression = oracle(rng, units, inside)
    normals = rng.normal(size=(2 * len(units), len(units)))
    offsets = normals @ inside + rng.exponential(size=len(normals))

    def fun(x):
        worst = np.argmax(normals / units @ x - offsets)
        if normals[worst] / units @ x > offsets[worst]:
            raise bt.OutsideDomain(normals[worst] / units, offsets[worst])
        return fit(x)

    return bt.Oracle(fun), lambda x: (expression(x), [normals @ x <= offsets])


def round_wall(rng, units, inside):
    """An L1 fit that exists on a ball only."""
    (fit, expression), radius = oracle(rng, units, inside), rng.uniform(0.3, 2)

    def fun(x):
        away = x / units - inside
        if np.linalg.norm(away) > radius:
            normal = away / np.linalg.norm(away)
            raise bt.OutsideDomain(normal / units, radius + normal @ inside)
        return fit(x)

    return bt.Oracle(fun), lambda x: (expression(x), [cp.norm(x - inside) <= radius])


@dataclass
class Mix:
    objective: bt.Term
    x0: np.ndarray
    feasible_set: dict
    f_star: float
    x_star: np.ndarray
    f_unit: float
    units: np.ndarray


def mix(names, seed, n=None, decades=2):
    """Seeds that are not multiples of 3 have constraints. Odd ones have mixed units."""
    rng = np.random.default_rng([seed, *names.encode()])
    n = n or int(rng.integers(3, 16))
    spread = decades * (seed % 2)
    units, f_unit = 10 ** rng.uniform(-spread, spread, n), 10 ** rng.uniform(-spread, spread)
    inside, x = 0.3 * rng.normal(size=n), cp.Variable(n)
    terms, builds = zip(
        *(globals()[name](rng, units, inside) for name in names.split()), strict=True
    )
    built = [one if isinstance(one := build(x), tuple) else (one, []) for build in builds]
    stated, given = [c for _, constraints in built for c in constraints], {}
    if seed % 3:
        rows, row_lower, row_upper, lower, upper, _ = feasible_set(rng, inside)
        rows, row_lower, row_upper = rows[:12], row_lower[:12], row_upper[:12]
        given["bounds"] = Bounds(lower * units, upper * units)
        stated += _between(np.eye(n), x, lower, upper)
        if len(rows):
            given["constraints"] = LinearConstraint(rows / units, row_lower, row_upper)
            stated += _between(rows, x, row_lower, row_upper)
    f_star = clarabel(sum(expression for expression, _ in built), stated)
    x0 = units * rng.normal(size=n) * rng.choice([0, 1, 10])
    return Mix(f_unit * sum(terms), x0, given, f_unit * f_star, x.value * units, f_unit, units)


def _between(rows, x, lower, upper):
    equal = lower == upper
    sides = [(equal, 0, upper), (np.isfinite(upper) & ~equal, 1, upper)]
    sides.append((np.isfinite(lower) & ~equal, -1, lower))
    misses = [(sign, rows[at] @ x - limits[at]) for at, sign, limits in sides if at.any()]
    return [sign * miss <= 0 if sign else miss == 0 for sign, miss in misses]


def random_difference(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    p = l1_fit(rng.normal(size=(3 * n, n)), rng.normal(size=3 * n)) + bt.Quadratic(2)
    q = l1_fit(rng.normal(size=(2 * n, n)), rng.normal(size=2 * n)) + bt.Quadratic(rng.random())
    return (p if seed % 2 else bt.Oracle(p)) - q, 3 * rng.normal(size=n)
