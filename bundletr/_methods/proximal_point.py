"""The proximal point method, with an inner solver for each kind of objective.

On a black box it is the bundle method, with (CA1) as its test of a serious step. The QP's step d is
``-t`` times the aggregate subgradient, so the residual of (CA1) is zero. But that is an
ε-subgradient at ``x + d``, with ε the model's error there. The test charges for it, as
``2 t ε <= sigma**2 * |d|**2``. All cuts stay from one prox step to the next.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from bundletr._bundle.assembly import assemble
from bundletr._bundle.interfaces import Kind, MasterStep, ProximalTerm, Solve, Trial
from bundletr._bundle.models.model import Model
from bundletr._bundle.options import BundleTrustRegion
from bundletr._bundle.safeguards.run import SafeguardedRun
from bundletr._bundle.steps.bisection import Bisection
from bundletr._bundle.steps.master import QP_GAP
from bundletr._bundle.steps.metric import Metric
from bundletr._driver.solver import Certification, Method, Record, Solver
from bundletr._driver.status import Status, Stop
from bundletr._problem.inputs import require_choice, require_number
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance

from .by_structure import takes_splitting
from .conic import OneConicSolve, takes_one_conic_solve
from .lasso.lasso_solver import LassoSteps, why_not_lasso
from .smooth.inexact_prox import SmoothSteps, why_not_smooth
from .splitting import SplittingSteps

Steps = Callable[[int], float]  # t for each prox step, counted from 0

_INNER = ("newton", "cg", "bundle", "semismooth")
_MOST_TRIALS = 100  # in one iteration, so that `maxiter` and the callback are always reached
_LEAST_GAP = 1e-9  # the smallest relative duality gap that a QP can be asked for
# With more variables, the bundle method is no fallback: its subproblems are no easier.
_MOST_AFTER_SPLITTING = 1000
# Up to this many variables, the bundle method copes with worse conditioning than the LASSO solver.
_MOST_FOR_FALLBACK = 100
# A t that the user chose is kept until its steps gain only this fraction of the tolerance, so that
# a run follows the user's sequence for as long as that matters.
_SPENT_STEP = 1e-4


class RelativeTest(Bisection):
    """A step is serious once it passes (CA1), or its error is too small to matter."""

    def __init__(self, steps: Steps | None, sigma: float, options: BundleTrustRegion) -> None:
        self._steps = steps
        self._sigma = sigma
        self._count = 0  # prox steps so far
        self.is_prescribed = steps is not None
        super().__init__(options.t0 if steps is None else steps(0), options.descent)

    def choose_beta(self, residual: float, distance: float) -> float:
        return 1.0 if self.is_prescribed else super().choose_beta(residual, distance)

    def decreases_enough(self, trial: Trial) -> bool:
        if not trial.is_refinable:
            return super().decreases_enough(trial) and trial.actual >= trial.proximity
        error = trial.predicted - trial.actual + trial.overestimate
        negligible = max(0.1 * trial.tolerance, 10 * _LEAST_GAP * trial.predicted)
        return error <= max(self._sigma**2 * trial.proximity, min(negligible, trial.predicted / 2))

    def is_long_enough(self, trial: Trial) -> bool:
        return True

    def is_short_enough(self, trial: Trial) -> bool:
        return (self.is_prescribed and trial.is_refinable) or super().is_short_enough(trial)

    def next_t(self, kind: Kind, trial: Trial) -> float:
        if self._steps is None or kind is Kind.SHORTER:
            return super().next_t(kind, trial)
        if kind is Kind.NULL:
            return self.t
        self._count += 1
        return self._steps(self._count)

    def lengthen(
        self, step: MasterStep, longer: MasterStep, solve: Solve, model: Model, tolerance: Tolerance
    ) -> MasterStep:
        """A t that the user chose gives way only once its steps are negligible."""
        least = max(_SPENT_STEP * tolerance.absolute, 10 * tolerance.resolution)
        if self.is_prescribed and step.decrease > least:
            return solve(ProximalTerm(step.t))
        return super().lengthen(step, longer, solve, model, tolerance)


def prox_steps(
    options: BundleTrustRegion,
    problem: Problem,
    tol: float,
    warm_start: Any,
    steps: Steps | None,
    sigma: float,
) -> SafeguardedRun:
    """A bundle run whose serious steps are prox steps."""
    if steps is not None and options.metric == "auto":
        options = replace(options, metric="none")
    test = RelativeTest(steps, sigma, options)
    gap = min(QP_GAP, max(0.1 * sigma**2, _LEAST_GAP))
    return assemble(options, problem, tol, warm_start, test, Metric, schedule="centre", qp_gap=gap)


def prepared_by(inner: BundleTrustRegion | None, problem: Problem) -> Problem:
    """Prepare the problem for the bundle method, as the inner solver of a proximal method."""
    if inner is not None and inner.rule is not None:
        raise ValueError("inner has a rule for t; the proximal methods take `step` for that")
    return (inner or BundleTrustRegion())._prepared(problem)


class WholeSteps:
    """Reports all the trials of one prox step as a single iteration."""

    def __init__(self, run: SafeguardedRun) -> None:
        self.run = run
        self.columns = run.columns

    def start(self) -> Stop | None:
        return self.run.start()

    def step(self) -> Record | Stop:
        trials = 1
        while isinstance(outcome := self.run.step(), Record):
            if outcome.kind in (Kind.SERIOUS, Kind.JUMP) or trials == _MOST_TRIALS:
                return outcome._replace(is_iterate=True, steps=trials)
            trials += 1
        return outcome

    def certification(self) -> Certification:
        return self.run.certification()

    def warm_start(self) -> Any:
        return self.run.warm_start()


class Fallback:
    """Runs one solver, and if that stalls, another from where it ended.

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
        first, last = self._first.certification(), self._solver.certification()
        return first if last.subgradient is None else last._replace(gap=min(first.gap, last.gap))

    def warm_start(self) -> Any:
        return self._solver.warm_start()


