"""The variable metric: a change of variables ``d = W z`` that is learnt from the subgradients.

It starts from the units that the sizes of the partial derivatives suggest. After that it learns
from each step s between two calls, and the change y of the subgradient along it.
"""

import math

import numpy as np
from scipy.linalg.blas import dger

from bundletr._driver.resumption import LearntMetric
from subproblems.linalg import Array, largest, length, row_norms, transformed

# The factors by which one BFGS update may change a curvature. A kink shows an infinite one. Tuned.
_FLATTEST, _STEEPEST = 0.2, 3.0
# The most that one space dilation shortens a direction, and what its diagonal does to an average
# coordinate. Shor's own factors of 2 to 3 are too much beside a cutting-plane model. Tuned.
_DILATION, _DIAGONAL_DILATION = 1.2, 0.01
# Where the products of the cuts are kept, a new metric costs a pass over them for every ten cuts.
# So it comes into use after a tenth of the calls so far, and after this many at most.
_MOST_LAG = 50
# The units of the variables are read off this many subgradients, as one alone may have zeros.
SURVEYED = 10
# A diagonal metric reads them again once this many times as many variables have had a slope.
_MORE_SEEN = 1.02
# If the logarithms of the partial derivatives spread by more than _MIXED_UNITS, the units differ
# throughout. Otherwise only what lies beyond _ODD_UNIT is put down to units, since partial
# derivatives differ that much by chance. A unit beyond _MOST_UNIT must be confirmed by the size of
# x.
_MIXED_UNITS, _ODD_UNIT, _MOST_UNIT = math.log(8.0), math.log(30.0), math.log(1e8)
# Beside a ridge, a diagonal metric is learnt only beyond this spread. Below it, dilation would
# mostly follow noise. Tuned.
_UNEVEN_SLOPES = math.log(4.0)


