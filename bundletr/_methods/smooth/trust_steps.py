"""The steps of the trust-region methods, and what each can take."""

from collections.abc import Callable
from typing import NamedTuple

from subproblems import Polyhedron
from subproblems.linalg import Array
from subproblems.trust_region import (
    Cuts,
    TrustStep,
    active_set_step,
    box_step,
    composite_step,
    dogleg_step,
    double_dogleg_step,
    exact_step,
    qp_step,
)

from .smooth_solver import COMPOSITE

StepFunction = Callable[[Cuts, Array, float, Polyhedron], TrustStep]


class StepRule(NamedTuple):
    name: str  # of the method
    solve: StepFunction
    takes: tuple[str, ...] = ()
    leaves_saddles: bool = False


def _free(step: Callable[[Array, Array, float], TrustStep]) -> StepFunction:
    return lambda cuts, hessian, radius, _: step(cuts.slopes[0], hessian, radius)


def _confined(step: Callable[[Array, Array, float, Polyhedron], TrustStep]) -> StepFunction:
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
