"""Find a feasible point near the start, or establish that there is none."""

from typing import NamedTuple

import numpy as np

from subproblems import Backend, solve_bundle_qp
from subproblems._arrays import Array
from subproblems._linear import equilibrate, least_violation

from ._constraints import Constraints

_CONSISTENT = 1e-9  # rows that conflict by less, relative to their terms, conflict by rounding


class Anchor(NamedTuple):
    """A feasible point, or else the least infeasible one; `feasible` is None if that is unknown."""

    x: Array
    feasible: bool | None


def find_anchor(constraints: Constraints, x: Array, backend: Backend) -> Anchor:
    """Project x on the feasible set; where that fails, let a linear program decide."""
    projected = _project(constraints, x, backend)
    if projected is not None:
        return Anchor(projected, True)
    closest = least_violation(constraints.region)
    if closest is None:
        return Anchor(x, None)
    projected = _project(constraints, closest, backend)
    if projected is not None:
        return Anchor(projected, True)
    if np.any(np.abs(constraints.excess(closest)) > _CONSISTENT * constraints.row_sizes(closest)):
        return Anchor(closest, False)
    constraints.admit(closest)
    return Anchor(closest, True)


def _project(constraints: Constraints, x: Array, backend: Backend) -> Array | None:
    """The nearest feasible point, in the units that the columns of the rows suggest."""
    if not constraints.infeasibility(x):
        return x
    units = equilibrate(constraints.region.rows)[1]
    for _ in range(3):  # a long step leaves a rounding error for the next to remove
        step = solve_bundle_qp(
            np.zeros((1, len(x))),
            np.zeros(1),
            1.0,
            constraints.steps(x),
            scaling=units,
            backend=backend,
            leeway=constraints.leeway(x),
        )
        if not step.converged:
            return None
        x = constraints.clip(x + step.d)
        if not constraints.infeasibility(x):
            return x
    return None
