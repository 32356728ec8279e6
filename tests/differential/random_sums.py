"""Seeded sums of every kind of term, under every kind of constraint, for bundletr and for cvxpy.

cvxpy gets a well-scaled problem in u. bundletr gets ``f_unit`` times it, in ``x = units * u``.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import bundletr as bt

# Each maker gets a point inside the feasible set, and the unit of its argument z. It returns a term
# of z, and the same function of ``z / unit`` in cvxpy: an expression, or one with its domain.


def l1(rng, inside, unit):
    weights = rng.uniform(0.5, 2, len(inside)) * (rng.random(len(inside)) < 0.9)
    return bt.L1(weights / unit), lambda z: weights @ cp.abs(z)


def groups(rng, inside, unit):
    members = np.array_split(rng.permutation(len(inside)), max(1, len(inside) // 3))
    return bt.GroupL2(members, 1 / unit), lambda z: sum(cp.norm(z[g]) for g in members)


def length(rng, inside, unit):
    return bt.Norm(2, 2 / unit), lambda z: 2 * cp.norm(z)


def largest(rng, inside, unit):
    return bt.Norm(np.inf, 3 / unit), lambda z: 3 * cp.norm_inf(z)


def variation(rng, inside, unit):
    return bt.TotalVariation(1 / unit), cp.tv


def squares(rng, inside, unit):
    a, b = _data(rng, rng.integers(1, 3 * len(inside)), len(inside))
    return bt.SquaredLoss(_in_some_form(rng, a / unit), b), lambda z: cp.sum_squares(a @ z - b) / 2


def quadratic(rng, inside, unit):
    root, b = _data(rng, rng.integers(1, 2 * len(inside)), len(inside))
    term = bt.Quadratic(root.T @ root / unit**2, -b @ root / unit)
    return term, lambda z: cp.sum_squares(root @ z) / 2 - b @ root @ z


def ridge(rng, inside, unit):
    return bt.Quadratic(1 / unit**2), lambda z: cp.sum_squares(z) / 2


def huber(rng, inside, unit):
    return bt.Huber(0.7 * unit) / unit**2, lambda z: cp.sum(cp.huber(z, 0.7)) / 2


def pinball(rng, inside, unit):
    return bt.Pinball(0.8) / unit, lambda z: cp.sum(cp.maximum(0.8 * z, -0.2 * z))


def hinge(rng, inside, unit):
    return _without_unit(bt.Hinge(), len(inside), unit), lambda z: cp.sum(cp.pos(1 - z))


def logistic(rng, inside, unit):
    return _without_unit(bt.Logistic(), len(inside), unit), lambda z: cp.sum(cp.logistic(-z))


def eigenvalue(rng, inside, unit):
    order = rng.integers(2, 6)
    matrices = rng.normal(size=(len(inside) + 1, order, order))
    constant, *matrices = (matrices + matrices.transpose(0, 2, 1)) / 2
    matrices = np.array([one - np.trace(one) / order * np.eye(order) for one in matrices])

    def expression(z):
        moved = cp.reshape(matrices.reshape(len(inside), -1).T @ z, (order, order), order="C")
        return cp.lambda_max(constant + (moved + moved.T) / 2)

    return bt.MaxEigenvalue(constant, matrices / unit), expression


def oracle(rng, inside, unit):
    a, b = _data(rng, 2 * len(inside), len(inside))
    return bt.Oracle(_l1_fit(a / unit, b)), lambda z: cp.norm1(a @ z - b)


def on_demand(rng, inside, unit):
    a, b = _data(rng, 2 * len(inside), len(inside))

    def fun(z, accuracy):
        value, slope = _l1_fit(a / unit, b)(z)
        return bt.Answer(value, slope, upper=value + accuracy)

    return bt.Oracle(fun, on_demand=True), lambda z: cp.norm1(a @ z - b)


def walls(rng, inside, unit):
    """A black box that exists on a polyhedron only."""
    a, b = _data(rng, 2 * len(inside), len(inside))
    normals = rng.normal(size=(3, len(inside)))
    offsets = normals @ inside + rng.uniform(0.1, 1, 3)

    def fun(z):
        worst = np.argmax(normals @ z / unit - offsets)
        if normals[worst] @ z / unit > offsets[worst]:
            raise bt.OutsideDomain(normals[worst] / unit, offsets[worst])
        return _l1_fit(a / unit, b)(z)

    return bt.Oracle(fun), lambda z: (cp.norm1(a @ z - b), [normals @ z <= offsets])


def composite(rng, inside, unit):
    a, b = _data(rng, 2 * len(inside), len(inside))
    term = bt.Composite("linf", lambda z: a @ z / unit - b, lambda z: a / unit)
    return term, lambda z: cp.norm_inf(a @ z - b)


def prox_norm(rng, inside, unit):
    centre = unit * rng.normal(size=len(inside))

    def prox(z, step):
        return centre + (z - centre) * (1 - step / max(step, np.linalg.norm(z - centre)))

    term = bt.ProxTerm(lambda z: np.linalg.norm(z - centre), prox) / unit
    return term, lambda z: cp.norm(z - centre / unit)


def prox_ball(rng, inside, unit):
    radius = unit * (np.linalg.norm(inside) + 0.2)
    term = bt.ProxTerm(
        lambda z: 0 if np.linalg.norm(z) <= radius * (1 + 1e-9) else np.inf,
        lambda z, step: z * radius / max(radius, np.linalg.norm(z)),
    )
    return term, lambda z: (0, [cp.norm(z) <= radius / unit])


def cvxpy(rng, inside, unit):
    radius, edge = np.linalg.norm(inside) + 0.2, inside - rng.uniform(0.1, 1, len(inside))
    build = [
        cp.norm1,
        cp.log_sum_exp,
        lambda z: (0, [cp.norm(z) <= radius]),
        lambda z: -cp.sum(cp.entr(z - edge)),
        lambda z: cp.sum(cp.power(z - edge, 1.5)),
        lambda z: cp.sum(cp.inv_pos(z - edge)),
    ][rng.integers(6)]
    return bt.CvxpyTerm(lambda z: build(z / unit)), build


def cone(rng, inside, unit):
    radius = np.linalg.norm(inside) + 0.2
    builds = [cp.norm1, cp.sum_squares, lambda z: (0, [cp.norm(z) <= radius])]
    build = builds[rng.integers(3)]
    return bt.CvxpyTerm(lambda z: build(z / unit)), build


def demand_norm(rng, inside, unit):
    def fun(z, accuracy):
        value = np.abs(z).sum() / unit
        return bt.Answer(value, np.sign(z) / unit, upper=value + accuracy)

    return bt.Oracle(fun, on_demand=True), cp.norm1


KNOWN = [l1, groups, length, largest, variation, squares, quadratic, ridge, huber, pinball]
KNOWN += [hinge, logistic]
OTHERS = [eigenvalue, oracle, on_demand, walls, composite, prox_norm, prox_ball, cvxpy]
COERCIVE = [length, largest, ridge, huber, pinball, prox_norm]  # of a tall matrix, these grow

# "optimal" starts at Clarabel's answer. "flat" starts at 0, where the objective is 0.
FATES = {"usual": 0.66, "optimal": 0.12, "flat": 0.1, "infeasible": 0.06, "unbounded": 0.06}
FLAT = [l1, groups, length, largest, variation, ridge, huber, pinball, prox_ball, cone, demand_norm]


def _data(rng, m, n):
    a = rng.normal(size=(m, n)) + rng.uniform(0, 1) * rng.normal(size=(m, 1))
    return a, a @ (rng.normal(size=n) * (rng.random(n) < 0.4)) + 0.3 * rng.laplace(size=m)


def _l1_fit(a, b):
    return lambda z: (np.abs(a @ z - b).sum(), np.sign(a @ z - b) @ a)


def _in_some_form(rng, matrix, *others):
    forms = [np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_matrix, *others]
    return forms[rng.integers(len(forms))](matrix)


def _without_unit(term, n, unit):
    return term if unit == 1 else term.of(sparse.eye_array(n) / unit)


class Summand(NamedTuple):
    term: bt.Term
    build: Callable  # of u
    label: str


def _summand(rng, maker, inside, units, is_in_a_matrix, is_flat, is_tall=False):
    """The maker's term: of all variables or some, as they are or through a matrix."""
    n, index = len(inside), slice(None)
    if not is_tall and n > 2 and rng.random() < 0.35:
        index = rng.permutation(n)[: rng.integers(2, n)]
    seen, its_units = inside[index], units[index]
    a, b, unit = np.eye(len(seen)), np.zeros(len(seen)), its_units[0]
    if is_mapped := is_tall or rng.random() < 0.4:
        rows = rng.integers(2 * n, 4 * n) if is_tall else rng.integers(2, 2 * len(seen))
        (a, b), unit = _data(rng, rows, len(seen)), 10.0 ** rng.choice([0, 0, -2, 3])
    b = b * (not is_flat)
    term, build = maker(rng, a @ seen - b, unit)
    label = maker.__name__
    if is_mapped or np.ptp(its_units):
        term = term.of(_in_some_form(rng, unit * a / its_units, aslinearoperator), unit * b)
        label += ".of"
    if not isinstance(index, slice) or is_in_a_matrix:
        term, label = term.on(index), f"{label}.on"
    return Summand(term, lambda u: build(a @ u[index] - b), label)


