"""Bounds and linear constraints on the coefficients, restated for the solver's variables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from ._coordinates import Coordinates
from ._samples import Array


def scaled_bounds(given: Any, coordinates: Coordinates) -> Bounds | None:
    if given is None:
        return None
    lower, upper = _read_bounds(given, coordinates.features)
    return Bounds(
        coordinates.padded(lower / coordinates.units, -np.inf),
        coordinates.padded(upper / coordinates.units, np.inf),
    )


def scaled_constraints(given: Any, coordinates: Coordinates) -> list[LinearConstraint]:
    if given is None:
        return []
    if isinstance(given, dict | str) or not isinstance(given, Iterable):
        given = [given]
    return [_scaled(one, f"constraints[{i}]", coordinates) for i, one in enumerate(given)]


def _scaled(constraint: Any, name: str, coordinates: Coordinates) -> LinearConstraint:
    if not isinstance(constraint, LinearConstraint):
        raise TypeError(f"{name} is a {type(constraint).__name__}; expected a LinearConstraint")
    features = coordinates.features
    if constraint.A.shape[1] != features:
        raise ValueError(f"{name} has {constraint.A.shape[1]} columns; X has {features} feature(s)")
    to_coef = sparse.diags_array(coordinates.units, shape=(features, coordinates.size))
    return LinearConstraint(constraint.A @ to_coef, constraint.lb, constraint.ub)


def _read_bounds(given: Any, features: int) -> tuple[Array, Array]:
    limits = np.stack([given.lb, given.ub], axis=-1) if isinstance(given, Bounds) else given
    pairs = np.array(limits, dtype=object)
    expected = f"expected Bounds, one (low, high) pair, or a pair for each of {features} feature(s)"
    if pairs.shape not in ((2,), (1, 2), (features, 2)):
        raise ValueError(f"bounds has shape {pairs.shape}; {expected}")
    if features == 2 and isinstance(given, tuple) and isinstance(given[0], np.ndarray):
        raise ValueError(f"bounds looks like (lower, upper); {expected}, in a list")
    is_absent = np.vectorize(lambda limit: limit is None)(pairs)
    try:
        numbers = np.where(is_absent, [-np.inf, np.inf], pairs).astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"bounds holds more than numbers and None; {expected}") from None
    lower, upper = np.broadcast_to(numbers, (features, 2)).T
    if (wrong := np.flatnonzero(~(lower <= upper))).size:
        i = wrong[0]
        raise ValueError(f"bounds[{i}] is ({lower[i]}, {upper[i]}); expected lower <= upper")
    return lower, upper
