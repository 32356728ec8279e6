"""The steps that `TrustRegion` offers, behind one signature."""

from collections.abc import Callable
from typing import NamedTuple

from subproblems import Polyhedron
from subproblems._arrays import Array
from subproblems._trust.ball import dogleg_step, double_dogleg_step, exact_step
from subproblems._trust.constrained import active_set_step, box_step, qp_step
from subproblems._trust.model import TrustStep
from subproblems._trust.pieces import Cuts, composite_step

from ._search import COMPOSITE

Solver = Callable[[Cuts, Array, float, Polyhedron], TrustStep]


class StepRule(NamedTuple):
    name: str  # of the method
    solve: Solver
    takes: tuple[str, ...] = ()
    leaves_saddles: bool = False


def _free(step: Callable[[Array, Array, float], TrustStep]) -> Solver:
    return lambda cuts, hessian, radius, _: step(cuts.slopes[0], hessian, radius)


def _confined(step: Callable[[Array, Array, float, Polyhedron], TrustStep]) -> Solver:
    return lambda cuts, hessian, radius, region: step(cuts.slopes[0], hessian, radius, region)


_LINEAR = ("bounds", "linear constraints")
STEPS = {
    "exact": StepRule("trust-exact", _free(exact_step), leaves_saddles=True),
    "dogleg": StepRule("dogleg", _free(dogleg_step)),
    "double-dogleg": StepRule("double-dogleg", _free(double_dogleg_step)),
    "box": StepRule("trust-box", _confined(box_step), ("bounds",)),
    "linear": StepRule("trust-linear", _confined(qp_step), _LINEAR),
    "active-set": StepRule("trust-linear", _confined(active_set_step), _LINEAR),
    "composite": StepRule("trust-composite", composite_step, (*_LINEAR, COMPOSITE)),
}
