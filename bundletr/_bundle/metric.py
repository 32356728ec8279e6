"""The variable metric: a change of variables ``d = W z`` that is learnt from the subgradients."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.blas import dger

from subproblems.linalg import Array, length, transformed

_FLATTEST, _STEEPEST = 0.2, 3.0  # the factors by which one BFGS update may change a curvature
_DILATION = 1.2  # the most that one dilation shortens a direction
_DIAGONAL_RATE = 0.01  # what it does to a coordinate with an average fraction of the direction
_SURVEYED = 10  # the units of the variables are read off this many subgradients
_MIXED = np.log(8.0)  # a larger deviation of log sizes means that units differ throughout
_OUTLIER = np.log(30.0)  # otherwise, only what lies beyond this is put down to units
_MOST = np.log(1e8)  # a partial derivative may be small by chance; the size of x can vouch for more


class Metric:
    """W as a matrix ("full"), as its diagonal ("diagonal"), or fixed at the identity ("none").

    It starts from the units that the sizes of the partial derivatives suggest. After that it
    learns from differences of successive subgradients: by a damped BFGS update or by space
    dilation.
    Arrays are replaced, never changed, so a shallow copy is a snapshot.
    """

    def __init__(self, kind: str, n: int) -> None:
        self.kind = kind
        self.largest_partials = np.zeros(n)
        self._surveyed = 0
        self._held: Array | None = None
        self._inverse: Array | None = None  # of a full W, once it is needed
        self.units = np.ones(n)
        self.scaling = np.eye(n) if kind == "full" else self.units

    @classmethod
    def learnt(cls, kind: str, scaling: Array, units: Array, largest_partials: Array) -> Metric:
        metric = cls("none", len(units))
        metric.kind, metric.scaling, metric.units = kind, scaling, units
        metric.largest_partials, metric._surveyed = largest_partials, _SURVEYED
        return metric

    @property
    def in_use(self) -> Array:
        return self.scaling if self._held is None else self._held

    def hold(self) -> None:
        """Keep the present scaling in use until the next call, whatever is learnt meanwhile."""
        self._held = self.scaling

    def survey(self, subgradient: Array, x: Array) -> None:
        self._surveyed += 1
        self.largest_partials = np.maximum(self.largest_partials, np.abs(subgradient))
        if self._surveyed <= _SURVEYED and self.kind != "none":
            units = _units_from(self.largest_partials, np.abs(x))
            change, self.units = units / self.units, units
            self.scaling = (self.scaling.T * change).T
            self._inverse = None if self._inverse is None else self._inverse / change

    def update(self, move: Array, gradient_change: Array, t: float | None) -> float:
        """Learn that the subgradient turns so over this move. Return a factor for t.

        The determinant of W stays as it is, so the factor carries what is learnt about the scale.
        Without t, only the direction of the turn is used.
        """
        gradient_change = transformed(gradient_change, self.scaling)
        if self.kind == "none" or not 0 < length(gradient_change) < np.inf:
            return 1.0
        if self.kind == "full" and t is not None:
            return self._secant_update(move, t * gradient_change)
        self._dilate(gradient_change / length(gradient_change))
        return 1.0

    def _dilate(self, direction: Array) -> None:
        """Shor's space dilation, or its diagonal."""
        if self.kind == "full":
            shrink, growth = (1 / _DILATION - 1) * direction, _DILATION ** (1 / len(direction))
            self.scaling = _plus_outer(self.scaling, self.scaling @ direction, shrink, growth)
            self._inverse = None
        else:
            most, changed = np.log(_DILATION), direction != 0
            logs = np.minimum(max(most, _DIAGONAL_RATE * changed.sum()) * direction**2, most)
            self.scaling = self.scaling * np.exp(changed * logs[changed].mean() - logs)

    def _secant_update(self, move: Array, gradient_change: Array) -> float:
        """BFGS on the factor W and on its inverse, in the variables z where the Hessian is I."""
        inverse: Any = np.linalg.inv(self.scaling) if self._inverse is None else self._inverse
        s = inverse @ move
        if not 0 < (size := length(s)) < np.inf:
            return 1.0
        s /= size
        y = _damped(s, gradient_change / size)
        if not (curvature := float(s @ y)) > 0:
            return 1.0
        change, growth = s / curvature**0.5 - y / curvature, curvature ** (0.5 / len(s))
        self.scaling = _plus_outer(self.scaling, self.scaling @ s, change, growth)
        self._inverse = _plus_outer(inverse, -(curvature**0.5) * s, change @ inverse, 1 / growth)
        return 1 / growth**2

    def restart(self, lengths: Array) -> float:
        """Start afresh with these lengths of the variables; return their length in the metric."""
        typical = float(np.exp(np.log(lengths).mean()))
        if self.kind != "none":
            self._surveyed, self.units, self._inverse = _SURVEYED, lengths / typical, None
            self.scaling = np.diag(self.units) if self.kind == "full" else self.units
        self._held = None if self._held is None else self.scaling
        return typical

    def resume(self, earlier: Metric) -> None:
        """Take up what another metric has learnt, if this kind can hold it."""
        if earlier.kind == self.kind:
            vars(self).update(vars(earlier), _held=None)
        elif (earlier.kind, self.kind) == ("diagonal", "full"):
            vars(self).update(vars(earlier), _held=None, kind="full")
            self.scaling = np.diag(earlier.scaling)

    def slope(self, subgradient: Array) -> float:
        """The length of a subgradient."""
        return length(transformed(subgradient, self.scaling))

    def size(self, x: Array) -> float:
        """The length of x in the units of its entries, or 1 if that is more."""
        return max(1.0, length(x / self.units))


def _damped(s: Array, y: Array) -> Array:
    """The v nearest to y on the way from the unit vector s that shows a moderate curvature.

    That is ``s @ v >= _FLATTEST`` and ``v @ v <= _STEEPEST * s @ v``. A kink shows an infinite one.
    """
    way = y - s
    whole = length(way) or 1.0
    along = float(s @ way) / whole
    middle = (_STEEPEST - 2) * along / 2
    reach = min(whole, middle + (middle**2 + _STEEPEST - 1) ** 0.5)
    if along < 0:
        reach = min(reach, (_FLATTEST - 1) / along)
    return s + reach / whole * way


def _plus_outer(matrix: Array, column: Array, row: Array, factor: float) -> Array:
    """``factor * (matrix + outer(column, row))``, with one new array."""
    return dger(factor, row, column, a=(factor * matrix).T, overwrite_a=True).T


def _units_from(partials: Array, sizes: Array) -> Array:
    """Units in which the partial derivatives are alike, for variables of these sizes."""
    effects, units = partials * sizes, np.ones(len(partials))
    known = (partials > 1e-13 * partials.max()) | (effects > 1e-6 * effects.max())
    if known.any():
        logs = np.log(partials[known])
        logs = np.median(logs) - logs
        if logs.std() < _MIXED:
            logs -= np.clip(logs, -_OUTLIER, _OUTLIER)
        vouched = _logs_of_sizes(sizes[known], logs)
        logs = np.clip(logs, np.minimum(vouched, 0.0) - _MOST, np.maximum(vouched, 0.0) + _MOST)
        units[known] = np.exp(logs)
    return units


def _logs_of_sizes(sizes: Array, of_units: Array) -> Array:
    """Relative to the variable whose unit is nearest to 1; 0 for a variable without a size."""
    if not sizes.any():
        return np.zeros(len(sizes))
    typical = sizes[np.where(sizes > 0, np.abs(of_units), np.inf).argmin()]
    return np.log(np.where(sizes > 0, sizes, typical) / typical)
