"""The loop around the iteration. It calls the oracle, and tests what the algorithm assumes of it.

Any black box may turn out to have a domain, to be inexact, wrong or nonconvex. So each answer is
examined before the iteration sees it, and each ending passes `last_checks`. The other safeguards do
nothing until they are needed.
"""

import math
from enum import StrEnum
from typing import Any, Protocol

from bundletr._driver.resumption import WarmStart
from bundletr._driver.solver import Certification, Record
from bundletr._driver.status import Status, Stop
from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Problem

from ..interfaces import Proposal
from ..iteration import BundleIteration
from . import last_checks, stalls
from .constraint_checks import ConstraintChecks
from .core_point import CorePoint
from .domain import Domain
from .inexact import InexactAnswers
from .oracle_checks import OracleChecks
from .start import start

_COLUMNS = ("t", "kind", "predicted", "beta", "penalty", "cuts")


class Detour(Protocol):
    """A safeguard that may take the next iteration for a call of its own, or end the run."""

    def attempt(self, run: "SafeguardedRun") -> Record | Stop | None: ...


class SafeguardedRun:
    """One run of a bundle method, as the driver sees it.

    Attributes
    ----------
    earlier
        What an earlier run has left, or None.
    remark : str
        What the user should know about that run.
    detours : list of Detour
        Each is asked in turn, before the iteration.
    done : list of str
        The last checks that are made only once, and have been.
    proof : str
        The message of the iteration's success, if an audit has just left that standing.
    """

    def __init__(
        self,
        problem: Problem,
        iteration: BundleIteration,
        checks: OracleChecks,
        core: CorePoint | None,
        earlier: Any,
    ) -> None:
        self.problem = problem
        self.iteration = iteration
        self.checks = checks
        self.core = core
        self.earlier = earlier
        self.remark = ""
        self.domain = Domain()
        self.inexact = InexactAnswers(problem) if problem.oracle.on_demand else None
        self.detours: list[Detour] = [self.domain]
        self.detours += [ConstraintChecks()] if problem.nonlinear is not None else []
        self.detours += [self.inexact] if self.inexact is not None else []
        self.done: list[str] = []
        self.proof = ""
        self.has_started = False
        self.far = stalls.far_from(problem.x0)
        self.columns = (*_COLUMNS, *iteration.bisection.columns)

    def start(self) -> Stop | None:
        return start(self)

    def step(self) -> Record | Stop:
        """One pass of the iteration, unless a safeguard has something to do first."""
        iteration, problem = self.iteration, self.problem
        for safeguard in self.detours:
            if outcome := safeguard.attempt(self):
                return outcome

        stop = Stop(Status.OPTIMAL, self.proof) if self.proof else stalls.objection(self)
        self.proof = ""
        proposal = stop or iteration.propose()
        if isinstance(proposal, Stop):
            return last_checks.before_stopping(self, proposal)

        if self.core is not None:
            proposal = self.core.inward(proposal, iteration)
        if self.inexact is not None:
            self.inexact.prepare(proposal, iteration, problem)
        point = problem.evaluate(proposal.x)

        if not point.is_finite:
            kind = self.domain.refuse(proposal, point, iteration)
        else:
            stalls.count_setbacks(self, proposal)
            if self.core is not None:
                self.core.note_trial(point, proposal.step, iteration)
            kind = iteration.update(proposal, self._admitted(point, proposal))
            if self.domain.misses:
                self.domain.note_return(proposal, iteration.bisection)
        if self.inexact is not None:
            self.inexact.follow_up(kind, self)
        return self.record(kind, proposal.predicted, proposal.beta, proposal.step.t)

    def _admitted(self, point: Evaluation, proposal: Proposal | None = None) -> Evaluation:
        """Examine an answer, and return it as the iteration is to see it."""
        point = self.checks.examine(point, self)
        if point.uppers is not None and self.inexact is None:
            self.inexact = InexactAnswers(self.problem)
        if self.inexact is None:
            return point
        return self.inexact.sharpened(point, self.iteration.model.bundle, proposal)

    # For the calls of the safeguards themselves, and of the methods that are built on this one

    def begin(self, point: Evaluation, longest_t: float = math.inf) -> None:
        """Start the iteration, at the first point with a finite value."""
        if point.uppers is not None and self.inexact is None:
            self.inexact = InexactAnswers(self.problem)
        point = self.iteration.model.bundle.sharpened(point)
        self.iteration.start(point, longest_t)
        self.problem.note_centre(point)
        self.has_started = True

    def add_cuts(self, point: Evaluation) -> None:
        self.iteration.add_cuts(self._admitted(point))

    def move_centre(self, point: Evaluation) -> None:
        point = self.iteration.model.bundle.sharpened(point)
        self.iteration.move_centre(point)
        self.problem.note_centre(point)

    # What the driver reads

    @property
    def is_convex(self) -> bool:
        """Whether, as far as is known, the last step's certificate holds everywhere."""
        return self.checks.may_be_convex and self.iteration.model.is_global

    @property
    def trusts_the_cuts(self) -> bool:
        return self.checks.trusts_the_cuts(self.problem, self.iteration.tolerance)

    def record(
        self, kind: StrEnum, predicted: float = 0.0, beta: float = 0.0, t: float | None = None
    ) -> Record:
        """Build the row of the history for this iteration."""
        iteration = self.iteration
        model, bisection = iteration.model, iteration.bisection
        columns = {
            "t": t or bisection.t,
            "kind": kind.value,
            "predicted": predicted,
            "beta": beta,
            "penalty": iteration.merit.penalty,
            "cuts": model.bundle.size,
            **bisection.columns,
        }
        if not self.has_started:
            return Record(model.bundle.centre, math.inf, columns, kind=kind)
        centre, residual = model.centre, predicted or math.inf
        state = (centre.x, centre.value, columns, centre.violation, False, residual)
        return Record(*state, kind=kind, proven_tol=self.proven_tol)

    def certification(self) -> Certification:
        return self._certificate()._replace(
            caveat=last_checks.caveat(self) or self.remark,
            counts_gaps=True,
            factors=[term.primal_factor() for term in self.iteration.model.spectral],
        )

    def _certificate(self) -> Certification:
        """The last multipliers, and what they prove of the best point if the cuts are trusted."""
        best, iteration = self.problem.best, self.iteration
        model, stopping, tolerance = iteration.model, iteration.stopping, iteration.tolerance
        found = model.certification(best.x, best.value)
        is_valid = self.trusts_the_cuts and self.is_convex and not self.problem.uses_differences
        slope = found.subgradient if is_valid else None
        found = found._replace(subgradient=slope, error=found.error + 2 * tolerance.noise_level)
        if slope is None or model.last is None or best.infeasibility or best.gap == math.inf:
            return found
        weights = model.last.multipliers._replace(cuts=model.bundle.weights)
        step = model.last._replace(multipliers=weights, subgradient=slope, error=found.error)
        gain = stopping.region(model, iteration.metric, tolerance).gain(step, 1.0)
        gap = stopping.curvature.gap(slope, found.error)
        return found._replace(gap=gap, proven_tol=min(gain, gap) / (tolerance.size or math.nan))

    def proven_tol(self) -> float:
        return self._certificate().proven_tol

    def warm_start(self) -> Any:
        if not self.has_started:
            return self.earlier
        iteration = self.iteration
        cuts = iteration.model.bundle.snapshot() if self.trusts_the_cuts else None
        t, metric = iteration.bisection.t, iteration.metric.snapshot()
        is_audited = self.checks.has_looked_far
        return WarmStart(self.problem.best, cuts, t, metric, iteration.tolerance, is_audited)
