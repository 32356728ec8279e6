"""Find a feasible point near a given one, or establish that there is none."""

from typing import NamedTuple

import numpy as np

from subproblems import Backend, solve_bundle_qp
from subproblems._arrays import Array, Indices
from subproblems._linear import equilibrate, least_violation

from ._constraints import Constraints

_LP_ERROR = 1e-4  # a relative violation that no inaccuracy of the linear program explains
_ROUNDS = 3  # a long step leaves a rounding error for the next to remove


class Anchor(NamedTuple):
    """A feasible point, or else the least infeasible one; `feasible` is None if that is unknown."""

    x: Array
    feasible: bool | None


def find_anchor(constraints: Constraints, x: Array, backend: Backend) -> Anchor:
    """Project x on the feasible set; where that fails, let a linear program decide."""
    projected = project(constraints, x, backend)
    if projected is not None:
        return Anchor(projected, True)
    closest = _least_infeasible(constraints, x)
    if closest is None:
        return Anchor(x, None)
    if not constraints.is_met(closest, _LP_ERROR):
        return Anchor(closest, False)
    projected = project(constraints, closest, backend)
    if projected is not None and projected is not closest:
        return Anchor(projected, True)
    return Anchor(closest, constraints.admit(closest))


def project(
    constraints: Constraints, x: Array, backend: Backend, free: Indices | None = None
) -> Array | None:
    """The nearest feasible point, in the units that the columns of the rows suggest.

    If `free` is given, only those variables move.
    """
    if not constraints.infeasibility(x):
        return x
    if free is not None and not len(free):
        return None
    for _ in range(_ROUNDS):
        region = constraints.steps(x) if free is None else constraints.steps(x).restricted(free)
        step = solve_bundle_qp(
            np.zeros((1, len(region.lower))),
            np.zeros(1),
            1.0,
            region,
            scaling=equilibrate(region.rows)[1],
            backend=backend,
            leeway=constraints.leeway(x),
        )
        if not step.converged:
            return None
        x = x.copy()
        x[slice(None) if free is None else free] += step.d
        x = constraints.clip(x)
        if not constraints.infeasibility(x):
            return x
    return None


def _least_infeasible(constraints: Constraints, x: Array) -> Array | None:
    closest = None
    for _ in range(_ROUNDS):
        step = least_violation(constraints.steps(x))
        if step is None:
            break
        before, x = constraints.infeasibility(x), constraints.clip(x + step)
        closest = x
        if not 0 < constraints.infeasibility(x) < 1e-3 * before:  # else it may be the LP's error
            break
    return closest
