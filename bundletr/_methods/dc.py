"""A search along the last prox step, for where q's curvature makes those steps short."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from bundletr._bundle.adaptive import AdaptiveBisection
from bundletr._bundle.bisection import Trial
from bundletr._bundle.options import BundleTrustRegion
from bundletr._bundle.search import BundleSolver
from bundletr._bundle.state import State
from bundletr._bundle.subproblem import GAP
from bundletr._driver import endings
from bundletr._driver.solver import Certification, Method, Record, Solver
from bundletr._driver.status import Stop
from bundletr._problem.inputs import describe, real_array, require_count, require_number
from bundletr._problem.objective import Evaluation, Linearization
from bundletr._problem.problem import Problem
from subproblems.linalg import Array

from .proximal_point import ProximalPoint, WholeSteps, relative_search

_CONCAVE = 0.25  # the fraction of a step's gain that q's curvature must have given
_LONGEST = 64.0  # in steps
# Distances of the samples, in sizes of x. The first finds the other subgradients at x itself.
_RADII = (1e-6, 0.1, 1.0)
_MOST_TRIALS = 20  # with one cut


class Boost:
    """Doubles the way beyond the step while that pays."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._before: Evaluation | None = None
        self._pause = self._failures = 0

    def note_step(self, before: Evaluation | None) -> None:
        state, centre = self._state, self._state.centre
        if (
            before is None
            or before.concave is None
            or centre.concave is None
            or state.bisection.is_fixed
        ):
            return
        bonus = (
            centre.concave.value
            - before.concave.value
            - before.concave.slope @ (centre.x - before.x)
        )
        is_feasible = not (state.problem.infeasibility(before) or state.model.nonlinear)
        self._pause -= 1
        if is_feasible and self._pause < 0 and bonus > _CONCAVE * (before.value - centre.value):
            self._before = before

    def attempt(self) -> Record | None:
        before, self._before = self._before, None
        if before is None:
            return None
        state, problem = self._state, self._state.problem
        start = best = state.centre
        length = 1.0
        while length <= _LONGEST:
            x = problem.constraints.clip(start.x + length * (start.x - before.x) * (start.x != 0))
            if problem.constraints.infeasibility(x) or not (point := problem.evaluate(x)).is_finite:
                break
            state.learn(point)
            if not point.value < best.value:
                break
            best, length = point, 2 * length + 1
        self._failures = self._failures + 1 if best is start else 0
        self._pause = 2**self._failures - 1
        if best is start:
            return None
        state.move_to(best)
        return state.iteration("boost")


