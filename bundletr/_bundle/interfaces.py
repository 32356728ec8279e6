"""The values that the parts of a bundle run exchange.

A part takes and returns values. It may read another part that is passed to it, but keeps no
reference to it. Equation numbers are those of Aguila Fumey (1991), "the thesis".
"""

import math
from collections.abc import Callable
from enum import StrEnum, auto
from typing import NamedTuple

from subproblems import Multipliers, Polyhedron
from subproblems.composite import Minorant
from subproblems.linalg import Array, Indices, Matrix

# M in (IV.2.7.a), the fraction of the predicted decrease that a serious step must gain. This is the
# usual value in bundle codes.
DESCENT = 0.1
# A poor trial was too long if its cut's error is this many predicted decreases (IV.2.8.b). Such a
# cut says little about f near the centre. Tuned.
LARGE_ERROR = 3.0
# In many variables, a proof is in sight once its slope term is within this many tolerances. Tuned.
IN_SIGHT = 20.0


class Kind(StrEnum):
    """What an oracle call turned out to be. The values appear in the history's column ``kind``."""

    SERIOUS = auto()  # gained enough; only this kind of trial moves the centre
    NULL = auto()  # gained too little, but its cut improves the model near the centre
    LONGER = auto()  # gained enough, but a larger t is tried first
    SHORTER = auto()  # gained too little, and its cut is poor, so a smaller t is tried
    PROBE = auto()  # tried only a part of a long step; the kinds below are the safeguards'
    FAILED = auto()
    OUTSIDE = auto()
    AUDIT = auto()
    LANDING = auto()
    JUMP = auto()
    REFINE = auto()


class Planes(NamedTuple):
    """The cuts in (IV.1.8), whose model sums each component's ``max(slopes @ d - errors)``."""

    slopes: Matrix
    errors: Array
    components: Indices
    weights: Array  # their last multipliers
    serials: Indices | None  # a number that stays with each plane, unless the slopes change
    subtracted: Array | None = None  # the slope of a linear function that is taken off the sum


class Rows(NamedTuple):
    """``lower <= matrix @ d <= upper`` within `tolerance`, and their last multipliers."""

    matrix: Array
    lower: Array
    upper: Array
    tolerance: Array
    multipliers: Array


class Subproblem(NamedTuple):
    """Problem (IV.1.8) at the centre x, without its proximal term."""

    x: Array
    planes: Planes
    region: Polyhedron
    feasibility_tolerance: Array  # for each row of the region
    start: Multipliers


class ProximalTerm(NamedTuple):
    """``|x + d - centre|**2 / (2 t)``, by default in the method's metric and around x itself."""

    t: float
    scaling: Array | None = None
    centre: Array | None = None


class MasterStep(NamedTuple):
    """A solution of (IV.1.8). The model is at least ``subgradient @ p - error`` at any step p."""

    d: Array
    multipliers: Multipliers  # μ, σ and those of the bounds
    subgradient: Array  # the aggregate
    error: float  # its linearization error
    decrease: float  # -v of (IV.1.13), which is ``error + |d|**2 / t``
    converged: bool
    t: float
    known: Minorant  # the known terms' part in the aggregate
    cut_error: float = 0.0  # the part of `error` from cuts, without their locality measures
    further_gain: float = 0.0  # what an ellipsoid still allows, if more than `decrease`
    noise: float = 0.0  # by how much the cuts show the centre's inexact value to be too low
    slope_term: float = 0.0  # in many variables: what `subgradient` allows within the size of x

    @property
    def length(self) -> float:
        """Of d, in the metric."""
        return math.sqrt(self.t * max(self.decrease - self.error, 0.0))


Solve = Callable[[ProximalTerm], MasterStep]


class Proposal(NamedTuple):
    """A trial point, and what the model predicts there before the oracle is called."""

    x: Array
    step: MasterStep
    fraction: float  # of the step that x lies at
    beta: float  # the fraction of the violation that this removes
    predicted: float  # f at the centre less the model at x, plus the fall of the penalty term
    heights: tuple[float, float] | None  # of the planes and the penalty, unless they are refinable


class Trial(NamedTuple):
    """What a trial point y showed of the merit function φ, seen from the centre x."""

    predicted: float  # that of the proposal, kept above zero. The thesis's -w is less `proximity`
    actual: float  # φ(x) - φ(y), with allowances for rounding; negative after a rise
    slope: float  # of the merit function along the step, at the trial point
    error: float  # the linearization error of the new cut
    proximity: float  # |d|**2 / (2 t)
    fraction: float  # of the step that was taken
    tolerance: float  # the absolute one
    overestimate: float  # the part of `actual` that came from a model above its term
    is_refinable: bool  # whether enough null steps would make the model exact at this step
    is_rejected: bool  # whether y must not become the centre, whatever its merit
    slope_term: float  # that of the step

    @property
    def is_in_sight(self) -> bool:
        """Whether a proof for a small region is."""
        return 0 < self.slope_term < IN_SIGHT * self.tolerance
