"""The starts and best known values of the problems in `_fits` and `_penalties`."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from subproblems.linalg import Array

from . import _fits as fits, _penalties as penalties
from ._problem import Answer, Problem

_WAVE = [2, 2, 7, 0, -2, 1]
_CONVEX = ("Steiner2", "Wong2", "Davidon2")

PROBLEMS: dict[str, tuple[Callable[[Array], Answer], ArrayLike, float]] = {
    "Colville1": (penalties.colville1, [0, 0, 0, 0, 1], -32.348679),
    "HS78": (penalties.hs78, [-2, 1.5, 2, -1, -1], -2.9197004),
    "ElAttar": (partial(fits.sum_of_sizes, fits.el_attar), _WAVE, 0.5598131),
    "Gill": (penalties.gill, np.full(10, -0.1), 9.7857721),
    "Steiner2": (penalties.steiner2, penalties.steiner2_start(), 16.703838),
    "ShellDual": (penalties.shell_dual, np.where(np.arange(15) == 11, 60, 1e-4), 32.348679),
    "Wong1": (penalties.wong1, [1, 2, 0, 4, 0, 1, 1], 680.63006),
    "Wong2": (penalties.wong2, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.306209),
    "Spiral": (penalties.spiral, [1.41831, -4.79462], 0.0),
    "EVD61": (partial(fits.largest_size, fits.el_attar), _WAVE, 0.034904926),
    "Davidon2": (partial(fits.largest_size, fits.davidon2), [25, 5, -5, -1], 115.70644),
    "OET5": (partial(fits.largest_size, fits.oet5), [1, 1, 1, 1], 0.0026359735),
    "OET6": (partial(fits.largest_size, fits.oet6), [1, 1, -3, -1], 0.0020160753),
    "EXP": (partial(fits.largest_size, fits.exponential), [0.5, 0, 0, 0, 0], 0.00012237125),
}


def get(name: str) -> Problem:
    oracle, x0, f_star = PROBLEMS[name]
    return Problem(name, oracle, np.array(x0, dtype=float), f_star, convex=name in _CONVEX)
