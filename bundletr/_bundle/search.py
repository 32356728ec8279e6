"""The outer algorithm IV.2.4 of Aguila Fumey (1991), one trial point a step."""

import math
from typing import Any

from bundletr._driver import endings
from bundletr._driver.solver import Certification, Record
from bundletr._driver.status import Stop
from subproblems import BundleStep

from .finish import Finish
from .memory import WarmStart
from .share import step_length
from .start import Start
from .state import COLUMNS, State
from .stopping import Verdict
from .trial import try_step

_SPENT = 1e-4  # in targets: a fixed t is kept to until its steps gain no more than this
_CURVED_GAIN = 0.1  # in targets: a step on the quadratic pieces that is worth a call


class BundleSolver:
    """One run of the bundle trust-region method."""

    columns: tuple[str, ...] = COLUMNS

    def __init__(self, state: State, warm_start: Any) -> None:
        self.state, self._earlier = state, warm_start
        self._start, self._finish = Start(state, warm_start), Finish(state)

    def start(self) -> Stop | None:
        return self._start.evaluate()

    def step(self) -> Record | Stop:
        if self._start.must_enter:
            return self._start.enter()
        if fault := self._finish.check_up():
            return fault
        beta = self.state.merit.weight(self.state.bisection)
        step = self._plan(beta)
        if isinstance(step, Stop):
            return self._finish.reconsider(step)
        return try_step(self.state, step, beta)

    def _plan(self, beta: float) -> BundleStep | Stop:
        """The next step to try, or the reason why there is none."""
        state = self.state
        step = state.model.solve(state.bisection.t, beta)
        if state.watch.is_unbounded():
            return endings.UNBOUNDED
        if state.watch.has_run_away:
            return endings.RUN_AWAY
        if state.merit.is_hopeless:
            return self._finish.infeasibility()
        if state.watch.is_stuck:
            return self._restart(beta, step)
        if not state.merit.is_feasible:
            return step
        if state.stopping.is_locally_proven(step):
            return self._conclude(step)
        if not state.stopping.is_worth_a_call(step):
            return self._look_ahead(step)
        return self._with_pieces(step)

    def _with_pieces(self, plain: BundleStep) -> BundleStep:
        state, t, target = self.state, self.state.bisection.t, self.state.tolerance.absolute
        if state.pieces is None or (curved := state.pieces.step(t, plain)) is None:
            return plain
        if curved.decrease > _CURVED_GAIN * target:
            state.fraction.stop_probing()
            return curved
        # The centre seems optimal, and the certificate lacks only cuts from right beside it.
        state.fraction.start_probing(step_length(t, plain) * target / plain.decrease)
        return plain

    def _look_ahead(self, step: BundleStep) -> BundleStep | Stop:
        state, t, tolerance = self.state, self.state.bisection.t, self.state.tolerance
        if state.guard.is_wrong:
            return endings.WRONG_SUBGRADIENT
        ahead = state.stopping.look_ahead(t, step)
        if ahead.verdict is Verdict.PROVEN:
            return self._conclude(step)
        if ahead.verdict is Verdict.UNDECIDED:
            return self._restart(0.0, step)
        is_spent = step.decrease <= max(_SPENT * tolerance.absolute, 10 * tolerance.resolution)
        if state.bisection.is_fixed and not is_spent:
            return state.model.solve(t, 0.0)
        if state.model.has_cuts and not state.model.tilt_error:
            state.fraction.start_probing(math.sqrt(t * tolerance.absolute))  # gains the target
        state.bisection.jump(ahead.t)
        return ahead.step

    def _conclude(self, step: BundleStep) -> BundleStep | Stop:
        if self.state.stopping.has_short_reach and not self.state.watch.has_restarted:
            return self._restart(0.0, step)
        return self._finish.convergence()

    def _restart(self, beta: float, step: BundleStep) -> BundleStep | Stop:
        """Try once more with a fresh metric, as the learnt one may be what is in the way."""
        state = self.state
        if state.watch.blames_the_domain:
            return endings.NOT_FINITE
        if state.guard.is_wrong or state.watch.has_restarted:
            return self._finish.stall(endings.NO_PROGRESS)
        state.watch.note_restart()
        state.stopping.restart()
        state.fraction.stop_probing()
        length = state.model.metric.restart(state.stopping.lengths(state.model.term_sizes(step)))
        state.bisection.jump(length / (state.tolerance.size or 1.0) * length)
        return self._plan(beta)

    def certification(self) -> Certification:
        state, guard, best = self.state, self.state.guard, self.state.problem.best
        certification, caveat = state.model.certification(best.x, best.value), self._start.remark
        if not (guard.trusts_the_cuts and state.is_convex) or state.problem.uses_differences:
            certification = certification._replace(subgradient=None)
        # Far out on an unbounded problem, the oracle's own rounding can contradict convexity.
        if (guard.is_wrong or guard.is_nonconvex) and not state.watch.is_unbounded(
            has_stalled=True
        ):
            caveat = endings.JUMPS.format(guard.jump) if guard.jump else endings.NONCONVEX
            caveat = endings.WRONG if guard.is_wrong else caveat
        return certification._replace(
            caveat=caveat, error=certification.error + 2 * state.tolerance.noise_level
        )

    def warm_start(self) -> Any:
        state = self.state
        if not state.has_started:
            return self._earlier
        cuts = state.model.bundle.snapshot() if state.guard.trusts_the_cuts else None
        parts = (state.bisection.t, state.model.metric, state.tolerance)
        return WarmStart(state.problem.best, cuts, *parts)
