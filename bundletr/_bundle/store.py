"""The bundle: the one owner of the cuts."""

from __future__ import annotations

from typing import Any, NamedTuple, get_type_hints

import numpy as np

from bundletr._problem.batch import FeasibilityCut
from bundletr._problem.objective import Evaluation
from bundletr._problem.primal import Primal, combination
from subproblems.linalg import EPS, Array, Indices, length, row_norms

from .trail import Trail

WALL = -1  # the owner of a feasibility cut, whose error is its slack at the centre
_FIRST_CAPACITY = 128  # so that the few long cuts of a large problem are never copied
# The curvature that is guarded against: twice what was seen, within these multiples of the one
# that turns the slope around over the length of x. A concave kink shows an infinite one.
_LEAST_BEND, _MOST_BEND = 0.1, 10.0
_NO_SOURCE = -1  # of a cut that was merged or loaded


class _Record(NamedTuple):
    """All that is kept of a cut, beside its subgradient."""

    error: float
    weight: float = 0.0
    offset: float = 0.0
    distance: float = 0.0
    owner: int = 0
    source: int = _NO_SOURCE
    age: int = 0
    norm: float = 0.0
    primal: int = 0  # the key of the answers behind it, or 0


_RECORD = np.dtype(list(get_type_hints(_Record).items()))


class Cuts(NamedTuple):
    """The minorants ``levels[owners] + subgradients @ (y - centre) - errors`` of the models."""

    centre: Array
    value: float
    component_values: Array
    subgradients: Array
    errors: Array
    weights: Array
    owners: Indices
    offsets: Array  # of the walls
    primals: list[Primal | None]


