"""Whether an infeasible point has a way toward the constraints. No test calls the objective."""

import numpy as np

from subproblems._arrays import Array, or_one

from ._model import QuadraticModel
from ._stepper import Stepper

_FAINT = 1e-3  # a share of the violation that a step of the size of x ought to remove


def is_stuck(run: Stepper) -> bool:
    """Whether no step of the size of x reduces all violations."""
    if run.is_feasible:
        return False
    tangents = run.tangents.within(run.units)
    targets = (1 - _FAINT) * tangents.excess(tangents.values)
    plan = QuadraticModel(run.units, 1.0, run.backend).step(0 * run.units, tangents, targets)
    return plan is None and way_out(run) is None


def way_out(run: Stepper) -> Array | None:
    """A point with less of every violation: the rows may be far off, or flat only here."""
    x, tangents, before = run.point.x, run.tangents, run.tangents.violations()
    way = -run.units * ((run.weights**2 * tangents.excess(tangents.values)) @ tangents.slopes)
    for move in (way / or_one(np.abs(way).max()), np.ones(len(x)), -np.ones(len(x))):
        other = run.problem.constraints.clip(x + run.units * move)
        gains = before - np.abs(tangents.excess(run.rows.values(other)))
        if np.all(gains >= 0) and np.any(gains > tangents.rounding):
            return other
    return None
