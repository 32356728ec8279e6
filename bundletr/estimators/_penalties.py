"""The penalties on the coefficients, as terms in the solver's variables."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bundletr import L1, GroupL2, Quadratic, Term

from ._coordinates import Coordinates
from ._samples import Array


class Penalty(Protocol):
    def allowed_units(self, wanted: Array) -> Array:
        """The units nearest to these in which the penalty keeps its form."""

    def term(self, coordinates: Coordinates) -> Term:
        """The penalty of the coefficients that the variables stand for."""


@dataclass(frozen=True)
class ElasticNet:
    l1_weight: float
    l2_weight: float

    def allowed_units(self, wanted: Array) -> Array:
        return wanted

    def term(self, coordinates: Coordinates) -> Term:
        units = coordinates.padded(coordinates.units)
        lasso = L1(self.l1_weight * units)
        if not self.l2_weight:
            return lasso
        return lasso + Quadratic(sparse.diags_array(self.l2_weight * units**2))


class Grouped:
    """The sum of the groups' norms. A feature in no group is a group by itself."""

    def __init__(self, weight: float, groups: Any, features: int) -> None:
        self._weight, self._groups = weight, _read_groups(groups, features)

    def allowed_units(self, wanted: Array) -> Array:
        units = wanted.copy()
        for group in self._groups:
            units[group] = wanted[group].min()
        return units

    def term(self, coordinates: Coordinates) -> Term:
        weights = self._weight * coordinates.padded(coordinates.units)
        group_weights = [weights[group[0]] for group in self._groups]
        for group in self._groups:
            weights[group] = 0.0
        return L1(weights) + GroupL2(self._groups, group_weights)


@dataclass(frozen=True)
class Folded:
    """SCAD or MCP, whose one weight sets both a slope and a length, and so fixes the units."""

    weight: float
    for_weights: Callable[[Array], Term]

    def allowed_units(self, wanted: Array) -> Array:
        return np.ones_like(wanted)

    def term(self, coordinates: Coordinates) -> Term:
        return self.for_weights(self.weight * coordinates.padded(coordinates.units))


def _read_groups(given: Any, features: int) -> list[NDArray[np.intp]]:
    """The groups of two or more features."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"groups is {given!r}; penalty='group' needs lists of column indices")
    groups = [_read_group(group, f"groups[{i}]", features) for i, group in enumerate(given)]
    counts = np.bincount(np.concatenate([np.arange(features), *groups])) - 1
    if counts.max() > 1:
        raise ValueError(f"groups holds column {counts.argmax()} twice; expected disjoint groups")
    return [group for group in groups if len(group) > 1]


def _read_group(given: Any, name: str, features: int) -> NDArray[np.intp]:
    group = np.asarray(sorted(given) if isinstance(given, set) else given)
    if group.ndim != 1 or (group.size and group.dtype.kind not in "iu"):
        raise TypeError(f"{name} is {given!r}; expected a list of column indices")
    if (outside := group[(group < 0) | (group >= features)]).size:
        raise ValueError(f"{name} holds column {outside[0]}, but X has {features} feature(s)")
    return group.astype(np.intp)
