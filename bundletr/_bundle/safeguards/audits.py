"""Look for a contradiction of convexity, before a certificate relies on there being none.

One call tests the cuts in the certificate. A few more go far away, since a run that stays in one
convex basin sees nothing wrong.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from bundletr._driver.budget import BudgetSpent
from bundletr._driver.solver import Record
from bundletr._driver.status import Status, Stop
from bundletr._problem.linear_constraints import project
from bundletr._problem.objective import Evaluation
from bundletr._problem.oracle import ORACLE_ROUNDING
from bundletr._problem.problem import Problem
from subproblems import Backend
from subproblems.linalg import Array, Mask, largest, length, row_norms

from ..cuts.store import Bundle
from ..interfaces import Kind
from ..models.convexity import NOISE_LIMIT, audit_step
from ..models.model import Model
from .oracle_checks import MAY_BE_NOISE

if TYPE_CHECKING:
    from .run import SafeguardedRun

# What a function raises outside its domain. NumPy's warnings can be turned into errors.
_OUTSIDE_THE_DOMAIN = (ValueError, ArithmeticError, RuntimeWarning)
# A cut is audited if its weight times its distance exceeds _AUDITED_RELIANCE times the way
# travelled; nearer ones cannot hide much. Beyond _FAR_OUT, in sizes of x, functions tend to level
# off into planes.
_AUDITED_RELIANCE, _FAR_OUT = 1e-3, 2.0
# If the centre's slope is below _LEVEL times the steepest, the audit's call is right beside the
# centre. Variables that never had a slope move too, by at most _NUDGE times the others' move.
_LEVEL, _NUDGE = 1e-12, 0.1
# Then up to _FAR_AUDITS calls go far away, plus one for every _CALLS_A_FAR_AUDIT calls of the run,
# and at most _MOST_FAR_AUDITS. That adds under a tenth to a run. Each variable moves by up to
# _FAR_AUDIT times its size. Tuned.
_FAR_AUDITS, _CALLS_A_FAR_AUDIT, _MOST_FAR_AUDITS, _FAR_AUDIT = 2, 40, 8, 1.5
# The way to such a point is halved up to _FAR_AUDIT_HALVINGS times to meet the nonlinear
# constraints. Out there an overshoot counts only beyond PLAIN_OVERSHOOT times the change in f.
_FAR_AUDIT_HALVINGS, PLAIN_OVERSHOOT = 4, 1e-3


def near_point(centre: Evaluation, bundle: Bundle, problem: Problem) -> Array | None:
    """A point at which to test the cuts that the certificate leans on."""
    x = beside = problem.neighbour(centre.x)
    if not _is_level(centre, bundle):  # as at a maximum too
        x = _against_a_far_cut(bundle, centre, problem.x0)
        has_slope = bundle.has_slope
        if beside is not None and not has_slope.all():  # the subgradient may omit a variable
            x = _with_a_nudge(centre.x, x, np.where(has_slope, 0.0, beside - centre.x))
    return None if x is None else problem.constraints.clip(x)


def _is_level(centre: Evaluation, bundle: Bundle) -> bool:
    """Whether the centre's own slope is all that the certificate needs."""
    if len(bundle) == len(bundle.component_values):
        return True
    steepest = row_norms(bundle.matrix * bundle.units).max()
    return bool(length(centre.subgradient * bundle.units) <= _LEVEL * steepest)


def _with_a_nudge(centre: Array, x: Array | None, nudge: Array) -> Array:
    """Add the nudge to x, scaled down so that it cannot hide what the move to x is to show."""
    if x is None:
        return centre + nudge
    sizes = np.maximum(np.abs(centre), 1.0)
    most = _NUDGE * largest((x - centre) / sizes)
    return x + nudge * min(1.0, most / (largest(nudge / sizes) or 1.0))


class FarAudit:
    """Calls at a few feasible points far from the centre.

    Those points are evidence only. They give no cuts, and none becomes the best point: a function
    can be unbounded out there, and yet have the minimum that the user is after.
    """

    def __init__(self, model: Model, problem: Problem, message: str) -> None:
        ways = _far_moves(model.bundle, problem)
        feasible = [_feasible(model.centre.x, move, problem, model.backend) for move in ways]
        self._to_visit = [x for x in feasible if x is not None]
        self._visited: list[Evaluation] = []
        self._message = message  # of the OPTIMAL that awaits them

    def attempt(self, run: SafeguardedRun) -> Record | Stop:
        """Make one more call, or end the run. A spent budget still ends it as optimal."""
        model, stop = run.iteration.model, Stop(Status.OPTIMAL, self._message)
        if not self._to_visit:
            self._end(run)
            return stop
        try:
            point = evidence(self._to_visit[0], run.problem)
        except BudgetSpent:
            return stop
        del self._to_visit[0]
        if point is not None:
            failed = _plainly_contradicts(
                point, self._visited, model.bundle, run.problem.oracle.eps
            )
            self._visited = [*self._visited[-1:], point]
            if failed.any():
                self._end(run)
                run.checks.is_nonconvex = True
                model.allow_for_curvatures(np.where(failed, np.inf, 0.0), run.iteration.bisection.t)
        return run.record(Kind.AUDIT)

    def _end(self, run: SafeguardedRun) -> None:
        run.checks.has_looked_far = True
        run.detours.remove(self)


