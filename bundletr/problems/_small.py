"""The small problems collected by Lukšan and Vlček."""

import json
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import hilbert

from subproblems.linalg import Array

from . import _scalable as scalable
from ._problem import Answer, Problem, largest

TABLES = {"Shor": "shor.json", "TR48": "tr48.json"}  # not ours to redistribute


def cb2(x: Array) -> Answer:
    u, v = x
    with np.errstate(over="ignore"):
        growth = 2 * np.exp(v - u)
    values = [u**2 + v**4, (2 - u) ** 2 + (2 - v) ** 2, growth]
    return largest(values, [[2 * u, 4 * v**3], 2 * x - 4, [-growth, growth]])


def dem(x: Array) -> Answer:
    u, v = x
    return largest([5 * u + v, v - 5 * u, x @ x + 4 * v], [[5, 1], [-5, 1], [2 * u, 2 * v + 4]])


def ql(x: Array) -> Answer:
    u, v = x
    value, gradient = largest([0, 4 - 4 * u - v, 6 - u - 2 * v], [[0, 0], [-4, -1], [-1, -2]])
    return float(x @ x + 10 * value), 2 * x + 10 * gradient


def mifflin1(x: Array) -> Answer:
    value, gradient = largest([0, x @ x - 1], [[0, 0], 2 * x])
    return float(20 * value - x[0]), 20 * gradient - [1, 0]


def wolfe(x: Array) -> Answer:
    u, v = x
    if u > abs(v):
        root = np.sqrt(9 * u**2 + 16 * v**2)
        return float(5 * root), np.array([45 * u, 80 * v]) / root
    left = min(u, 0.0)
    return float(9 * u + 16 * abs(v) - left**9), np.array([9 - 9 * left**8, 16 * np.sign(v)])


def rosen_suzuki(x: Array) -> Answer:
    squares = np.array([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]])
    linear = np.array([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    values, gradients = squares @ x**2 + linear @ x - [0, 8, 10, 5], 2 * squares * x + linear
    penalties = np.array([0, 10, 10, 10])
    return largest(values[0] + penalties * values, gradients[0] + penalties[:, None] * gradients)


def maxquad(x: Array) -> Answer:
    matrices, vectors = _maxquad_data()
    products = matrices @ x
    return largest((products - vectors) @ x, 2 * products - vectors)


@cache
def _maxquad_data() -> tuple[Array, Array]:
    index, k = np.arange(1, 11), np.arange(1, 6)[:, None]
    above = np.triu(np.exp(index[:, None] / index) * np.cos(index[:, None] * index), 1)
    matrices = np.sin(k)[:, :, None] * (above + above.T)
    matrices[:, index - 1, index - 1] = index / 10 * abs(np.sin(k)) + abs(matrices).sum(axis=2)
    return matrices, np.exp(index / k) * np.sin(index * k)


def goffin(x: Array) -> Answer:
    gradient = np.full(len(x), -1.0)
    gradient[np.argmax(x)] += len(x)
    return float(len(x) * x.max() - x.sum()), gradient


def sum_abs_rows(matrix: Array, x: Array) -> Answer:
    values = matrix @ x
    return float(np.abs(values).sum()), np.sign(values) @ matrix


def shor(a: Array, b: Array, x: Array) -> Answer:
    return largest(b * ((x - a) ** 2).sum(axis=1), 2 * b[:, None] * (x - a))


def tr48(a: Array, s: Array, d: Array, x: Array) -> Answer:
    margins = x[:, None] - a
    value = d @ margins.max(axis=0) - s @ x
    return float(value), np.bincount(margins.argmax(axis=0), d, len(x)) - s


def table_path(name: str) -> Path | None:
    """Where the table of this problem is, if it can be found."""
    folder = os.environ.get("BUNDLETR_DATA")
    return Path(folder, TABLES[name]) if folder and Path(folder, TABLES[name]).is_file() else None


def _tables(name: str, *keys: str) -> list[Array]:
    path = table_path(name)
    if path is None:
        raise FileNotFoundError(f"{name} needs {TABLES[name]} in the folder named by BUNDLETR_DATA")
    tables = json.loads(path.read_text(encoding="utf-8"))
    return [np.array(tables[key], dtype=float) for key in keys]


def _problem(name: str, oracle: Callable[[Array], Answer], x0: ArrayLike, f_star: float) -> Problem:
    return Problem(name, oracle, np.array(x0, dtype=float), f_star, convex=name != "Crescent")


SMALL: dict[str, Callable[[str], Problem]] = {
    "CB2": lambda name: _problem(name, cb2, [1, -0.1], 1.9522245),
    "CB3": lambda name: _problem(name, scalable.chained_cb3_i, [2, 2], 2.0),
    "DEM": lambda name: _problem(name, dem, [1, 1], -3.0),
    "QL": lambda name: _problem(name, ql, [-1, 5], 7.2),
    "LQ": lambda name: _problem(name, scalable.chained_lq, [-0.5, -0.5], -(2**0.5)),
    "Mifflin1": lambda name: _problem(name, mifflin1, [0.8, 0.6], -1.0),
    "Mifflin2": lambda name: _problem(name, scalable.chained_mifflin2, [-1, -1], -1.0),
    "Wolfe": lambda name: _problem(name, wolfe, [3, 2], -8.0),
    "Rosen-Suzuki": lambda name: _problem(name, rosen_suzuki, np.zeros(4), -44.0),
    "Shor": lambda name: _problem(
        name, partial(shor, *_tables(name, "a", "b")), [0, 0, 0, 0, 1], 22.600162
    ),
    "Maxquad": lambda name: _problem(name, maxquad, np.ones(10), -0.84140833),
    "Maxq": lambda name: _problem(name, scalable.maxq, scalable.split_ramp(20), 0.0),
    "Maxl": lambda name: _problem(
        name, partial(scalable.max_abs_row, np.eye(20)), scalable.split_ramp(20), 0.0
    ),
    "TR48": lambda name: _problem(
        name, partial(tr48, *_tables(name, "a", "s", "d")), np.zeros(48), -638565.0
    ),
    "Goffin": lambda name: _problem(name, goffin, np.arange(1, 51) - 25.5, 0.0),
    "MXHILB": lambda name: scalable.SCALABLE[name](name, 50),
    "L1HILB": lambda name: _problem(name, partial(sum_abs_rows, hilbert(50)), np.ones(50), 0.0),
    "Crescent": lambda name: _problem(name, scalable.chained_crescent_ii, [-1.5, 2], 0.0),
}
