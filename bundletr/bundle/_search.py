"""The outer algorithm IV.2.4 of Aguila Fumey (1991), one trial point a step."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar

import numpy as np

from subproblems import BundleStep

from ..model._feasibility import find_anchor
from ..model._oracle import Evaluation
from ..model._problem import Problem
from ..run._budget import BudgetSpent
from ..run._method import Iteration, Proof
from ..run._status import Stop
from . import _endings as endings
from ._bisection import Bisection, Kind, Trial, Violation
from ._convexity import NOISE_LIMIT, audit_point, contradiction
from ._memory import Memory, recall
from ._merit import Merit
from ._model import CuttingPlaneModel
from ._probe import Probe
from ._stopping import StoppingTest, Verdict
from ._tolerance import Tolerance
from ._watch import FAILED_CALL, INEXACT, REPEATED_POINT, Watch


class BundleSearch:
    """The state of one run of the bundle trust-region method."""

    columns: ClassVar[tuple[str, ...]] = ("t", "kind", "predicted", "beta", "penalty", "cuts")

    def __init__(
        self,
        problem: Problem,
        tol: float,
        model: CuttingPlaneModel,
        new_bisection: Callable[[float, float], Bisection],
        memory: Memory | None,
    ) -> None:
        self._problem, self._constraints = problem, problem.constraints
        self._model, self._bundle = model, model.bundle
        self._new_bisection, self._earlier = new_bisection, memory
        self._bisection = new_bisection(1.0, 1.0)  # replaced once the start gives it a scale
        self._has_started = self._has_audited = False
        self._merit, self._tolerance = Merit(problem.constraints), Tolerance(tol)
        self._stopping = StoppingTest(model, self._tolerance, problem.x0)
        self._watch = Watch(problem, self._tolerance)
        self._anchor = problem.x0
        self._failures_in_a_row = 0
        self._is_contradicted = False
        self._remark = ""
        self._probe: Probe | None = None

    # The start

    def start(self) -> Stop | None:
        earlier = None if self._earlier is None else self._constraints.clip(self._earlier.x)
        origin = self._problem.x0 if earlier is None else earlier
        self._anchor, feasible = find_anchor(self._constraints, origin, self._model.backend)
        points = self._problem.evaluate_starts(earlier)
        if not feasible:
            with suppress(BudgetSpent):
                self._problem.evaluate(self._anchor)
            return endings.FEASIBILITY_UNKNOWN if feasible is None else endings.INFEASIBLE
        longest_t = self._recall(points)
        self._bundle.move_to(points[0].x, points[0].value)
        for point in points:
            self._model.learn(point, self._problem.oracle.eps)
        self._move_to(points[0])
        metric, (x, _, subgradient) = self._model.metric, points[0]
        t = min(metric.size(x) / (metric.slope(subgradient) or 1.0), longest_t)
        self._bisection = self._new_bisection(t, max(1.0, float(np.linalg.norm(x))))
        self._has_started = True
        return None

    def _recall(self, points: list[Evaluation]) -> float:
        """Take up the earlier run, if any, and return the t that it ended with."""
        if self._earlier is None or self._earlier.cuts is None:
            return math.inf
        if not recall(self._earlier, self._model, points, self._problem.oracle.eps):
            self._remark = endings.OTHER_OBJECTIVE
            return math.inf
        self._tolerance.resume(self._earlier.tolerance)
        return self._earlier.t

    # One step

    def step(self) -> Iteration | Stop:
        beta = self._weight()
        step = self._plan(beta)
        if isinstance(step, Stop):
            audit = self._audit() if step is endings.OPTIMAL else None
            return audit or step
        self._merit.cover(step.multipliers.rows)
        t, predicted = self._bisection.t, step.decrease + self._merit.predicted_gain(beta)
        share = self._probe.share(t, step) if self._probe else 1.0
        point = self._problem.evaluate(self._model.trial_point(step, share))
        if point.is_finite:
            kind = self._judge(self._absorb(point, step, predicted), point, step, share)
        else:
            kind = self._retreat(step)
        return self._iteration(t, kind, predicted, beta)

    def _audit(self) -> Iteration | None:
        """Once in a run, spend a call to test the convexity that the certificate assumes."""
        x = None if self._has_audited else audit_point(self._bundle, self._problem.x0)
        if x is None:
            return None
        point = self._problem.evaluate(self._constraints.clip(x))
        self._has_audited = True
        if point.is_finite:
            self._contradicts(point)
            self._model.learn(point, self._problem.oracle.eps)
        return self._iteration(self._bisection.t, "audit", 0.0, 0.0)

    def _iteration(self, t: float, kind: Kind, predicted: float, beta: float) -> Iteration:
        row = (t, kind, predicted, beta, self._merit.penalty, len(self._bundle))
        columns = dict(zip(self.columns, row, strict=True))
        return Iteration(self._bundle.centre, self._bundle.value, columns)

    def _weight(self) -> float:
        """β, which is 0 at a feasible centre."""
        if not self._merit.infeasibility:
            return 0.0
        x = self._bundle.centre
        residual, distance = map(np.linalg.norm, (self._constraints.excess(x), self._anchor - x))
        beta = self._bisection.weight(Violation(float(residual), float(distance)))
        return beta / 3**self._failures_in_a_row

    def _plan(self, beta: float) -> BundleStep | Stop:
        """The next step to try, or the reason why there is none."""
        step = self._model.solve(self._bisection.t, beta, self._tolerance.target)
        if self._watch.is_unbounded(step):
            return endings.UNBOUNDED
        if self._watch.is_stuck:
            return self._restart(beta, step)
        if beta or self._failures_in_a_row or self._stopping.is_worth_a_call(step):
            return step
        if self._is_contradicted:
            return endings.CONTRADICTED
        ahead = self._stopping.look_ahead(self._bisection.t, step)
        if ahead.verdict is Verdict.PROVEN:
            return self._convergence()
        if ahead.verdict is Verdict.UNDECIDED:
            return self._restart(beta, step)
        self._probe = self._probe or Probe(self._bisection.t, self._tolerance.target)
        self._bisection.jump(ahead.t)
        return ahead.step

    def _convergence(self) -> Stop:
        if not self._tolerance.is_within_reach:
            return endings.ROUNDING
        return endings.STATIONARY if self._problem.oracle.uses_differences else endings.OPTIMAL

    def _restart(self, beta: float, step: BundleStep) -> BundleStep | Stop:
        """Try once more with a fresh metric, as the learnt one may be what is in the way."""
        if self._watch.blames_the_domain:
            return endings.NOT_FINITE
        if self._is_contradicted:
            return endings.CONTRADICTED
        if self._watch.has_restarted:
            return endings.NO_PROGRESS
        self._watch.note_restart()
        self._probe = None
        length = self._model.metric.restart(self._stopping.lengths(step))
        self._bisection.jump(length / (self._tolerance.size or 1.0) * length)
        return self._plan(beta)

    def _retreat(self, step: BundleStep) -> Kind:
        """Shorten the step threefold at least: ``|d|**2 <= t * decrease`` for any smaller t."""
        self._failures_in_a_row += 1
        self._watch.note_setback(FAILED_CALL)
        if self._probe:
            self._probe.retreat(self._bisection.t, step)
        else:
            held_by_t = 1 - step.error / step.decrease if step.decrease > step.error > 0 else 1.0
            self._bisection.jump(0.1 * self._bisection.t * max(held_by_t, 1e-6))
        return "failed"

    def _absorb(self, point: Evaluation, step: BundleStep, predicted: float) -> Trial:
        """Keep the cut, and say what the trial showed."""
        self._failures_in_a_row = 0
        self._watch.note_setback(INEXACT * (not step.converged))
        self._watch.note_setback(REPEATED_POINT * self._model.knows(point.x))
        self._watch.note_progress()
        # A cut that contradicts convexity may not change the model, so it must shorten the step.
        error = math.inf if self._contradicts(point) else self._bundle.error_of(point)
        merges = self._bundle.merges
        self._model.learn(point, self._problem.oracle.eps)
        return Trial(
            predicted=max(predicted, 1e-300),
            actual=self._actual_decrease(point),
            slope=0.0 if self._merit.infeasibility else float(point.subgradient @ step.d),
            error=error,
            proximity=(step.decrease - step.error) / 2,
            merged=self._bundle.merges > merges,
        )

    def _judge(self, trial: Trial, point: Evaluation, step: BundleStep, share: float) -> Kind:
        if self._probe and share < 1:
            self._probe.adapt(step, trial.slope, trial.error)
            return "probe"
        kind = self._bisection.judge(trial)
        if kind == "serious":
            self._move_to(point)
        return kind

    def _contradicts(self, point: Evaluation) -> bool:
        oracle, tolerance = self._problem.oracle, self._tolerance
        found = contradiction(self._bundle, point, oracle.eps, tolerance.size)
        if oracle.uses_differences:  # these are wrong at kinks, and promise no certificate
            self._watch.note_setback(INEXACT * (found > NOISE_LIMIT))
            return found > NOISE_LIMIT
        if found > NOISE_LIMIT:
            self._is_contradicted, self._probe = True, None
            return True
        tolerance.noise = max(tolerance.noise, found)
        return False

    def _actual_decrease(self, point: Evaluation) -> float:
        decrease = self._bundle.value - point.value
        if not self._merit.infeasibility:
            return decrease
        gain = self._merit.actual_gain(self._constraints.infeasibility(point.x))
        return decrease + gain + self._tolerance.resolution  # rounding must not block feasibility

    def _move_to(self, point: Evaluation) -> None:
        tolerance, metric = self._tolerance, self._model.metric
        self._probe = None
        self._bundle.move_to(point.x, point.value)
        self._merit.infeasibility = self._constraints.infeasibility(point.x)
        tolerance.move_to(point, self._problem.oracle.value_eps)
        if tolerance.first_value == -math.inf:
            tolerance.first_change = metric.slope(point.subgradient) * metric.size(point.x)
            tolerance.first_value = -math.inf if self._merit.infeasibility else point.value

    # What is left

    def proof(self) -> Proof:
        proof = self._model.proof(self._problem.best.x, self._problem.best.value)
        if self._is_contradicted or self._problem.oracle.uses_differences:
            proof = proof._replace(subgradient=None)
        return proof._replace(caveat=endings.NONCONVEX if self._is_contradicted else self._remark)

    def memory(self) -> Memory | None:
        if not self._has_started:
            return self._earlier
        is_trusted = not (self._is_contradicted or self._problem.oracle.uses_differences)
        cuts, (x, value, _) = self._bundle.snapshot(), self._problem.best
        parts = (self._bisection.t, self._model.metric, self._tolerance)
        return Memory(x, value, cuts if is_trusted else None, *parts)
