"""Objectives of known terms alone: run a proximal method until its lower bounds close the gap."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bundletr._driver import endings
from bundletr._driver.resumption import Point
from bundletr._driver.solver import Certification, Record
from bundletr._driver.status import Status, Stop
from bundletr._driver.unboundedness import is_unbounded
from bundletr._problem.linear_constraints import Anchor, Constraints, find_anchor, project
from bundletr._problem.problem import Problem
from bundletr._problem.terms.prox_term import check_proxes
from bundletr._problem.tolerance import Tolerance
from subproblems.backends import as_backend
from subproblems.linalg import Array
from subproblems.splitting import Proof, Split, finished, proof_of

from .by_structure import FEW_STEPS, engines_for, has_had_its_share

_RADIUS = 1e3  # the radius of the certified region, relative to each variable's length scale
_CLOSER = 0.7  # the factor by which the gap must fall to count as progress
# The iterations that each method may go without progress.
_PATIENCE = {"newton": 8, "multipliers": 12, "interior": 12, "admm": 30, "gradient": 100, "dual": 9}
# The same once the gap meets the tolerance with its floor. If the optimal value is 0, no gap is
# ever small relative to it alone.
_PATIENCE_AT_THE_FLOOR = 2
_BY_THE_RESIDUAL = Stop(
    Status.OPTIMAL,
    "The residual of the KKT conditions shows the value to be within tol of the optimum.",
)
_STALLED = Stop(
    Status.STALLED,
    "The proximal steps no longer narrow the gap, and tol is not met. The objective may be "
    "unbounded or have no minimizer. If not, raise tol, or rescale the variables.",
)


class Starts:
    """The feasible points nearest to x0 and to zero. Each is found when it is first needed."""

    def __init__(self, constraints: Constraints, x0: Array) -> None:
        self._constraints, self._x0 = constraints, x0

    @cached_property
    def anchor(self) -> Anchor:
        return find_anchor(self._constraints, self._x0, as_backend("auto"))

    def both(self) -> list[Array]:
        zero = self._constraints.clip(0 * self._x0)
        is_other = not np.array_equal(zero, self._x0)
        nearest = project(self._constraints, zero, as_backend("auto")) if is_other else None
        return [self.anchor.x] if nearest is None else [self.anchor.x, nearest]


class SplittingSteps:
    """An iteration advances the method, snaps its point to the kinks, and evaluates it."""

    columns: ClassVar[tuple[str, ...]] = ("t", "kind", "gap", "inner")

    def __init__(self, problem: Problem, tol: float, warm_start: Any) -> None:
        known = problem.objective.known
        assert known is not None
        check_proxes(known, problem.x0)
        self._problem, self._tolerance = problem, Tolerance(tol)
        self._x0 = problem.x0 if warm_start is None else problem.constraints.clip(warm_start.x)
        self._starts = Starts(problem.constraints, self._x0)
        self._split = Split(known, problem.constraints.region, self._starts.both)
        self._engines = engines_for(self._split, problem)
        # The proofs behind the two bounds: the one that holds everywhere, and the one that holds in
        # the certified region.
        self._everywhere: Proof | None = None
        self._nearby: Proof | None = None
        self._lower_bound = self._bound_nearby = -math.inf  # without the objective's constant
        self._mark, self._idle_rounds = math.inf, 0
        self._steps, self._next_review = 0, FEW_STEPS  # of the present method

    def start(self) -> Stop | None:
        problem = self._problem
        x, feasible = self._starts.anchor
        point = problem.evaluate(x)
        if not feasible:
            return endings.FEASIBILITY_UNKNOWN if feasible is None else endings.INFEASIBLE
        if not (point.is_finite or self._split.known.has_domain):
            raise ValueError("the objective overflows at x0; expected a start where it is finite")
        size = self._split.size  # a far start does not raise this, so it does not loosen tol
        first = min(point.value, problem.objective.constant + size)
        self._tolerance = replace(self._tolerance, first_value=first, first_change=size)
        self._iterate = self._split.start(x)
        return None

    def step(self) -> Record | Stop:
        tolerance = self._tolerance
        has_stalled = self._idle_rounds >= _PATIENCE[self._engines[0][0]]
        if is_unbounded(self._problem, tolerance, self.certification, has_stalled):
            return endings.UNBOUNDED
        is_slow = self._idle_rounds >= _PATIENCE_AT_THE_FLOOR
        target = tolerance.absolute if is_slow else tolerance.without_floor
        if self._gap(self._lower_bound) <= target:
            return endings.BY_THE_GAP if tolerance.is_within_reach else endings.ROUNDING
        if self._gap(self._bound_nearby) <= target:
            return _BY_THE_RESIDUAL if tolerance.is_within_reach else endings.ROUNDING
        if has_stalled or self._gives_way():
            if len(self._engines) == 1:
                return _STALLED
            del self._engines[0]
            self._mark, self._idle_rounds = math.inf, 0
            self._steps, self._next_review = 0, FEW_STEPS
        kind, engine = self._engines[0]
        t, (self._iterate, inner) = engine.step_size, engine.advance(self._split, self._iterate)
        self._steps += inner
        if not np.isfinite(self._iterate.x).all():
            return _STALLED
        x, value = self._evaluate()
        gap = self._prove()
        row = dict(zip(self.columns, (t, kind, gap, inner), strict=True))
        return Record(x, value, row, residual=gap)

    def _gives_way(self) -> bool:
        """Whether a method is to hand over though it still gains. It is asked ever less often."""
        if self._steps < self._next_review:
            return False
        self._next_review = 2 * self._steps
        return has_had_its_share(self._engines[0][0], self._split, self._steps)

    def _evaluate(self) -> tuple[Array, float]:
        """Finish the iterate, project it, and evaluate it. Return the point and its value.

        Of two points that are about as good, the later is kept, as it is nearer to the minimizer.
        """
        problem, (x, is_held) = self._problem, finished(self._split, self._iterate)
        for free in (np.flatnonzero(~is_held), None):
            if (met := project(problem.constraints, x, as_backend("auto"), free)) is not None:
                x = met
                break
        point = problem.evaluate(x)
        is_as_good = point.value <= problem.best.value + self._tolerance.resolution
        if is_as_good and point.is_finite and not problem.infeasibility(point):
            problem.settle_on(point)
            self._tolerance = self._tolerance.at(point, problem.objective)
        return x, point.value

    def _prove(self) -> float:
        """Update the lower bounds from the iterate, and note any progress. Return the gap."""
        split, proof, x = self._split, proof_of(self._split, self._iterate), self._problem.best.x
        lengths = np.maximum(np.maximum(np.abs(x), np.abs(x - self._x0)), split.lengths)
        nearby = proof.lowest_within(_RADIUS * lengths + np.abs(x - proof.x), split)
        if proof.lower_bound >= self._lower_bound:
            self._everywhere, self._lower_bound = proof, proof.lower_bound
        would_do = self._gap(self._bound_nearby) <= self._tolerance.absolute
        if nearby >= self._bound_nearby or not would_do:  # the region moves with the best point
            self._nearby, self._bound_nearby = proof, nearby
        self._idle_rounds += 1
        gaps = (self._gap(proof.lower_bound), self._gap(nearby))
        if (progress := math.sqrt(abs(min(gaps) * gaps[1]))) < _CLOSER * self._mark:
            self._mark, self._idle_rounds = progress, 0
        return min(gaps)

    def _gap(self, bound: float) -> float:
        best = self._problem.best
        return (
            math.inf
            if best.infeasibility
            else best.value - self._problem.objective.constant - bound
        )

    def certification(self) -> Certification:
        """The certificate, with the multipliers that it rests on."""
        best, rounding = self._problem.best, self._tolerance.resolution
        if self._everywhere is None or self._nearby is None or best.infeasibility:
            return Certification()
        gap = max(self._gap(self._lower_bound), 0.0) + rounding
        enough = max(self._tolerance.without_floor, self._gap(self._bound_nearby)) + rounding
        if gap <= min(enough, self._tolerance.allowed):
            return Certification(*self._everywhere.of_the_lower_bound, np.zeros(len(best.x)), gap)
        proof = self._nearby
        error = self._gap(proof.height + float(proof.slope @ (best.x - proof.x)))
        return Certification(*proof.multipliers, proof.slope, max(error, 0.0) + rounding, gap=gap)

    def warm_start(self) -> Point:
        return Point(self._problem.best.x)
