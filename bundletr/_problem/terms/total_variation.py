"""The total variation, which gives flat pieces."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bundletr._problem.inputs import as_ndarray, describe
from subproblems.composite import AffineMap, Atom, Groups, Kinked, Known, Mapped, Norms

from .algebra import Term
from .norms import checked_weights, shown


class TotalVariation(Term):
    """The total variation: the sum of the sizes of the differences between neighbouring entries.

    Let ``d[k]`` be the forward differences along axis k of `x0`, with 0 past the last entry. The
    term is ``sum(weight[k] * abs(d[k]))`` over the axes and the entries. The isotropic form is the
    sum over the entries of ``sqrt(sum((weight[k] * d[k])**2))``.

    Parameters
    ----------
    weight : float or array_like, default 1.0
        One factor for all the axes, or one for each of `axes`. They must not be negative.
    axes : int or sequence of int, optional
        The axes to take differences along, by default all. For a colour image use ``(0, 1)``.
    isotropic : bool, default False
        Whether to take the isotropic form, which does not favour edges along the axes.

    Examples
    --------
    >>> image = [[0.0, 3.0], [4.0, 4.0]]
    >>> TotalVariation(2)(image)[0], TotalVariation(axes=0)(image)[0]
    (16.0, 5.0)
    >>> TotalVariation(isotropic=True)(image)[0]
    6.0
    """

    _depends_on_the_shape = True

    def __init__(
        self,
        weight: ArrayLike = 1.0,
        *,
        axes: int | Sequence[int] | None = None,
        isotropic: bool = False,
    ) -> None:
        self._weights = checked_weights(weight, "the weight of TotalVariation").ravel()
        self._axes = None if axes is None else _read_axes(axes)
        if not isinstance(isotropic, bool | np.bool_):
            raise TypeError(f"isotropic is {describe(isotropic)}; expected True or False")
        self._is_isotropic = bool(isotropic)
        if self._axes is not None:
            self._weights_for(len(self._axes))

    def __repr__(self) -> str:
        axes = "" if self._axes is None else f", axes={self._axes}"
        form = ", isotropic=True" * self._is_isotropic
        return f"TotalVariation({shown(self._weights)}{axes}{form})"

    def _weights_for(self, count: int) -> list[float]:
        if len(self._weights) not in (1, count):
            found = f"the weight of TotalVariation has {len(self._weights)} entries"
            raise ValueError(f"{found}; expected one number, or {count}, one for each axis")
        return [float(one) for one in self._weights + np.zeros(count)]

    def _axes_of(self, shape: tuple[int, ...]) -> list[int]:
        axes, count = self._axes or range(len(shape)), len(shape)
        if not all(-count <= k < count for k in axes) or len({k % count for k in axes}) < len(axes):
            raise ValueError(f"axes is {axes}; expected different axes of the shape {shape} of x0")
        return list(axes)

    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        n, axes = math.prod(shape), self._axes_of(shape)
        pairs = zip(axes, self._weights_for(len(axes)), strict=True)
        weights = {axis: factor for axis, factor in pairs if factor and shape[axis] > 1}
        if not weights:
            return Known.zero(n)
        places, largest = np.arange(n).reshape(shape), max(weights.values())
        tails = [np.delete(places, -1, axis).ravel() for axis in weights]
        heads = [np.delete(places, 0, axis).ravel() for axis in weights]
        factors = np.repeat(np.divide([*weights.values()], largest), [*map(len, tails)])
        ends, m = np.c_[np.concatenate(tails), np.concatenate(heads)], len(factors)
        entries = (np.c_[-factors, factors].ravel(), ends.ravel(), 2 * np.arange(m + 1))
        differences = AffineMap(sparse.csr_array(entries, shape=(m, n)), np.zeros(m))
        atom: Atom = Kinked(1.0, 1.0)
        if self._is_isotropic and len(weights) > 1:  # a group for each entry but the last ones
            labels = np.cumsum(np.bincount(ends[:, 0], minlength=n) > 0)[ends[:, 0]]
            atom = Groups(Norms(np.zeros(m), labels, np.append(0.0, np.ones(labels.max()))))
        return Known.of_atom(Mapped(atom, differences, weight * largest))


def _read_axes(given: Any) -> tuple[int, ...]:
    axes = np.atleast_1d(as_ndarray(given, "axes"))
    if not axes.size:
        raise ValueError("axes is empty; expected some axes, or None for all")
    if axes.ndim > 1 or axes.dtype.kind not in "iu":
        raise TypeError(f"axes is {describe(given)}; expected an integer, or several")
    return tuple(axes.tolist())
