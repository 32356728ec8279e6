"""Whether the oracle can be trusted to be convex, as far as one run has seen."""

from subproblems._arrays import Array

from ..model._objective import Evaluation
from ..model._problem import Problem
from ..model._tolerance import Tolerance
from ._convexity import NOISE_LIMIT, audit_point, contradiction
from ._store import Bundle


class ConvexityGuard:
    """Examines each evaluation before its cut enters the bundle."""

    def __init__(self, problem: Problem, bundle: Bundle, tolerance: Tolerance) -> None:
        self._problem, self._bundle, self._tolerance = problem, bundle, tolerance
        self.is_contradicted = self._has_audited = False

    @property
    def trusts_the_cuts(self) -> bool:
        return not (self.is_contradicted or self._problem.oracle.uses_differences)

    def objects_to(self, point: Evaluation) -> bool:
        """Whether this point contradicts convexity. A slight contradiction is kept as noise."""
        oracle, tolerance = self._problem.oracle, self._tolerance
        found = contradiction(self._bundle, point, oracle.eps, tolerance.size)
        if oracle.uses_differences:  # these are wrong at kinks, and promise no certificate
            return found > NOISE_LIMIT
        if found > NOISE_LIMIT:
            self.is_contradicted = True
            return True
        tolerance.noise = max(tolerance.noise, found)
        return False

    def audit_point(self) -> Array | None:
        """Once in a run, a point at which to test the convexity that the certificate assumes."""
        if self._has_audited or not self._problem.oracle.boxes:
            return None
        self._has_audited = True
        # A zero subgradient at the start may also mark a maximum.
        if len(self._bundle) == self._problem.oracle.models:
            return self._problem.neighbour(self._bundle.centre)
        x = audit_point(self._bundle, self._problem.x0)
        return None if x is None else self._problem.constraints.clip(x)
