"""The final check that every successful run must pass. It calls no black box."""

import math

import numpy as np

from bundletr._problem.problem import Problem
from subproblems.linalg import EPS

from . import endings
from .solver import Certification
from .status import Status, Stop

_ROUNDING = 1e3 * EPS  # of the terms in the value
_NOT_FINITE = Stop(
    Status.STALLED,
    "The method converged, but its certificate holds a value that is not finite, and so proves "
    "nothing. Rescale the problem, or add bounds that keep x inside the domain.",
)


def refutation(problem: Problem, tol: float, certification: Certification) -> Stop | None:
    """Evaluate the known terms and the constraints afresh at the best point.

    Return None if the point passes, and otherwise the reason why it fails. If the value or a
    constraint is at fault, the fresh value and violation replace those of the best point.
    """
    best = problem.best
    if not certification.counts_gaps and best.gap > tol * (1 + abs(best.value)):
        return endings.inexact(best.gap)
    slope = certification.subgradient
    if slope is not None and not (np.isfinite(slope).all() and math.isfinite(certification.error)):
        return _NOT_FINITE
    value, size = problem.objective.fresh_value(best.x, best.of_oracles, best.of_concave_oracles)
    limits = None if problem.nonlinear is None else problem.nonlinear.evaluate(best.x)
    if not problem.constraints.holds_as_stated(best.x):
        flaw = "x violates the bounds or the linear constraints"
    elif limits is not None and not limits.is_met:
        flaw = "x violates the nonlinear constraints"
    elif not math.isfinite(value):
        flaw = "x is outside the domain of the objective"
    elif not abs(value - best.value) <= tol * abs(value) + _ROUNDING * size:
        flaw = f"the objective at x is {value:.9g}, where the run had {best.value:.9g}"
    else:
        return None
    violation = 0.0 if limits is None else float(np.max(limits.violations, initial=0.0))
    problem.prefer(best._replace(value=value, violation=violation))
    return Stop(
        Status.STALLED,
        f"The method converged, but its answer failed the final check: {flaw}. The terms and the "
        "constraints must give the same values whenever they are called at the same point.",
    )
