"""What the terms of a problem add to the cutting planes: known terms, a concave part, a domain."""

import numpy as np

from bundletr._problem.objective import Evaluation, Linearization
from subproblems import Multipliers
from subproblems.composite import Known
from subproblems.linalg import Array

from ..cuts.store import Bundle
from ..cuts.table import FEASIBILITY
from ..interfaces import MasterStep, Planes, Rows
from ..steps.metric import Metric

# The relative distance from a feasibility cut that rounding can cause.
_CUT_ROUNDING = 1e-13
# Steps keep _LEAST_MARGIN such rounding errors inside those cuts. The margin grows, up to
# _MOST_MARGIN, when the error of a QP carries a step across one. That is still far below the
# default tol.
_LEAST_MARGIN, _MOST_MARGIN = 2.0, 1e5


class TermModel:
    """An addition to the cutting-plane model. By default, each method contributes nothing."""

    @property
    def is_local(self) -> bool:
        """Whether the last step relied on a part of this model that holds only near the centre."""
        return False

    def planes(self, others: Planes) -> Planes:
        """Return the planes of the earlier models, with this model's contribution."""
        return others

    def rows(self) -> Rows | None:
        return None

    def take(self, step: MasterStep) -> MasterStep:
        """Store this model's multipliers. Return the step without those of its rows (the last)."""
        return step

    def add_cuts(self, point: Evaluation, metric: Metric, t: float) -> None:
        """Learn from a new point, whose cuts have just entered the bundle."""

    def be_strict(self, is_strict: bool) -> None:
        """Turn on or off the strict locality measures that the stopping test needs."""

    def move_to(self, point: Evaluation) -> None:
        """Make this point the centre."""

    def slope_at(self, point: Evaluation, step: MasterStep) -> Array | float:
        """This term's part of the merit function's subgradient, at a point on the step."""
        return 0.0

    def error_of(self, point: Evaluation) -> float:
        """What this term adds to the linearization error of the cuts from this point."""
        return 0.0

    def slope_sizes(self, point: Evaluation, others: Array) -> Array:
        """Add the sizes of this term's partial derivatives to those of the earlier models."""
        return others

    def term_sizes(self, centre: Evaluation, others: Array) -> Array:
        """Add to `others` the sizes of this term's summands in the aggregate subgradient."""
        return others


class KnownTerms(TermModel):
    """The known terms. They are their own model, and the master problem holds them whole."""

    def __init__(self, known: Known) -> None:
        self._known = known

    def slope_at(self, point: Evaluation, step: MasterStep) -> Array:
        return step.known.slope

    def slope_sizes(self, point: Evaluation, others: Array) -> Array:
        return others + self._known.slope_sizes(point.x)

    def term_sizes(self, centre: Evaluation, others: Array) -> Array:
        value = centre.value - float(centre.component_values.sum())
        return others + self._known.slope_sizes(centre.x, value)


class ConcavePart(TermModel):
    """Models a subtracted convex function q by one of its cuts. So the model lies above -q.

    Attributes
    ----------
    error : float
        By how much that cut lies below q at the centre.
    """

    def move_to(self, point: Evaluation) -> None:
        assert point.concave is not None
        self._centre = point.x
        self.use(point.concave, 0.0)

    def use(self, cut: Linearization, error: float) -> None:
        """Until the centre moves, take this cut of q, with its value at the centre."""
        self._cut = cut
        self.error = error

    def planes(self, others: Planes) -> Planes:
        return others._replace(subtracted=self._cut.slope)

    def take(self, step: MasterStep) -> MasterStep:
        return step._replace(error=step.error - self.error, decrease=step.decrease - self.error)

    def overestimate(self, point: Evaluation) -> float:
        """By how much this model lies above -q at this point."""
        assert point.concave is not None
        rise = float(self._cut.slope @ (point.x - self._centre))
        return point.concave.value - self._cut.value - rise

    def slope_at(self, point: Evaluation, step: MasterStep) -> Array:
        assert point.concave is not None
        return -point.concave.slope

    def slope_sizes(self, point: Evaluation, others: Array) -> Array:
        assert point.concave is not None
        return others + np.abs(point.concave.slope)

    def term_sizes(self, centre: Evaluation, others: Array) -> Array:
        return others + np.abs(self._cut.slope)


class FeasibilityCuts(TermModel):
    """The half-spaces that hold the oracle's domain. They are kept in the bundle, and give rows."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        self._margin = _LEAST_MARGIN  # from those cuts, in rounding errors

    def add(self, point: Evaluation) -> None:
        """If an inexact step has crossed a cut that was known, keep further from them all."""
        normals, offsets = self.half_spaces()
        depth = np.max((normals @ point.x - offsets) / cut_rounding(normals, point.x), initial=0.0)
        if 1 < depth < _MOST_MARGIN:
            self._margin = min(2 * (self._margin + float(depth)), _MOST_MARGIN)
        for cut in point.feasibility_cuts:
            self._bundle.add_feasibility_cut(cut)

    def half_spaces(self) -> tuple[Array, Array]:
        """The normals and offsets, with ``normals @ x <= offsets`` in the domain."""
        chosen = self._bundle.components == FEASIBILITY
        return self._bundle.subgradients_of(chosen), self._bundle.offsets[chosen]

    def without_them(self, cuts: Planes) -> Planes:
        """The planes among all the cuts of the bundle."""
        return Planes._make(None if one is None else one[self._bundle.is_plane] for one in cuts)

    def rows(self) -> Rows:
        bundle = self._bundle
        chosen = bundle.components == FEASIBILITY
        normals = bundle.subgradients_of(chosen)
        rounding = cut_rounding(normals, bundle.centre)
        upper = bundle.errors[chosen] - self._margin * rounding
        lower = np.full(len(upper), -np.inf)
        tolerance = _LEAST_MARGIN * rounding
        return Rows(normals, lower, upper, tolerance, bundle.weights[chosen])

    def take(self, step: MasterStep) -> MasterStep:
        """The returned step has a weight for each cut of the bundle, these included."""
        on_planes, on_rows, on_bounds = step.multipliers
        is_plane, weights = self._bundle.components != FEASIBILITY, np.zeros(len(self._bundle))
        first = len(on_rows) - np.count_nonzero(~is_plane)
        weights[is_plane] = on_planes
        weights[~is_plane] = on_rows[first:]
        return step._replace(multipliers=Multipliers(weights, on_rows[:first], on_bounds))


def cut_rounding(normals: Array, x: Array) -> Array:
    """How far from these feasibility cuts rounding may leave a point near x."""
    return _CUT_ROUNDING * (np.abs(normals) @ np.maximum(np.abs(x), 1e-3))