class Escape:
    """Samples q around the centre, from a fixed seed.

    Attributes
    ----------
    certification_before : Proof or None
        That of the critical point, while the model has another cut of q.
    """

    def __init__(self, solver: BundleSolver, tries: int) -> None:
        self._solver, self._state = solver, solver.state
        concave = solver.state.problem.objective.concave
        self._tries = 0 if concave is None or concave.is_smooth else tries
        self._rng = np.random.default_rng(0)
        self.certification_before: Certification | None = None

    def attempt(self) -> Record | None:
        """The first step that another cut of q makes serious, if there is one."""
        state, t, self.certification_before = (
            self._state,
            self._state.bisection.t,
            self._solver.certification(),
        )
        assert state.centre.concave is not None
        seen = [state.centre.concave.slope]
        for x in self._samples(state.centre.x):
            if not self._take_cut_from(x, seen):
                continue
            state.bisection.jump(t)
            state.watch.forget()
            state.fraction.stop_probing()
            if (outcome := self._pursue()) is not None:
                self.certification_before = None
                return outcome._replace(
                    columns=outcome.columns | {"kind": "escape"}, is_iterate=True
                )
        return None

    def _pursue(self) -> Record | None:
        for _ in range(_MOST_TRIALS):
            outcome = self._solver.step()
            if isinstance(outcome, Stop):
                break
            if outcome.columns["kind"] in ("serious", "jump"):
                return outcome
        return None

    def _take_cut_from(self, x: Array, seen: list[Array]) -> bool:
        """Put q's cut from x in the model, unless it is of no use."""
        state, centre = self._state, self._state.centre
        assert centre.concave is not None
        value, slope, _ = state.problem.evaluate_concave(x)
        value += float(slope @ (centre.x - x))
        error = max(centre.concave.value - value, 0.0)
        is_allowed = not state.bisection.is_fixed or error <= state.tolerance.absolute
        if not (np.isfinite(value) and is_allowed) or any(_is_like(slope, one) for one in seen):
            return False
        seen.append(slope)
        state.model.concave, state.model.tilt_error = Linearization(value, slope), error
        return True

    def _samples(self, x: Array) -> Iterator[Array]:
        """Opposite pairs, from near to far."""
        state = self._state
        radii = _RADII[:1] if state.bisection.is_fixed else _RADII
        units = state.model.metric.units
        sizes = units * state.model.metric.size(x) / np.sqrt(len(x))
        for count in range(self._tries):
            if count % 2 == 0:
                move = (
                    radii[count * len(radii) // self._tries] * sizes * self._rng.normal(size=len(x))
                )
            yield state.problem.constraints.clip(x + (-move if count % 2 else move))


def _is_like(slope: Array, other: Array) -> bool:
    return bool(np.linalg.norm(slope - other) <= 1e-4 * np.linalg.norm(slope + other))


class DescentTest(AdaptiveBisection):
    """A step is serious once it gains ``|d|**2 / (2 β)``, as the exact prox step does."""

    def _decreases_enough(self, trial: Trial) -> bool:
        return super()._decreases_enough(trial) and trial.actual >= trial.proximity


class DCSolver:
    """The bundle run does the prox steps: at each new centre it takes q's cut from there."""

    columns = BundleSolver.columns

    def __init__(self, solver: BundleSolver, tries: int) -> None:
        self._state, self._steps = solver.state, WholeSteps(solver)
        self._boost, self._escape = Boost(solver.state), Escape(solver, tries)

    def start(self) -> Stop | None:
        return self._steps.start()

    def step(self) -> Record | Stop:
        if (boosted := self._boost.attempt()) is not None:
            return boosted._replace(is_iterate=True)
        before = self._state.centre if self._state.has_started else None
        outcome = self._steps.step()
        if outcome is endings.CRITICAL:
            return self._escape.attempt() or outcome
        if isinstance(outcome, Record) and outcome.columns["kind"] == "serious":
            self._boost.note_step(before)
        return outcome

    def certification(self) -> Certification:
        return self._escape.certification_before or self._steps.certification()

    def warm_start(self) -> Any:
        return self._steps.warm_start()


@dataclass(frozen=True)
class ProximalDC(Method):
    """The proximal point method for ``p - q`` of Araújo and Oliveira.

    An iteration replaces q by a cut, and takes a prox step of size β on what is left. The cuts of
    p are kept throughout. ``docs/nonconvex.md`` gives the departures from the paper.

    Parameters
    ----------
    step : float, sequence of float or callable, optional
        β: one for all iterations, one for each (the last then stays), or ``step(k)`` from k = 0,
        in the Euclidean norm. By default it adapts, and the norm follows the variables' scale.
    tries : int, optional
        How many other subgradients of q are tried at a critical point. By default ``2 n + 10``,
        but no more than 40.
    inner : BundleTrustRegion, optional
        The options of the subproblem.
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

    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> Solver:
        options = self.inner or BundleTrustRegion()
        if self.step is None:
            solver = options._bundle_search(problem, tol, warm_start, DescentTest, GAP)
        else:
            solver = relative_search(
                problem, tol, warm_start, self._step, ProximalPoint.sigma, options
            )
        return DCSolver(
            solver, min(2 * problem.n + 10, 40) if self.tries is None else int(self.tries)
        )

    def _step(self, k: int) -> float:
        if callable(self.step):
            return require_number(self.step(k), f"step({k})")
        steps = self.step if isinstance(self.step, Sequence) else [self.step or 1.0]
        return steps[min(k, len(steps) - 1)]
