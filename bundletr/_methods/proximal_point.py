"""Prox steps on a black box: the bundle method, with (CA1) as its test of a serious step.

The QP's step d is ``-t`` times the aggregate subgradient, so the residual of (CA1) is zero. But
that is an ε-subgradient at ``x + d``, with ε the model's error there. The test charges for it, as
``2 t ε <= sigma**2 * |d|**2``. All cuts stay from one prox step to the next.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from bundletr._bundle.adaptive import AdaptiveBisection
from bundletr._bundle.bisection import Kind, Trial, Violation
from bundletr._bundle.options import BundleTrustRegion
from bundletr._bundle.search import BundleSolver
from bundletr._bundle.subproblem import GAP
from bundletr._driver.solver import Certification, Method, Record, Solver
from bundletr._driver.status import Status, Stop
from bundletr._problem.inputs import require_choice, require_number
from bundletr._problem.problem import Problem

from .lasso.lasso_solver import LassoSteps, why_not_lasso
from .smooth.inexact_prox import SmoothSteps, why_not_smooth

_INNER = ("newton", "cg", "bundle", "semismooth")
_MOST_FOR_FALLBACK = 100  # variables: up to here the bundle method takes worse conditioning


Steps = Callable[[int], float]  # t for each prox step, counted from 0

_MOST_TRIALS = 100  # in one iteration, so that `maxiter` and the callback are always reached
_LEAST_GAP = 1e-9


def relative_search(
    problem: Problem,
    tol: float,
    warm_start: Any,
    steps: Steps | None,
    sigma: float,
    options: BundleTrustRegion,
) -> BundleSolver:
    """A bundle run whose serious steps are prox steps."""
    if steps is not None and options.metric == "auto":
        options = replace(options, metric="none")
    rule = partial(RelativeTest, steps=steps, sigma=sigma)
    gap = min(GAP, max(0.1 * sigma**2, _LEAST_GAP))
    return options._bundle_search(problem, tol, warm_start, rule, gap)


class RelativeTest(AdaptiveBisection):
    """A step is serious once it passes (CA1), or its error is too small to matter."""

    needs_one_metric, follows_the_metric = True, False

    def __init__(self, t: float, radius: float, steps: Steps | None, sigma: float) -> None:
        super().__init__(steps(0) if steps else t, radius)
        self._steps, self._count, self._sigma = steps, 0, sigma
        self.is_fixed = steps is not None

    def weight(self, violation: Violation) -> float:
        return 1.0 if self.is_fixed else super().weight(violation)

    def _decreases_enough(self, trial: Trial) -> bool:
        if trial.is_rough:
            return super()._decreases_enough(trial) and trial.actual >= trial.proximity
        error = trial.predicted - trial.actual + trial.bonus
        negligible = max(trial.negligible, 10 * _LEAST_GAP * trial.predicted)
        return error <= max(self._sigma**2 * trial.proximity, min(negligible, trial.predicted / 2))

    def _is_long_enough(self, trial: Trial) -> bool:
        return True

    def _is_short_enough(self, trial: Trial) -> bool:
        return (self.is_fixed and not trial.is_rough) or super()._is_short_enough(trial)

    def _next_t(self, kind: Kind, trial: Trial) -> float:
        if self._steps is None:
            return super()._next_t(kind, trial)
        self._count += kind == "serious"
        if kind == "shorter":
            return super()._next_t(kind, trial)
        return self._steps(self._count) if kind == "serious" else self.t


class WholeSteps:
    """Makes one iteration of all the trials that a prox step takes."""

    columns = BundleSolver.columns

    def __init__(self, solver: BundleSolver) -> None:
        self._solver = solver

    def start(self) -> Stop | None:
        return self._solver.start()

    def step(self) -> Record | Stop:
        trials = 1
        while isinstance(outcome := self._solver.step(), Record):
            if outcome.columns["kind"] in ("serious", "jump") or trials == _MOST_TRIALS:
                return outcome._replace(is_iterate=True, steps=trials)
            trials += 1
        return outcome

    def certification(self) -> Certification:
        return self._solver.certification()

    def warm_start(self) -> Any:
        return self._solver.warm_start()


class Fallback:
    """Runs one search, and if that stalls, another from where it ended.

    The history keeps the columns of the first.
    """

    def __init__(self, first: Solver, second: Callable[[Any], Solver]) -> None:
        self._solver, self._second = first, second
        self._first, self.columns = first, first.columns

    def start(self) -> Stop | None:
        return self._solver.start()

    def step(self) -> Record | Stop:
        outcome = self._solver.step()
        has_stalled = isinstance(outcome, Stop) and outcome.status is Status.STALLED
        if not has_stalled or self._solver is not self._first:
            return outcome
        self._solver = self._second(self._first.warm_start())
        return self._solver.start() or self._solver.step()

    def certification(self) -> Certification:
        certification = self._solver.certification()
        return self._first.certification() if certification.subgradient is None else certification

    def warm_start(self) -> Any:
        return self._solver.warm_start()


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

    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> Solver:
        if problem.objective.concave is not None:
            raise ValueError("proximal-point cannot take a difference of terms; proximal-dc can")
        inner = self.inner or default_inner(problem)
        if inner == "bundle" or isinstance(inner, BundleTrustRegion):
            options = BundleTrustRegion() if isinstance(inner, str) else inner
            steps = None if (step := self.step) is None else lambda _: step
            return WholeSteps(relative_search(problem, tol, warm_start, steps, self.sigma, options))
        is_lasso = inner == "semismooth"
        obstacle = why_not_lasso(problem) if is_lasso else why_not_smooth(problem, inner)
        if obstacle:
            raise ValueError(f"inner={inner!r} cannot take {obstacle}; inner='bundle' can")
        if not is_lasso:
            return SmoothSteps(problem, tol, warm_start, self.step, self.sigma, inner)
        solver = LassoSteps(problem, tol, warm_start, self.step, self.sigma)
        if self.inner or self.step or problem.n > _MOST_FOR_FALLBACK:
            return solver
        return Fallback(solver, partial(BundleTrustRegion()._solver, problem, tol))


def default_inner(problem: Problem) -> str:
    if not why_not_lasso(problem):
        return "semismooth"
    return "bundle" if why_not_smooth(problem, "newton") else "newton"
