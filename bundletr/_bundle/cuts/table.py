"""The storage of the cuts. The rule for dropping them is `CutTable.make_room`.

The "weight" of a cut is its multiplier in the last subproblem. Its "source" is the point that it
came from. A "primal" is the answer behind a cut, such as a block's solution in `decompose`.
"""

from typing import Any, NamedTuple, get_type_hints

import numpy as np

from bundletr._problem.primal import Primal, combination
from subproblems.linalg import Array, Indices, Mask, Matrix, dense, length

from .rows import DenseRows, SparseRows

FEASIBILITY = -1  # the component of a feasibility cut, whose error is its slack at the centre
_NO_SOURCE = -1  # of a cut that was merged or loaded
# A bundle holds at most 2 n cuts plus this number. At most n + 1 are active, and the rest keeps
# those that may be again.
_SPARE_CUTS = 50
# Beyond _USUAL_CUTS cuts, or _USUAL_NUMBERS_IN_CUTS numbers, a bundle grows only to _CUTS_A_KINK
# times the cuts that have weight. Each cut costs time in every call. Tuned.
_USUAL_CUTS, _USUAL_NUMBERS_IN_CUTS, _CUTS_A_KINK = 500, 10**6, 1.5
# The limits on that growth: the first for the QP's time, and the second for its memory, 160 MB.
MOST_CUTS, _MOST_NUMBERS_IN_CUTS = 1500, 2 * 10**7
# A cut leaves after min(n + _SPARE_AGE, _MOST_AGE) calls without weight. Idle cuts slow the QP, but
# one that leaves too early costs a call to get back. Cuts longer than _LONG_CUT seldom come back,
# and leave in half the time. Tuned.
_SPARE_AGE, _MOST_AGE, _LONG_CUT = 20, 100, 500
# The further cuts for each further model of a sum.
CUTS_A_MODEL = 6