def _of_the_matrix(rng, shape, unit):
    """A term that needs the shape of x."""
    if rng.random() < 0.5:
        term = bt.Norm("nuc", 1 / unit)
        return Summand(term, lambda u: cp.normNuc(cp.reshape(u, shape, order="C")), "nuclear")

    def build(u):
        return sum(cp.sum(cp.abs(cp.diff(cp.reshape(u, shape, order="C"), 1, k))) for k in (0, 1))

    return Summand(bt.TotalVariation(1 / unit), build, "image")


class Limits(NamedTuple):
    """``lower <= function(u) <= upper``. bundletr gets each entry times its `scale`."""

    function: Callable
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray


def _bounds(rng, inside, units):
    n = len(inside)
    lower = np.where(rng.random(n) < 0.6, np.minimum(inside - 0.05, 0) * rng.uniform(1, 2), -np.inf)
    upper = np.where(rng.random(n) < 0.4, inside + rng.uniform(0.05, 1, n), np.inf)
    if rng.random() < 0.2:
        lower[0] = upper[0] = inside[0]
    return Limits(lambda u: u, lower, upper, units)


def _rows(rng, inside, units, is_feasible):
    m = rng.integers(1, min(len(inside), 4))
    a, is_equality = rng.normal(size=(m, len(inside))), rng.random(m) < 0.4
    upper = a @ inside + ~is_equality * rng.uniform(0.01, 0.3, m)
    lower = np.where(is_equality, upper, np.where(rng.random(m) < 0.5, upper - 0.5, -np.inf))
    if not is_feasible:  # the sum of the rows must exceed the sum of their upper limits
        a = np.vstack([a, a.sum(axis=0)])
        lower, upper = np.append(lower, upper.sum() + 0.1), np.append(upper, np.inf)
    scale = 10.0 ** rng.integers(-3, 4, len(a))
    matrix = _in_some_form(rng, scale[:, None] * a / units)
    given = LinearConstraint(matrix, scale * lower, scale * upper)
    return given, Limits(lambda u: a @ u, lower, upper, scale)


