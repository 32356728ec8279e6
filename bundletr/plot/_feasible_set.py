"""Bounds and constraints, drawn on a line or in the plane."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from bundletr._problem.dependencies import import_extra

from ._canvas import GREEN, Array, Axes, finite_or_nan
from ._recording import Setup

_SHADE = "#E3E3E3"


def constraint_rows(setup: Setup, points: Array) -> Iterator[tuple[Array, float, float]]:
    """For each row of the constraints: its values at the points, and its two limits."""
    given = setup.options.get("constraints") or ()
    is_single = isinstance(given, dict) or not isinstance(given, Iterable)
    for constraint in [given] if is_single else given:
        values, lower, upper = _evaluate(constraint, setup, points)
        limits = (np.broadcast_to(np.ravel(one), len(values)) for one in (lower, upper))
        yield from zip(finite_or_nan(values), *limits, strict=True)


def _evaluate(constraint: Any, setup: Setup, points: Array) -> tuple[Any, Any, Any]:
    if isinstance(constraint, LinearConstraint):
        return constraint.A @ points.T, constraint.lb, constraint.ub
    if isinstance(constraint, dict):
        fun, args, jac = constraint["fun"], constraint.get("args", ()), constraint.get("jac")
        lower, upper = 0, 0 if constraint["type"].lower() == "eq" else np.inf
    else:
        fun, args, jac = constraint.fun, (), constraint.jac
        lower, upper = constraint.lb, constraint.ub
    as_given = import_extra("torch", jac, "this constraint").tensor if jac == "torch" else np.array
    values = [_without_jacobian(fun(as_given(setup.shaped(point)), *args)) for point in points]
    return np.transpose(values), lower, upper


def _without_jacobian(answer: Any) -> Array:
    answer = answer.detach().numpy() if hasattr(answer, "detach") else answer
    is_two = isinstance(answer, tuple) and len(answer) == 2
    return np.ravel(answer[0] if is_two and np.shape(answer[0]) != np.shape(answer[1]) else answer)


def shade_beyond_bounds(ax: Axes, limits: Array, box: Array) -> bool:
    """Shade what the bounds exclude, and say whether any of that is in view."""
    spans: list[Any] = [ax.axvspan, ax.axhspan]
    strips = [
        (span, start, end)
        for span, (low, high), (lower, upper) in zip(spans, limits, box, strict=False)
        for start, end in ((low, lower), (upper, high))
        if start < end
    ]
    for span, start, end in strips:
        span(start, end, color=_SHADE, linewidth=0, zorder=0)
    return bool(strips)


def draw_on_line(ax: Axes, setup: Setup, xs: Array) -> bool:
    """Shade what the inequalities exclude, and say whether they exclude anything."""
    is_out = np.zeros(len(xs), dtype=bool)
    for values, lower, upper in constraint_rows(setup, xs[:, None]):
        is_out |= (lower < upper) & ((values < lower) | (values > upper))
    if is_out.any():
        style: dict[str, Any] = {"color": _SHADE, "linewidth": 0, "zorder": 0}
        ax.fill_between(xs, 0, 1, where=is_out, transform=ax.get_xaxis_transform(), **style)
    return bool(is_out.any())


def draw_in_plane(ax: Axes, setup: Setup, grid: Array) -> bool:
    """Draw the equalities, shade what the inequalities exclude, and say whether they do."""
    xs, ys = grid[..., 0], grid[..., 1]
    has_shade = has_equality = False
    for flat, lower, upper in constraint_rows(setup, grid.reshape(-1, 2)):
        values = flat.reshape(xs.shape)
        if lower < upper:
            excess = np.maximum(lower - values, values - upper)
            if np.any(excess > 0):
                ax.contourf(xs, ys, excess, [0, np.nanmax(excess)], colors=_SHADE, zorder=0)
                has_shade = True
        elif np.any(values < lower) and np.any(values > lower):
            ax.contour(xs, ys, values, [lower], colors=GREEN, linestyles="--")
            has_equality = True
    if has_equality:
        ax.plot([], [], color=GREEN, linestyle="--", label="equality")
    return has_shade


def explain_shade(ax: Axes) -> None:
    ax.fill([], [], color=_SHADE, label="infeasible")
