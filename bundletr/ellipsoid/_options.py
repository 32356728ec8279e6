"""The ellipsoid bundle method as users choose it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from subproblems import Backend
from subproblems.backends import as_backend

from ..bundle._adaptive import AdaptiveBisection
from ..bundle._options import BundleTrustRegion
from ..bundle._state import State
from ..bundle._subproblem import GAP
from ..model._inputs import require_memory
from ..model._problem import Problem
from ..model._tolerance import Tolerance
from ..run._method import Method
from ._search import EllipsoidSearch
from ._subproblem import CentredSubproblem

_MATRICES = 6  # of n by n: the ellipsoid, the metric, and the copies that a step makes


@dataclass(frozen=True)
class EllipsoidBundle(Method):
    """Kiwiel's ellipsoid trust-region bundle method, as in Aguila Fumey (1991), (II.1.79-81).

    The cuts shrink an ellipsoid around the minimizers, which is both the trust region and the
    metric. The first ellipsoid is chosen and enlarged automatically, and the run ends on the
    certificate of `BundleTrustRegion`; ``docs/ellipsoid.md`` gives the departures.

    It is for black boxes of few variables, with bounds and linear constraints.

    Parameters
    ----------
    qp : {"auto", "daqp", "osqp", "cvxpy"} or subproblems.Backend
        The QP solver.
    max_cuts : int, optional
        The most cuts kept, at least 2. By default as in `BundleTrustRegion`.
    """

    name: ClassVar[str] = "ellipsoid"

    qp: str | Backend = BundleTrustRegion.qp
    max_cuts: int | None = None

    def __post_init__(self) -> None:
        self._bundle_options()  # which checks them

    def _bundle_options(self) -> BundleTrustRegion:
        return BundleTrustRegion(self.qp, "full", self.max_cuts)

    def _search(self, problem: Problem, tol: float, memory: Any) -> EllipsoidSearch:
        _check(problem)
        tolerance = Tolerance(tol)
        subproblem = CentredSubproblem(None, as_backend(self.qp), tolerance, GAP)
        model = self._bundle_options()._model(problem, subproblem)
        state = State(problem, tolerance, model, AdaptiveBisection)
        return EllipsoidSearch(state, memory, subproblem)


def _check(problem: Problem) -> None:
    if problem.objective.concave is not None:
        raise ValueError("ellipsoid cannot take a difference of terms; proximal-dc can")
    if problem.objective.known is not None:
        raise ValueError("ellipsoid cannot take known terms such as L1 or Quadratic; bundle-tr can")
    if problem.nonlinear is not None:
        raise ValueError("ellipsoid cannot take nonlinear constraints; bundle-tr can")
    n, rows = problem.n, problem.constraints.region.rows.shape[0]
    require_memory((_MATRICES * n + 2 * rows) * n, f"ellipsoid with {n} variables", "use bundle-tr")