class Bundle:
    """At most `max_cuts` cuts, kept as linearization errors (IV.1.3) at the current centre.

    A cut leaves after `max_age` evaluations without weight.
    Errors are rounded up, so that a cut from far away stays below the objective. A cut that is
    being rewritten has an infinite error, so that `snapshot` is right even after Ctrl-C.

    Attributes
    ----------
    centre, value, levels
        The point, the objective there, and the part of it that each model stands for.
    units : ndarray
        Of the variables, for distances.
    bends : ndarray
        For each model, the curvature that `safe_errors` guard against; 0 while it seems convex.
    """

    def __init__(self, centre: Array, max_cuts: int, max_age: int, models: int = 1) -> None:
        self.centre, self.value, self.component_values = centre, 0.0, np.zeros(models)
        self.merges, self.units, self.bends = 0, np.ones(len(centre)), np.zeros(models)
        self.trail = Trail(len(centre), models)
        self._max_cuts, self._max_age, self._has_had_walls = max_cuts, max_age, False
        self._subgradients = np.empty((0, len(centre)))
        self._records = np.empty(0, _RECORD)
        self._size, self._primals, self._last_key = 0, dict[int, Primal](), 0

    def __len__(self) -> int:
        return self._size

    @property
    def subgradients(self) -> Array:
        return self._subgradients[: self._size]

    @property
    def errors(self) -> Array:
        return self._column("error")

    @property
    def distances(self) -> Array:
        """Upper bounds on how far from the centre the cuts were taken."""
        return self._column("distance")

    @property
    def safe_errors(self) -> Array:
        """The errors, raised so that a far cut of a nonconvex model cannot pass for a near one."""
        if not self.is_safeguarded:
            return self.errors
        least = self._for_each_cut(self.bends) * self.distances**2
        return np.where(self.owners == WALL, self.errors, np.maximum(self.errors, least))

    @property
    def is_safeguarded(self) -> bool:
        return bool(np.count_nonzero(self.bends))

    @property
    def has_walls(self) -> bool:
        return self._has_had_walls and WALL in self.owners

    @property
    def norms(self) -> Array:
        return self._column("norm")

    @property
    def owners(self) -> Indices:
        """The model of each cut, or `WALL`."""
        return self._column("owner")

    @property
    def offsets(self) -> Array:
        """Of the walls, which unlike their slack do not gather rounding as the centre moves."""
        return self._column("offset")

    @property
    def weights(self) -> Array:
        """The last multipliers μ, carried through dropping and merging."""
        return self._column("weight")

    def set_weights(self, weights: Array) -> None:
        self.weights[:] = weights
        self._column("age")[weights > 0] = 0

    @property
    def sources(self) -> Indices:
        """The serial numbers of the points that the cuts came from."""
        return self._column("source")

    def source_of(self, index: int) -> Array | None:
        """The point that a cut came from, if that is still known."""
        place = self.trail.places(self.sources[index])
        return None if place < 0 else self.trail.points[place]

    def distance(self, x: Array, others: Array) -> Array:
        return row_norms((others - x) / self.units)

    @property
    def centre_size(self) -> float:
        """The length of the centre in `units`, or 1 if that is more."""
        return max(1.0, length(self.centre / self.units))

    def safeguard(self, point: Evaluation, bends: Array) -> None:
        """Guard against these curvatures, which the point has shown."""
        natural = np.linalg.norm(point.slopes * self.units, axis=1) / self.centre_size
        guarded = np.clip(
            2 * bends, _LEAST_BEND * natural, np.where(natural > 0, _MOST_BEND * natural, np.inf)
        )
        self.bends = np.maximum(self.bends, guarded * (bends > 0))
        self._measure_distances()

    def errors_of(self, point: Evaluation) -> Array:
        """How far each cut from this point lies below its model's level at the centre."""
        return (
            self.component_values - point.component_values + point.slopes @ (point.x - self.centre)
        )

    def safe_errors_of(self, point: Evaluation) -> Array:
        errors = self.errors_of(point)
        if not self.is_safeguarded:
            return errors
        return np.maximum(np.abs(errors), self.bends * self.distance(point.x, self.centre) ** 2)

    def errors_at(self, x: Array, component_values: Array) -> Array:
        """How far each cut lies below the given levels at x."""
        rises = self._for_each_cut(component_values - self.component_values)
        return self.errors + rises - self.subgradients @ (x - self.centre)

    def add(self, point: Evaluation, eps: float = EPS, owners: Indices | None = None) -> None:
        """Add a cut to each model, or to these. One that passes above the centre is mirrored."""
        distances = np.abs(point.x - self.centre)
        terms = (
            np.abs(self.component_values - point.component_values)
            + np.abs(point.slopes) @ distances
        )
        errors = np.abs(self.errors_of(point)) + 2 * eps * terms
        source = self.trail.append(point.x, point.component_values)
        self._column("age")[:] += 1
        way = float(self.distance(point.x, self.centre))
        chosen = range(len(errors)) if owners is None else owners.tolist()
        records = [_Record(errors[j], distance=way, source=source, owner=j) for j in chosen]
        primals = point.primals or [None] * len(errors)
        new = [
            one
            for one in records
            if not self._renew(point.slopes[one.owner], one, primals[one.owner])
        ]
        self._make_room(len(new))
        for record in new:
            self._append(point.slopes[record.owner], record, primals[record.owner])

    def add_wall(self, wall: FeasibilityCut) -> None:
        self._column("age")[self.owners == WALL] += 1
        self._make_room(1)
        slack = wall.offset - float(wall.normal @ self.centre)
        self._append(wall.normal, _Record(slack, offset=wall.offset, owner=WALL), wall.primal)

    def load(self, cuts: Cuts) -> None:
        """Take the centre and the cuts of another bundle, merging them if they are too many."""
        self.clear()
        self.centre, self.value, self.component_values = cuts[:3]
        far = self.centre_size  # for all that is known
        for j in np.argsort(cuts.weights, kind="stable"):
            self._make_room(1)
            record = _Record(cuts.errors[j], cuts.weights[j], cuts.offsets[j], far, cuts.owners[j])
            self._append(cuts.subgradients[j], record, cuts.primals[j])

    def clear(self) -> None:
        self._size = 0

    def move_to(self, point: Evaluation) -> None:
        """Make this the centre: a serious step."""
        rises = self._for_each_cut(np.abs(point.component_values - self.component_values))
        terms = rises + self.errors + self.norms * length(point.x - self.centre)
        errors, records = self.errors_at(point.x, point.component_values), self._records.copy()
        errors = np.abs(errors) + 2 * EPS * terms
        if self.has_walls:
            is_wall = self.owners == WALL
            errors[is_wall] = self.offsets[is_wall] - self.subgradients[is_wall] @ point.x
        records["error"][: self._size] = errors
        records["distance"] += self.distance(point.x, self.centre)
        moved = (point.x, point.value, point.component_values, records)
        self.centre, self.value, self.component_values, self._records = moved
        if self.is_safeguarded:
            self._measure_distances()

    def snapshot(self) -> Cuts:
        whole = np.isfinite(self.errors)
        subgradients = self.subgradients if whole.all() else self.subgradients[whole]
        errors, weights, owners, offsets, keys = (
            self._column(name)[whole] for name in ("error", "weight", "owner", "offset", "primal")
        )
        of_each = (subgradients, errors, weights, owners, offsets)
        primals = [self._primals.get(key) for key in keys.tolist()]
        return Cuts(self.centre, self.value, self.component_values, *of_each, primals)

    def _column(self, name: str) -> Any:
        return self._records[name][: self._size]

    def _for_each_cut(self, per_model: Array) -> Array:
        """Its model's number, or 0 for a wall; in a form that broadcasts."""
        if len(per_model) == 1 and not self._has_had_walls:
            return per_model
        return np.append(per_model, 0.0)[self.owners]

    def _measure_distances(self) -> None:
        places = self.trail.places(self.sources)
        self.distances[places >= 0] = self.distance(
            self.centre, self.trail.points[places[places >= 0]]
        )

    def _renew(self, subgradient: Array, record: _Record, primal: Primal | None) -> bool:
        """A term of a sum often stays on one piece, whose cut is then here already."""
        if len(self.component_values) == 1 or self.bends[record.owner]:
            return False
        is_like = (self.owners == record.owner) & (self.norms == length(subgradient))
        for index in np.flatnonzero(is_like):
            if np.array_equal(self._subgradients[index], subgradient):
                self._column("age")[index] = 0
                if record.error < self.errors[index]:
                    self.errors[index], self._column("primal")[index] = (
                        record.error,
                        self._keep(primal),
                    )
                return True
        return False

    def _keep(self, primal: Primal | None) -> int:
        if primal is None:
            return 0
        self._last_key += 1
        self._primals[self._last_key] = primal
        return self._last_key

    def _append(self, subgradient: Array, record: _Record, primal: Primal | None) -> None:
        if self._size == len(self._records):
            self._grow()
        self._has_had_walls |= record.owner == WALL
        record = record._replace(norm=length(subgradient), primal=self._keep(primal))
        self._write(self._size, subgradient, record)
        self._size += 1

    def _make_room(self, count: int) -> None:
        for index in (self._column("age") > self._max_age).nonzero()[0][::-1].tolist():
            self._remove(index)
        while self._size + count > self._max_cuts:
            has_company = np.bincount(self.owners + 1)[self.owners + 1] > 1
            is_spare = (self.weights == 0) & (has_company | (self.owners == WALL))
            if is_spare.any():
                self._remove(int(np.argmax(np.where(is_spare, self._column("age"), -1))))
            elif has_company.any():
                self._merge_lightest(np.flatnonzero(has_company))
            else:  # a wall beside the fewest cuts that will do
                break
        if self._primals:
            keys = self._column("primal").tolist()
            self._primals = {key: self._primals[key] for key in keys if key}

    def _merge_lightest(self, among: Indices) -> None:
        """Replace two cuts of one owner by their weighted mean.

        The last aggregate stays a convex combination of the cuts, which is all that convergence
        needs, so two cuts for each model will do.
        """
        order = among[np.argsort(self.weights[among], kind="stable")]
        owner = self.owners[order[0]]
        pair = order[self.owners[order] == owner][:2]
        total = self.weights[pair].sum()
        fractions = self.weights[pair] / total
        mean = fractions @ self.subgradients[pair]
        error, offset, distance = (
            fractions @ one[pair] for one in (self.errors, self.offsets, self.distances)
        )
        record = _Record(error, total, offset, distance, owner, norm=length(mean))
        primals = map(self._primals.get, self._column("primal")[pair].tolist())
        primal = self._keep(combination(zip(fractions.tolist(), primals, strict=True)))
        self._write(pair[0], mean, record._replace(primal=primal))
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
        capacity = max(min(max(_FIRST_CAPACITY, 4 * self._size), self._max_cuts), self._size + 1)
        subgradients, records = np.zeros((capacity, len(self.centre))), np.zeros(capacity, _RECORD)
        subgradients[: self._size], records[: self._size] = self.subgradients, self._records
        self._subgradients, self._records = subgradients, records
