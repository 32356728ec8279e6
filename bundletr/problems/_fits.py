"""Nonlinear L1 and minimax fits from Lukšan and Vlček (2000), report V-798."""

from collections.abc import Callable

import numpy as np

from subproblems.linalg import Array

from ._problem import Answer

Residuals = Callable[[Array], tuple[Array, Array]]  # with their Jacobian, transposed


def sum_of_sizes(residuals: Residuals, x: Array) -> Answer:
    with np.errstate(all="ignore"):
        r, slopes = residuals(x)
        return float(np.abs(r).sum()), slopes @ np.sign(r)


def largest_size(residuals: Residuals, x: Array) -> Answer:
    with np.errstate(all="ignore"):
        r, slopes = residuals(x)
        worst = np.abs(r).argmax()
        return float(abs(r[worst])), np.sign(r[worst]) * slopes[:, worst]


_TIMES = np.linspace(0, 5, 51)
_RESPONSE = np.exp(-np.outer(_TIMES, [1, 2, 3])) @ [0.5, -1, 0.5]
_RESPONSE += (np.exp(-np.outer(_TIMES, [1.5, 2.5])) * np.sin(np.outer(_TIMES, [7, 5]))) @ [1.5, 1]


def el_attar(x: Array) -> tuple[Array, Array]:
    """A damped wave and a decay, fitted to the impulse response of a larger system."""
    t, height, damping, frequency, phase, share, rate = _TIMES, *x
    wave, decay = np.exp(-damping * t + 1j * (frequency * t + phase)), np.exp(-rate * t)
    cos, sin = height * wave.real, height * wave.imag
    slopes = [wave.real, -t * cos, -t * sin, -sin, decay, -t * share * decay]
    return cos + share * decay - _RESPONSE, np.array(slopes)


def davidon2(x: Array) -> tuple[Array, Array]:
    t = np.linspace(0.2, 4, 20)
    first, second = x[0] + x[1] * t - np.exp(t), x[2] + x[3] * np.sin(t) - np.cos(t)
    return first**2 + second**2, 2 * np.array([first, first * t, second, second * np.sin(t)])


def oet5(x: Array) -> tuple[Array, Array]:
    t = np.linspace(0.25, 1, 21)
    powers = np.vander(t, 3).T
    parabola = x[:3] @ powers
    return x[3] - parabola**2 - np.sqrt(t), np.vstack([-2 * parabola * powers, np.ones(21)])


def oet6(x: Array) -> tuple[Array, Array]:
    t = np.linspace(-0.5, 0.5, 21)
    growth = np.exp(np.outer(x[2:], t))
    return x[:2] @ growth - 1 / (1 + t), np.vstack([growth, x[:2, None] * t * growth])


def exponential(x: Array) -> tuple[Array, Array]:
    """A line over a cubic, fitted to the exponential function."""
    t = np.linspace(-1, 1, 21)
    powers = np.vander(t, 4, increasing=True).T
    denominator = 1 + x[2:] @ powers[1:]
    ratio = x[:2] @ powers[:2] / denominator
    return ratio - np.exp(t), np.vstack([powers[:2], -ratio * powers[1:]]) / denominator
