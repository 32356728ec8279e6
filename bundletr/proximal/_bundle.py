"""Prox steps on a black box: the bundle method, with (CA1) as its test of a serious step.

The QP's step d is ``-t`` times the aggregate subgradient, so the residual of (CA1) is zero. But
that is an ε-subgradient at ``x + d``, with ε the model's error there. The test charges for it, as
``2 t ε <= sigma**2 * |d|**2``. All cuts stay from one prox step to the next.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ..bundle._adaptive import AdaptiveBisection
from ..bundle._bisection import Kind, Trial, Violation
from ..bundle._options import BundleTrustRegion
from ..bundle._search import BundleSearch
from ..bundle._subproblem import GAP
from ..model._problem import Problem
from ..run._method import Iteration, Proof
from ..run._status import Stop

Steps = Callable[[int], float]  # t for each prox step, counted from 0

_MOST_TRIALS = 100  # in one iteration, so that `maxiter` and the callback are always reached
_LEAST_GAP = 1e-9


def relative_search(
    problem: Problem,
    tol: float,
    memory: Any,
    steps: Steps | None,
    sigma: float,
    options: BundleTrustRegion,
) -> BundleSearch:
    """A bundle run whose serious steps are prox steps."""
    if steps is not None and options.metric == "auto":
        options = replace(options, metric="none")
    rule = partial(RelativeTest, steps=steps, sigma=sigma)
    gap = min(GAP, max(0.1 * sigma**2, _LEAST_GAP))
    return options._bundle_search(problem, tol, memory, rule, gap)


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

    columns = BundleSearch.columns

    def __init__(self, search: BundleSearch) -> None:
        self._search = search

    def start(self) -> Stop | None:
        return self._search.start()

    def step(self) -> Iteration | Stop:
        trials = 1
        while isinstance(outcome := self._search.step(), Iteration):
            if outcome.columns["kind"] in ("serious", "jump") or trials == _MOST_TRIALS:
                return outcome._replace(is_iterate=True, steps=trials)
            trials += 1
        return outcome

    def proof(self) -> Proof:
        return self._search.proof()

    def memory(self) -> Any:
        return self._search.memory()
