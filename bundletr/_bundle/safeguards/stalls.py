"""Notice a run that gets nowhere, or whose values fall without limit.

A "setback" is a trial that is a sign of a stall: a failed call, a repeated point, or a step that
noise or an inexact QP has spoilt. The clock of progress forgets them at each gain.
"""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

from bundletr._driver import endings
from bundletr._driver.status import Stop
from bundletr._driver.unboundedness import RUN_AWAY, is_unbounded, travel_and_fall
from subproblems.composite import has_a_ray
from subproblems.linalg import Array, largest

from ..interfaces import Proposal
from ..iteration import BundleIteration

if TYPE_CHECKING:
    from .run import SafeguardedRun

# A conic solver loses the domain long before a fall counts as unbounded. So after a fall and a move
# of this many times the first scales, it is asked for a ray along which the fall goes on.
_WORTH_A_RAY = 1e4
# A nonconvex run "creeps" after the first number of trials without a large gain, plus the second
# for each variable.
_CREEPING_TRIALS, _CREEPING_TRIALS_A_VARIABLE = 1500, 50
# A run is stuck once its setbacks add up to _PATIENCE. A value that is not finite counts as 1. The
# surer a sign of a stall, the more it counts.
_PATIENCE, _INEXACT_STEP, _REPEATED_POINT = 40, 2, 10


def count_setbacks(run: SafeguardedRun, proposal: Proposal) -> None:
    """Those of a trial with a finite value, before the iteration has seen it."""
    iteration, oracle, x = run.iteration, run.problem.oracle, proposal.x
    is_lost_in_noise = proposal.predicted < 5 * iteration.tolerance.noise_level
    is_spoilt = is_lost_in_noise or run.checks.is_wrong or not proposal.step.converged
    if is_spoilt or (oracle.uses_differences and oracle.has_coarse_differences):
        iteration.stopping.progress.setbacks += _INEXACT_STEP
    if x.tobytes() in (iteration.model.centre.x.tobytes(), iteration.newest.x.tobytes()):
        iteration.stopping.progress.setbacks += _REPEATED_POINT


def objection(run: SafeguardedRun) -> Stop | None:
    """The reason to take no further step, if there is one."""
    iteration = run.iteration
    progress = iteration.stopping.progress
    if largest(iteration.newest.x) > run.far and (stop := _divergence(run)):
        return stop
    if run.checks.is_wrong and progress.proof_began is not None:
        return endings.WRONG_SUBGRADIENT
    if progress.setbacks >= _PATIENCE:
        return endings.NO_PROGRESS
    # Small gains can go on for ever, where linear convergence would have ended long before.
    idle = progress.found + progress.spent - progress.large_gain_at
    patience = _CREEPING_TRIALS + _CREEPING_TRIALS_A_VARIABLE * run.problem.n
    is_creeping = idle > patience and idle > progress.large_gain_at
    if is_creeping and iteration.model.is_local and iteration.merit.is_feasible:
        return endings.creeping(idle, progress.since_then)
    return None


def restart(iteration: BundleIteration) -> None:
    """Go on with a fresh metric, since the learnt one may be blocking progress."""
    model, metric, tolerance = iteration.model, iteration.metric, iteration.tolerance
    progress = iteration.stopping.progress
    progress.forget()
    progress.has_restarted = True
    model.be_strict(False)
    assert model.last is not None
    region = iteration.stopping.region(model, metric, tolerance)
    lengths = region.lengths(model.term_sizes(model.last))
    length = metric.restart(lengths)
    iteration.bisection.restart(length / (tolerance.size or 1.0) * length)


def far_from(x0: Array) -> float:
    """The size of x from which a run may be diverging."""
    return _WORTH_A_RAY * max(1.0, largest(x0))


def _divergence(run: SafeguardedRun) -> Stop | None:
    if seems_unbounded(run, has_stalled=False):
        return endings.UNBOUNDED
    iteration, limit = run.iteration, RUN_AWAY * max(1.0, largest(run.problem.x0))
    if run.problem.best.gap == math.inf and largest(iteration.newest.x) > limit:
        return endings.UNPROVEN_FALL
    return endings.RUN_AWAY if largest(iteration.model.centre.x) > limit else None


def seems_unbounded(run: SafeguardedRun, has_stalled: bool) -> bool:
    problem, model, tolerance = run.problem, run.iteration.model, run.iteration.tolerance
    best, known = problem.best, model.known
    is_conic = known is not None and known.cones and model.is_global and not model.has_cuts
    if known and is_conic and min(travel_and_fall(problem, tolerance)) > _WORTH_A_RAY:
        fall = tolerance.first_value - best.value
        if has_a_ray(known, best.x, problem.constraints.region, fall):
            return True
    certification = partial(model.certification, best.x, best.value)
    return is_unbounded(problem, tolerance, certification, has_stalled)