def _far_moves(bundle: Bundle, problem: Problem) -> Iterator[Array]:
    """The first changes the signs of x, where many kinks lie. The others are random pairs."""
    x, units, n = bundle.centre, bundle.units, problem.n
    sizes = np.maximum(np.abs(x), np.abs(x - problem.x0))
    sizes = np.maximum(sizes, units * (length(sizes / units) / n**0.5 or 1.0))
    more = problem.oracle.calls // _CALLS_A_FAR_AUDIT
    count = min(min((n + 1) // 2, _FAR_AUDITS) + more, _MOST_FAR_AUDITS)
    rng, move = np.random.default_rng(0), x
    for index in range(count):
        signs = rng.choice([-1.0, 1.0], n) if index else np.where(x > 0, -1.0, 1.0)
        fresh = _FAR_AUDIT * rng.uniform(0.5, 1.0, n) * sizes * signs
        move = -move if index and index % 2 == 0 else fresh
        yield move


def _feasible(centre: Array, move: Array, problem: Problem, backend: Backend) -> Array | None:
    """A feasible point near ``centre + move``. The function need not be convex anywhere else."""
    x = project(problem.constraints, problem.constraints.clip(centre + move), backend)
    if x is None or np.array_equal(x, centre):
        return None
    for _ in range(_FAR_AUDIT_HALVINGS):
        if problem.nonlinear is None or problem.nonlinear.evaluate(x).is_met:
            return x
        x = (centre + x) / 2
    return None


def evidence(x: Array, problem: Problem) -> Evaluation | None:
    """Evaluate a test point. The method had no need to go there, so a domain error gives None."""
    best = problem.best
    try:
        point = problem.evaluate(x)
    except _OUTSIDE_THE_DOMAIN:
        return None
    finally:
        problem.prefer(best)
    return point if point.is_finite else None


def _plainly_contradicts(
    point: Evaluation, earlier: list[Evaluation], bundle: Bundle, eps: float
) -> Mask:
    """Which components clearly contradict convexity.

    An oracle's own error grows with its values, so a small overshoot does not count.
    """
    values, misses = point.component_values, bundle.misses(point)
    least = np.minimum(misses.at_centre, misses.at_recent.min(axis=0, initial=0.0))
    is_cut = bundle.is_plane
    np.minimum.at(least, bundle.components[is_cut], misses.of_old_cuts[is_cut])
    for other in earlier:
        rise, move = values - other.component_values, point.x - other.x
        least = np.minimum(
            least,
            np.minimum(
                rise + point.gaps - other.slopes @ move, point.slopes @ move - rise + other.gaps
            ),
        )
    changes = np.abs(values - bundle.component_values)
    changes += np.abs(point.slopes) @ np.abs(point.x - bundle.centre)
    noise = max(NOISE_LIMIT, ORACLE_ROUNDING * eps) * np.abs(values)
    noise += ORACLE_ROUNDING * eps * np.abs(bundle.recent.values).max(axis=0)  # f may be 0 here
    return -least > PLAIN_OVERSHOOT * changes + MAY_BE_NOISE * noise


def _against_a_far_cut(bundle: Bundle, centre: Evaluation, x0: Array) -> Array | None:
    """Where one more call best tests a certificate that leans on a cut from far away.

    Such a cut nearly touches f at the centre as well as at its own point. A convex f is then
    affine in between, and a nonconvex one seldom is: the point halfway tells them apart. But far
    out, many functions level off into planes. A cut from there is tested near the centre, where it
    rises above the others, and a convex f must rise with it.
    """
    worst = _AUDITED_RELIANCE * np.abs(bundle.centre - x0).max()
    doubted = None
    for j in np.flatnonzero(bundle.weights).tolist():
        source = bundle.source_of(j)
        if source is None:
            continue
        reliance = bundle.weights[j] * np.abs(source - bundle.centre).max()
        if reliance > worst:
            worst = reliance
            doubted = (j, source)
    if doubted is None:
        return None
    j, source = doubted
    halfway = (source + centre.x) / 2
    size = max(np.abs(centre.x).max(), np.abs(x0).max())
    if np.abs(source - centre.x).max() <= _FAR_OUT * size:
        return halfway
    is_rival = (bundle.components == bundle.components[j]) & (bundle.weights > 0)
    rivals = np.vstack([bundle.subgradients_of(is_rival), centre.slopes[bundle.components[j]]])
    leads = (bundle.subgradients_of(np.array([j])) - rivals) * bundle.units
    way = np.asarray(np.linalg.lstsq(leads, np.ones(len(leads)))[0], dtype=float)
    if not way.any():
        return halfway
    return audit_step(bundle, way, float(bundle.distance(source, bundle.centre)))
