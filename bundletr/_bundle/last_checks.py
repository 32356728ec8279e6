"""The safeguards at the end of a run: choosing its ending, and last calls that may prevent it.

An "ending" is a `Stop`: a status with its message. These functions are passed the iteration, act
through its methods, and keep no reference to it.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from bundletr._driver import endings
from bundletr._driver.budget import BudgetSpent
from bundletr._driver.solver import Record
from bundletr._driver.status import Status, Stop
from subproblems.linalg import Array, length

from . import constants
from .audit import FarAudit
from .interfaces import Kind
from .oracle_checks import faulty_row

if TYPE_CHECKING:
    from .iteration import BundleIteration


def convergence(run: BundleIteration) -> Stop:
    """The ending once no step promises anything."""
    if run.checks.is_wrong or not run.tolerance.is_within_reach:
        return stall(run, endings.ROUNDING)
    if run.checks.refutation:
        return endings.REFUTED
    if (gap := _gap(run)) and gap + run.tolerance.absolute > run.tolerance.allowed:
        return endings.inexact(gap + run.tolerance.absolute)
    if run.checks.jump(run.centre.value):
        return endings.AT_A_JUMP
    if run.problem.uses_differences:
        return endings.STATIONARY
    if not run.is_convex:
        return run.model.local_ending or _local_ending(run)
    budget = run.stopping.budget
    ending = endings.optimal_within(budget.radii[0]) if budget.reductions else endings.OPTIMAL
    if run.model.has_cuts:
        return ending._replace(message=f"{ending.message} {endings.ASSUMES_CONVEXITY}")
    return ending


def _gap(run: BundleIteration) -> float:
    """The best proven value, less the inexact value that the centre was accepted with."""
    best = run.problem.best
    if best.gap == math.inf:
        return math.inf
    return max(best.value - run.centre.value, 0.0) if run.centre.gap else 0.0


def _local_ending(run: BundleIteration) -> Stop:
    best = run.problem.best
    smallest = run.model.certification(best.x, best.value).subgradient
    assert smallest is not None
    return endings.local(run.model.radius + length(best.x - run.centre.x), length(smallest))


def stall(run: BundleIteration, otherwise: Stop) -> Stop:
    if run.checks.is_wrong:
        return endings.WRONG_SUBGRADIENT
    noise_level = run.tolerance.noise_level
    return endings.noisy(noise_level) if noise_level else otherwise


def infeasibility(run: BundleIteration) -> Stop:
    """The ending once no step leads toward the nonlinear constraints."""
    problem, rows = run.problem, run.model.nonlinear
    assert rows is not None
    if problem.best.infeasibility == 0:
        return endings.LOST_FEASIBILITY
    is_local = rows.is_curved.any() or rows.constraints.uses_differences
    return endings.LOCALLY_INFEASIBLE if is_local else endings.CUTS_INFEASIBLE


def caveat(run: BundleIteration) -> str:
    """What the message adds about the oracle, at any status."""
    checks = run.checks
    if checks.refutation:
        return endings.REFUTED_UPPER.format(checks.refutation)
    # Far out on an unbounded problem, the oracle's own rounding can contradict convexity.
    if not (checks.is_wrong or checks.is_nonconvex) or _seems_unbounded(run):
        return ""
    if checks.is_wrong:
        return endings.WRONG
    jump = checks.jump(run.centre.value)
    return endings.JUMPS.format(jump) if jump else endings.NONCONVEX


def _seems_unbounded(run: BundleIteration) -> bool:
    return run.monitor.is_unbounded(run.problem, run.model, run.tolerance, has_stalled=True)


class LastChecks:
    """Remembers which of the checks have been made."""

    def __init__(self) -> None:
        self._steps = 0
        self._has_landed = False
        self._has_looked_around = False
        self._waiting: tuple[FarAudit, str] | None = None  # with the message of OPTIMAL

    def before_a_step(self, run: BundleIteration) -> Record | Stop | None:
        """Continue a test of convexity, or now and then check the nonlinear constraints."""
        if self._waiting is not None:
            return self._audit_far_away(run, *self._waiting)
        self._steps += 1
        if self._steps % constants.STEPS_A_CHECK:
            return None
        return _faulty_constraint(run, forgives_noise=False)

    def before_stopping(self, run: BundleIteration, stop: Stop) -> Record | Stop:
        """Return the ending, which may differ from `stop`, or the record of one more call."""
        if stop.status is Status.UNBOUNDED:
            return stop
        if stop.status is Status.STALLED and _seems_unbounded(run):
            return endings.UNBOUNDED
        if fault := _faulty_constraint(run, forgives_noise=stop.is_success):
            return fault
        if stop.status is Status.INFEASIBLE or stop is endings.LOST_FEASIBILITY:
            return self._look_around(run) or stop
        if refined := run.refine(run.accuracy.for_the_result(run.centre, run.tolerance)):
            return refined
        if not (stop.is_success or run.tolerance.noise_level):
            return stop
        if last_call := _go_to_the_best(run) or self._land(run) or _audit(run):
            return last_call
        if stop.is_success and run.model.nonlinear is not None:
            run.problem.settle_on(run.centre)  # other points may owe their value to a violation
        if stop.status is Status.OPTIMAL and (
            audit := run.checks.far_audit(run.model, run.problem)
        ):
            self._waiting = (audit, stop.message)
            return self._audit_far_away(run, *self._waiting)
        return stop

    def _audit_far_away(self, run: BundleIteration, audit: FarAudit, message: str) -> Record | Stop:
        """Make one more far call, or end the run. A spent budget still ends it as optimal."""
        stop = Stop(Status.OPTIMAL, message)
        if audit.is_over:
            run.note_far_audit()
            self._waiting = None
            return stop
        try:
            failed = audit.call(run.model.bundle, run.problem)
        except BudgetSpent:
            return stop
        if failed.any():
            run.note_far_audit(failed)
            self._waiting = None
        return run.record(Kind.AUDIT)

    def _land(self, run: BundleIteration) -> Record | None:
        """Take the last step too if it costs no black box a call, or if it gives exact zeros."""
        problem, model = run.problem, run.model
        if self._has_landed or model.known is None:
            return None
        self._has_landed = True
        x, best = model.last_point(), problem.best
        if model.has_cuts and not np.any((x == 0) & (best.x != 0)):
            return None
        point = problem.evaluate(x)
        is_as_good = point.is_finite and point.reported[0] <= best.value + run.tolerance.resolution
        if is_as_good and point.gap < math.inf and not problem.infeasibility(point):
            problem.settle_on(point)
        return run.record(Kind.LANDING)

    def _look_around(self, run: BundleIteration) -> Record | None:
        """Before giving up on feasibility: go back to a feasible point, or off a flat spot."""
        problem, best = run.problem, run.problem.best
        if self._has_looked_around or run.model.nonlinear is None:
            return None
        self._has_looked_around = True
        x = problem.neighbour(run.centre.x) if best.infeasibility else best.x
        if x is None:
            return None
        record = _jump_to(run, x)
        if 0 < best.infeasibility < problem.best.infeasibility:
            problem.prefer(best)
        run.merit.forget_hopelessness()
        return record


def _go_to_the_best(run: BundleIteration) -> Record | None:
    """Move the centre to the best point, since a local test holds only for the centre."""
    best, rows, tolerance = run.problem.best, run.model.nonlinear, run.tolerance
    owed = 0.0 if rows is None else rows.worth(best.violation)
    if run.is_convex or best.value + owed >= run.centre.value - tolerance.absolute:
        return None
    if best.infeasibility or tolerance.noise_level:
        return None
    if run.stabilization.is_prescribed:  # the user has asked for that sequence of steps
        run.problem.settle_on(run.centre)
        return None
    return _jump_to(run, best.x)


def _jump_to(run: BundleIteration, x: Array) -> Record:
    point = run.problem.evaluate(x)
    if point.is_finite:
        run.problem.settle_on(point)
        run.add_cuts(point)
        run.move_centre(point)
    return run.record(Kind.JUMP)


def _audit(run: BundleIteration) -> Record | None:
    """Test what the stop has assumed of the constraints, and then of the oracle."""
    run.problem.ask_for(constants.PLAIN_OVERSHOOT * run.tolerance.size or run.tolerance.tol)
    if _constraints_show_curvature(run) or run.diagnose_again():
        return run.record(Kind.AUDIT)
    x = run.checks.audit_point(run.centre, run.model.bundle, run.problem)
    if x is None:
        return None
    point = run.problem.evaluate(x)
    if point.is_finite:
        run.add_cuts(point)
    return run.record(Kind.AUDIT)


def _constraints_show_curvature(run: BundleIteration) -> bool:
    """Whether the constraints curve more than their model allows. The objective is not called."""
    problem, rows = run.problem, run.model.nonlinear
    if rows is None:
        return False
    beside = problem.neighbour(run.centre.x)
    is_curved = False
    for x in rows.audit_points() + ([] if beside is None else [beside]):
        x = problem.constraints.clip(x)
        if (limits := rows.constraints.evaluate(x)).is_finite:
            is_curved |= rows.examine(x, limits)
    return is_curved


def _faulty_constraint(run: BundleIteration, forgives_noise: bool) -> Stop | None:
    """Look for a wrong or noisy nonlinear constraint among the violated and nearly active ones."""
    rows = run.model.nonlinear
    if rows is None:
        return None
    constraints, centre = rows.constraints, rows.centre
    matters = (centre.values >= -constants.NEAR_ITS_LIMIT * centre.terms) | (rows.multipliers != 0)
    matters[rows.sides :] = True
    found = faulty_row(run.problem, run.centre.x, np.flatnonzero(matters))
    if found is None:
        return None
    row, (noise, is_wrong) = found
    if is_wrong:
        return endings.wrong_jacobian(constraints.name_of(row))
    if forgives_noise or noise <= max(
        0.1 * constraints.allowed[row], 0.01 * centre.violations[row]
    ):
        return None
    run.problem.settle_on(run.centre)  # other points are more feasible by luck alone
    return endings.noisy_constraint(constraints.name_of(row), noise)
