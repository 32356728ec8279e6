"""Safeguarded cuts: a cut of a nonconvex function is valid only near the point that it came from.

In the subproblem such a cut has a locality measure ``max(abs(α), γ s**2)`` in place of its error α,
where s is its distance from the centre (Kiwiel 1985). For ordinary steps s is measured in the
variable metric, and γ follows the curvature that was seen lately. That is optimistic, and fast. A
stop must not rest on it, so the stopping test also uses a strict measure. There s is in the units
of the variables, and γ is the length of the cut's subgradient divided by the size of x.
"""

import numpy as np

from bundletr._problem.objective import Evaluation
from subproblems.linalg import Array, Matrix, row_norms, transformed

from ..cuts.store import Bundle
from ..interfaces import Planes
from ..steps.metric import Metric
from .terms import TermModel

# A cut from the present centre needs no locality measure within this many lengths of the last step.
_FRESH = 3.0
# γ is _CURVATURE_MARGIN times the negative curvature seen, and at most MOST_CURVATURE / t, as a
# concave kink would show an infinite one. Each call multiplies γ by _CURVATURE_MEMORY, since
# curvature varies from place to place. Tuned.
_CURVATURE_MARGIN, MOST_CURVATURE, _CURVATURE_MEMORY = 2.5, 2.0, 0.85


class Locality(TermModel):
    """The locality measures of a bundle's cuts.

    Attributes
    ----------
    components : ndarray of bool
        Those whose cuts are safeguarded.
    t : float
        Of the last trial.
    """

    def __init__(self, bundle: Bundle, is_local: bool) -> None:
        self.components = np.full(len(bundle.component_values), is_local)
        self.t = 1.0
        self._bundle = bundle
        self._is_strict = False
        self._gamma = np.zeros(len(self.components))
        self._inverse = bundle.units  # of the metric's scaling, or its diagonal
        self._step_length = 0.0  # of the last trial, in the metric

    @property
    def is_local(self) -> bool:
        return bool(self.components.any())

    def note_contradiction(self, curvatures: Array, most: Array | float) -> None:
        """Allow for these negative curvatures in the metric, up to a limit on γ."""
        self.components = self.components | (curvatures > 0)
        wanted = np.minimum(_CURVATURE_MARGIN * curvatures, most)
        self._gamma = np.maximum(self._gamma, wanted)

    def add_cuts(self, point: Evaluation, metric: Metric, t: float) -> None:
        self.t = t
        self._inverse = metric.inverse
        self._step_length = float(self.lengths(point.x - self._bundle.centre))
        self._gamma = _CURVATURE_MEMORY * self._gamma

    def be_strict(self, is_strict: bool) -> None:
        self._is_strict = is_strict

    def lengths(self, moves: Array) -> Array:
        """In the metric of the last trial."""
        return row_norms(transformed(moves, self._inverse.T))

    def planes(self, others: Planes) -> Planes:
        return others._replace(errors=self.measures()[self._bundle.is_plane])

    def measures(self) -> Array:
        """Of all the cuts in the bundle."""
        bundle = self._bundle
        if not self.is_local:
            return bundle.errors
        is_known, moves = bundle.ways_to_the_sources()
        lengths = np.where(is_known, self.lengths(moves), bundle.distances)
        # The last trials from this centre must cut off their steps, so they count as they are.
        is_fresh = bundle.is_from_this_centre & (lengths <= _FRESH * self._step_length)
        least = np.where(is_fresh, 0.0, self._gamma[bundle.components] * lengths**2)
        if self._is_strict:
            distances = np.where(is_known, row_norms(moves / bundle.units), bundle.distances)
            least = np.maximum(least, self._strict(bundle.matrix, distances))
        is_local = self.components[bundle.components] & bundle.is_plane
        errors = np.abs(bundle.signed_errors(is_known & is_local, moves))
        return np.where(is_local, np.maximum(errors, least), bundle.errors)

    def measures_of(self, point: Evaluation) -> Array:
        """Of the cuts from the last trial point."""
        errors, least = self._bundle.errors_of(point), np.zeros(1)
        if self._is_strict:
            least = self._strict(point.slopes, self._bundle.distance(point.x, self._bundle.centre))
        return np.maximum(np.abs(errors), least * self.components) if self.is_local else errors

    def error_of(self, point: Evaluation) -> float:
        return float((self.measures_of(point) - self._bundle.errors_of(point)).sum())

    def _strict(self, slopes: Matrix, distances: Array) -> Array:
        return row_norms(slopes * self._bundle.units) * distances**2 / self._bundle.centre_size
