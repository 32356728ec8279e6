"""The doubly stabilized bundle method of de Oliveira and Solodov (2016).

Its subproblem has a proximal term with the step τ, and also a level: the model must fall by at
least v. If the level's multiplier is μ - 1, the solution is the plain proximal step for t = μ τ.
So the level needs no other master problem, only a search for that t.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from bundletr._driver.solver import Method, Solver
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance
from subproblems import Backend

from ..assembly import assemble
from ..interfaces import Kind, MasterStep, ProximalTerm, Solve, Trial
from ..models.model import Model
from ..options import BundleTrustRegion
from .bisection import Bisection

# The factor on v after a poor level step, and the fraction of the gap that v may ask for. It is
# m_l of the paper, at the value that halves both.
_LEVEL_FRACTION = 0.5
# A step is at the level if it predicts this fraction of v. More QPs would not save calls.
_NEAR_ENOUGH = 0.8
# A level that takes a larger μ, or more QPs, counts as below the model. Without bounds that cannot
# be proven, and need not be: the lower bound only guides the steps.
_MOST_MU, _MOST_SOLVES = 1e3, 10


class DoubleStabilization(Bisection):
    """The level rule, with `t` for the paper's τ.

    At an infeasible centre, or without convexity, it takes plain proximal steps.
    """

    def start(self, t: float, radius: float) -> None:
        super().start(t, radius)
        self._depth = 0.0  # v: how far the level lies below the value at the centre
        self._lower_bound = -math.inf  # the highest level that the model did not reach

    @property
    def _mu(self) -> float:
        """Of the last step."""
        return self.columns["mu"]

    def set_t(self, t: float) -> None:
        super().set_t(t)
        self.columns["mu"] = 1.0

    def propose(self, solve: Solve, model: Model, tolerance: Tolerance) -> MasterStep:
        """Step 2: the proximal step if it reaches the level, and else the level step."""
        self.columns["mu"] = 1.0
        proximal = solve(ProximalTerm(self.t))
        if model.beta or not model.is_global:
            return proximal
        value, least = model.bundle.value, tolerance.absolute
        if value <= self._lower_bound:
            self._lower_bound = -math.inf
        if self._depth <= least:
            self._depth = proximal.decrease
        self._depth = min(self._depth, _LEVEL_FRACTION * (value - self._lower_bound))
        if self._depth <= least or self._is_at_the_level(proximal):
            return proximal

        while self._depth > least and not self._is_at_the_level(proximal):
            if step := self._level_step(proximal, solve):
                self.columns["mu"] = step.t / proximal.t
                return step
            self._lower_bound = value - self._depth  # the level set is empty
            self._depth *= _LEVEL_FRACTION
        return solve(ProximalTerm(self.t))  # again, so that the cuts get its multipliers

    def _is_at_the_level(self, step: MasterStep) -> bool:
        return step.decrease >= _NEAR_ENOUGH * self._depth

    def _level_step(self, step: MasterStep, solve: Solve) -> MasterStep | None:
        """Raise t to where the aggregate cut falls by v. The model falls by at most twice that."""
        longest = _MOST_MU * step.t
        for _ in range(_MOST_SOLVES):
            grows_with_t = max(step.decrease - step.error, 1e-300)
            t = step.t * (self._depth - step.error) / grows_with_t
            if not step.t < t <= longest:
                break
            step = solve(ProximalTerm(t))
            if not step.converged:
                break
            if self._is_at_the_level(step):
                return step
        return None

    def is_long_enough(self, trial: Trial) -> bool:
        """The level keeps the steps long, so enough decrease is serious."""
        return True

    def is_short_enough(self, trial: Trial) -> bool:
        """After a poor level step it is v that shrinks, and not τ."""
        return self._mu > 1 or super().is_short_enough(trial)

    def next_t(self, kind: Kind, trial: Trial) -> float:
        """Step 5. The paper leaves the rest of the rule for τ open, and it is the default one."""
        if kind is Kind.SERIOUS:
            self.t *= self._mu
        elif self._mu > 1:
            self._depth *= _LEVEL_FRACTION
        return super().next_t(kind, trial)


@dataclass(frozen=True)
class LevelBundle(Method):
    """The doubly stabilized (proximal and level) bundle method, for convex problems.

    The method is that of de Oliveira and Solodov (2016). Each step is a proximal bundle step, which
    is made longer if the model would not fall to a target value, the level. It takes the same
    problems as `BundleTrustRegion`, and has the same metric and the same stopping test. The history
    has the further column ``mu``, which exceeds 1 where the level made the step longer.

    Parameters
    ----------
    qp : {"auto", "daqp", "osqp", "cvxpy"} or subproblems.Backend, default "auto"
        The solver for the quadratic subproblems.
    metric : {"auto", "full", "diagonal", "none"}, default "auto"
        The form of the variable metric, as in `BundleTrustRegion`.
    max_cuts : int, optional
        The largest number of cuts to keep, at least 2. The default is that of `BundleTrustRegion`.

    Examples
    --------
    >>> import numpy as np
    >>> import bundletr as bt
    >>> def oracle(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> res = bt.minimize(oracle, [4.0, -2.0], method=bt.LevelBundle())
    >>> print(res.status, res.x.round(3))
    OPTIMAL [1. 1.]
    """

    name: ClassVar[str] = "level"
    _takes_checkpoint: ClassVar[bool] = True

    qp: str | Backend = BundleTrustRegion.qp
    metric: str = BundleTrustRegion.metric
    max_cuts: int | None = None

    def __post_init__(self) -> None:
        self._bundle_options()  # which checks them

    def _bundle_options(self) -> BundleTrustRegion:
        return BundleTrustRegion(self.qp, self.metric, self.max_cuts)

    def _prepared(self, problem: Problem) -> Problem:
        return self._bundle_options()._prepared(problem)

    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> Solver:
        options, stabilization = self._bundle_options(), DoubleStabilization()
        return assemble(options, problem, tol, warm_start, stabilization, with_minorants=True)
