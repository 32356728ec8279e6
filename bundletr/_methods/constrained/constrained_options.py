"""The smooth constrained methods as users choose them."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from bundletr._driver.solver import Method, Solver
from bundletr._methods.smooth.smooth_solver import ANY_CONSTRAINTS, require_smooth
from bundletr._problem.inputs import require_backend, require_choice
from bundletr._problem.problem import Problem
from subproblems import Backend
from subproblems.backends import as_backend

from .constrained_solver import ConstrainedSolver
from .penalties import BARRIERS, ExteriorPenalty, MultiplierMethod
from .sqp import LineSearchSQP
from .trust_sqp import VARIANTS


@dataclass(frozen=True, kw_only=True)
class _Constrained(Method):
    qp: str | Backend = "auto"

    def __post_init__(self) -> None:
        require_backend(self.qp)

    @property
    @abstractmethod
    def _kind(self) -> type[ConstrainedSolver]: ...

    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> Solver:
        require_smooth(problem, self.name, ANY_CONSTRAINTS)
        return self._kind(problem, tol, warm_start, as_backend(self.qp))


@dataclass(frozen=True)
class Penalty(_Constrained):
    """The exterior quadratic penalty method, for smooth problems.

    Parameters
    ----------
    qp : {"auto", "daqp", "osqp", "cvxpy"} or Backend
    """

    name: ClassVar[str] = "penalty"

    @property
    def _kind(self) -> type[ConstrainedSolver]:
        return ExteriorPenalty


@dataclass(frozen=True)
class AugmentedLagrangian(_Constrained):
    """The method of multipliers, for smooth problems.

    Parameters
    ----------
    qp : {"auto", "daqp", "osqp", "cvxpy"} or Backend
    """

    name: ClassVar[str] = "augmented-lagrangian"

    @property
    def _kind(self) -> type[ConstrainedSolver]:
        return MultiplierMethod


@dataclass(frozen=True)
class Barrier(_Constrained):
    """The barrier method, for smooth problems. It finds an interior point itself.

    Parameters
    ----------
    kind : {"log", "inverse"}
    qp : {"auto", "daqp", "osqp", "cvxpy"} or Backend
    """

    name: ClassVar[str] = "barrier"

    kind: str = "log"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(self.kind, "kind", BARRIERS)

    @property
    def _kind(self) -> type[ConstrainedSolver]:
        return BARRIERS[self.kind]


@dataclass(frozen=True)
class SQP(_Constrained):
    """Sequential quadratic programming with a line search, for smooth problems.

    Parameters
    ----------
    qp : {"auto", "daqp", "osqp", "cvxpy"} or Backend
    """

    name: ClassVar[str] = "sqp"

    @property
    def _kind(self) -> type[ConstrainedSolver]:
        return LineSearchSQP


@dataclass(frozen=True)
class TrustRegionSQP(_Constrained):
    """Sequential quadratic programming in a trust region, for smooth problems.

    Parameters
    ----------
    variant : {"byrd-schnabel-shultz", "vardi", "cdt"}
        The last is that of Celis, Dennis and Tapia, with El-Alem's merit function.
    qp : {"auto", "daqp", "osqp", "cvxpy"} or Backend
    """

    name: ClassVar[str] = "trust-sqp"

    variant: str = "byrd-schnabel-shultz"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice(self.variant, "variant", VARIANTS)

    @property
    def _kind(self) -> type[ConstrainedSolver]:
        return VARIANTS[self.variant]


NAMES: dict[str, Callable[[], Method]] = {
    method.name: method for method in (Penalty, AugmentedLagrangian, Barrier, SQP, TrustRegionSQP)
}
