"""Problems with nonlinear constraints: seeded convex ones with Clarabel's answer, and classics."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from helpers import clarabel
from random_problems import KINDS, objective
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint


def _ball(rng, inside, order):
    centre = inside + 0.3 * rng.normal(size=len(inside))
    radius = np.linalg.norm(inside - centre, order) * rng.uniform(1.05, 2)

    def slope(x):
        away = x - centre
        if order == np.inf:
            return np.sign(away) * (np.arange(len(x)) == np.abs(away).argmax())
        return np.sign(away) if order == 1 else away / np.linalg.norm(away)

    return (
        lambda x: np.linalg.norm(x - centre, order),
        slope,
        lambda x: cp.norm(x - centre, order),
        radius,
    )


def _maximum(rng, inside, kind):
    fun, expression = objective(kind, rng, len(inside))
    return lambda x: fun(x)[0], lambda x: fun(x)[1], expression, fun(inside)[0] + rng.exponential()


@dataclass
class Case:
    fun: object
    x0: np.ndarray
    feasible_set: dict
    f_star: float
    x_star: np.ndarray
    multipliers: list
    f_unit: float


def case(seed, decades=2, largest=12):
    """Odd seeds have variables, constraints and values in units that spread over ±`decades`."""
    rng = np.random.default_rng(seed)
    n, spread = int(rng.integers(2, largest + 1)), decades * (seed % 2)
    units, f_unit = 10 ** rng.uniform(-spread, spread, n), 10 ** rng.uniform(-spread, spread)
    inside, x, cost = rng.normal(size=n), cp.Variable(n), rng.normal(size=n)
    plain, expression = objective(KINDS[seed % 3], rng, n)
    if seed % 5 == 0:
        plain, expression = lambda x: (cost @ x, cost), lambda x: cost @ x
    parts = [_ball(rng, inside, rng.choice([1, 2, 2, np.inf])) for _ in range(rng.integers(1, 3))]
    parts += [_maximum(rng, inside, rng.choice(KINDS[1:])) for _ in range(rng.integers(3))]
    scales = rng.choice([-1, 1], len(parts)) * 10 ** rng.uniform(-spread, spread, len(parts))
    stated = [build(x) <= limit for _, _, build, limit in parts]
    given = {
        "constraints": [_scaled(*part, s, units) for part, s in zip(parts, scales, strict=True)]
    }
    if rng.random() < 0.4:
        row = rng.normal(size=n)
        given["constraints"].append(LinearConstraint(row / units, row @ inside, row @ inside))
        stated, scales = [*stated, row @ x == row @ inside], [*scales, 1]
    box = []
    if rng.random() < 0.3:
        given["bounds"], box = Bounds((inside - 0.2) * units), [x >= inside - 0.2]
    f_star = f_unit * clarabel(expression(x), stated + box)
    multipliers = [f_unit * np.ravel(c.dual_value) / s for c, s in zip(stated, scales, strict=True)]

    def fun(y):
        value, subgradient = plain(y / units)
        return f_unit * value, f_unit * subgradient / units

    x0 = units * (inside + rng.normal(size=n) * rng.choice([0, 1, 30]))
    return Case(fun, x0, given, f_star, x.value * units, multipliers, f_unit)


def _scaled(value, slope, _, limit, scale, units):
    limits = (-np.inf, scale * limit) if scale > 0 else (scale * limit, np.inf)
    return NonlinearConstraint(
        lambda y: scale * value(y / units), *limits, jac=lambda y: scale * slope(y / units) / units
    )


def exact(fun):
    """The derivative of an analytic function, by complex steps."""
    return lambda x: np.array([np.imag(fun(x + 1e-30j * axis)) for axis in np.eye(len(x))]).T * 1e30


# From Hock and Schittkowski's collection, by number: f, equalities, inequalities that are to be at
# least 0, bounds, the start and the optimal value.
SMOOTH = {
    6: (lambda x: (1 - x[0]) ** 2, lambda x: 10 * (x[1] - x[0] ** 2), None, None, [-1.2, 1], 0),
    7: (
        lambda x: np.log(1 + x[0] ** 2) - x[1],
        lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4,
        *(None, None, [2, 2], -np.sqrt(3)),
    ),
    14: (
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        lambda x: x[0] - 2 * x[1] + 1,
        lambda x: 1 - x[0] ** 2 / 4 - x[1] ** 2,
        *(None, [2, 2], 9 - 2.875 * np.sqrt(7)),
    ),
    39: (
        lambda x: -x[0],
        lambda x: np.array([x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]),
        *(None, None, [2, 2, 2, 2], -1),
    ),
    40: (
        lambda x: -np.prod(x),
        lambda x: np.array([x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]]),
        *(None, None, [0.8] * 4, -0.25),
    ),
    71: (
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        lambda x: x @ x - 40,
        lambda x: np.prod(x) - 25,
        *((1, 5), [1, 5, 5, 1], 17.0140173),
    ),
}


def smooth(statement, with_jac=True):
    """The arguments of `minimize`, with the constraints as dicts, and the optimal value."""
    fun, equalities, inequalities, bounds, x0, f_star = statement
    constraints = [
        {"type": kind, "fun": one, **({"jac": exact(one)} if with_jac else {})}
        for kind, one in (("eq", equalities), ("ineq", inequalities))
        if one
    ]
    return {
        "fun": fun,
        "x0": x0,
        "jac": exact(fun),
        "bounds": bounds,
        "constraints": constraints,
    }, f_star
