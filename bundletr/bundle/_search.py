"""The outer algorithm IV.2.4 of Aguila Fumey (1991), one trial point a step."""

import math
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np

from subproblems import BundleStep
from subproblems._arrays import Array

from ..model._feasibility import find_anchor
from ..model._objective import Evaluation
from ..model._problem import Problem
from ..model._tolerance import Tolerance
from ..run._budget import BudgetSpent
from ..run._method import Iteration, Proof
from ..run._status import Status, Stop
from . import _endings as endings
from ._bisection import Kind, NewBisection, Trial, Violation
from ._entrance import keep_walls, next_attempt
from ._guard import ConvexityGuard
from ._memory import Memory, recall
from ._merit import Merit
from ._model import CuttingPlaneModel
from ._share import StepShare
from ._stopping import StoppingTest, Verdict
from ._watch import FAILED_CALL, INEXACT, REPEATED_POINT, Watch

_USEFUL = 0.3  # the share of the predicted decrease that a safeguarded cut must refute


class BundleSearch:
    """The state of one run of the bundle trust-region method."""

    columns: ClassVar[tuple[str, ...]] = ("t", "kind", "predicted", "beta", "penalty", "cuts")

    def __init__(
        self,
        problem: Problem,
        tolerance: Tolerance,
        model: CuttingPlaneModel,
        new_bisection: NewBisection,
        memory: Any,
    ) -> None:
        self._problem, self._constraints = problem, problem.constraints
        self._model, self._bundle = model, model.bundle
        self._new_bisection, self._earlier = new_bisection, memory
        self._bisection = new_bisection(1.0, 1.0)  # replaced once the start gives it a scale
        self._has_started = self._has_landed = False
        self._merit, self._tolerance = Merit(problem.constraints), tolerance
        self._stopping = StoppingTest(model, self._tolerance, problem.x0)
        self._watch = Watch(problem, model, self._tolerance)
        self._guard = ConvexityGuard(problem, model.bundle, self._tolerance)
        self._share = StepShare()
        self._anchor = problem.x0
        self._attempt: Array | None = None  # the last one to find a feasible point in the domain
        self._remark = ""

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
        if points[0].is_finite:
            self._begin(points, self._recall(points))
        else:
            self._attempt = points[0].x
            keep_walls(self._model, points[0], has_centre=False)
        return None

    def _begin(self, points: list[Evaluation], longest_t: float = math.inf) -> None:
        self._bundle.move_to(points[0])
        self._model.learn(points[0], self._problem.oracle.eps)
        self._move_to(points[0])
        for point in points[1:]:
            self._learn(point)
        metric, (x, _, subgradient, *_) = self._model.metric, points[0]
        t = min(metric.size(x) / (metric.slope(subgradient) or 1.0), longest_t)
        self._bisection = self._new_bisection(t, max(1.0, float(np.linalg.norm(x))))
        self._has_started = True

    def _enter(self) -> Iteration | Stop:
        """One attempt at a feasible point in the domain, which the weight β cannot lead to."""
        last = self._bundle.centre if self._attempt is None else self._attempt
        x = next_attempt(self._model, last)
        if isinstance(x, Stop):
            return x
        point, self._attempt = self._problem.evaluate(x), x
        if keep_walls(self._model, point, self._has_started) >= -1:
            return self._iteration(self._bisection.t, "outside", 0.0, 1.0)
        if not point.is_finite:
            return endings.NOT_FINITE
        self._attempt = None
        if self._has_started:
            self._learn(point)
            self._move_to(point)
        else:
            self._begin([point])
        return self._iteration(self._bisection.t, "serious", 0.0, 1.0)

    def _recall(self, points: list[Evaluation]) -> float:
        """Take up the earlier run, if any, and return the t that it ended with."""
        if not isinstance(self._earlier, Memory) or self._earlier.cuts is None:
            return math.inf
        if not recall(self._earlier, self._model, points, self._problem.oracle.eps):
            self._remark = endings.OTHER_OBJECTIVE
            return math.inf
        if not self._earlier.has_other_known_terms(points):
            self._tolerance.resume(self._earlier.tolerance)
        return self._earlier.t

    # One step

    def step(self) -> Iteration | Stop:
        if self._attempt is not None or (self._merit.infeasibility and self._model.has_domain):
            return self._enter()
        beta = self._weight()
        step = self._plan(beta)
        if isinstance(step, Stop):
            return self._reconsider(step)
        self._merit.cover(step.multipliers.rows)
        t, share = self._bisection.t, self._share.of(self._bisection.t, step)
        predicted = share * (step.decrease + self._merit.predicted_gain(beta))
        x = self._model.trial_point(step, share, should_be_feasible=share * beta in (0, 1))
        kind = self._judge(self._problem.evaluate(x), step, share, predicted)
        self._stopping.note_trial()
        return self._iteration(t, kind, predicted, share * beta)

    def _reconsider(self, stop: Stop) -> Iteration | Stop:
        if stop in (endings.OPTIMAL, endings.LOCAL) or self._tolerance.scatter:
            return self._land() or self._audit() or self._recheck() or stop
        if stop.status is Status.STALLED and self._watch.is_unbounded(has_stalled=True):
            return endings.UNBOUNDED
        return stop

    def _land(self) -> Iteration | None:
        """Take the last step too if it costs no black box a call, or if it gives exact zeros."""
        if self._has_landed or self._model.known is None:
            return None
        self._has_landed, x, best = True, self._model.last_point(), self._problem.best
        if self._problem.oracle.boxes and not np.any((x == 0) & (best.x != 0)):
            return None
        point = self._problem.evaluate(x)
        is_as_good = point.value <= best.value + self._tolerance.resolution
        if is_as_good and not self._constraints.infeasibility(x):
            self._problem.settle_on(point)
        return self._iteration(self._bisection.t, "landing", 0.0, 0.0)

    def _audit(self) -> Iteration | None:
        x = self._guard.audit_point()
        if x is None:
            return None
        point = self._problem.evaluate(x)
        if point.is_finite:
            self._learn(point)
        return self._iteration(self._bisection.t, "audit", 0.0, 0.0)

    def _recheck(self) -> Iteration | None:
        best = self._problem.best
        if self._guard.is_nonconvex and best.value < self._bundle.value - self._tolerance.target:
            point = self._problem.evaluate(best.x)
            self._learn(point)
            self._move_to(point)
            return self._iteration(self._bisection.t, "serious", 0.0, 0.0)
        if self._guard.has_second_thoughts():
            return self._iteration(self._bisection.t, "audit", 0.0, 0.0)
        return None

    def _iteration(self, t: float, kind: Kind, predicted: float, beta: float) -> Iteration:
        row = (t, kind, predicted, beta, self._merit.penalty, len(self._bundle))
        columns = dict(zip(self.columns, row, strict=True))
        return Iteration(self._bundle.centre, self._bundle.value, columns)

    def _weight(self) -> float:
        """β, which is 0 at a feasible centre."""
        if not self._merit.infeasibility:
            return 0.0
        x = self._bundle.centre
        residual = float(np.linalg.norm(self._constraints.violations(x)))
        return self._bisection.weight(Violation(residual, float(np.linalg.norm(self._anchor - x))))

    def _plan(self, beta: float) -> BundleStep | Stop:
        """The next step to try, or the reason why there is none."""
        step = self._model.solve(self._bisection.t, beta)
        if self._watch.is_unbounded():
            return endings.UNBOUNDED
        if self._watch.is_stuck:
            return self._restart(beta, step)
        if not beta and self._stopping.is_locally_proven(step):
            return self._conclude(step)
        if beta or self._stopping.is_worth_a_call(step):
            return step
        if self._guard.is_wrong:
            return endings.WRONG_SUBGRADIENT
        ahead = self._stopping.look_ahead(self._bisection.t, step)
        if ahead.verdict is Verdict.PROVEN:
            return self._conclude(step)
        if ahead.verdict is Verdict.UNDECIDED:
            return self._restart(beta, step)
        if self._problem.oracle.boxes:  # known terms need no cuts, from near or far
            self._share.start_probing(self._bisection.t, self._tolerance.target)
        self._bisection.jump(ahead.t)
        return ahead.step

    def _conclude(self, step: BundleStep) -> BundleStep | Stop:
        if self._stopping.has_short_reach and not self._watch.has_restarted:
            return self._restart(0.0, step)
        return self._convergence()

    def _convergence(self) -> Stop:
        if self._guard.is_wrong:
            return endings.WRONG_SUBGRADIENT
        if not self._tolerance.is_within_reach:
            scatter = self._tolerance.scatter
            return endings.noisy(scatter) if scatter else endings.ROUNDING
        if self._guard.is_nonconvex and not self._problem.oracle.uses_differences:
            return endings.LOCAL
        return endings.STATIONARY if self._problem.oracle.uses_differences else endings.OPTIMAL

    def _restart(self, beta: float, step: BundleStep) -> BundleStep | Stop:
        """Try once more with a fresh metric, as the learnt one may be what is in the way."""
        if self._watch.blames_the_domain:
            return endings.NOT_FINITE
        if self._guard.is_wrong:
            return endings.WRONG_SUBGRADIENT
        if self._watch.has_restarted:
            scatter = self._tolerance.scatter
            return endings.noisy(scatter) if scatter else endings.NO_PROGRESS
        self._watch.note_restart()
        self._stopping.restart()
        self._share.stop_probing()
        length = self._model.metric.restart(self._stopping.lengths(self._model.term_sizes(step)))
        self._bisection.jump(length / (self._tolerance.size or 1.0) * length)
        return self._plan(beta)

    def _judge(self, point: Evaluation, step: BundleStep, share: float, predicted: float) -> Kind:
        """Classify the trial, and move if the step is serious."""
        if (beyond := keep_walls(self._model, point, has_centre=True)) >= -1:
            self._share.refusals += 1
            self._watch.note_setback(FAILED_CALL * (beyond < 1 or not step.converged))
            return "outside"
        if not point.is_finite:
            self._share.failures += 1
            self._watch.note_setback(FAILED_CALL)
            return "failed"
        trial = self._absorb(point, step, share, predicted)
        was_refused, self._share.refusals = self._share.refusals, 0
        if self._share.failures:
            self._share.failures = 0
            self._bisection.retreat(share)
        elif was_refused:
            self._bisection.upper = self._bisection.t
        elif share < 1:
            self._share.adapt(trial, share)
            return "probe"
        kind = self._bisection.judge(trial)
        if kind == "serious":
            self._move_to(point)
        return kind

    def _absorb(self, point: Evaluation, step: BundleStep, share: float, predicted: float) -> Trial:
        """Keep the cut, and say what the trial showed."""
        is_repeated, merges = self._model.knows(point.x), self._bundle.merges
        was_guarded = self._guard.is_nonconvex
        before = self._model.height(step.d) if was_guarded else 0.0
        is_suspect = self._learn(point)
        self._watch.note_setback(
            INEXACT * ((is_suspect and self._guard.is_wrong) or not step.converged)
        )
        if was_guarded:
            is_suspect = share == 1 and self._model.height(step.d) - before < _USEFUL * predicted
        self._watch.note_setback(REPEATED_POINT * is_repeated)
        self._watch.note_setback(INEXACT * (predicted < 5 * self._tolerance.scatter))
        self._watch.note_progress()
        return Trial(
            predicted=max(predicted, 1e-300),
            actual=self._actual_decrease(point),
            slope=0.0
            if self._merit.infeasibility
            else share * self._model.slope_along(step, point),
            # A suspect cut may not change the model, so it must shorten the step.
            error=math.inf if is_suspect else float(self._bundle.safe_errors_of(point).sum()),
            proximity=share**2 * (step.decrease - step.error) / 2,
            merged=self._bundle.merges > merges,
            negligible=0.1 * self._tolerance.target,
        )

    def _learn(self, point: Evaluation) -> bool:
        """Keep the cut, and say whether it contradicts convexity."""
        is_suspect = self._guard.objects_to(point)
        self._model.learn(point, self._problem.oracle.eps)
        if self._guard.is_wrong:
            self._share.stop_probing()
        return is_suspect

    def _actual_decrease(self, point: Evaluation) -> float:
        decrease = self._bundle.value - point.value
        if not self._merit.infeasibility:
            return decrease
        gain = self._merit.actual_gain(self._constraints.infeasibility(point.x))
        return decrease + gain + self._tolerance.resolution  # rounding must not block feasibility

    def _move_to(self, point: Evaluation) -> None:
        tolerance = self._tolerance
        self._share.stop_probing()
        self._bundle.move_to(point)
        if self._bisection.needs_one_metric:
            self._model.metric.hold()
        self._merit.infeasibility = self._constraints.infeasibility(point.x)
        tolerance.move_to(point, self._problem.objective)
        if tolerance.first_value == -math.inf:
            tolerance.first_change = self._model.first_change(point)
            tolerance.first_value = -math.inf if self._merit.infeasibility else point.value

    # What is left

    def proof(self) -> Proof:
        proof = self._model.proof(self._problem.best.x, self._problem.best.value)
        if not self._guard.trusts_the_cuts:
            proof = proof._replace(subgradient=None)
        # Far out on an unbounded problem, the oracle's own rounding can contradict convexity.
        caveat = self._remark
        if (self._guard.is_wrong or self._guard.is_nonconvex) and not self._watch.is_unbounded(
            has_stalled=True
        ):
            caveat = endings.WRONG if self._guard.is_wrong else endings.NONCONVEX
        return proof._replace(caveat=caveat)

    def memory(self) -> Any:
        if not self._has_started:
            return self._earlier
        cuts = self._bundle.snapshot() if self._guard.trusts_the_cuts else None
        parts = (self._bisection.t, self._model.metric, self._tolerance)
        return Memory(self._problem.best, cuts, *parts)
