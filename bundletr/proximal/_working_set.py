"""The working set: which coordinates are in it, and the problem in those alone."""

import numpy as np

from subproblems._arrays import Array, Indices, Mask, or_one
from subproblems._composite.faces import hessian_pays
from subproblems._composite.known import Known
from subproblems._composite.norms import Box, Norms, shrink

FEWEST_NEW = 100  # coordinates that join those in use
_GROWTH = 0.5  # or this share of them, if that is more


class WorkingSet:
    """Chooses coordinates, and keeps their Hessian from one choice to the next."""

    def __init__(self, known: Known, box: Box) -> None:
        self._known, self._box = known, box
        self._columns: Indices = np.zeros(0, dtype=np.intp)
        self._hessian: Array | None = None

    def in_use(self, x: Array) -> Mask:
        norms, is_inside = self._known.norms, (self._box.lower < x) & (x < self._box.upper)
        return _with_groups(norms, (x != 0) | (norms.is_smooth_at(x) & is_inside))

    def choose(self, in_use: Mask, pull: Array) -> Indices:
        """Those in use, and the others that the pull is nearest to moving, or furthest past it."""
        margins, n = np.where(in_use, -np.inf, self._margins(pull)), len(pull)
        used = int(in_use.sum())
        wishing = int(np.count_nonzero(margins > 0))
        room = max(FEWEST_NEW, min(used, max(int(_GROWTH * used), wishing)))
        if used + room > (n if n < 1000 else n / 2):  # a copy of so many would not pay
            return np.arange(n)
        chosen = in_use.copy()
        chosen[np.argpartition(margins, -room)[-room:]] = True
        return np.flatnonzero(_with_groups(self._known.norms, chosen))

    def problem_on(self, columns: Indices) -> Known:
        smooth = self._known.smooth.restricted(columns)
        if hessian_pays(smooth, len(columns)):
            places = np.full(len(self._box.lower), -1)
            places[self._columns] = np.arange(len(self._columns))
            smooth = smooth.with_hessian(self._hessian, places[columns])
            self._columns, self._hessian = columns, smooth.formed
        return Known(smooth, self._known.norms.restricted(columns))

    def _margins(self, pull: Array) -> Array:
        norms, squares = self._known.norms, or_one(self._known.smooth.diagonal)
        margins = (np.abs(pull) - norms.weights) / np.sqrt(squares)
        if not norms.has_groups:
            return margins
        mean_squares = norms.group_sums(squares) / or_one(norms.group_sums(np.ones(len(pull))))
        beyond = norms.group_norms(shrink(pull, norms.weights)) - norms.group_weights
        of_groups = beyond / np.sqrt(or_one(mean_squares))
        return np.where(norms.labels > 0, of_groups[norms.labels], margins)


def _with_groups(norms: Norms, chosen: Mask) -> Mask:
    """The mask with every group that it touches."""
    if not norms.has_groups:
        return chosen
    is_touched = norms.group_sums(chosen.astype(float)) > 0
    return chosen | (is_touched[norms.labels] & (norms.labels > 0))