class BundleSize(NamedTuple):
    """The limits on a bundle."""

    most: int  # cuts
    usual: int  # cuts, while few of them have weight
    age: int  # the most calls that a cut may go without weight

    @classmethod
    def default(cls, n: int, components: int = 1) -> "BundleSize":
        """The limits for cuts of n numbers, set by the time and the memory that such cuts take."""

        def affordable(cuts: int, numbers: int) -> int:
            for_one = min(2 * n + _SPARE_CUTS, cuts, max(_SPARE_CUTS, numbers // n))
            return for_one + CUTS_A_MODEL * max(components - 1, 0)

        return cls(
            most=affordable(MOST_CUTS, _MOST_NUMBERS_IN_CUTS),
            usual=affordable(_USUAL_CUTS, _USUAL_NUMBERS_IN_CUTS),
            age=min(n + _SPARE_AGE, _MOST_AGE) if n <= _LONG_CUT else _MOST_AGE // 2,
        )


class Entry(NamedTuple):
    """All that is kept of a cut, beside its subgradient."""

    error: float  # α of (IV.1.3)
    weight: float = 0.0  # the last multiplier μ, carried through dropping and merging
    offset: float = 0.0  # of a feasibility cut; unlike its slack, this gathers no rounding
    distance: float = 0.0  # an upper bound on how far from the centre the cut was taken
    component: int = 0  # or FEASIBILITY
    source: int = _NO_SOURCE  # the serial number of the point that it came from
    age: int = 0  # the calls since it last had weight
    norm: float = 0.0
    serial: int = 0  # a number of its own, which is never reused
    primal: int = 0  # the key of the answers behind it, or 0


_ENTRY = np.dtype(list(get_type_hints(Entry).items()))


def _column(field: str) -> Any:
    """A property that gives this field of each `Entry`, as a view that may be written to."""
    return property(lambda table: table._entries[field][: table.size])


class CutTable:
    """A limited number of cuts, each a subgradient and an `Entry`.

    Attributes
    ----------
    size : int
        The number of cuts.
    merges : int
        How often two cuts have been merged.
    """

    errors: Array = _column("error")
    weights: Array = _column("weight")
    offsets: Array = _column("offset")
    distances: Array = _column("distance")
    components: Indices = _column("component")
    sources: Indices = _column("source")
    ages: Indices = _column("age")
    norms: Array = _column("norm")
    serials: Indices = _column("serial")
    _keys: Indices = _column("primal")

    def __init__(self, n: int, limits: BundleSize, storage: type[DenseRows | SparseRows]) -> None:
        self.merges = 0
        self._limits = limits
        self.size = 0
        self._rows = storage(n, limits.most)
        self._entries = np.empty(0, _ENTRY)
        self._primals: dict[int, Primal] = {}
        self._last_serial = 0
        self._has_had_feasibility_cuts = False

    def __len__(self) -> int:
        return self.size

    @property
    def matrix(self) -> Matrix:
        """The subgradients as they are stored, which may be in sparse form."""
        return self._rows.matrix(self.size)

    @property
    def subgradients(self) -> Array:
        return dense(self.matrix)

    def subgradients_of(self, chosen: Indices | Mask) -> Array:
        return dense(self.matrix[chosen])

    @property
    def is_plane(self) -> Mask:
        """The cuts of the objective, as against the feasibility cuts."""
        return self.components != FEASIBILITY

    @property
    def has_slope(self) -> Mask:
        """The variables that any cut depends on."""
        matrix = self.matrix
        sizes = matrix.any(axis=0) if isinstance(matrix, np.ndarray) else abs(matrix).sum(axis=0)
        return np.asarray(sizes, dtype=bool)

    def aggregate_primal(self, component: int) -> Primal | None:
        """The primal answers behind a component's cuts, combined with the cuts' weights."""
        chosen = (self.components == component) & (self.weights > 0)
        primals = map(self._primals.get, self._keys[chosen].tolist())
        return combination(zip(self.weights[chosen].tolist(), primals, strict=True))

    def set_weights(self, weights: Array) -> None:
        self.weights[:] = weights
        self.ages[weights > 0] = 0

    # Dropping cuts

    def make_room(self, count: int) -> None:
        """Make room for so many new cuts. All bundle methods, and nonlinear constraints, use this.

        It runs at each call, before the new cuts are in and before the trial is judged. So
        `weights` are those of the step just tried, and `errors` are at the centre that it came
        from. A feasibility cut has its slack there, and the QP may get locality measures.

        The bundle is full at its usual size, or at a multiple of the cuts that have weight.
        Cuts that have long had no weight leave. If the bundle is still too full, the oldest cut
        without weight leaves, or else the two lightest of a component merge. Any other rule must
        keep a cut for each component. The method converges as long as the last aggregate stays a
        convex combination of the cuts: so merge cuts that have weight, and do not remove them.
        """
        for index in (self.ages > self._limits.age).nonzero()[0][::-1].tolist():
            self.remove(index)
        if self.size + count > self._limits.usual:
            wanted = int(_CUTS_A_KINK * np.count_nonzero(self.weights)) + count
            room = min(max(self._limits.usual, wanted), self._limits.most)
            while self.size + count > room and self._drop_one_of(np.ones(self.size, dtype=bool)):
                pass
        if self._primals:
            self._primals = {key: self._primals[key] for key in self._keys.tolist() if key}

    def thin(self, component: int, most: int) -> None:
        """Leave this component at most so many cuts, by the same rule."""
        while np.count_nonzero(self.components == component) > most:
            self._drop_one_of(self.components == component)

    def _drop_one_of(self, chosen: Mask) -> bool:
        """Remove or merge one of the chosen cuts, and return whether that was possible.

        Each component keeps a cut, so there may be no room for a new feasibility cut.
        """
        has_company = chosen & (np.bincount(self.components + 1)[self.components + 1] > 1)
        is_spare = chosen & (self.weights == 0) & (has_company | (self.components == FEASIBILITY))
        if is_spare.any():
            self.remove(int(np.argmax(np.where(is_spare, self.ages, -1))))
        elif has_company.any():
            candidates = np.flatnonzero(has_company)
            order = candidates[np.argsort(self.weights[candidates], kind="stable")]
            self.merge(order[self.components[order] == self.components[order[0]]][:2])
        return bool(is_spare.any() or has_company.any())

    def remove(self, index: int) -> None:
        """Remove a cut. The last cut takes its place, so remove several from the top index down."""
        last = self.size - 1
        if index != last:
            self._entries["error"][index] = np.inf
            self._rows.copy(last, index)
            self._entries[index] = self._entries[last]
        self.size = last

    def merge(self, pair: Indices) -> None:
        """Replace two cuts of one component, not both without weight, by their weighted mean."""
        total = self.weights[pair].sum()
        fractions = self.weights[pair] / total
        mean = fractions @ self.subgradients_of(pair)
        primals = map(self._primals.get, self._keys[pair].tolist())
        entry = Entry(
            error=fractions @ self.errors[pair],
            weight=total,
            offset=fractions @ self.offsets[pair],
            distance=fractions @ self.distances[pair],
            component=self.components[pair[0]],
        )
        self._write(
            pair[0], mean, entry, combination(zip(fractions.tolist(), primals, strict=True))
        )
        self.remove(pair[1])
        self.merges += 1

    def clear(self) -> None:
        self.size = 0

    # Storage

    def _write(self, index: int, subgradient: Array, entry: Entry, primal: Primal | None) -> None:
        """Store a cut over another, or just after the last one."""
        if index == self._entries.size:
            self._entries = np.append(self._entries, np.zeros(index + 64, _ENTRY))
        self._last_serial += 1
        if primal is not None:
            self._primals[self._last_serial] = primal
        key = 0 if primal is None else self._last_serial
        self._has_had_feasibility_cuts |= entry.component == FEASIBILITY
        self._entries["error"][index] = np.inf
        self._rows = self._rows.written(index, subgradient)
        self._entries[index] = (*entry[:-3], length(subgradient), self._last_serial, key)
        self.size += index == self.size
