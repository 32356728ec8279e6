"""The end of a run: the name of its ending, and the checks that may still prevent it.

An "ending" is a `Stop`: a status with its message. The iteration's own are `OPTIMAL` if its model
allows no gain, and a stall otherwise. What they mean depends on what is known of the oracle.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from bundletr._driver import endings
from bundletr._driver.solver import Record
from bundletr._driver.status import Status, Stop
from subproblems.linalg import Array, length

from ..constraints.nonlinear_merit import NonlinearMerit
from ..interfaces import Kind
from . import audits, constraint_checks, stalls
from .audits import PLAIN_OVERSHOOT
from .long_descent import DescentSearch, can_be_searched

if TYPE_CHECKING:
    from .run import SafeguardedRun

# So many failed calls among the setbacks put the blame on the domain.
_MANY_FAILED_CALLS = 5
# A local region that has shrunk to this radius may only show that the metric hides a way down.
_SHORT_RADIUS = 1e-2


def before_stopping(run: SafeguardedRun, stop: Stop) -> Record | Stop:
    """Return the ending, which may differ from `stop`, or the record of one more call."""
    if _deserves_a_restart(run, stop):
        stalls.restart(run.iteration)
        return run.step()
    ending = _convergence(run, stop) if stop.is_success else _stall(run, stop)
    if ending.status is Status.UNBOUNDED:
        return ending
    tolerance = run.iteration.tolerance
    for check in _CHECKS:
        if outcome := check(run, ending):
            if check is _audit_nearby and run.iteration.tolerance is tolerance and _is_plain(run):
                run.proof = stop.message if stop.is_success else ""
            return outcome
    return ending


def _is_plain(run: SafeguardedRun) -> bool:
    """Whether the model is only cuts that are still trusted. One more then undoes no proof."""
    return run.trusts_the_cuts and not run.iteration.model.terms and run.inexact is None


def _deserves_a_restart(run: SafeguardedRun, stop: Stop) -> bool:
    """Whether a poor metric may explain a stall, or a stop for a small local region."""
    model, stopping = run.iteration.model, run.iteration.stopping
    if run.checks.is_wrong or _blames_the_domain(run) or stopping.progress.has_restarted:
        return False
    if stop.is_success and model.is_local and model.last is not None:
        return stopping.local_radius(model.last, model, run.iteration.tolerance) < _SHORT_RADIUS
    return stop is endings.NO_PROGRESS


def _blames_the_domain(run: SafeguardedRun) -> bool:
    return run.iteration.stopping.progress.failed_calls >= _MANY_FAILED_CALLS


def _convergence(run: SafeguardedRun, proven: Stop) -> Stop:
    """The ending once no step promises anything."""
    checks, best = run.checks, run.problem.best
    model, tolerance = run.iteration.model, run.iteration.tolerance
    centre = model.centre
    if checks.is_wrong or not tolerance.is_within_reach:
        return _stall(run, endings.ROUNDING)
    if checks.refutation:
        return endings.REFUTED
    # The best proven value, less the inexact one that the centre was accepted with.
    gap = max(best.value - centre.value, 0.0) if centre.gap else 0.0
    gap = math.inf if best.gap == math.inf else gap
    if gap and gap + tolerance.absolute > tolerance.allowed:
        return endings.inexact(gap + tolerance.absolute)
    if checks.jump(centre.value):
        return endings.AT_A_JUMP
    if run.problem.uses_differences:
        return endings.STATIONARY
    if model.concave is not None:
        return endings.CRITICAL
    if not run.is_convex:
        smallest = model.certification(best.x, best.value).subgradient
        assert smallest is not None
        bundles = [model.bundle] + ([] if model.nonlinear is None else [model.nonlinear.bundle])
        radius = max(bundle.radius for bundle in bundles) + length(best.x - centre.x)
        return endings.local(radius, length(smallest))
    if model.has_cuts:
        return proven._replace(message=f"{proven.message} {endings.ASSUMES_CONVEXITY}")
    return proven


def _stall(run: SafeguardedRun, stop: Stop) -> Stop:
    """The ending that names the likeliest cause."""
    if stop.status is not Status.STALLED:
        return stop
    if stalls.seems_unbounded(run, has_stalled=True):
        return endings.UNBOUNDED
    if stop in (endings.RUN_AWAY, endings.UNPROVEN_FALL, endings.LOST_FEASIBILITY):
        return stop
    if stop is endings.NO_PROGRESS and _blames_the_domain(run):
        return endings.NOT_FINITE
    if run.checks.is_wrong:
        return endings.WRONG_SUBGRADIENT
    noise_level = run.iteration.tolerance.noise_level
    return endings.noisy(noise_level) if noise_level else stop


def caveat(run: SafeguardedRun) -> str:
    """What the message adds about the objective, at any status."""
    checks = run.checks
    if checks.refutation:
        return endings.REFUTED_UPPER.format(checks.refutation)
    if run.iteration.stopping.progress.has_a_descent and checks.may_be_convex:
        return endings.LONG_DESCENT
    # Far out on an unbounded problem, the oracle's own rounding can contradict convexity.
    if not (checks.is_wrong or checks.is_nonconvex) or stalls.seems_unbounded(run, True):
        return ""
    if checks.is_wrong:
        return endings.WRONG
    jump = checks.jump(run.iteration.model.centre.value)
    return endings.JUMPS.format(jump) if jump else endings.NONCONVEX


# The checks. Each returns the record of a call that it has made, another ending, or None.


def _test_the_constraints(run: SafeguardedRun, stop: Stop) -> Stop | None:
    return constraint_checks.fault(run, forgives_noise=stop.is_success)


def _look_around(run: SafeguardedRun, stop: Stop) -> Record | Stop | None:
    """Before giving up on feasibility, go back to a feasible point, or off a flat spot."""
    if not (stop.status is Status.INFEASIBLE or stop is endings.LOST_FEASIBILITY):
        return None
    problem, best, merit = run.problem, run.problem.best, run.iteration.merit
    x = problem.neighbour(run.iteration.model.centre.x) if best.infeasibility else best.x
    if x is None or not isinstance(merit, NonlinearMerit) or not _is_new(run, "look around"):
        return stop
    record = _jump_to(run, x)
    if 0 < best.infeasibility < problem.best.infeasibility:
        problem.prefer(best)
    merit.start_afresh()
    return record


def _refine_the_centre(run: SafeguardedRun, stop: Stop) -> Record | None:
    return None if run.inexact is None else run.inexact.refine_for_the_result(run)


def _accept_a_plain_failure(run: SafeguardedRun, stop: Stop) -> Stop | None:
    """The remaining checks are for a success, and for noise, whose diagnosis they may refute."""
    return None if stop.is_success or run.iteration.tolerance.noise_level else stop


def _go_to_the_best(run: SafeguardedRun, stop: Stop) -> Record | None:
    """Move the centre to the best point, since a local test holds only for the centre."""
    best, model, tolerance = run.problem.best, run.iteration.model, run.iteration.tolerance
    owed = 0.0 if model.nonlinear is None else model.nonlinear.worth(best.violation)
    is_lower = best.value + owed < model.centre.value - tolerance.absolute
    if run.is_convex or not is_lower or best.infeasibility or tolerance.noise_level:
        return None
    if run.iteration.bisection.is_prescribed:  # the user has asked for that sequence of steps
        run.problem.settle_on(model.centre)
        return None
    return _jump_to(run, best.x)


def _take_the_last_step(run: SafeguardedRun, stop: Stop) -> Record | None:
    """With known terms, that is worth it if it costs no black box a call, or gives exact zeros."""
    problem, model, best = run.problem, run.iteration.model, run.problem.best
    if model.known is None or model.last is None or not _is_new(run, "last step"):
        return None
    x = model.trial_point(model.last, 1.0, ends_feasible=True)
    if model.has_cuts and not np.any((x == 0) & (best.x != 0)):
        return None
    point, highest = problem.evaluate(x), best.value + run.iteration.tolerance.resolution
    is_as_good = point.is_finite and point.reported[0] <= highest and point.gap < math.inf
    if is_as_good and not problem.infeasibility(point):
        problem.settle_on(point)
    return run.record(Kind.LANDING)


def _audit_nearby(run: SafeguardedRun, stop: Stop) -> Record | None:
    """Test what the stop has assumed of the constraints, and then of the oracle."""
    problem, model, tolerance = run.problem, run.iteration.model, run.iteration.tolerance
    problem.ask_for(PLAIN_OVERSHOOT * tolerance.size or tolerance.tol)
    if constraint_checks.show_curvature(run) or run.checks.diagnose_again(run):
        return run.record(Kind.AUDIT)
    if not (run.checks.is_in_question(problem) and _is_new(run, "audit")):
        return None
    if (x := audits.near_point(model.centre, model.bundle, problem)) is None:
        return None
    if (point := problem.evaluate(x)).is_finite:
        run.add_cuts(point)
    return run.record(Kind.AUDIT)


def _settle_on_the_centre(run: SafeguardedRun, stop: Stop) -> None:
    """Under nonlinear constraints, other points may owe their value to a violation."""
    if stop.is_success and run.problem.nonlinear is not None:
        run.problem.settle_on(run.iteration.model.centre)


def _seek_a_long_descent(run: SafeguardedRun, stop: Stop) -> Record | Stop | None:
    """Once for each gain, look beyond a small region."""
    iteration, stopping = run.iteration, run.iteration.stopping
    is_for_a_small_region = stop.message.startswith(endings.SMALL_REGION.message)
    is_new = stopping.progress.has_a_descent is None
    if not (is_for_a_small_region and is_new and can_be_searched(run.problem)):
        return None
    region = stopping.region(iteration.model, iteration.metric, iteration.tolerance)
    run.detours.insert(0, DescentSearch(region))
    return run.step()


def _audit_far_away(run: SafeguardedRun, stop: Stop) -> Record | Stop | None:
    """Once for an objective, test its convexity where the run has not been."""
    checks, problem = run.checks, run.problem
    is_known = checks.has_looked_far or problem.is_convex or not checks.is_in_question(problem)
    if is_known or stop.status is not Status.OPTIMAL:
        return None
    audit = audits.FarAudit(run.iteration.model, problem, stop.message)
    run.detours.insert(0, audit)
    return audit.attempt(run)


_CHECKS = (
    _test_the_constraints,
    _look_around,
    _refine_the_centre,
    _accept_a_plain_failure,
    _go_to_the_best,
    _take_the_last_step,
    _audit_nearby,
    _settle_on_the_centre,
    _seek_a_long_descent,
    _audit_far_away,
)


def _is_new(run: SafeguardedRun, check: str) -> bool:
    """Whether this is the first time that the run comes to this check."""
    is_new = check not in run.done
    run.done += [check] * is_new
    return is_new


def _jump_to(run: SafeguardedRun, x: Array) -> Record:
    point = run.problem.evaluate(x)
    if point.is_finite:
        run.problem.settle_on(point)
        run.add_cuts(point)
        run.move_centre(point)
    return run.record(Kind.JUMP)
