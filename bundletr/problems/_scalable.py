"""The problems of any size from Haarala, Miettinen and Mäkelä.

In the chained ones, u and v stand for neighbouring variables ``x[:-1]`` and ``x[1:]``.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import hilbert

from subproblems.linalg import Array

from ._problem import Answer, Problem

_MIFFLIN2_OPTIMA = {2: -1.0, 50: -34.79518, 1000: -706.5460}


def maxq(x: Array) -> Answer:
    top, gradient = np.argmax(np.abs(x)), np.zeros(len(x))
    gradient[top] = 2 * x[top]
    return float(x[top] ** 2), gradient


def max_abs_row(matrix: Array, x: Array) -> Answer:
    values = matrix @ x
    top = np.argmax(np.abs(values))
    return float(abs(values[top])), np.sign(values[top]) * matrix[top]


def chained_lq(x: Array) -> Answer:
    u, v = x[:-1], x[1:]
    h = u**2 + v**2 - 1
    return _chain(np.maximum(h, 0) - u - v, 2 * u * (h > 0) - 1, 2 * v * (h > 0) - 1)


def chained_cb3_i(x: Array) -> Answer:
    pieces = _cb3_pieces(x)
    return _chain(*pieces[np.argmax(pieces[:, 0], axis=0), :, np.arange(len(x) - 1)].T)


def chained_cb3_ii(x: Array) -> Answer:
    pieces = _cb3_pieces(x)
    return _chain(*pieces[np.argmax(pieces[:, 0].sum(axis=1))])


def active_faces(x: Array) -> Answer:
    faces = np.append(x, x.sum())
    top, gradient = np.argmax(np.abs(faces)), np.zeros(len(x))
    gradient[top if top < len(x) else slice(None)] = np.sign(faces[top]) / (1 + abs(faces[top]))
    return float(np.log1p(abs(faces[top]))), gradient


def brown2(x: Array) -> Answer:
    def power(base: Array, other: Array) -> tuple[Array, Array, Array]:
        size, exponent = np.abs(base), other**2 + 1
        value = size**exponent
        by_other = 2 * other * value * np.log(np.where(size > 0, size, 1.0))
        return value, exponent * np.sign(base) * size ** (exponent - 1), by_other

    with np.errstate(over="ignore", invalid="ignore"):
        first, second = power(x[:-1], x[1:]), power(x[1:], x[:-1])
        return _chain(first[0] + second[0], first[1] + second[2], first[2] + second[1])


def chained_mifflin2(x: Array) -> Answer:
    u, v = x[:-1], x[1:]
    h = u**2 + v**2 - 1
    slope = 2 + 1.75 * np.sign(h)
    return _chain(slope * h - u, 2 * slope * u - 1, 2 * slope * v)


def chained_crescent_i(x: Array) -> Answer:
    return _crescent(x, lambda c: np.sign(c.sum()))


def chained_crescent_ii(x: Array) -> Answer:
    return _crescent(x, np.sign)


def _crescent(x: Array, sign_of: Callable[[Array], Array]) -> Answer:
    u, v = x[:-1], x[1:]
    c = u**2 + (v - 1) ** 2 - 1
    sign = sign_of(c)
    return _chain(v + sign * c, 2 * sign * u, 1 + 2 * sign * (v - 1))


def _cb3_pieces(x: Array) -> Array:
    """Indexed by piece, then by value and the two partial derivatives, then by link."""
    u, v = x[:-1], x[1:]
    with np.errstate(over="ignore"):
        growth = 2 * np.exp(v - u)
    return np.array(
        [
            [u**4 + v**2, 4 * u**3, 2 * v],
            [(2 - u) ** 2 + (2 - v) ** 2, 2 * u - 4, 2 * v - 4],
            [growth, -growth, growth],
        ]
    )


def _chain(values: Array, by_u: Array, by_v: Array) -> Answer:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(values.sum()), np.append(by_u, 0.0) + np.append(0.0, by_v)


def split_ramp(n: int) -> Array:
    """1, 2, ... up to n / 2, and negative from there."""
    ramp = np.arange(1.0, n + 1)
    return np.where(ramp <= n / 2, ramp, -ramp)


def _alternating(n: int, first: float, second: float) -> Array:
    return np.where(np.arange(n) % 2, second, first)


SCALABLE: dict[str, Callable[[str, int], Problem]] = {
    "MAXQ": lambda name, n: Problem(name, maxq, split_ramp(n), 0.0),
    "MXHILB": lambda name, n: Problem(name, partial(max_abs_row, hilbert(n)), np.ones(n), 0.0),
    "Chained LQ": lambda name, n: Problem(name, chained_lq, np.full(n, -0.5), (1 - n) * 2**0.5),
    "Chained CB3 I": lambda name, n: Problem(name, chained_cb3_i, np.full(n, 2.0), 2.0 * (n - 1)),
    "Chained CB3 II": lambda name, n: Problem(name, chained_cb3_ii, np.full(n, 2.0), 2.0 * (n - 1)),
    "Active faces": lambda name, n: Problem(name, active_faces, np.ones(n), 0.0, convex=False),
    "Brown 2": lambda name, n: Problem(name, brown2, _alternating(n, -1.0, 1.0), 0.0, convex=False),
    "Chained Mifflin 2": lambda name, n: Problem(
        name, chained_mifflin2, np.full(n, -1.0), _MIFFLIN2_OPTIMA.get(n)
    ),
    "Chained Crescent I": lambda name, n: Problem(
        name, chained_crescent_i, _alternating(n, -1.5, 2.0), 0.0, convex=False
    ),
    "Chained Crescent II": lambda name, n: Problem(
        name, chained_crescent_ii, _alternating(n, -1.5, 2.0), 0.0, convex=False
    ),
}
