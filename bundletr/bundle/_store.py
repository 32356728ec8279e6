"""The bundle: the one owner of the cuts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from subproblems._arrays import EPS, Array

from ..model._oracle import Evaluation
from ._trail import Trail

_FIRST_CAPACITY = 32
_RECORD = np.dtype(
    [("error", float), ("norm", float), ("weight", float), ("age", int), ("source", int)]
)
_NO_SOURCE = -1  # of a cut that was merged or loaded


class Cuts(NamedTuple):
    """The minorants ``value + subgradients @ (y - centre) - errors`` of the objective."""

    centre: Array
    value: float
    subgradients: Array
    errors: Array
    weights: Array


class Bundle:
    """At most `max_cuts` cuts, kept as linearization errors (IV.1.3) at the current centre.

    A cut leaves after `max_age` additions without weight.
    Errors are rounded up, so that a cut from far away stays below the objective. A cut that is
    being rewritten has an infinite error, so that `snapshot` is right even after Ctrl-C.
    """

    def __init__(self, centre: Array, max_cuts: int, max_age: int) -> None:
        self.centre, self.value = centre, 0.0
        self.merges = 0
        self.trail = Trail(len(centre))
        self._max_cuts, self._max_age = max_cuts, max_age
        self._subgradients = np.empty((0, len(centre)))
        self._records = np.empty(0, _RECORD)
        self._size = 0

    def __len__(self) -> int:
        return self._size

    @property
    def subgradients(self) -> Array:
        return self._subgradients[: self._size]

    @property
    def errors(self) -> Array:
        return self._column("error")

    @property
    def norms(self) -> Array:
        return self._column("norm")

    @property
    def weights(self) -> Array:
        """The last multipliers μ, carried through dropping and merging."""
        return self._column("weight")

    def set_weights(self, weights: Array) -> None:
        self.weights[:] = weights
        self._column("age")[weights > 0] = 0

    def source_of(self, index: int) -> Array | None:
        """The point that a cut came from, if that is still known."""
        return self.trail.get(int(self._column("source")[index]))

    def error_of(self, point: Evaluation) -> float:
        """How far the cut from this point lies below the centre's value."""
        return self.value - point.value + float(point.subgradient @ (point.x - self.centre))

    def errors_at(self, x: Array, value: float) -> Array:
        """How far each cut lies below the given value at x."""
        return self.errors + (value - self.value) - self.subgradients @ (x - self.centre)

    def add(self, point: Evaluation, eps: float = EPS) -> None:
        """Add a cut of precision `eps`. If it passes above the centre, it is mirrored below."""
        distances = np.abs(point.x - self.centre)
        terms = abs(self.value - point.value) + np.abs(point.subgradient) @ distances
        self._column("age")[:] += 1
        error = abs(self.error_of(point)) + 2 * eps * float(terms)
        self._append(point.subgradient, error, 0.0, self.trail.append(point.x, point.value))

    def load(self, cuts: Cuts) -> None:
        """Take the centre and the cuts of another bundle, merging them if they are too many."""
        self.clear()
        self.centre, self.value = cuts.centre, cuts.value
        for j in np.argsort(cuts.weights, kind="stable"):
            self._append(cuts.subgradients[j], cuts.errors[j], cuts.weights[j], _NO_SOURCE)

    def clear(self) -> None:
        self._size = 0

    def move_to(self, x: Array, value: float) -> None:
        """Make x the centre: a serious step."""
        terms = abs(value - self.value) + self.errors + self.norms * np.linalg.norm(x - self.centre)
        records = self._records.copy()
        records["error"][: self._size] = np.abs(self.errors_at(x, value)) + 2 * EPS * terms
        self.centre, self.value, self._records = x, value, records

    def snapshot(self) -> Cuts:
        whole = np.isfinite(self.errors)
        subgradients = self.subgradients if whole.all() else self.subgradients[whole]
        return Cuts(self.centre, self.value, subgradients, self.errors[whole], self.weights[whole])

    def _column(self, name: str) -> Array:
        return self._records[name][: self._size]

    def _append(self, subgradient: Array, error: float, weight: float, source: int) -> None:
        self._make_room()
        record = (error, np.linalg.norm(subgradient), weight, 0, source)
        self._write(self._size, subgradient, record)
        self._size += 1

    def _make_room(self) -> None:
        for index in np.flatnonzero(self._column("age") > self._max_age)[::-1].tolist():
            self._remove(index)
        if self._size == self._max_cuts and self.weights.all():
            self._merge_lightest()
        elif self._size == self._max_cuts:
            self._remove(self._oldest_idle())
        elif self._size == len(self._records):
            self._grow()

    def _oldest_idle(self) -> int:
        return int(np.argmax(np.where(self.weights > 0, -1, self._column("age"))))

    def _merge_lightest(self) -> None:
        """Replace two cuts by their weighted mean.

        The last aggregate stays a convex combination of the cuts, which is all that convergence
        needs, so any `max_cuts` from 2 up will do.
        """
        pair = np.argsort(self.weights, kind="stable")[:2]
        total = self.weights[pair].sum()
        shares = self.weights[pair] / total
        mean, error = shares @ self.subgradients[pair], shares @ self.errors[pair]
        self._write(pair[0], mean, (error, np.linalg.norm(mean), total, 0, _NO_SOURCE))
        self._remove(pair[1])
        self.merges += 1

    def _remove(self, index: int) -> None:
        last = self._size - 1
        if index != last:
            self._write(index, self._subgradients[last], self._records[last].item())
        self._size = last

    def _write(self, index: int, subgradient: Array, record: tuple[Any, ...]) -> None:
        self._records["error"][index] = np.inf
        self._subgradients[index] = subgradient
        self._records[index] = record

    def _grow(self) -> None:
        capacity = min(max(_FIRST_CAPACITY, 4 * self._size), self._max_cuts)
        subgradients, records = np.empty((capacity, len(self.centre))), np.zeros(capacity, _RECORD)
        subgradients[: self._size], records[: self._size] = self.subgradients, self._records
        self._subgradients, self._records = subgradients, records
