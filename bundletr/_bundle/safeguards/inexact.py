"""Answers with a gap, and the accuracy to ask of an oracle on demand.

A cut that passes above an inexact value shows that the true one is higher. So the values are raised
to the cuts, and the iteration sees exact answers with ε-subgradients (Kiwiel 2006).

An error of a fraction of the predicted decrease cannot change the verdict on a trial by much, so
the early answers may be rough (de Oliveira and Sagastizábal 2014). Most solvers also find a good
value long before they can prove it, and only the last centre needs that proof. So the fraction
grows while the values hold up, and falls for good when a cut shows one to have been too low.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from bundletr._driver.solver import Record
from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import DEFAULT_TOL, Tolerance

from ..cuts.store import Bundle
from ..interfaces import Kind, Proposal, ProximalTerm
from ..iteration import BundleIteration

if TYPE_CHECKING:
    from .run import SafeguardedRun

# The gap at a cold start. It alone has units, as nothing is known of f by then; if it proves too
# wide, the centre is asked for again.
FIRST_ACCURACY = 1.0
# The gap that a trial may have, as a multiple of its predicted decrease: at first, and its limits.
_FIRST_ASKED, _LEAST_ASKED, _MOST_ASKED = 0.5, 0.1, 1e3
# That multiple is divided by _TIGHTENING if a value proves too low by _HARMLESS_SHORTFALL times the
# predicted decrease, and otherwise grows by the factor _LOOSENING. Tuned.
_HARMLESS_SHORTFALL, _TIGHTENING, _LOOSENING = 0.05, 4.0, 1.5
# The least gap that is ever asked for, as a fraction of the absolute tolerance. A centre whose gap
# is within _FINE_ENOUGH times that is not evaluated again.
_FINEST_ACCURACY, _FINE_ENOUGH = 0.05, 2.0
# The centre is evaluated again if its value is seen to be too low by _BLOCKING_NOISE times the
# predicted decrease. The new request is at most _REFINEMENT times its gap. Tuned.
_BLOCKING_NOISE, _REFINEMENT = 1.0, 0.25


class InexactAnswers:
    """The accuracy that it asks for is a multiple of the predicted decrease."""

    def __init__(self, problem: Problem) -> None:
        self._most = _LEAST_ASKED if problem.oracle.pencils else _MOST_ASKED
        self._multiple = min(_FIRST_ASKED, self._most)
        self._last = FIRST_ACCURACY

    def prepare(self, proposal: Proposal, iteration: BundleIteration, problem: Problem) -> None:
        """Choose the accuracy for a trial point, and the guesses of any eigenvectors.

        It may be coarser than the last request only up to a safe fraction of the predicted
        decrease. Otherwise rough values could lead the run astray. For the same reason a prediction
        counts only up to the scale of f, which a very steep cut can exceed by many decades.
        """
        tolerance = iteration.tolerance
        scale = max(tolerance.size, tolerance.first_value - tolerance.value)
        predicted = min(proposal.predicted / proposal.fraction, scale)
        safe = max(_LEAST_ASKED * predicted, _finest(tolerance))
        self._last = max(safe, min(self._multiple * predicted, self._last))
        problem.ask_for(self._last)
        problem.start_from({term.component: term.start for term in iteration.model.spectral})

    def sharpened(self, point: Evaluation, bundle: Bundle, proposal: Proposal | None) -> Evaluation:
        """Raise the centre and the point to each other's cuts, and adapt the multiple."""
        bundle.raise_to_the_cuts_of(point)
        raised = bundle.sharpened(point)
        if proposal is not None:
            shortfall = raised.value - point.value + bundle.noise - proposal.step.noise
            if shortfall * proposal.fraction > _HARMLESS_SHORTFALL * proposal.predicted:
                self._most = max(self._multiple / _TIGHTENING, _LEAST_ASKED)
            self._multiple = min(self._multiple * _LOOSENING, self._most)
        return raised

    def follow_up(self, kind: Kind, run: SafeguardedRun) -> None:
        """After a trial. An infeasible centre takes its raised value at once."""
        model = run.iteration.model
        if kind is Kind.SERIOUS:
            run.problem.note_centre(model.centre)
        elif model.bundle.noise and not run.iteration.merit.is_feasible:
            run.move_centre(model.centre)

    def attempt(self, run: SafeguardedRun) -> Record | None:
        """Call the oracle at the centre again, if too low a value there blocks the next step."""
        iteration, finest = run.iteration, _finest(run.iteration.tolerance)
        if not (iteration.model.bundle.noise and _can_be_finer(iteration, finest)):
            return None
        step = iteration.solve(ProximalTerm(iteration.bisection.t))
        if not step.noise > _BLOCKING_NOISE * step.decrease:
            return None
        return _refine(run, _LEAST_ASKED * (step.decrease + step.noise), finest)

    def refine_for_the_result(self, run: SafeguardedRun) -> Record | None:
        """A last call at the centre, unless the oracle would do no better.

        Some solvers prove a value only when they work to a fine accuracy, whatever `tol` allows.
        """
        iteration, finest = run.iteration, _finest(run.iteration.tolerance)
        if iteration.model.centre.gap == math.inf:
            finest *= min(1.0, DEFAULT_TOL / iteration.tolerance.tol)
        return _refine(run, 0.0, finest) if _can_be_finer(iteration, finest) else None


def _can_be_finer(iteration: BundleIteration, finest: float) -> bool:
    """An oracle may miss a request, so none is repeated."""
    centre = iteration.model.centre
    is_rough = min(centre.gap, centre.accuracy) > _FINE_ENOUGH * finest
    return is_rough and centre.accuracy < math.inf and iteration.merit.is_feasible


def _refine(run: SafeguardedRun, wanted: float, finest: float) -> Record:
    centre = run.iteration.model.centre
    accuracy = max(min(wanted, _REFINEMENT * min(centre.gap, centre.accuracy)), finest)
    run.problem.ask_for(accuracy)
    point = run.problem.evaluate(centre.x)
    if point.is_finite:
        run.add_cuts(point)
    run.move_centre(point if point.is_finite else centre._replace(accuracy=accuracy))
    return run.record(Kind.REFINE)


def _finest(tolerance: Tolerance) -> float:
    return _FINEST_ACCURACY * tolerance.if_exact or tolerance.tol