class Metric:
    """The scaling W: a matrix ("full"), its diagonal ("diagonal"), or the identity ("none").

    It is updated by Shor's space dilation. Its arrays are replaced, and never changed in place.

    Parameters
    ----------
    schedule : {"always", "centre", "seldom"}
        When a new scaling comes into use. A prox step needs one scaling for all the trials from a
        centre. Changing it seldom lets the inner products of the cuts be reused.

    Attributes
    ----------
    scaling, in_use : ndarray
        W or its diagonal: as last learnt, and as the next subproblem is to use it.
    units : ndarray
        The typical scale of each variable, relative to the others.
    partials : ndarray
        The largest size that each partial derivative has had.
    surveyed : int
        The number of subgradients that those come from.
    """

    def __init__(self, kind: str, n: int, schedule: str = "always") -> None:
        self.kind = kind
        self.units = np.ones(n)
        self.scaling = np.eye(n) if kind == "full" else self.units
        self.partials = np.zeros(n)
        self.surveyed = 0
        self._inverse: Array | None = None  # of a full W, once it is needed
        self._next_survey = math.inf  # is due once more variables than this have had a slope
        self._schedule = schedule
        self._due = 0  # the number of subgradients at which a seldom change is next made
        self.in_use = self.scaling

    def note_new_centre(self, curvatures: Array | None) -> None:
        """The centre has moved. `curvatures` is the Hessian's diagonal there, if it is known."""
        if self._schedule != "seldom":
            self.in_use = self.scaling

    def dual_norm(self, subgradient: Array) -> float:
        """The length of a subgradient in the metric."""
        return length(transformed(subgradient, self.scaling))

    @property
    def inverse(self) -> Array:
        """The inverse of the scaling, in the same form."""
        if self.kind != "full":
            return 1 / self.scaling
        if self._inverse is None:
            self._inverse = np.asarray(np.linalg.inv(self.scaling), dtype=float)
        return self._inverse

    def lengths(self, moves: Array) -> Array:
        """The lengths in the metric of several steps, one in each row."""
        return row_norms(transformed(moves, self.inverse.T))

    def size(self, x: Array) -> float:
        """The length of x in the units of its entries, or 1 if that is more."""
        return max(1.0, length(x / self.units))

    def survey(self, partials: Array, x: Array) -> None:
        """Take the units from the sizes of the first few partial derivatives, and from x."""
        self.surveyed += 1
        self.partials = np.maximum(self.partials, partials)
        shows_more = self.kind == "diagonal" and np.count_nonzero(self.partials) > self._next_survey
        if (self.surveyed <= SURVEYED or shows_more) and self.kind != "none":
            self._next_survey = _MORE_SEEN * np.count_nonzero(self.partials)
            units = _units_from(self.partials, np.abs(x))
            change = units / self.units
            self.units = units
            self.scaling = (self.scaling.T * change).T
            self._inverse = None if self._inverse is None else self._inverse / change
        if self._schedule == "always" or (
            self._schedule == "seldom" and self.surveyed >= self._due
        ):
            self.in_use = self.scaling
            self._due = self.surveyed + min(self.surveyed // 10, _MOST_LAG)

    def update(self, s: Array, y: Array, t: float | None) -> float:
        """Learn from a secant pair. Return the factor for t that goes with the new metric.

        The determinant of W stays as it is, so that factor carries what is learnt of the scale.
        Without a t to compare the curvature with, only the direction of y counts.
        """
        y = transformed(y, self.scaling)
        if self.kind == "none" or not 0 < length(y) < np.inf:
            return 1.0
        factor = self._learn(s, y, t)
        if self._schedule == "always":
            self.in_use = self.scaling
        return factor

    def _learn(self, s: Array, y: Array, t: float | None) -> float:
        """Dilate the space along y, which is in the variables z. The size of y plays no part."""
        direction, most = y / length(y), _DILATION
        if self.kind == "full":
            shrink, growth = (1 / most - 1) * direction, most ** (1 / len(direction))
            self.scaling = _plus_outer(self.scaling, self.scaling @ direction, shrink, growth)
            if self._inverse is not None:
                stretch = (most - 1) * direction
                self._inverse = _plus_outer(
                    self._inverse, stretch, direction @ self._inverse, 1 / growth
                )
        else:
            changed = direction != 0
            rate = max(np.log(most), _DIAGONAL_DILATION * changed.sum())
            logs = np.minimum(rate * direction**2, np.log(most))
            self.scaling = self.scaling * np.exp(changed * logs[changed].mean() - logs)
        return 1.0

    def restart(self, lengths: Array) -> float:
        """Start afresh with these lengths of the variables; return their length in the metric."""
        typical = float(np.exp(np.log(lengths).mean()))
        if self.kind != "none":
            self.units = lengths / typical
            self.scaling = np.diag(self.units) if self.kind == "full" else self.units
            self.surveyed = SURVEYED
            self._inverse = None
        self.in_use = self.scaling
        self._due = 0
        return typical

    def snapshot(self) -> LearntMetric:
        learnt = (self.scaling, self.units, self.partials, self.surveyed, self._inverse)
        return LearntMetric(self.kind, *learnt)

    def resume(self, earlier: LearntMetric) -> None:
        """Take over the state of an earlier run's metric, if this kind of metric can hold it."""
        is_widened = (earlier.kind, self.kind) == ("diagonal", "full")
        if earlier.kind == self.kind or is_widened:
            self.scaling = np.diag(earlier.scaling) if is_widened else earlier.scaling
            self.units = earlier.units
            self.partials = earlier.partials
            self.surveyed = SURVEYED if earlier.surveyed is None else earlier.surveyed
            self._inverse = earlier.inverse


class RidgeMetric(Metric):
    """The metric for an objective with a ridge term.

    The Euclidean norm suits such a term. So this metric learns from the steps only if the sizes of
    the partial derivatives suggest that the variables' units differ.
    """

    _is_needed = False

    def survey(self, partials: Array, x: Array) -> None:
        super().survey(partials, x)
        if self.surveyed <= SURVEYED and self.partials.any():
            spread = np.log(self.partials[self.partials > 0]).std()
            self._is_needed = bool(spread > _UNEVEN_SLOPES)

    def _learn(self, s: Array, y: Array, t: float | None) -> float:
        return super()._learn(s, y, t) if self._is_needed else 1.0


class CurvatureMetric(Metric):
    """A diagonal metric from the curvatures that the spectral models supply.

    At a multiple eigenvalue, the changes in the subgradient do not reveal those curvatures.
    """

    def note_new_centre(self, curvatures: Array | None) -> None:
        assert curvatures is not None
        logs = -np.log(curvatures) / 2
        self.scaling = self.units = np.exp(logs - logs.mean())
        super().note_new_centre(curvatures)

    def survey(self, partials: Array, x: Array) -> None:
        self.partials = np.maximum(self.partials, partials)

    def _learn(self, s: Array, y: Array, t: float | None) -> float:
        return 1.0


class BFGSMetric(Metric):
    """A metric that is updated by damped BFGS if it is full, and otherwise by space dilation."""

    def _learn(self, s: Array, y: Array, t: float | None) -> float:
        """BFGS on the factor W and on its inverse, in the variables z where the Hessian is I."""
        if self.kind != "full" or t is None:
            return super()._learn(s, y, t)
        inverse = self.inverse
        s = inverse.dot(s)
        if not 0 < (size := length(s)) < np.inf:
            return 1.0
        s /= size
        y = _damped(s, t / size * y)
        if not (curvature := float(s.dot(y))) > 0:
            return 1.0
        change = s / curvature**0.5 - y / curvature
        growth = curvature ** (0.5 / len(s))
        self.scaling = _plus_outer(self.scaling, self.scaling.dot(s), change, growth)
        self._inverse = _plus_outer(inverse, -(curvature**0.5) * s, change.dot(inverse), 1 / growth)
        return 1 / growth**2


def _damped(s: Array, y: Array) -> Array:
    """The v nearest to y on the way from the unit vector s that shows a moderate curvature.

    That is ``s @ v >= _FLATTEST`` and ``v @ v <= _STEEPEST * s @ v``.
    """
    way = y - s
    whole = length(way) or 1.0
    along = float(s.dot(way)) / whole
    middle = (_STEEPEST - 2) * along / 2
    allowed = min(whole, middle + (middle**2 + _STEEPEST - 1) ** 0.5)
    if along < 0:
        allowed = min(allowed, (_FLATTEST - 1) / along)
    return s + allowed / whole * way


def _plus_outer(matrix: Array, column: Array, row: Array, factor: float) -> Array:
    """``factor * (matrix + outer(column, row))``, with one new array."""
    return dger(factor, row, column, a=(factor * matrix).T, overwrite_a=True).T


def _units_from(partials: Array, sizes: Array) -> Array:
    """Units in which the partial derivatives are alike, for variables of these sizes."""
    effects = partials * sizes
    known = (partials > 1e-13 * largest(partials)) | (effects > 1e-6 * largest(effects))
    units = np.ones(len(partials))
    if known.any():
        logs = np.log(partials[known])
        logs = _median(logs) - logs
        spread = length(logs - logs.sum() / len(logs)) / len(logs) ** 0.5
        if spread < _MIXED_UNITS:
            logs -= logs.clip(-_ODD_UNIT, _ODD_UNIT)
        if largest(logs) > _MOST_UNIT:
            vouched = _logs_of_sizes(sizes[known], logs)
            least = np.minimum(vouched, 0.0) - _MOST_UNIT
            most = np.maximum(vouched, 0.0) + _MOST_UNIT
            logs = logs.clip(least, most)
        units[known] = np.exp(logs)
    return units


def _median(values: Array) -> float:
    """The median. For a few values this takes a tenth of the time of NumPy's."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _logs_of_sizes(sizes: Array, of_units: Array) -> Array:
    """Logarithms of sizes, relative to the variable whose unit is nearest 1; 0 for a size of 0."""
    if not sizes.any():
        return np.zeros(len(sizes))
    typical = sizes[np.where(sizes > 0, np.abs(of_units), np.inf).argmin()]
    return np.log(np.where(sizes > 0, sizes, typical) / typical)
