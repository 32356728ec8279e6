"""Steps 1 to 4 of Kiwiel's method: cut the ellipsoid down, and find a trial point in it.

A minorant ``f(x) + slope @ (y - x) - error`` rules out the points where it exceeds f(x). So x
itself and every better point stay in the ellipsoid.
"""

from subproblems import BundleStep
from subproblems._arrays import Array
from subproblems._models import Models

from ..bundle._state import State
from ..bundle._store import WALL, Bundle
from ._ellipsoid import Ellipsoid
from ._subproblem import CentredSubproblem

_SHALLOWEST = -0.5  # depth times n; at -1 a cut no longer gives a smaller ellipsoid
_DEEPEST = 0.9  # near 1, rounding could cut x off
_LEAST_FACTOR, _MOST_FACTOR = 2.0, 100.0  # by which step 4 divides t
_MOST_SOLVES, _MOST_TRIMS = 200, 100  # for one trial point, and before one solve


def step_within(state: State, subproblem: CentredSubproblem) -> BundleStep | None:
    """The next step to try, or None if the ellipsoid is spent or rounding has spoilt it."""
    bundle, rule, target = state.model.bundle, state.bisection, state.tolerance.target
    assert subproblem.ellipsoid is not None
    for _ in range(_MOST_SOLVES):
        subproblem.ellipsoid = ellipsoid = _trimmed(subproblem.ellipsoid, bundle, target)
        step = state.model.solve(rule.t, 0.0)
        slope, offset = step.subgradient, ellipsoid.centre - bundle.centre
        height, reach = float(slope @ offset) - step.error, ellipsoid.reach(slope)
        if not (step.converged and reach - height > target):
            return None
        if smaller := _cut(ellipsoid, slope, height, reach):
            subproblem.ellipsoid = smaller
        elif (length := rule.t / ellipsoid.radius * reach / ellipsoid.radius) > 1:
            rule.jump(rule.t / min(max(length, _LEAST_FACTOR), _MOST_FACTOR))
        else:
            return step
    return None


def _trimmed(ellipsoid: Ellipsoid, bundle: Bundle, target: float) -> Ellipsoid:
    """Cut with the model's own slope at the ellipsoid's centre, which takes no QP."""
    is_cut = bundle.owners != WALL
    cuts, errors = bundle.subgradients[is_cut], bundle.errors[is_cut]
    models = Models(bundle.owners[is_cut])
    for _ in range(_MOST_TRIMS):
        heights = cuts @ (ellipsoid.centre - bundle.centre) - errors
        highest = models.least(-heights)
        slope, height = cuts[highest].sum(axis=0), float(heights[highest].sum())
        reach = ellipsoid.reach(slope)
        if not (reach - height > target and (smaller := _cut(ellipsoid, slope, height, reach))):
            break
        ellipsoid = smaller
    return ellipsoid


def _cut(ellipsoid: Ellipsoid, slope: Array, height: float, reach: float) -> Ellipsoid | None:
    """Cut with a minorant that is `height` above f(x) at the centre, if that is worth it."""
    if not (reach > 0 and len(slope) * height >= _SHALLOWEST * reach):
        return None
    return ellipsoid.cut(slope, min(height / reach, _DEEPEST))
