"""The least-squares methods, as the driver takes them."""

from dataclasses import dataclass
from typing import Any, ClassVar

from ..model._problem import Problem
from ..run._method import Method
from ._residuals import Residuals
from ._search import FitSearch
from ._steppers import BacktrackingSteps, Stepper, TrustRegionSteps


@dataclass(frozen=True)
class FitMethod(Method):
    """For a problem whose one black box holds the residuals and their Jacobian."""

    _stepper: ClassVar[type[Stepper]]

    def _search(self, problem: Problem, tol: float, memory: Any) -> FitSearch:
        (box,) = problem.oracle.boxes
        return FitSearch(problem, Residuals(problem, box.fun, box.jac), self._stepper, tol, memory)


class LevenbergMarquardt(FitMethod):
    name, _stepper = "lm", TrustRegionSteps


class GaussNewton(FitMethod):
    name, _stepper = "gauss-newton", BacktrackingSteps


METHODS = {method.name: method for method in (LevenbergMarquardt(), GaussNewton())}
