"""The variable metric: a change of variables ``d = W z`` that is learnt from the subgradients."""

from __future__ import annotations

import numpy as np

from subproblems._arrays import Array, transformed

_DILATION = 1.2  # the most that one update shortens a direction
_DIAGONAL_RATE = 0.01  # what it does to a coordinate with an average share of the direction
_SURVEYED = 10  # the units of the variables are read off this many subgradients
_MIXED = np.log(8.0)  # a larger deviation of log sizes means that units differ throughout
_OUTLIER = np.log(30.0)  # otherwise, only what lies beyond this is put down to units
_MOST = np.log(1e8)


class Metric:
    """W as a matrix ("full"), as its diagonal ("diagonal"), or fixed at the identity ("none").

    It starts from the units that the sizes of the partial derivatives suggest. After that it is
    Shor's space dilation along differences of successive subgradients, at constant determinant.
    Arrays are replaced, never changed, so a shallow copy is a snapshot.
    """

    def __init__(self, kind: str, n: int) -> None:
        self.kind = kind
        self.largest_partials = np.zeros(n)
        self._surveyed = 0
        self._held: Array | None = None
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

    def survey(self, subgradient: Array) -> None:
        self._surveyed += 1
        self.largest_partials = np.maximum(self.largest_partials, np.abs(subgradient))
        if self._surveyed <= _SURVEYED and self.kind != "none":
            units = _units_from(self.largest_partials)
            self.scaling, self.units = (self.scaling.T * (units / self.units)).T, units

    def dilate(self, difference: Array) -> None:
        """Shorten the steps along which the subgradient changes by this difference."""
        direction = transformed(difference, self.scaling)
        length = np.linalg.norm(direction)
        if self.kind == "none" or not 0 < length < np.inf:
            return
        direction /= length
        if self.kind == "full":
            shrink = (1 - 1 / _DILATION) * np.outer(self.scaling @ direction, direction)
            self.scaling = (self.scaling - shrink) * _DILATION ** (1 / len(direction))
        else:
            most, changed = np.log(_DILATION), direction != 0
            logs = np.minimum(max(most, _DIAGONAL_RATE * changed.sum()) * direction**2, most)
            self.scaling = self.scaling * np.exp(changed * logs[changed].mean() - logs)

    def restart(self, lengths: Array) -> float:
        """Start afresh with these lengths of the variables; return their length in the metric."""
        typical = float(np.exp(np.log(lengths).mean()))
        if self.kind != "none":
            self._surveyed, self.units = _SURVEYED, lengths / typical
            self.scaling = np.diag(self.units) if self.kind == "full" else self.units
        self._held = None if self._held is None else self.scaling
        return typical

    def resume(self, earlier: Metric) -> None:
        vars(self).update(vars(earlier), _held=None)

    def slope(self, subgradient: Array) -> float:
        """The length of a subgradient."""
        return float(np.linalg.norm(transformed(subgradient, self.scaling)))

    def size(self, x: Array) -> float:
        """The length of x in the units of its entries, or 1 if that is more."""
        return max(1.0, float(np.linalg.norm(x / self.units)))


def _units_from(partials: Array) -> Array:
    known, units = partials > 1e-13 * partials.max(), np.ones(len(partials))
    if known.any():
        logs = np.log(partials[known])
        logs -= np.median(logs)
        if logs.std() < _MIXED:
            logs -= np.clip(logs, -_OUTLIER, _OUTLIER)
        units[known] = np.exp(-np.clip(logs, -_MOST, _MOST))
    return units
