"""Nonconvex problems from control design, and families whose local minima can pass for global.

GRANSO's feedback example (Curtis, Mitchell and Overton 2017) is read from ``control/`` in the
folder that BUNDLETR_DATA names.
"""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measuring import Task
from scipy.io import loadmat
from scipy.optimize import NonlinearConstraint

from bundletr.problems import Problem

Oracle = Callable[[np.ndarray], tuple[float, np.ndarray]]
_SYSTEM = Path(os.environ.get("BUNDLETR_DATA", "."), "control", "spec_radius_opt_data.mat")


def _of_the_poles(system: tuple[np.ndarray, ...], turns: Callable[[np.ndarray], object]) -> Oracle:
    """The largest real part of the eigenvalues of A + B X C, each turned by a unit factor."""
    a, b, c = system

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        poles, right = np.linalg.eig(a + b @ x.reshape(b.shape[1], -1) @ c)
        factors = turns(poles) * np.ones(len(poles))
        worst = (factors * poles).real.argmax()
        left = np.linalg.solve(right.T, np.eye(len(poles))[worst])
        slope = factors[worst] * np.outer(left @ b, c @ right[:, worst])
        return (factors * poles)[worst].real, slope.real.ravel()

    return oracle


def random_feedback(seed: int) -> Problem:
    """The spectral radius of a system of order 12 with 3 inputs and 4 outputs."""
    rng = np.random.default_rng(seed)
    a = 1.2 * rng.normal(size=(12, 12)) / 12**0.5
    system = (a, rng.normal(size=(12, 3)), rng.normal(size=(4, 12)))
    oracle = _of_the_poles(system, lambda poles: np.exp(-1j * np.angle(poles)))
    return Problem(f"feedback {seed}", oracle, np.zeros(12), None, convex=False)


def has_granso_feedback() -> bool:
    return _SYSTEM.is_file()


def granso_feedback() -> Task:
    """The least frequency of oscillation with all poles left of -1. The value is PyGRANSO's."""
    stored = loadmat(_SYSTEM)["sys"][0, 0]
    system = (stored["A"], stored["B"], stored["C"])
    stable = NonlinearConstraint(_of_the_poles(system, lambda _: 1), -np.inf, -1)
    x0 = np.zeros(system[1].shape[1] * len(system[2]))
    frequency = _of_the_poles(system, lambda _: -1j)
    return Problem("granso-feedback", frequency, x0, 11.096, convex=False), {"constraints": stable}


def nesterov_rosenbrock(n: int, seed: int) -> Problem:
    """Piecewise linear, with one local minimum among 2 ** (n - 1) stationary points.

    See Gürbüzbalaban and Overton (2012).
    """

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        links = np.append((x[0] - 1) / 4, 1 + x[1:] - 2 * np.abs(x[:-1]))
        signs = np.sign(links)
        slope = np.append(signs[0] / 4, signs[1:]) - 2 * np.append(signs[1:], 0) * np.sign(x)
        return np.abs(links).sum(), slope

    x0 = np.random.default_rng(seed).normal(size=n)
    return Problem("Nesterov-Rosenbrock", oracle, x0, 0.0, convex=False)


def cheapest_depot(n: int, seed: int) -> Problem:
    """The least cost over four depots: a fee plus the L1 distance. Each basin is convex."""
    rng = np.random.default_rng(seed)
    places, fees = 1.5 * rng.normal(size=(5, n)), 0.3 * np.arange(4)

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        costs = fees + np.abs(x - places[:4]).sum(axis=1)
        return costs.min(), np.sign(x - places[costs.argmin()])

    return Problem("cheapest depot", oracle, places[4], 0.0, convex=False)


def lost_signs(n: int, seed: int) -> Problem:
    """Recover x from the sizes of 3 n linear measurements, in the L1 norm."""
    rng = np.random.default_rng(seed)
    a, (truth, x0) = rng.normal(size=(3 * n, n)), rng.normal(size=(2, n))

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        misses = np.abs(a @ x) - np.abs(a @ truth)
        return np.abs(misses).sum(), (np.sign(misses) * np.sign(a @ x)) @ a

    return Problem("lost signs", oracle, x0, 0.0, convex=False)


FAMILIES = (nesterov_rosenbrock, cheapest_depot, lost_signs)
