"""The proximal point method as users choose it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from ..bundle._options import BundleTrustRegion
from ..model._inputs import require_choice, require_number
from ..model._problem import Problem
from ..run._method import Method, Search
from ._bundle import WholeSteps, relative_search
from ._handover import Handover
from ._lasso import LassoSteps, why_not_lasso
from ._smooth import SmoothSteps, why_not_smooth

_INNER = ("newton", "cg", "bundle", "semismooth")
_MOST_FOR_HANDOVER = 100  # variables: up to here the bundle method takes worse conditioning


@dataclass(frozen=True)
class ProximalPoint(Method):
    """The proximal point method, inexact as in Humes and Silva (see S. P. Lima 2015, 2.2.3).

    An iteration minimizes ``f(y) + norm(y - x)**2 / (2 * step)`` until the relative test (CA1)
    holds, and moves x there. ``docs/proximal.md`` describes the inner solvers.

    Parameters
    ----------
    step : float, optional
        A number fixes the step, in the Euclidean norm. By default it adapts, and the norm follows
        the scale of the variables.
    sigma : float
        The relative error that (CA1) accepts, below 1. With 0 the steps are exact, as far as
        rounding and `tol` can tell.
    inner : {"newton", "cg", "bundle", "semismooth"} or BundleTrustRegion, optional
        By default "semismooth" for `SquaredLoss` with `L1`, `GroupL2` or a ridge term; "newton"
        without constraints, where the terms or `hess` give a Hessian; and else "bundle". An
        object gives the bundle's options.
    """

    name: ClassVar[str] = "proximal-point"
    _takes_checkpoint: ClassVar[bool] = True

    step: float | None = None
    sigma: float = 0.1
    inner: str | BundleTrustRegion | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            require_number(self.step, "step")
        if self.sigma != 0:
            require_number(self.sigma, "sigma", below=1.0)
        if not isinstance(self.inner, BundleTrustRegion | None):
            require_choice(self.inner, "inner", _INNER)

    def _search(self, problem: Problem, tol: float, memory: Any) -> Search:
        if problem.objective.concave is not None:
            raise ValueError("proximal-point cannot take a difference of terms; proximal-dc can")
        inner = self.inner or default_inner(problem)
        if inner == "bundle" or isinstance(inner, BundleTrustRegion):
            options = BundleTrustRegion() if isinstance(inner, str) else inner
            steps = None if (step := self.step) is None else lambda _: step
            return WholeSteps(relative_search(problem, tol, memory, steps, self.sigma, options))
        is_lasso = inner == "semismooth"
        obstacle = why_not_lasso(problem) if is_lasso else why_not_smooth(problem, inner)
        if obstacle:
            raise ValueError(f"inner={inner!r} cannot take {obstacle}; inner='bundle' can")
        if not is_lasso:
            return SmoothSteps(problem, tol, memory, self.step, self.sigma, inner)
        search = LassoSteps(problem, tol, memory, self.step, self.sigma)
        if self.inner or self.step or problem.n > _MOST_FOR_HANDOVER:
            return search
        return Handover(search, partial(BundleTrustRegion()._search, problem, tol))


def default_inner(problem: Problem) -> str:
    if not why_not_lasso(problem):
        return "semismooth"
    return "bundle" if why_not_smooth(problem, "newton") else "newton"