def _ball(rng, inside, units, is_feasible):
    """A nonlinear constraint: a smooth function, a black box with kinks, or a term."""
    centre, scale = inside + 0.2 * rng.normal(size=len(inside)), 10.0 ** rng.integers(-2, 3)
    kind = rng.integers(3)

    def function(u):
        return cp.hstack([(cp.norm1 if kind else cp.sum_squares)(u - centre)])

    def fun(x):
        return scale * np.sum(np.abs(x.ravel() / units - centre) ** (1 if kind else 2))

    def jac(x):
        away = x.ravel() / units - centre
        return scale * (np.sign(away) if kind else 2 * away) / units

    level = function(cp.Constant(inside)).value + 0.1 if is_feasible else np.array([-0.1])
    given = NonlinearConstraint(fun, -np.inf, scale * level, jac=jac)
    if kind == 2:
        term = bt.L1(scale).of(sparse.diags_array(1 / units), centre)
        given = NonlinearConstraint(term, -np.inf, scale * level)
    return given, Limits(function, np.array([-np.inf]), level, np.array([scale]))


class Case(NamedTuple):
    objective: bt.Term
    x0: np.ndarray
    keywords: dict
    summands: list
    limits: list  # of each constraint object, and then of the bounds
    units: np.ndarray
    f_unit: float
    starts_at_the_optimum: bool
    takes_checkpoints: bool
    label: str

    def in_cvxpy(self, u):
        """The objective, and the constraints that make its domain."""
        built = [one.build(u) for one in self.summands]
        pairs = [one if isinstance(one, tuple) else (one, []) for one in built]
        total = sum((expression for expression, _ in pairs), cp.Constant(0))
        return total, [one for _, domain in pairs for one in domain]


