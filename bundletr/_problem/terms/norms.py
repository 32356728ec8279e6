"""The penalties that give exact zeros or a low rank."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bundletr._problem.inputs import as_ndarray, describe, flat_like, real_array, require_finite
from subproblems.composite import AffineMap, Known, LargestSize, Mapped, Norms, NuclearNorm
from subproblems.linalg import Array, Indices

from .algebra import Term


class L1(Term):
    """The weighted L1 norm, ``sum(weight * abs(x))``.

    Parameters
    ----------
    weight : float or array_like, default 1.0
        One weight for all coordinates, or one for each. Weights must not be negative, and zero
        leaves a coordinate unpenalized.

    Examples
    --------
    >>> L1([1, 0, 2])([-1, 5, 3])
    (7.0, array([-1.,  0.,  2.]))
    """

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self._name = "the weight of L1"
        self._weights = checked_weights(weight, self._name)

    def __repr__(self) -> str:
        return f"L1({shown(self._weights)})"

    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        n, weights = math.prod(shape), weight * self._weights
        if weights.size != 1:
            weights = flat_like(weights, shape, self._name)
        return replace(Known.zero(n), norms=Norms.l1(np.zeros(n) + weights.ravel()))


class GroupL2(Term):
    """The group LASSO penalty, ``weight * sum(norm(x[g]) for g in groups)``.

    Parameters
    ----------
    groups : iterable of sequences of int
        Disjoint lists of indices into the flattened x. A variable in no group is not penalized.
        For groups that overlap, add several such terms.
    weight : float or array_like, default 1.0
        One weight for all groups, or one for each. Weights must not be negative.

    Examples
    --------
    >>> GroupL2([[0, 1], [2]])([3.0, 4.0, -2.0])[0]
    7.0
    """

    def __init__(self, groups: Iterable[ArrayLike], weight: ArrayLike = 1.0) -> None:
        if not isinstance(groups, Iterable):
            raise TypeError(f"groups is {describe(groups)}; expected lists of indices")
        members = [_indices(group, f"groups[{i}]") for i, group in enumerate(groups)]
        self._weights = checked_weights(weight, "the weight of GroupL2").ravel()
        if len(self._weights) not in (1, len(members)):
            counts = f"{len(self._weights)} entries; expected 1 or {len(members)}, one a group"
            raise ValueError(f"the weight of GroupL2 has {counts}")
        self._count = len(members)
        self._members = np.concatenate([np.zeros(0, dtype=np.intp), *members])
        self._labels = np.repeat(np.arange(len(members)), [len(group) for group in members])
        indices, counts_of = np.unique(self._members, return_counts=True)
        if np.any(counts_of > 1):
            twice = indices[counts_of > 1][0]
            raise ValueError(f"groups holds the index {twice} twice; expected disjoint groups")

    def __repr__(self) -> str:
        return f"GroupL2({self._count} groups, {shown(self._weights)})"

    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        n, weights = math.prod(shape), weight * self._weights + np.zeros(self._count)
        if self._members.max(initial=0) >= n:
            found = f"groups holds the index {self._members.max()}"
            raise ValueError(f"{found}; expected indices below {n}, the size of x0")
        is_used = (weights > 0) & (np.bincount(self._labels, minlength=self._count) > 0)
        labels = np.zeros(n, dtype=np.intp)
        labels[self._members] = (np.cumsum(is_used) * is_used)[self._labels]
        norms = Norms(np.zeros(n), labels, np.append(0.0, weights[is_used]))
        return replace(Known.zero(n), norms=norms)


class Norm(Term):
    """The Euclidean, maximum or nuclear norm, ``weight * numpy.linalg.norm(x, order)``.

    Parameters
    ----------
    order : {2, inf, "nuc"}
        Which norm. 2 and ``inf`` treat x as one vector, whatever its shape. "nuc" is the sum of
        the singular values; it needs a matrix, either as `x0` or from `Term.on` with
        ``keep_shape=True``. For the order 1, use `L1`.
    weight : float, default 1.0
        The factor of the norm, at least 0.

    Examples
    --------
    >>> Norm(2, weight=2)([3.0, 4.0])
    (10.0, array([1.2, 1.6]))
    """

    def __init__(self, order: float | str, weight: float = 1.0) -> None:
        if not (np.isscalar(order) and order in (2, math.inf, "nuc")):
            raise ValueError(f"order is {order!r}; expected 2, inf or 'nuc'. For 1, use L1")
        self._order: float | str = order
        self._weight = _one_weight(weight, "the weight of Norm")

    def __repr__(self) -> str:
        return f"Norm({self._order!r}, {self._weight:g})"

    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        n = math.prod(shape)
        if self._order == 2:
            return GroupL2([np.arange(n)], self._weight)._known(weight, shape)
        if self._order == "nuc" and len(shape) != 2:
            raise ValueError(
                f"Norm('nuc') gets the shape {shape}; expected a matrix as x0, or as the index of "
                ".on with keep_shape=True"
            )
        atom = NuclearNorm(shape) if self._order == "nuc" else LargestSize(n)
        return Known.of_atom(Mapped(atom, AffineMap.identity(n), weight * self._weight))


def _one_weight(given: Any, name: str) -> float:
    weights = checked_weights(given, name)
    if weights.size != 1:
        raise ValueError(f"{name} has shape {weights.shape}; expected one number")
    return float(weights.item())


def checked_weights(given: Any, name: str) -> Array:
    weights = real_array(given, name)
    require_finite(weights, name)
    if np.any(weights < 0):
        raise ValueError(f"{name} contains {weights.min()}; expected no negative numbers")
    return weights


def _indices(given: Any, name: str) -> Indices:
    indices = as_ndarray(sorted(given) if isinstance(given, set) else given, name)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(f"{name} is {describe(given)}; expected a list of integer indices")
    if np.any(indices < 0):
        raise ValueError(f"{name} holds the index {indices.min()}; expected none below 0")
    return indices.astype(np.intp)


def shown(weights: Array) -> str:
    return f"{weights.item():g}" if weights.size == 1 else f"{weights.size} weights"
