"""The proximal method for a difference of convex functions, f = p - q.

The bundle method does the prox steps: its model of q is the cut from the centre. This adds a search
along those steps, and tries other cuts of q at a critical point.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from enum import StrEnum, auto
from typing import Any, ClassVar

import numpy as np

from bundletr._bundle.assembly import assemble
from bundletr._bundle.interfaces import Kind, Trial
from bundletr._bundle.options import BundleTrustRegion
from bundletr._bundle.safeguards.run import SafeguardedRun
from bundletr._bundle.steps.bisection import Bisection
from bundletr._driver import endings
from bundletr._driver.solver import Certification, Method, Record, Solver
from bundletr._driver.status import Stop
from bundletr._problem.inputs import describe, real_array, require_count, require_number
from bundletr._problem.objective import Evaluation, Linearization
from bundletr._problem.problem import Problem
from subproblems.linalg import Array

from .proximal_point import ProximalPoint, WholeSteps, prepared_by, prox_steps

_CONCAVE = 0.25  # a line search follows if q's curvature gave this fraction of a step's gain
_LONGEST = 64.0  # the longest search, in multiples of the prox step
# Distances of the samples of q, in sizes of x. The first finds the other subgradients at x itself.
_RADII = (1e-6, 0.1, 1.0)
_MOST_TRIALS = 20  # trials with one cut of q


class Extra(StrEnum):
    """The kinds of step that this method adds to the history."""

    BOOST = auto()
    ESCAPE = auto()


class DescentTest(Bisection):
    """A step is serious once it gains ``|d|**2 / (2 β)``, as the exact prox step does."""

    def decreases_enough(self, trial: Trial) -> bool:
        return super().decreases_enough(trial) and trial.actual >= trial.proximity


class Boost:
    """A line search beyond a prox step that q's curvature kept short, doubling while f falls."""

    def __init__(self) -> None:
        self._origin: Evaluation | None = None  # where the step to extend began
        self._failures = 0  # consecutive searches that gained nothing
        self._pause = 0  # serious steps to skip before the next search

    def note_step(self, run: SafeguardedRun, before: Evaluation) -> None:
        centre = run.iteration.model.centre
        if (
            before.concave is None
            or centre.concave is None
            or run.iteration.bisection.is_prescribed
        ):
            return
        rise = centre.concave.value - before.concave.value
        of_curvature = rise - before.concave.slope @ (centre.x - before.x)
        is_feasible = not (run.problem.infeasibility(before) or run.problem.nonlinear)
        self._pause -= 1
        if (
            is_feasible
            and self._pause < 0
            and of_curvature > _CONCAVE * (before.value - centre.value)
        ):
            self._origin = before

    def attempt(self, run: SafeguardedRun) -> Record | None:
        origin, self._origin = self._origin, None
        if origin is None:
            return None
        problem, constraints = run.problem, run.problem.constraints
        start = best = run.iteration.model.centre
        length = 1.0
        while length <= _LONGEST:
            x = constraints.clip(start.x + length * (start.x - origin.x) * (start.x != 0))
            if constraints.infeasibility(x) or not (point := problem.evaluate(x)).is_finite:
                break
            run.add_cuts(point)
            if not point.value < best.value:
                break
            best = point
            length = 2 * length + 1
        self._failures = self._failures + 1 if best is start else 0
        self._pause = 2**self._failures - 1
        if best is start:
            return None
        run.move_centre(best)
        return run.record(Extra.BOOST)


