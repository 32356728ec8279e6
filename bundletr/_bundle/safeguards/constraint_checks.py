"""Checks of the nonlinear constraints. They call only the constraints, and so cost no call."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from bundletr._driver import endings
from bundletr._driver.solver import Record
from bundletr._driver.status import Stop

from ..constraints.nonlinear_merit import NonlinearMerit
from . import last_checks
from .diagnosis import faulty_row

if TYPE_CHECKING:
    from .run import SafeguardedRun

# The constraints within this fraction of their limits are diagnosed once in so many steps: often
# enough to end a hopeless run early, and seldom enough to cost nothing.
_NEAR_ITS_LIMIT, _STEPS_A_CHECK = 1e-3, 100


class ConstraintChecks:
    """Ends a run that cannot reach the constraints, and now and then looks for a faulty one."""

    def __init__(self) -> None:
        self._steps = 0

    def attempt(self, run: SafeguardedRun) -> Record | Stop | None:
        merit, rows = run.iteration.merit, run.iteration.model.nonlinear
        assert isinstance(merit, NonlinearMerit)
        assert rows is not None
        self._steps += 1
        if not merit.is_hopeless:
            return None if self._steps % _STEPS_A_CHECK else fault(run, False)
        is_local = rows.is_curved.any() or rows.constraints.uses_differences
        stop = endings.LOCALLY_INFEASIBLE if is_local else endings.CUTS_INFEASIBLE
        was_feasible = run.problem.best.infeasibility == 0
        return last_checks.before_stopping(run, endings.LOST_FEASIBILITY if was_feasible else stop)


def fault(run: SafeguardedRun, forgives_noise: bool) -> Stop | None:
    """Look for a wrong or noisy constraint among the violated and nearly active ones."""
    model = run.iteration.model
    if (rows := model.nonlinear) is None:
        return None
    constraints, centre = rows.constraints, rows.centre
    matters = (centre.values >= -_NEAR_ITS_LIMIT * centre.terms) | (rows.multipliers != 0)
    matters[rows.sides :] = True
    found = faulty_row(run.problem, model.centre.x, np.flatnonzero(matters))
    if found is None:
        return None
    row, (noise, is_wrong) = found
    if is_wrong:
        return endings.wrong_jacobian(constraints.name_of(row))
    harmless = max(0.1 * constraints.allowed[row], 0.01 * centre.violations[row])
    if forgives_noise or noise <= harmless:
        return None
    run.problem.settle_on(model.centre)  # other points are more feasible by luck alone
    return endings.noisy_constraint(constraints.name_of(row), noise)


def show_curvature(run: SafeguardedRun) -> bool:
    """Whether the constraints curve more than their model allows, beside the centre."""
    problem, model = run.problem, run.iteration.model
    if (rows := model.nonlinear) is None:
        return False
    beside = problem.neighbour(model.centre.x)
    is_curved = False
    for x in rows.audit_points() + ([] if beside is None else [beside]):
        x = problem.constraints.clip(x)
        if (limits := rows.constraints.evaluate(x)).is_finite:
            is_curved |= rows.examine(x, limits)
    return is_curved
