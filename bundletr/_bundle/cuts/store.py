"""The bundle: the cuts as linearization errors at a centre. `table` stores and drops them."""

from typing import NamedTuple

import numpy as np

from bundletr._driver.resumption import Cuts
from bundletr._problem.batch import FeasibilityCut
from bundletr._problem.objective import Evaluation
from bundletr._problem.primal import Primal
from subproblems.linalg import EPS, Array, Indices, Mask, dense, length, row_norms

from .recent_points import RecentPoints
from .rows import DenseRows, SparseRows
from .table import FEASIBILITY, BundleSize, CutTable, Entry

_ZERO = np.zeros(1)


class Misses(NamedTuple):
    """How far cuts pass below the proven upper values, once a new point is known."""

    at_centre: Array  # the new cuts, one for each component
    at_recent: Array  # the same, with a row for each recent point
    of_old_cuts: Array  # at the new point
    overshoot: float  # the most that any of them passes above, or 0


class Bundle(CutTable):
    """A limited number of cuts, kept as linearization errors (IV.1.3) at the current centre.

    Each cut belongs to a component: a black box, or several added up, with a model of its own.
    Errors are rounded up, so that a cut from far away stays below the objective. A cut that is
    being rewritten has an infinite error, so that `snapshot` is right even after Ctrl-C.

    Attributes
    ----------
    centre, value, component_values
        The point, the objective there, and the part of it that each component stands for.
    gaps : ndarray or float
        By how much the components' true values may be higher.
    noise : float
        By how much `value` was raised since the centre moved. A cut that passes above an inexact
        value shows that the true one is higher, and so the errors never turn negative.
    units : ndarray
        The scale of each variable, in which distances are measured.
    """

    def __init__(
        self,
        centre: Array,
        limits: BundleSize,
        components: int = 1,
        storage: type[DenseRows | SparseRows] = DenseRows,
    ) -> None:
        super().__init__(len(centre), limits, storage)
        self.centre = centre
        self.value = 0.0
        self.component_values = np.zeros(components)
        self.gaps: Array | float = 0.0
        self.noise = 0.0
        self.units = np.ones(len(centre))
        self.recent = RecentPoints(len(centre), components)
        self._first_trial = 0  # the serial number of the first point since the centre moved

    def source_of(self, index: int) -> Array | None:
        """The point that a cut came from, if that is still known."""
        place = self.recent.places(self.sources[index])
        return None if place < 0 else self.recent.points[place]

    # Adding cuts, and moving the centre: step 5 of IV.2.4

    def add(
        self,
        point: Evaluation,
        eps: float = EPS,
        components: Indices | None = None,
        is_local: Mask | None = None,
    ) -> None:
        """Add the point's cut to each component, or to those in `components`.

        A negative linearization error is replaced by its absolute value. A cut that is already in
        the bundle is only renewed, unless its component `is_local`: then its source matters.
        """
        move = point.x - self.centre
        signed = self.errors_of(point)
        terms = np.abs(self.component_values - point.component_values)
        terms = terms + np.abs(point.slopes).dot(np.abs(move))
        errors = np.abs(signed) + 2 * eps * terms
        source = self.recent.append(point.x, point.cut_values, point.uppers)
        distance = length(move / self.units)
        self.ages[:] += 1
        new = []
        for j in range(errors.size) if components is None else components.tolist():
            entry = Entry(errors[j], distance=distance, component=j, source=source)
            cut = (point.slopes[j], entry, point.primals[j] if point.primals else None)
            if errors.size == 1 or (is_local is not None and is_local[j]) or not self._renew(*cut):
                new.append(cut)
        for j, row in self._further_cuts(point) if point.more else ():
            rounding = 2 * eps * (terms[j] + abs(row[0]) + np.abs(row[1:]) @ np.abs(move))
            error = abs(signed[j] - row[0] + row[1:] @ move) + rounding
            cut = (point.slopes[j] + row[1:], Entry(error, distance=distance, component=j), None)
            if errors.size == 1 or not self._renew(*cut):
                new.append(cut)
        self.make_room(len(new))
        for cut in new:
            self._write(self.size, *cut)

    def add_cut(self, component: int, slope: Array, height: float, primal: Primal | None) -> None:
        """Add a cut that took no oracle call, by its height at the centre. No other cut leaves."""
        if isinstance(self.gaps, np.ndarray):
            is_its = np.arange(len(self.gaps)) == component
            self._raise_values(is_its * (height - self.component_values))
        error = abs(self.component_values[component] - height)
        self._write(self.size, slope, Entry(error, component=component), primal)

    def _further_cuts(self, point: Evaluation) -> list[tuple[int, Array]]:
        """The point's extra cuts, with their components: the highest, for up to half the bundle."""
        room = max(self._limits.usual // 2 - len(self.component_values), 0)
        rows = [(j, row) for j, of_one in enumerate(point.more) for row in of_one]
        return sorted(rows, key=lambda pair: -pair[1][0])[:room]

    def _heights_of(self, point: Evaluation, x: Array) -> Array:
        """For each component, how far the highest cut from the point lies above its first, at x."""
        heights = np.zeros(len(self.component_values))
        for j, row in self._further_cuts(point):
            heights[j] = max(heights[j], row[0] + row[1:] @ (x - point.x))
        return heights

    def raise_to_the_cuts_of(self, point: Evaluation) -> None:
        """Raise the inexact values at the centre to the cuts from this point."""
        if isinstance(self.gaps, np.ndarray):
            self._raise_values(self._heights_of(point, self.centre) - self.errors_of(point))

    def _raise_values(self, wanted: Array) -> None:
        rises = np.clip(wanted, 0.0, self.gaps)
        entries = self._entries.copy()
        entries["error"][: self.size] += self._for_each_cut(rises)
        raised = (self.value + float(rises.sum()), self.component_values + rises, entries)
        self.value, self.component_values, self._entries = raised  # at once, for Ctrl-C
        self.gaps = self.gaps - rises
        self.noise += float(rises.sum())

    def sharpened(self, point: Evaluation) -> Evaluation:
        """Return the point with its inexact values raised to the highest cuts there."""
        if point.uppers is None:
            return point
        is_cut, wanted = (
            self.is_plane,
            np.maximum(self._heights_of(point, point.x) - point.errors, 0),
        )
        heights = -self.errors_at(point.x, point.component_values)
        np.maximum.at(wanted, self.components[is_cut], heights[is_cut])
        return point.raised(wanted)

    def add_feasibility_cut(self, cut: FeasibilityCut) -> None:
        self.ages[self.components == FEASIBILITY] += 1
        self.make_room(1)
        slack = cut.offset - float(cut.normal @ self.centre)
        self._write(
            self.size,
            cut.normal,
            Entry(slack, offset=cut.offset, component=FEASIBILITY),
            cut.primal,
        )

    def move_to(self, point: Evaluation) -> None:
        """Make this point the centre, and update the linearization errors."""
        rises = self._for_each_cut(np.abs(point.component_values - self.component_values))
        move = point.x - self.centre
        terms = rises + self.errors + self.norms * length(move)
        errors = np.abs(self.errors_at(point.x, point.component_values)) + 2 * EPS * terms
        if self._has_had_feasibility_cuts:
            chosen = self.components == FEASIBILITY
            errors[chosen] = self.offsets[chosen] - self.matrix[chosen] @ point.x
        entries = self._entries.copy()
        entries["error"][: self.size] = errors
        entries["distance"] += length(move / self.units)
        moved = (point.x, point.value, point.component_values, entries)  # at once, for Ctrl-C
        self.centre, self.value, self.component_values, self._entries = moved
        self.gaps = point.gaps
        self.noise = 0.0
        self._first_trial = self.recent.count

    def errors_of(self, point: Evaluation) -> Array:
        """How far each cut from this point lies below its component's value at the centre."""
        fall = self.component_values - point.cut_values
        return fall + point.slopes.dot(point.x - self.centre)

    def errors_at(self, x: Array, component_values: Array) -> Array:
        """How far each cut lies below the given values at x."""
        rises = self._for_each_cut(component_values - self.component_values)
        return self.errors + rises - self.matrix.dot(x - self.centre)

    def misses(self, point: Evaluation) -> Misses:
        x, values, slopes, recent = point.x, point.cut_values, point.slopes, self.recent
        at_recent = recent.uppers - (values + (recent.points.dot(slopes.T) - slopes.dot(x)))
        of_old_cuts = self.errors_at(x, values)
        if point.uppers is not None:
            of_old_cuts += self._for_each_cut(point.uppers - values)
        at_centre = self.errors_of(point) + self.gaps
        every = np.concatenate([at_centre, at_recent.ravel(), of_old_cuts, _ZERO])
        return Misses(at_centre, at_recent, of_old_cuts, -float(every[every.argmin()]))

    # Distances

    def distance(self, x: Array, others: Array) -> Array:
        return row_norms((others - x) / self.units)

    @property
    def centre_size(self) -> float:
        """The length of the centre in `units`, or 1 if that is more."""
        return max(1.0, length(self.centre / self.units))

    def ways_to_the_sources(self) -> tuple[Mask, Array]:
        """Which cuts came from a point that is still known, and the step from the centre to it."""
        places = self.recent.places(self.sources)
        is_known, ways = places >= 0, np.zeros((len(places), len(self.centre)))
        ways[is_known] = self.recent.points[places[is_known]] - self.centre
        return is_known, ways

    def signed_errors(self, chosen: Mask, ways: Array) -> Array:
        """`errors`, but for the chosen cuts as their sources gave them, and so maybe negative."""
        places, components = self.recent.places(self.sources[chosen]), self.components[chosen]
        falls = self.component_values[components] - self.recent.values[places, components]
        errors = self.errors.copy()
        errors[chosen] = falls + (self.matrix[chosen] * ways[chosen]).sum(axis=1)
        return errors

    @property
    def radius(self) -> float:
        """The largest Euclidean distance from the centre to the source of a cut with weight."""
        is_known, ways = self.ways_to_the_sources()
        distances = np.where(is_known, row_norms(ways), self.distances * self.units.max())
        is_used = (self.weights > 0) & self.is_plane
        return float(distances[is_used].max(initial=0.0))

    @property
    def is_from_this_centre(self) -> Mask:
        return self.sources >= self._first_trial

    # From one run to the next

    def snapshot(self) -> Cuts:
        whole = np.isfinite(self.errors)
        return Cuts(
            centre=self.centre,
            value=self.value,
            component_values=self.component_values,
            subgradients=self.matrix if whole.all() else self.matrix[whole],
            errors=self.errors[whole],
            weights=self.weights[whole],
            components=self.components[whole],
            offsets=self.offsets[whole],
            primals=[self._primals.get(key) for key in self._keys[whole].tolist()],
            gaps=self.gaps,
        )

    def load(self, cuts: Cuts) -> None:
        """Take the centre and the cuts of another bundle, merging them if they are too many."""
        self.clear()
        self.centre, self.value, self.component_values = cuts[:3]
        self.gaps = cuts.gaps
        far = self.centre_size  # the sources are unknown, so assume that they are far away
        for j in np.argsort(cuts.weights, kind="stable"):
            self.make_room(1)
            entry = Entry(cuts.errors[j], cuts.weights[j], cuts.offsets[j], far, cuts.components[j])
            self._write(self.size, dense(cuts.subgradients[[j]])[0], entry, cuts.primals[j])

    def _for_each_cut(self, per_component: Array) -> Array:
        """Look up each cut's entry in `per_component`, with 0 for a feasibility cut. Broadcasts."""
        if len(per_component) == 1 and not self._has_had_feasibility_cuts:
            return per_component
        return np.append(per_component, 0.0)[self.components]

    def _renew(self, subgradient: Array, entry: Entry, primal: Primal | None) -> bool:
        """If this cut is already stored, refresh it and return True.

        That is common in a sum, where a term often stays on one linear piece.
        """
        is_like = (self.components == entry.component) & (self.norms == length(subgradient))
        for index in np.flatnonzero(is_like).tolist():
            if np.array_equal(self._rows.row(index), subgradient):
                self.ages[index] = 0
                if entry.error < self.errors[index]:
                    self.errors[index] = np.inf
                    if primal is not None and self._keys[index]:
                        self._primals[int(self._keys[index])] = primal
                    self.errors[index] = entry.error
                return True
        return False