def case(seed):
    rng = np.random.default_rng([seed, 25])
    fate = rng.choice(list(FATES), p=list(FATES.values()))
    is_matrix, is_large = rng.random() < 0.15, rng.random() < 0.05
    shape = tuple(rng.integers(2, 5, 2)) if is_matrix else (rng.integers(2, 13),)
    shape = (rng.integers(101, 220),) if is_large else shape
    n, spread = int(np.prod(shape)), 0 if len(shape) == 2 else rng.choice([0, 0, 1, 3])
    units = 10.0 ** (rng.uniform(-spread, spread, n) + rng.choice([0, 0, -4, 4]))
    f_unit, inside = 10.0 ** rng.choice([0, 0, -6, -2, 3, 6]), 0.3 * rng.normal(size=n)

    makers = KNOWN if is_large or rng.random() < 0.35 else KNOWN + 2 * OTHERS
    makers = FLAT if fate == "flat" and not is_large else makers
    variables = (inside, units, len(shape) == 2, fate == "flat")
    summands = [_summand(rng, rng.choice(makers), *variables) for _ in range(rng.integers(1, 4))]
    if len(shape) == 2:
        summands[0] = _of_the_matrix(rng, shape, units[0])
    if fate == "unbounded":  # unless the other terms grow too fast, or the constraints prevent it
        c = 300 * rng.normal(size=n)
        summands.append(Summand(bt.Quadratic(0, c / units), lambda u: c @ u, "linear"))
    elif len(shape) == 1 or rng.random() < 0.5:
        maker = rng.choice([one for one in COERCIVE if one in makers])
        summands.append(_summand(rng, maker, *variables, is_tall=True))

    pairs, conflict = [], rng.choice(["rows", "ball"]) if fate == "infeasible" else ""
    if conflict == "rows" or rng.random() < 0.45:
        pairs.append(_rows(rng, inside, units, conflict != "rows"))
    if conflict == "ball" or (not is_large and fate != "unbounded" and rng.random() < 0.2):
        pairs.append(_ball(rng, inside, units, conflict != "ball"))
    bounds = Limits(lambda u: u, np.full(n, -np.inf), np.full(n, np.inf), units)
    bounds = _bounds(rng, inside, units) if rng.random() < 0.45 else bounds
    keywords = {
        "constraints": [given for given, _ in pairs],
        "bounds": Bounds(bounds.lower * units, bounds.upper * units),
    }

    x0 = units * rng.normal(size=n) * rng.choice([0, 0, 1, 30]) * (fate != "flat")
    names = [type(given).__name__ for given, _ in pairs]
    return Case(
        objective=f_unit * bt.Sum(one.term for one in summands),
        x0=x0.reshape(shape),
        keywords=keywords,
        summands=summands,
        limits=[*(limits for _, limits in pairs), bounds],
        units=units,
        f_unit=f_unit,
        starts_at_the_optimum=fate == "optimal",
        takes_checkpoints=rng.random() < 0.15,
        label=f"{' + '.join(one.label for one in summands)}, {names}, {fate}, n = {n}",
    )