class Escape:
    """At a critical point, tries other cuts of q: each gives another convex function above f."""

    def __init__(self, tries: int) -> None:
        self._tries = tries
        self._rng = np.random.default_rng(0)

    def attempt(self, run: SafeguardedRun) -> Record | None:
        """The first step that another cut of q makes serious, if there is one."""
        centre, t = run.iteration.model.centre, run.iteration.bisection.t
        assert centre.concave is not None
        model_of_q = run.iteration.model.concave
        assert model_of_q is not None
        seen = [centre.concave.slope]
        for x in self._samples(run):
            value, slope, _ = run.problem.evaluate_concave(x)
            value += float(slope @ (centre.x - x))
            error = max(centre.concave.value - value, 0.0)
            is_allowed = (
                not run.iteration.bisection.is_prescribed
                or error <= run.iteration.tolerance.absolute
            )
            if not (np.isfinite(value) and is_allowed) or any(_is_like(slope, one) for one in seen):
                continue
            seen.append(slope)
            model_of_q.use(Linearization(value, slope), error)
            run.iteration.bisection.restart(t)
            run.iteration.stopping.progress.forget()
            if (record := _pursue(run)) is not None:
                return record._replace(columns=record.columns | {"kind": Extra.ESCAPE.value})
        return None

    def _samples(self, run: SafeguardedRun) -> Iterator[Array]:
        """Points at which to sample q: opposite pairs around the centre, from near to far."""
        x, metric = run.iteration.model.centre.x, run.iteration.metric
        radii = _RADII[:1] if run.iteration.bisection.is_prescribed else _RADII
        sizes = metric.units * metric.size(x) / np.sqrt(len(x))
        for count in range(self._tries):
            if count % 2 == 0:
                radius = radii[count * len(radii) // self._tries]
                move = radius * sizes * self._rng.normal(size=len(x))
            yield run.problem.constraints.clip(x + (-move if count % 2 else move))


def _pursue(run: SafeguardedRun) -> Record | None:
    for _ in range(_MOST_TRIALS):
        outcome = run.step()
        if isinstance(outcome, Stop):
            break
        if outcome.kind in (Kind.SERIOUS, Kind.JUMP):
            return outcome
    return None


def _is_like(slope: Array, other: Array) -> bool:
    return bool(np.linalg.norm(slope - other) <= 1e-4 * np.linalg.norm(slope + other))


class DCSolver(WholeSteps):
    """Prox steps, a line search along them, and attempts to escape from a critical point."""

    def __init__(self, run: SafeguardedRun, tries: int) -> None:
        super().__init__(run)
        concave = run.problem.objective.concave
        self._boost = Boost()
        self._escape = Escape(0 if concave is None or concave.is_smooth else tries)
        self._at_the_critical_point: Certification | None = None  # set while other cuts are tried

    def step(self) -> Record | Stop:
        run = self.run
        if boosted := self._boost.attempt(run):
            return boosted._replace(is_iterate=True)
        before = run.iteration.model.centre if run.has_started else None
        outcome = super().step()
        if outcome is endings.CRITICAL:
            self._at_the_critical_point = run.certification()
            if escaped := self._escape.attempt(run):
                self._at_the_critical_point = None
                return escaped._replace(is_iterate=True)
        elif isinstance(outcome, Record) and outcome.kind is Kind.SERIOUS and before is not None:
            self._boost.note_step(run, before)
        return outcome

    def certification(self) -> Certification:
        return self._at_the_critical_point or super().certification()


@dataclass(frozen=True)
class ProximalDC(Method):
    """The proximal point method for a difference of convex functions, ``p - q``.

    Each iteration replaces q by its linearization at the current point. It then takes a proximal
    step on the convex function that results, by the bundle method. The cuts of p are kept from one
    iteration to the next. The method is that of Araújo and Oliveira, and ``docs/nonconvex.md``
    lists the departures from their paper.

    Parameters
    ----------
    step : float, sequence of float or callable, optional
        The proximal step size, β in the paper. A number serves for all iterations. A sequence gives
        one for each iteration, and its last entry is then repeated. A callable is called as
        ``step(k)`` for k = 0, 1, and so on. A given step refers to the Euclidean norm. By default
        the step adapts, and the norm follows the scale of the variables.
    tries : int, optional
        How many other subgradients of q are tried in order to escape from a critical point. The
        default for n variables is ``2 n + 10``, but no more than 40.
    inner : BundleTrustRegion, optional
        The options of the bundle method that takes the proximal steps. It must not have a ``rule``.
        The default is ``BundleTrustRegion()``.

    Examples
    --------
    The function ``x**2 - 2 * abs(x)`` has its minimum at 1 and at -1.

    >>> import bundletr as bt
    >>> res = bt.minimize(bt.Quadratic([[2.0]]) - bt.L1(2), [3.0], method=bt.ProximalDC())
    >>> print(round(res.fun, 3), abs(res.x).round(1))
    -1.0 [1.]
    """

    name: ClassVar[str] = "proximal-dc"
    _takes_checkpoint: ClassVar[bool] = True

    step: float | Sequence[float] | Callable[[int], float] | None = None
    _: KW_ONLY
    tries: int | None = None
    inner: BundleTrustRegion | None = None

    def __post_init__(self) -> None:
        if not (self.step is None or callable(self.step)):
            steps = real_array(self.step, "step").ravel().tolist() or [float("nan")]
            checked = tuple(require_number(step, "step") for step in steps)
            object.__setattr__(self, "step", checked if len(checked) > 1 else checked[0])
        if self.tries is not None:
            require_count(self.tries, "tries", 0)
        if not isinstance(self.inner, BundleTrustRegion | None):
            raise TypeError(f"inner is {describe(self.inner)}; expected a BundleTrustRegion")

    def _prepared(self, problem: Problem) -> Problem:
        return prepared_by(self.inner, problem)

    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> Solver:
        options = self.inner or BundleTrustRegion()
        if self.step is None:
            test = DescentTest(options.t0, options.descent)
            run = assemble(options, problem, tol, warm_start, test)
        else:
            run = prox_steps(options, problem, tol, warm_start, self._step, ProximalPoint.sigma)
        return DCSolver(run, min(2 * problem.n + 10, 40) if self.tries is None else int(self.tries))

    def _step(self, k: int) -> float:
        if callable(self.step):
            return require_number(self.step(k), f"step({k})")
        steps = self.step if isinstance(self.step, Sequence) else [self.step or 1.0]
        return steps[min(k, len(steps) - 1)]
