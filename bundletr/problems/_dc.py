"""The differences of convex functions collected by Joki, Bagirov, Karmitsa and Mäkelä."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bundletr._problem.inputs import require_count
from bundletr._problem.terms.algebra import Oracle
from subproblems.linalg import Array

from ._problem import Answer, Problem, largest
from ._scalable import chained_cb3_i, split_ramp

Function = Callable[[Array], Answer]
_POINTS = np.array([[2.0, 0], [2, 1], [3, 0], [0, 2], [1, 2]])


def _total(*answers: tuple[Any, Any]) -> Answer:
    values, gradients = zip(*answers, strict=True)
    return float(sum(values)), np.sum(gradients, axis=0, dtype=float)


def _times(factor: float, answer: tuple[Any, Any]) -> Answer:
    return factor * answer[0], factor * np.asarray(answer[1], dtype=float)


def _largest(*answers: tuple[Any, Any]) -> Answer:
    return largest(*zip(*answers, strict=True))


def _affine(x: Array, row: Any, constant: float = 0.0) -> Answer:
    return float(np.dot(row, x)) + constant, np.asarray(row, dtype=float)


def _abs(x: Array, row: Any, constant: float = 0.0) -> Answer:
    answer = _affine(x, row, constant)
    return _times(1 if answer[0] >= 0 else -1, answer)


def _quadratic(x: Array, squares: Any, row: Any, constant: float = 0.0) -> Answer:
    return _total((np.dot(squares, x * x), 2 * np.multiply(squares, x)), _affine(x, row, constant))


def _wedge(x: Array, i: int) -> Answer:
    """``abs(x[i]) - x[i + 1]``."""
    axes = np.eye(len(x))
    return _total(_abs(x, axes[i]), _affine(x, -axes[i + 1]))


def _valley(x: Array, i: int, weight: float) -> Answer:
    """``abs(x[i] - 1) + weight * max(0, wedge)``."""
    wall = _largest((0, 0 * x), _wedge(x, i))
    return _total(_abs(x, np.eye(len(x))[i], -1), _times(weight, wall))


def _bowls(x: Array) -> list[Answer]:
    shapes = ([1, 1], [-2, -4], 4), ([2, 1], [-5, -2], 4), ([1, 2], [0, -4], 1)
    return [_quadratic(x, *shape) for shape in shapes]


def _p1(x: Array) -> Answer:
    return _total(chained_cb3_i(x), *_bowls(x))


def _q1(x: Array) -> Answer:
    one, two, three = _bowls(x)
    return _largest(_total(one, two), _total(one, three), _total(two, three))


def _p3(x: Array) -> Answer:
    sides = _times(10.1, _total(_abs(x, [0, 1, 0, 0], -1), _abs(x, [0, 0, 0, 1], -1)))
    return _total(
        _valley(x, 0, 200), _valley(x, 2, 180), sides, _times(4.95, _abs(x, [0, 1, 0, 1], -2))
    )


def _q3(x: Array) -> Answer:
    wedges = _times(100, _wedge(x, 0)), _times(90, _wedge(x, 2))
    return _total(*wedges, _times(4.95, _abs(x, [0, 1, 0, -1])))


def _largest_row(rows: Array, residuals: Array) -> Answer:
    top = int(np.argmax(np.abs(residuals)))
    return _times(len(rows) * (1 if residuals[top] >= 0 else -1), (residuals[top], rows[top]))


def _all_rows(rows: Array, residuals: Array) -> Answer:
    return float(np.abs(residuals).sum()), np.where(residuals >= 0, 1.0, -1.0) @ rows


def _moments(x: Array) -> tuple[Array, Array]:
    rows = np.vander(np.arange(1, 21) / 20, len(x), increasing=True)
    return rows, rows @ (x - 1 / len(x))


def _p6(x: Array) -> Answer:
    return _total(_quadratic(x, [0.1, 0.1], [0, 1]), _largest((0, 0 * x), _affine(x, [0, -10])))


def _cup(x: Array) -> Answer:
    return _total(_quadratic(x, [1, 1], [0, 0]), _abs(x, [0, 1]))


def _p7(x: Array) -> Answer:
    pieces = _largest(
        _cup(x),
        _total(_cup(x), _affine(x, [1, 0], -0.5)),
        _total(_abs(x, [1, -1]), _abs(x, [0, 1]), (-1, 0 * x)),
        _quadratic(x, [1, 1], [1, 0]),
    )
    return _total(_valley(x, 0, 200), _times(10, pieces))


def _p8(x: Array) -> Answer:
    walls = _largest(
        (0, 0 * x), _affine(x, [1, 1, 2], -3), *(_affine(x, -axis) for axis in np.eye(3))
    )
    bowl = _quadratic(x, [4, 2, 2], [-8, -6, -4], 9)
    return _total(bowl, _times(2, _all_rows(np.eye(3), x)), _times(10, walls))


def _clusters(x: Array, counts: Callable[[Array], Array]) -> Answer:
    """The squared distances from two centres to the points, each counted so many times."""
    offsets = x.reshape(2, 1, 2) - _POINTS
    squares = (offsets**2).sum(axis=2)
    weights = counts(squares)
    return float((weights * squares).sum()), 2 * (weights[:, :, None] * offsets).sum(axis=1).ravel()


def _farther(squares: Array) -> Array:
    return np.eye(2)[:, squares.argmax(axis=0)]


def _q10(x: Array) -> Answer:
    signs = np.where(np.diff(x) >= 0, 1.0, -1.0)
    return float(signs @ np.diff(x)), np.append(0.0, signs) - np.append(signs, 0.0)


# p, q, and for n variables the start and the best known value.
DC: dict[str, tuple[Function, Function, Callable[[int], tuple[Any, float]]]] = {
    "DC1": (_p1, _q1, lambda _: ([2, 2], 2)),
    "DC2": (
        lambda x: _valley(x, 0, 200),
        lambda x: _times(100, _wedge(x, 0)),
        lambda _: ([-1.2, 1], 0),
    ),
    "DC3": (_p3, _q3, lambda _: ([1, 3, 3, 1], 0)),
    "DC4": (
        lambda x: _largest_row(np.eye(len(x)), x),
        lambda x: _all_rows(np.eye(len(x)), x),
        lambda n: (split_ramp(n), 0),
    ),
    "DC5": (
        lambda x: _largest_row(*_moments(x)),
        lambda x: _all_rows(*_moments(x)),
        lambda n: (np.zeros(n), 0),
    ),
    "DC6": (_p6, lambda x: _all_rows(np.eye(2), x), lambda _: ([10, 1], -2.5)),
    "DC7": (
        _p7,
        lambda x: _total(_times(100, _wedge(x, 0)), _times(10, _cup(x))),
        lambda _: ([-2, 1], 0.5),
    ),
    "DC8": (
        _p8,
        lambda x: _total(_abs(x, [1, -1, 0]), _abs(x, [1, 0, -1])),
        lambda _: ([0.5] * 3, 3.5),
    ),
    "DC9": (
        lambda x: _clusters(x, np.ones_like),
        lambda x: _clusters(x, _farther),
        lambda _: ([4, 2, 4, 2], 11 / 6),
    ),
    "DC10": (lambda x: (float(x @ x), 2 * x), _q10, lambda n: (np.arange(1, n + 1) / 10, 1.5 - n)),
}


def get(name: str, n: int | None) -> Problem:
    p, q, statement = DC[name]
    x0, f_star = statement(10 if n is None else require_count(n, "n", 2))
    if n not in (None, len(x0)):
        raise ValueError(f"n is {n}; {name} has {len(x0)} variables")
    return Problem(name, Oracle(p) - Oracle(q), np.array(x0, dtype=float), float(f_star), False)