@dataclass(frozen=True)
class ProximalPoint(Method):
    """The inexact proximal point method, with an inner solver to suit the objective.

    Each iteration minimizes ``f(y) + norm(y - x)**2 / (2 * step)`` over y approximately, and moves
    x to the result. The inner solver stops on the relative error test (CA1) of Humes and Silva; see
    S. P. Lima (2015), section 2.2.3. ``docs/proximal.md`` describes the inner solvers.

    Parameters
    ----------
    step : float, optional
        A fixed proximal step size, in the Euclidean norm. By default the step adapts, and the norm
        follows the scale of the variables.
    sigma : float, default 0.1
        The relative error that the test accepts, at least 0 and below 1. With 0 the steps are
        exact, as far as rounding and ``tol`` allow.
    inner : {"newton", "cg", "bundle", "semismooth"} or BundleTrustRegion, optional
        The solver for each proximal step. A `BundleTrustRegion` selects "bundle" with those
        options. The default is "semismooth" for `SquaredLoss` with `L1`, `GroupL2` or a ridge term.
        It is "newton" if there are no constraints and the terms or ``hess`` give a Hessian, and
        "bundle" otherwise. If neither `inner` nor `step` is given, other objectives made only of
        known terms get the proximal method that suits their terms.

    Examples
    --------
    >>> import numpy as np
    >>> import bundletr as bt
    >>> def oracle(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> res = bt.minimize(oracle, [4.0, -2.0], method=bt.ProximalPoint(step=1.0))
    >>> print(res.status, res.x.round(3))
    OPTIMAL [1. 1.]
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

    def _prepared(self, problem: Problem) -> Problem:
        if problem.objective.concave is not None:
            raise ValueError("proximal-point cannot take a difference of terms; proximal-dc can")
        if self._goes_by_structure(problem):
            return problem
        inner = self._inner(problem)
        if isinstance(inner, BundleTrustRegion):
            return prepared_by(inner, problem)
        return super()._prepared(problem)

    def _goes_by_structure(self, problem: Problem) -> bool:
        return self.inner is None and self.step is None and _needs_no_cuts(problem)

    def _inner(self, problem: Problem) -> str | BundleTrustRegion:
        inner = self.inner or _default_inner(problem)
        return BundleTrustRegion() if inner == "bundle" else inner

    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> Solver:
        in_the_end = partial(BundleTrustRegion()._solver, problem, tol)
        if self._goes_by_structure(problem):
            if takes_one_conic_solve(problem):
                return Fallback(OneConicSolve(problem, tol, warm_start), in_the_end)
            first = SplittingSteps(problem, tol, warm_start)
            return Fallback(first, in_the_end) if problem.n <= _MOST_AFTER_SPLITTING else first
        inner = self._inner(problem)
        if isinstance(inner, BundleTrustRegion):
            steps = None if (step := self.step) is None else lambda _: step
            return WholeSteps(prox_steps(inner, problem, tol, warm_start, steps, self.sigma))
        is_lasso = inner == "semismooth"
        obstacle = why_not_lasso(problem) if is_lasso else why_not_smooth(problem, inner)
        if obstacle:
            raise ValueError(f"inner={inner!r} cannot take {obstacle}; inner='bundle' can")
        if not is_lasso:
            return SmoothSteps(problem, tol, warm_start, self.step, self.sigma, inner)
        solver = LassoSteps(problem, tol, warm_start, self.step, self.sigma)
        if self.inner or self.step or problem.n > _MOST_FOR_FALLBACK:
            return solver
        return Fallback(solver, in_the_end)


def is_the_default(problem: Problem) -> bool:
    """Whether `minimize` prefers this method to the bundle method."""
    return _needs_no_cuts(problem) or not why_not_lasso(problem)


def _needs_no_cuts(problem: Problem) -> bool:
    return takes_splitting(problem) or takes_one_conic_solve(problem)


def _default_inner(problem: Problem) -> str:
    if not why_not_lasso(problem):
        return "semismooth"
    return "bundle" if why_not_smooth(problem, "newton") else "newton"
