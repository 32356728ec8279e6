"""Small least-squares problems with known minimizers."""

import numpy as np
from scipy import optimize

T = np.linspace(0, 4, 30)
TEN = np.arange(1, 11)
Y = 2 * np.exp(-0.7 * T) + 0.01 * np.random.default_rng(0).normal(size=30)


def decay(x):
    with np.errstate(all="ignore"):
        return x[0] * np.exp(-x[1] * T) - Y


def decay_jac(x):
    return np.c_[np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T)]


def rosenbrock(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def powell(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def freudenstein(x):
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


def jennrich(x):
    with np.errstate(over="ignore"):
        return 2 + 2 * TEN - np.exp(np.outer(TEN, x)).sum(axis=1)


FIT = optimize.least_squares(decay, [1, 1], decay_jac, ftol=1e-15, xtol=1e-15, gtol=1e-15).x


KNOWN = {  # residuals, x0, the minimizer
    "Rosenbrock": (rosenbrock, [-1.2, 1], [1, 1]),
    "Powell, singular": (powell, [3, -1, 0, 1], [0, 0, 0, 0]),
    "Freudenstein-Roth": (freudenstein, [0.5, -2], [11.41278, -0.896805]),
    "Jennrich-Sampson": (jennrich, [0.3, 0.4], [0.257825, 0.257825]),
    "Brown": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], [1e6, 2e-6]),
    "vanishing column": (lambda x: x**2 + 1, 3, 0),
    "from a maximum": (lambda x: (x**2 - 1) * [1], [0], [1]),
    "double root": (lambda x: (x - 1) ** 2, 3, 1),
    "double root at zero": (lambda x: x**2, 1, 0),
    "step lost in rounding": (lambda x: x - 1e15, 0, 1e15),
    "heavy row": (lambda x: [1e10 * (x[0] - x[1]), x.sum() - 2, x[0] - 2], [5, 3], [1.2, 1.2]),
    "from zero": (decay, [0, 0], FIT),
    "from nearly zero": (decay, [1e-20, 1e-20], FIT),
    "from afar": (decay, [1e12, 1], FIT),
    "from a plateau": (decay, [1, 500], FIT),
    "single precision": (lambda x: decay(x).astype(np.float32), [1, 1], FIT),
}
