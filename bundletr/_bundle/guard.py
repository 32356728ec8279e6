"""How far the black boxes can be trusted, on the evidence of one run."""

import math

import numpy as np

from bundletr._problem.objective import Evaluation
from bundletr._problem.oracle import ORACLE_ROUNDING
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import Array

from .audit import audit_point
from .convexity import NOISE_LIMIT, Contradiction, Misses, contradiction
from .diagnosis import diagnose, jump_between
from .store import Bundle

_EXPLAINED, _MAY_BE_NOISE = 4.0, 30.0  # overshoots, in sizes of the noise
_SCATTER = 0.8  # of the largest overshoot: with less, a mirrored cut would seem worth a call


class ConvexityGuard:
    """Examines each evaluation before its cuts enter the bundle.

    Attributes
    ----------
    is_nonconvex : bool
        The cuts are then safeguarded.
    is_wrong : bool
        Whether the subgradient does not fit the values.
    """

    def __init__(self, problem: Problem, bundle: Bundle, tolerance: Tolerance) -> None:
        self._problem, self._bundle, self._tolerance = problem, bundle, tolerance
        self.is_nonconvex = self.is_wrong = self._has_audited = False
        self._checked_value = math.inf
        self._jump, self._value_at_jump = 0.0, math.inf
        self._has_slope = np.zeros(problem.n, dtype=bool)

    @property
    def trusts_the_cuts(self) -> bool:
        is_exact = not self._problem.oracle.uses_differences
        is_quiet = not self._tolerance.noise_level or self._tolerance.is_within_reach
        return is_exact and is_quiet and not (self.is_nonconvex or self.is_wrong)

    @property
    def jump(self) -> float:
        """The last one that the value made beside a centre, unless far more was gained since."""
        return self._jump * (self._value_at_jump - self._bundle.value <= _EXPLAINED * self._jump)

    def objects_to(self, point: Evaluation, centre: Evaluation, misses: Misses) -> bool:
        """Whether this point contradicts convexity by more than noise."""
        oracle, tolerance = self._problem.oracle, self._tolerance
        self.is_wrong |= self._tilts_disagree(point, centre)
        self._has_slope |= point.slopes.any(axis=0)
        if self.is_nonconvex and (jump := jump_between(centre, point)) > tolerance.absolute:
            self._jump, self._value_at_jump = jump, centre.value
        found = contradiction(self._bundle, point, oracle.eps, tolerance.size, misses)
        if (relative := found.relative.max(initial=0.0)) <= NOISE_LIMIT:
            if not oracle.uses_differences:  # these are wrong at kinks, and promise nothing
                tolerance.noise = max(tolerance.noise, relative)
            return False
        if found.overshoot <= _EXPLAINED * tolerance.noise_level:
            tolerance.noise_level = max(tolerance.noise_level, _SCATTER * found.overshoot)
            return False
        is_open = not (self.is_nonconvex or self.is_wrong or oracle.uses_differences)
        if is_open and self._is_noise(point, found):
            return False
        if not self.is_wrong:
            self.is_nonconvex = True
            self._bundle.safeguard(point, found.bends)
        return True

    def _tilts_disagree(self, *pair: Evaluation) -> bool:
        """Whether q contradicts convexity, for which there is no safeguard."""
        concave, tolerance = self._problem.objective.concave, self._tolerance
        if concave is None or concave.oracle.uses_differences:
            return False
        for one, other in (pair, pair[::-1]):
            assert one.concave is not None
            assert other.concave is not None
            overshoot = (
                one.concave.value + one.concave.slope @ (other.x - one.x) - other.concave.value
            )
            sizes = sum(map(self._problem.objective.value_size, pair)) + tolerance.size
            limit = max(NOISE_LIMIT, ORACLE_ROUNDING * concave.oracle.eps) * sizes
            if overshoot > limit + _MAY_BE_NOISE * tolerance.noise_level:
                return True
        return False

    def _is_noise(self, point: Evaluation, found: Contradiction) -> bool:
        tolerance, trusted = self._tolerance, self._bundle.centre
        self.is_nonconvex = True  # should the budget end before the cause is known
        noise, self.is_wrong = diagnose(self._problem, point, trusted)
        self.is_nonconvex = False
        is_noise = self._problem.is_convex and not self.is_wrong
        is_noise |= found.overshoot <= _MAY_BE_NOISE * max(noise, tolerance.noise_level)
        tolerance.noise_level = (
            _SCATTER * found.overshoot if is_noise else max(noise, tolerance.noise_level)
        )
        return is_noise

    def has_second_thoughts(self) -> bool:
        """Before a doubtful run ends, diagnose again: noise and faults vary from place to place."""
        bundle, tolerance, problem = self._bundle, self._tolerance, self._problem
        is_doubtful = (
            self.is_nonconvex or tolerance.noise_level
        ) and not problem.oracle.uses_differences
        if not is_doubtful or bundle.value >= self._checked_value - tolerance.absolute:
            return False
        self._checked_value, beside = bundle.value, problem.neighbour(bundle.centre)
        if beside is None:
            return False
        point = problem.evaluate(bundle.centre + 1e-2 * (beside - bundle.centre))
        if point.is_finite:
            noise, is_wrong = diagnose(problem, point, beside)
            self.is_wrong |= is_wrong
            if noise < tolerance.noise_level / _MAY_BE_NOISE and not problem.is_convex:
                tolerance.noise_level = noise
        return True

    def audit_point(self, centre: Evaluation) -> Array | None:
        """Once in a run, a point at which to test the convexity that the certificate assumes."""
        if self._has_audited or self.is_nonconvex or not self._problem.oracle.black_boxes:
            return None
        self._has_audited, x = True, self._doubtful_point(centre)
        return None if x is None else self._problem.constraints.clip(x)

    def _doubtful_point(self, centre: Evaluation) -> Array | None:
        beside = self._problem.neighbour(centre.x)
        if len(self._bundle) == self._problem.oracle.models:  # a zero slope may mark a maximum
            return beside
        x = audit_point(self._bundle, centre, self._problem.x0)
        has_slope = self._has_slope | self._bundle.subgradients.any(axis=0)
        if beside is not None and not has_slope.all():  # the subgradient may leave a variable out
            x = np.where(has_slope, centre.x if x is None else x, beside)
        return x
