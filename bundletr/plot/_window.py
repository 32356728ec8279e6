"""The part of space that a picture shows."""

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ._canvas import Array

_MARGIN = 0.15


def checked_limits(given: Any, name: str) -> Array | None:
    if given is None:
        return None
    message = f"{name} is {given!r}; expected finite numbers (low, high) with low < high"
    try:
        limits = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(message) from None
    if limits.shape != (2,) or not np.isfinite(limits).all() or limits[0] >= limits[1]:
        raise ValueError(message)
    return limits


def limits_around(points: Array) -> Array:
    """(low, high) for each coordinate. One that hardly moves is given room as the others are."""
    low, high = points.min(axis=0), points.max(axis=0)
    widest = (high - low).max() or max(np.abs(points).max(), 1)
    is_still = high - low <= 1e-9 * np.maximum(widest, np.abs(high))
    margins = np.where(is_still, np.maximum(widest / 2, 1e-6 * abs(high)), _MARGIN * (high - low))
    return np.column_stack([low - margins, high + margins])


def box_of(bounds: Any, size: int) -> Array:
    """(lower, upper) for each variable, from bounds that `minimize` has accepted."""
    if isinstance(bounds, Bounds):
        bounds = np.column_stack(np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub)))
    pairs = np.array((None, None) if bounds is None else bounds, dtype=float).reshape(-1, 2)
    return np.broadcast_to(np.where(np.isnan(pairs), [-np.inf, np.inf], pairs), (size, 2))


def samples(limits: Array, bounds: Array, count: int) -> Array:
    """Evenly spaced coordinates in view and within the bounds, beyond which f may not exist."""
    low, high = max(limits[0], bounds[0]), min(limits[1], bounds[1])
    return np.linspace(low, high, count) if low < high else np.zeros(0)
