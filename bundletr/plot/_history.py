"""A run's history as a curve of values."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bundletr import Decomposition, Result

from ._canvas import GREY, Array, Axes, finite_or_nan, spans_a_factor, use_log_scale

FEASIBLE = 1e-6  # the largest violation that is drawn as none
_ABSCISSAS = {"calls": "oracle calls", "iterations": "iterations", "seconds": "seconds"}
_WIDE_RANGE = 100  # the ratio of positive values from which their scale is logarithmic


class Curve(NamedTuple):
    """An entry for each iteration, and a last one for the point that the run returned."""

    spent: Array
    heights: Array
    is_infeasible: Any


def check_result(result: Any, name: str) -> None:
    if not isinstance(result, Result):
        expected = "a result of minimize, least_squares or decompose"
        raise TypeError(f"{name} is of type {type(result).__name__}; expected {expected}")


def check_options(f_star: Any, against: Any) -> None:
    if f_star is not None and not isinstance(f_star, Real):
        raise TypeError(f"f_star is of type {type(f_star).__name__}; expected a number or None")
    if f_star is not None and not math.isfinite(f_star):
        raise ValueError(f"f_star is {f_star}; expected a finite number, or None if it is unknown")
    if against not in list(_ABSCISSAS):
        raise ValueError(f"against is {against!r}; expected one of {list(_ABSCISSAS)}")


def curve_of(result: Result, f_star: float | None, against: str) -> Curve:
    is_dual = isinstance(result, Decomposition)  # its fun and maxcv are the primal point's
    value, violation = (result.lower_bound, 0) if is_dual else (result.fun, result.maxcv)
    values = finite_or_nan(np.append(result.history["value"], value))
    heights = values if f_star is None else np.abs(values - f_star)
    is_infeasible = np.append(result.history["violation"], violation) > FEASIBLE
    return Curve(_spent(result, against), heights, is_infeasible)


def _spent(result: Result, against: str) -> Array:
    if against == "iterations":
        return np.append(np.arange(1.0, result.nit + 1), result.nit)
    totals = result.history[against]
    return np.append(totals, result.nfev if against == "calls" else totals.max(initial=0))


def draw_curve(ax: Axes, curve: Curve, **style: Any) -> None:
    """Solid between feasible points, and dotted elsewhere."""
    if curve.is_infeasible.any():
        is_near = np.convolve(curve.is_infeasible, np.ones(3))[1:-1] > 0
        heights = np.where(is_near, curve.heights, np.nan)
        ax.plot(curve.spent, heights, linestyle=":", color=style["color"])
    ax.plot(curve.spent, np.where(curve.is_infeasible, np.nan, curve.heights), **style)


def explain_dots(ax: Axes, curves: list[Curve]) -> None:
    if any(curve.is_infeasible.any() for curve in curves):
        ax.plot([], [], linestyle=":", color=GREY, label="infeasible")


def label_abscissa(ax: Axes, against: str) -> None:
    ax.set_xlabel(_ABSCISSAS[against])
    if against != "seconds" and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def label_values(ax: Axes, results: list[Result], f_star: float | None) -> None:
    is_dual = all(isinstance(result, Decomposition) for result in results)
    name = "dual value" if is_dual else "value"
    ax.set_ylabel(name if f_star is None else f"|{name} \N{MINUS SIGN} f*|")


def scale_values(ax: Axes, curves: list[Curve], f_star: float | None) -> None:
    heights = np.concatenate([curve.heights for curve in curves])
    if f_star is not None or spans_a_factor(heights, _WIDE_RANGE):
        use_log_scale(ax, "y", heights)
