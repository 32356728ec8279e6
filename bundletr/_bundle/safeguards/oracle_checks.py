"""What a run knows of its black boxes. Each answer is tested against convexity as it comes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from bundletr._problem.objective import Evaluation, Objective
from bundletr._problem.oracle import ORACLE_ROUNDING
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import DEFAULT_TOL, Tolerance

from ..models.convexity import NOISE_LIMIT, Contradiction, contradiction
from .diagnosis import diagnose, jump_between

if TYPE_CHECKING:
    from .run import SafeguardedRun

# An "overshoot" is the amount by which a cut passes above a known value. Within _EXPLAINED_BY_NOISE
# noise levels it needs no diagnosis, and within MAY_BE_NOISE it may still be noise. Two samples can
# understate the noise by that much.
_EXPLAINED_BY_NOISE, MAY_BE_NOISE = 4.0, 30.0
# The noise level, as a fraction of the largest overshoot. With less, a mirrored cut would seem to
# be worth a call.
_NOISE_OF_OVERSHOOT = 0.8
# An overshoot below this fraction of the tolerance is not even looked into.
_HARMLESS = 1e-3


class OracleChecks:
    """The faults found so far. `convex` is what the user has declared, if anything.

    Attributes
    ----------
    is_nonconvex : bool
        Whether the answers have contradicted convexity.
    has_looked_far : bool
        Whether convexity has been tested far from the centre.
    is_wrong : bool
        Whether the subgradient does not fit the values.
    refutation : float
        By how much a cut has passed above a value of an oracle that states its gaps.
    """

    def __init__(self, convex: bool | None) -> None:
        self._declared = None if convex is None else bool(convex)
        self.has_looked_far = False
        self.is_nonconvex = False
        self.is_wrong = False
        self.refutation = 0.0
        self._has_seen_gaps = False
        self._diagnosed_value = math.inf  # at the centre of the last repeated diagnosis
        self._jump = 0.0
        self._value_at_jump = math.inf

    @property
    def may_be_convex(self) -> bool:
        return not self.is_nonconvex and self._declared is not False

    def is_in_question(self, problem: Problem) -> bool:
        """Whether there are black boxes whose convexity is neither declared nor refuted."""
        return bool(problem.oracle.black_boxes) and self._declared is None and not self.is_nonconvex

    def trusts_the_cuts(self, problem: Problem, tolerance: Tolerance) -> bool:
        is_quiet = not tolerance.noise_level or tolerance.is_within_reach
        is_in_doubt = problem.oracle.uses_differences or not self.may_be_convex or self.is_wrong
        return is_quiet and not (is_in_doubt or self.refutation)

    def jump(self, value: float) -> float:
        """The size of the last discontinuity beside a centre, or 0 if f has fallen far since."""
        is_recent = self._value_at_jump - value <= _EXPLAINED_BY_NOISE * self._jump
        return self._jump if is_recent else 0.0

    def examine(self, point: Evaluation, run: SafeguardedRun) -> Evaluation:
        """Test an answer, and return it without any upper values that are no longer trusted."""
        problem, iteration = run.problem, run.iteration
        model, tolerance = iteration.model, iteration.tolerance
        centre = model.centre
        if model.concave is not None:
            self.is_wrong |= _refutes_the_concave_part(point, centre, problem.objective, tolerance)
        if self.is_nonconvex and (jump := jump_between(centre, point)) > tolerance.absolute:
            self._jump = jump
            self._value_at_jump = centre.value
        self._has_seen_gaps |= point.uppers is not None or centre.uppers is not None
        harmless = _HARMLESS * min(tolerance.absolute, DEFAULT_TOL * tolerance.size)
        misses = model.bundle.misses(point)
        if misses.overshoot > harmless and not self.refutation:
            eps, lengths = problem.oracle.eps, iteration.metric.lengths
            found = contradiction(model.bundle, point, eps, tolerance.size, misses, lengths)
            self._explain(found, point, run)
        return point.without_uppers() if self.refutation else point

    def _explain(self, found: Contradiction, point: Evaluation, run: SafeguardedRun) -> None:
        """Put an overshoot down to its cause. The first large one costs two calls to diagnose."""
        problem, iteration = run.problem, run.iteration
        tolerance, centre = iteration.tolerance, iteration.model.centre
        relative = float(found.relative.max())
        if relative <= NOISE_LIMIT:
            # Differences are wrong at kinks, and promise nothing.
            if relative > tolerance.inconsistency and not problem.oracle.uses_differences:
                iteration.tolerance = replace(tolerance, inconsistency=relative)
            return
        if self._has_seen_gaps and self.may_be_convex:  # the oracle claimed valid cuts and gaps
            self.refutation = found.overshoot
            problem.distrust_uppers()
            run.move_centre(centre.without_uppers())
            return
        known, seen = tolerance.noise_level, _NOISE_OF_OVERSHOOT * found.overshoot
        if found.overshoot <= _EXPLAINED_BY_NOISE * known:
            iteration.tolerance = replace(tolerance, noise_level=max(known, seen))
            return
        if not (self.is_nonconvex or self.is_wrong or problem.oracle.uses_differences):
            self.is_nonconvex = True  # should the budget end before the cause is known
            noise, self.is_wrong = diagnose(problem, point, centre.x)
            self.is_nonconvex = False
            known = max(noise, known)
            must_be_noise = problem.is_convex and not self.is_wrong
            is_noise = must_be_noise or found.overshoot <= MAY_BE_NOISE * known
            iteration.tolerance = replace(tolerance, noise_level=seen if is_noise else known)
            if is_noise:
                return
        if not self.is_wrong:
            self.is_nonconvex = True
            iteration.model.allow_for_curvatures(found.curvatures, iteration.bisection.t)

    def diagnose_again(self, run: SafeguardedRun) -> bool:
        """Repeat the diagnosis before a doubtful run ends, as faults vary from place to place.

        Return whether that called the oracle.
        """
        problem, centre, tolerance = (
            run.problem,
            run.iteration.model.centre,
            run.iteration.tolerance,
        )
        is_in_doubt = self.is_nonconvex or tolerance.noise_level
        has_moved = centre.value < self._diagnosed_value - tolerance.absolute
        if not (is_in_doubt and has_moved) or problem.oracle.uses_differences:
            return False
        self._diagnosed_value = centre.value
        if (beside := problem.neighbour(centre.x)) is None:
            return False
        point = problem.evaluate(centre.x + 1e-2 * (beside - centre.x))
        if point.is_finite:
            noise, is_wrong = diagnose(problem, point, beside)
            self.is_wrong |= is_wrong
            if noise < tolerance.noise_level / MAY_BE_NOISE and not problem.is_convex:
                run.iteration.tolerance = replace(tolerance, noise_level=noise)
        return True


def _refutes_the_concave_part(
    point: Evaluation, centre: Evaluation, objective: Objective, tolerance: Tolerance
) -> bool:
    """Whether a cut of the subtracted q passes above its other value. No safeguard mends that."""
    assert objective.concave is not None
    assert point.concave is not None
    assert centre.concave is not None
    oracle, move = objective.concave.oracle, point.x - centre.x
    rise = point.concave.value - centre.concave.value
    overshoot = max(centre.concave.slope @ move - rise, rise - point.concave.slope @ move)
    sizes = objective.value_size(point) + objective.value_size(centre) + tolerance.size
    limit = max(NOISE_LIMIT, ORACLE_ROUNDING * oracle.eps) * sizes
    limit += MAY_BE_NOISE * tolerance.noise_level
    return bool(overshoot > limit) and not oracle.uses_differences
