"""The bundle QP with t and the metric absorbed into the variables, and the check of an answer."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ._arrays import EPS, Array, admissible, excess, or_one, pressed_limits, row_norms
from ._models import Models

ROUNDING = 16 * EPS  # of an inner product, relative to the norms of its factors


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


@dataclass(frozen=True)
class StandardQP:
    """Minimize ``sum(v) + 0.5 * z @ z`` over z and one level v for each model.

    The first `cuts` rows say ``row @ z - v[owner] <= upper``. The others say
    ``lower <= row @ z <= upper`` and may miss by their `leeway`. For multipliers y that lie on
    the unit simplex for the cuts of each model, ``z = -rows.T @ y`` (IV.1.12).
    """

    rows: Array
    lower: Array
    upper: Array
    leeway: Array
    models: Models
    accuracy: Accuracy

    @cached_property
    def cuts(self) -> int:
        return len(self.models.owners)

    @cached_property
    def norms(self) -> Array:
        return row_norms(self.rows)

    def dual_feasible(self, y: Array) -> Array:
        """Clip and renormalize multipliers, so that what is derived from them is valid."""
        y = self.without_noise(admissible(y, self.lower, self.upper))
        totals = self.models.sums(y[: self.cuts])
        if not totals.all():
            y[self.models.least(self.upper[: self.cuts])[totals == 0]] = 1.0
            totals = or_one(totals)
        y[: self.cuts] /= totals[self.models.owners]
        y[self.cuts :] /= totals.mean()
        return y

    def without_noise(self, y: Array) -> Array:
        """Zero the multipliers that are lost in the rounding of the sums that they enter."""
        terms, weights = np.abs(y) * self.norms, np.abs(y[: self.cuts])
        is_noise = terms <= 4 * EPS * terms.sum()
        is_noise[: self.cuts] &= weights <= ROUNDING * self.models.sums(weights)[self.models.owners]
        return np.where(is_noise, 0.0, y)

    def support(self, y: Array) -> float:
        return float(y @ pressed_limits(y, self.lower, self.upper))

    def decrease(self, y: Array) -> float:
        """The size of the decrease that these multipliers predict (IV.1.13)."""
        z = y @ self.rows
        return float(z @ z) + abs(self.support(y))

    def dual_value(self, y: Array) -> float:
        z = y @ self.rows
        return -0.5 * float(z @ z) - self.support(y)

    def misses(self, z: Array) -> Array:
        """By how much z passes each limit beyond leeway and rounding; for a cut, its height."""
        values = self.rows @ z
        rounding = ROUNDING * np.linalg.norm(z) * self.norms
        misses = excess(
            values, self.lower - self.leeway - rounding, self.upper + self.leeway + rounding
        )
        misses[: self.cuts] = (values - self.upper - rounding)[: self.cuts]
        return misses

    def check(self, z: Array, y: Array, dual_value: float | None = None) -> Answer:
        """Accept z if it meets the rows and its value is close to the dual value of y."""
        if dual_value is None:
            dual_value = self.dual_value(y)
        misses, square = self.misses(z), float(z @ z)
        height = float(self.models.maxima(misses[: self.cuts]).sum())
        gap = height + 0.5 * square - dual_value
        close = gap <= self.accuracy.allowance(max(square, abs(dual_value)))
        return Answer(z, y, close and not misses[self.cuts :].any())
