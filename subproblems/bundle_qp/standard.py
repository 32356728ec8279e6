"""The bundle QP with t and the metric absorbed into the variables, and the check of an answer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subproblems.linalg import (
    EPS,
    Array,
    Indices,
    Matrix,
    admissible,
    excess,
    length,
    or_one,
    support,
)

from .wide import WideRows

ROUNDING = 16 * EPS  # the error of an inner product, relative to the norms of its factors


class Models:
    """Sums and maxima over the cuts of each model. Every model must own a cut."""

    def __init__(self, owners: Indices) -> None:
        self.owners = owners
        self.count = int(owners[owners.argmax()]) + 1 if len(owners) else 0

    def sums(self, per_cut: Array) -> Array:
        if self.count == 1:
            return per_cut.sum(keepdims=True)
        return np.asarray(np.bincount(self.owners, per_cut, self.count), dtype=float)

    def maxima(self, per_cut: Array) -> Array:
        if self.count == 1:
            return per_cut.max(keepdims=True)
        maxima = np.full(self.count, -np.inf)
        np.maximum.at(maxima, self.owners, per_cut)
        return maxima

    def height(self, per_cut: Array) -> float:
        """The sum of the maxima."""
        return float(per_cut[per_cut.argmax()] if self.count == 1 else self.maxima(per_cut).sum())

    def least(self, per_cut: Array) -> Indices:
        """For each model, the first of its cuts with the least value."""
        if self.count == 1:
            return np.array([per_cut.argmin()])
        order = np.lexsort((per_cut, self.owners))
        return order[np.searchsorted(self.owners[order], np.arange(self.count))]

    def centred(self, heights: Array, weights: Array) -> Array:
        """The heights less each model's weighted mean, which only moves that model's level."""
        means = weights @ heights if self.count == 1 else self.sums(weights * heights)[self.owners]
        return np.asarray(heights - means)

    def membership(self) -> Array:
        """The matrix with a row per cut and a 1 in the column of its model."""
        return np.asarray(self.owners[:, None] == np.arange(self.count), dtype=float)


class Answer(NamedTuple):
    """A primal point, one multiplier per row, and whether the pair passed the check."""

    z: Array
    y: Array
    converged: bool


@dataclass(frozen=True)
class Accuracy:
    """The duality gap that is accepted."""

    relative: float
    absolute: float

    def allowance(self, decrease: float) -> float:
        return self.relative * decrease + self.absolute


@dataclass
class StandardQP:
    """Minimize ``sum(v) + 0.5 * z @ z`` over z and one level v for each model.

    The first `cuts` rows say ``row @ z - v[owner] <= upper``. The others say
    ``lower <= row @ z <= upper`` and may miss by their `leeway`. For multipliers y that lie on
    the unit simplex for the cuts of each model, ``z = -rows.T @ y`` (IV.1.12).

    Attributes
    ----------
    cuts : int
        The number of cuts.
    norms : ndarray
        The length of each row.
    """

    rows: Matrix  # an array, or WideRows
    lower: Array
    upper: Array
    leeway: Array
    models: Models
    accuracy: Accuracy

    def __post_init__(self) -> None:
        rows = self.rows
        self.cuts = len(self.models.owners)
        self.norms = rows.norms if isinstance(rows, WideRows) else np.sqrt(np.vecdot(rows, rows))

    @property
    def zero_length(self) -> float:
        """The length below which z is only the rounding error of cancelling cuts."""
        return -EPS * self.models.height(-self.norms[: self.cuts])

    @property
    def gram(self) -> Array:
        return self.rows.gram if isinstance(self.rows, WideRows) else self.rows @ self.rows.T

    def dual_feasible(self, y: Array) -> Array:
        """Clip and renormalize multipliers, so that what is derived from them is valid."""
        k, models = self.cuts, self.models
        if models.count == 1 and len(y) == k and y[y.argmin()] >= 0:
            total = float(np.add.reduce(y))
            if 0 < total < np.inf:
                return y / total
        y = admissible(y, self.lower, self.upper)
        totals = models.sums(y[:k])
        if np.count_nonzero(totals) < len(totals):
            y[models.least(self.upper[:k])[totals == 0]] = 1.0
            totals = or_one(totals)
        if len(totals) == 1:
            return y / totals
        y[:k] /= totals[models.owners]
        y[k:] /= totals.mean()
        return y

    def without_noise(self, y: Array) -> Array:
        """Zero the multipliers that are lost in the rounding of the sums that they enter."""
        sizes, k = np.abs(y), self.cuts
        is_noise = sizes * self.norms <= 4 * EPS * float(sizes.dot(self.norms))
        if not len(y[is_noise].nonzero()[0]):
            return y
        is_noise[:k] &= sizes[:k] <= ROUNDING * self.models.sums(sizes[:k])[self.models.owners]
        return np.where(is_noise, 0.0, y)

    def support(self, y: Array) -> float:
        """The sum of each multiplier times the limit that it presses on."""
        k = self.cuts
        if len(y) == k:
            return float(y.dot(self.upper))
        return float(y[:k].dot(self.upper[:k])) + support(y[k:], self.lower[k:], self.upper[k:])

    def dual_value(self, y: Array) -> float:
        z = y @ self.rows
        return -0.5 * float(z @ z) - self.support(y)

    def misses(self, z: Array, values: Array) -> Array:
        """How far z violates each row beyond tolerance and rounding; for a cut, its height."""
        rounding = ROUNDING * max(length(z), self.zero_length) * self.norms
        misses = values - self.upper - rounding
        if len(misses) > self.cuts:
            slack, k = self.leeway + rounding, self.cuts
            misses[k:] = excess(values, self.lower - slack, self.upper + slack)[k:]
        return misses

    def check(
        self, z: Array, y: Array, dual_value: float | None = None, values: Array | None = None
    ) -> Answer:
        """Accept z if it meets the rows and its value is close to the dual value of y.

        That value may be left out only if z is the step that y gives, ``-y @ rows``. `values`
        is ``rows @ z``, if the caller has it.
        """
        square, k = float(z.dot(z)), self.cuts
        values = self.rows @ z if values is None else values
        if dual_value is None:
            dual_value = -0.5 * square - self.support(y)
        highest = dual_value - 0.5 * square + self.accuracy.allowance(max(square, abs(dual_value)))
        if len(y) == k and self.models.height(values - self.upper) <= highest:
            return Answer(z, y, True)  # with no need to allow for rounding
        misses = self.misses(z, values)
        is_close = self.models.height(misses[:k]) <= highest
        return Answer(z, y, is_close and not np.count_nonzero(misses[k:]))
