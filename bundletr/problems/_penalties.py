"""Exact penalties and sums of pieces from Lukšan and Vlček (2000), report V-798."""

import numpy as np

from subproblems.linalg import Array

from ._problem import Answer, largest

# Colville's data. The Shell Dual problem is the dual of his first one.
_A = np.array(
    [
        [-16, 0, -3.5, 0, 0, 2, -1, -1, 1, 1],
        [2, -2, 0, -2, -9, 0, -1, -2, 2, 1],
        [0, 0, 2, 0, -2, -4, -1, -3, 3, 1],
        [1, 4, 0, -4, 1, 0, -1, -2, 4, 1],
        [0, 2, 0, -1, -2.8, 0, -1, -1, 5, 1],
    ]
).T
_B = np.array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
_C = np.array(
    [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
)
_D = np.array([4, 8, 10, 6, 2])
_E = np.array([-15, -27, -36, -18, -12])

_TOWNS = np.array([[0, 2], [2, 3], [3, -1], [4, -0.5], [5, 2], [6, 2]])
_ENDS = np.array([[0, 0], [5.5, -1]])
_TOWN_WEIGHTS = np.array([2, 1, 1, 5, 1, 1])
_PATH_WEIGHTS = np.array([1, 1, 1, 2, 3, 2, 1])

_POWERS = np.vander(np.arange(1, 30) / 29, 10, increasing=True)
_DERIVATIVES = np.column_stack([np.zeros(29), _POWERS[:, :-1] * np.arange(1, 10)])


def _penalized(
    value: float, gradient: Array, weight: float, rows: Array, jacobian: Array
) -> Answer:
    """With a multiple of the largest violation of ``rows <= 0``."""
    violation, slope = largest(np.append(0.0, rows), np.vstack([0 * gradient, jacobian]))
    return float(value + weight * violation), gradient + weight * slope


def colville1(x: Array) -> Answer:
    value = (_E + _C @ x + _D * x**2) @ x
    return _penalized(value, _E + 2 * _C @ x + 3 * _D * x**2, 50, _B - _A @ x, -_A)


def shell_dual(x: Array) -> Answer:
    y, z = np.split(x, [5])
    cubic = 2 * _D @ y**3
    rows = _A.T @ z - 2 * _C @ y - 3 * _D * y**2 - _E
    prices = 100.0 * (rows > 0)
    value = abs(cubic) + y @ _C @ y - _B @ z + prices @ rows - 100 * x[x < 0].sum()
    in_y = 6 * _D * y * (np.sign(cubic) * y - prices) + 2 * _C @ (y - prices)
    return float(value), np.append(in_y, _A @ prices - _B) - 100 * (x < 0)


def hs78(x: Array) -> Answer:
    a, b, c, d, e = x
    rows = np.array([x @ x - 10, b * c - 5 * d * e, a**3 + b**3 + 1])
    jacobian = np.array([2 * x, [0, c, b, -5 * e, -5 * d], [3 * a**2, 3 * b**2, 0, 0, 0]])
    of_product = np.where(np.eye(5), 1.0, x).prod(axis=1)
    return float(x.prod() + 10 * np.abs(rows).sum()), of_product + 10 * np.sign(rows) @ jacobian


def gill(x: Array) -> Answer:
    """The largest of a penalty function, Watson's function and a chained Rosenbrock function."""
    excess = x @ x - 0.25
    polynomial = _POWERS @ x
    residuals = np.append(_DERIVATIVES @ x - polynomial**2 - 1, [x[0], x[1] - x[0] ** 2 - 1])
    jacobian = np.vstack([_DERIVATIVES - 2 * polynomial[:, None] * _POWERS, np.eye(2, 10)])
    jacobian[-1, 0] = -2 * x[0]
    valleys = x[1:] - x[:-1] ** 2
    values = [
        (x - 1) @ (x - 1) + 1e-3 * excess**2,
        residuals @ residuals,
        100 * valleys @ valleys + (x[1:] - 1) @ (x[1:] - 1),
    ]
    gradients = [
        2 * (x - 1) + 4e-3 * excess * x,
        2 * residuals @ jacobian,
        np.append(0, 200 * valleys + 2 * (x[1:] - 1)) - np.append(400 * valleys * x[:-1], 0),
    ]
    return largest(values, gradients)


def steiner2(x: Array) -> Answer:
    """A road between two ends with six junctions, from each of which a branch leads to a town."""
    junctions = x.reshape(2, 6).T
    stages = np.diff(np.vstack([_ENDS[0], junctions, _ENDS[1]]), axis=0)
    links = np.vstack([stages, junctions - _TOWNS])
    weights, lengths = np.append(_PATH_WEIGHTS, _TOWN_WEIGHTS), np.hypot(*links.T)
    pulls = links * (weights / np.where(lengths > 0, lengths, 1.0))[:, None]
    return float(weights @ lengths), (pulls[7:] - np.diff(pulls[:7], axis=0)).T.ravel()


def steiner2_start() -> Array:
    """Each junction is the centroid of the one before it and the next two places."""
    places, junctions = np.vstack([_TOWNS, _ENDS[1]]), [_ENDS[0]]
    for k in range(6):
        junctions.append((junctions[-1] + places[k] + places[k + 1]) / 3)
    return np.array(junctions[1:]).T.ravel()


def wong1(x: Array) -> Answer:
    a, b, c, d, e, f, g = x
    value = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    value += f * (7 * f - 4 * g - 10) + g * (g**3 - 8)
    gradient = [2 * a - 20, 10 * b - 120, 4 * c**3, 6 * d - 66, 60 * e**5]
    gradient += [14 * f - 4 * g - 10, 4 * g**3 - 4 * f - 8]
    rows = [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 - 3 * a * b + b**2 + 2 * c**2 + 5 * f - 11 * g,
    ]
    jacobian = [
        [4 * a, 12 * b**3, 1, 8 * d, 5, 0, 0],
        [7, 3, 20 * c, 1, -1, 0, 0],
        [23, 2 * b, 0, 0, 0, 12 * f, -8],
        [8 * a - 3 * b, 2 * b - 3 * a, 4 * c, 0, 0, 5, -11],
    ]
    return _penalized(value, np.array(gradient), 10, np.array(rows), np.array(jacobian))


# The objective of Wong 2 and then its rows, as squares @ x**2 + linear @ x + products * x1 * x2
# plus a constant.
_WONG_SQUARES = np.array(
    [
        [1, 1, 1, 4, 1, 2, 5, 7, 2, 1],
        [3, 4, 2, 0, 0, 0, 0, 0, 0, 0],
        [5, 0, 1, 0, 0, 0, 0, 0, 0, 0],
        [0.5, 2, 0, 0, 3, 0, 0, 0, 0, 0],
        [1, 2, 0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        [0, 0, 0, 0, 0, 0, 0, 0, 12, 0],
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    ]
)
_WONG_LINEAR = np.array(
    [
        [-14, -16, -20, -40, -6, -4, 0, -154, -40, -14],
        [-12, -24, 0, -7, 0, 0, 0, 0, 0, 0],
        [0, 8, -12, -2, 0, 0, 0, 0, 0, 0],
        [-8, -16, 0, 0, 0, -1, 0, 0, 0, 0],
        [0, -8, 0, 0, 14, -6, 0, 0, 0, 0],
        [4, 5, 0, 0, 0, 0, -3, 9, 0, 0],
        [10, -8, 0, 0, 0, 0, -17, 2, 0, 0],
        [-3, 6, 0, 0, 0, 0, 0, 0, -192, -7],
        [-8, 2, 0, 0, 0, 0, 0, 0, 5, -2],
    ]
)
_WONG_PRODUCTS = np.array([1, 0, 0, 0, -2, 0, 0, 0, 0])
_WONG_CONSTANTS = np.array([1352, -72, -4, 34, 8, -105, 0, 768, -12])


def wong2(x: Array) -> Answer:
    values = _WONG_SQUARES @ x**2 + _WONG_LINEAR @ x + _WONG_PRODUCTS * x[0] * x[1]
    values += _WONG_CONSTANTS
    gradients = 2 * _WONG_SQUARES * x + _WONG_LINEAR
    gradients[:, :2] += np.outer(_WONG_PRODUCTS, [x[1], x[0]])
    return _penalized(values[0], gradients[0], 10, values[1:], gradients[1:])


def spiral(x: Array) -> Answer:
    radius = float(np.hypot(*x))
    cos, sin = np.cos(radius), np.sin(radius)
    misses = x - radius * np.array([cos, sin])
    outward = x / (radius or 1.0)
    jacobian = np.eye(2) - np.outer([cos - radius * sin, sin + radius * cos], outward)
    value, gradient = largest(misses**2, 2 * misses[:, None] * jacobian)
    return value + 0.005 * radius**2, gradient + 0.01 * x
