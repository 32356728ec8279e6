"""Algorithm IV.2.4 of Aguila Fumey (1991). `BundleIteration.step` is the method; read it first.

Each call of `step` handles one trial point. So the inner algorithm IV.2.2 is not a loop here: the
stabilization keeps its bracket on t from one call to the next. ``docs/algorithm.md`` has the same
method in pseudocode, and ``docs/glossary.md`` explains the words.
"""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bundletr._driver import endings
from bundletr._driver.resumption import WarmStart
from bundletr._driver.solver import Certification, Record
from bundletr._driver.status import Stop
from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import Array, Mask

from . import constants, last_checks, phase_one
from .accuracy import AskedAccuracy
from .core_point import CorePoint
from .interfaces import Kind, MasterStep, ProximalTerm, Situation, Stabilization, Trial
from .last_checks import LastChecks
from .locality import Neighbourhood
from .master import MasterProblem
from .merit import Merit
from .metric import Metric
from .model import Model
from .monitor import Monitor
from .oracle_checks import OracleChecks
from .phase_one import PhaseOne
from .quadratic_model import QuadraticMinorants
from .spectral_master import SpectralMaster
from .stopping import StoppingTest, Verdict

COLUMNS = ("t", "kind", "predicted", "beta", "penalty", "cuts")


class Forecast(NamedTuple):
    """A trial point, and what the model predicts there before the oracle is called."""

    x: Array
    step: MasterStep
    fraction: float  # of the step that x lies at
    beta: float  # the fraction of the violation that this removes
    decrease: float  # of the merit function: -w of (IV.2.4), without its proximal term
    is_repeated: bool  # whether x is the centre or the last point, so that it can tell nothing
    merges: int  # of cuts, so far
    heights: tuple[float, float] | None  # of the planes and the penalty, if cuts may not raise them

    @property
    def whole_decrease(self) -> float:
        return self.decrease / self.fraction


@dataclass(eq=False)
class BundleIteration:
    """One run of a bundle method. It alone holds the parts, which `assembly.assemble` chooses."""

    problem: Problem  # the oracle, the constraints, and the best point so far
    model: Model  # the cuts, and all else that states (IV.1.8)
    master: MasterProblem  # solves it
    spectral_master: SpectralMaster | None  # helps with that, beside largest eigenvalues
    stabilization: Stabilization  # t, β, and serious or null
    merit: Merit  # (IV.0.2), and its c
    stopping: StoppingTest
    metric: Metric
    minorants: QuadraticMinorants
    core: CorePoint
    tolerance: Tolerance
    accuracy: AskedAccuracy  # of an oracle on demand
    monitor: Monitor
    checks: OracleChecks
    phase_one: PhaseOne
    last_checks: LastChecks
    centre: Evaluation = field(init=False)  # x of the thesis, once there is one
    newest: Evaluation | None = None  # the last point that gave cuts
    has_started: bool = False

    def start(self) -> Stop | None:
        """Step 0: evaluate x0. `begin` completes the step once a point has a finite value."""
        return self.phase_one.start(self)

    def step(self) -> Record | Stop:
        """One pass through steps 1 to 5 of IV.2.4. Its step 2 is steps 1 to 3 of IV.2.2."""
        model, merit, stabilization = self.model, self.merit, self.stabilization

        # Safeguards: get into the objective's domain, test the constraints, or finish an audit.
        if detour := self.phase_one.attempt(self) or self.last_checks.before_a_step(self):
            return detour

        # Step 1. Choose the weight β (IV.0.1).
        goal = merit.goal(stabilization.weight, model, self.metric, self.tolerance)
        model.aim_at(goal)

        # Step 2. Solve the subproblem (IV.1.8), which is (IV.2.3), for the present t.
        step = stabilization.propose(self.solve, self._situation)

        # An inexact value at the centre may have become too rough for a step of this size.
        if refined := self.refine(self.accuracy.for_the_centre(self.centre, step, self.tolerance)):
            return refined

        # Step 4. Test for a stop. This needs no oracle call, so here it comes before the call.
        tested = self._test_for_a_stop(step)
        if isinstance(tested, Stop):
            return self.last_checks.before_stopping(self, tested)  # a safeguard may still object
        step = tested

        # Step 3. Update the penalty c (IV.2.5), and predict the decrease in merit (IV.2.4).
        merit.update_penalty(step, goal.beta, model)
        forecast = self._forecast(step, goal.beta)

        # Step 2, continued. Call the oracle at y = x + d.
        self.problem.ask_for(self.accuracy.for_a_trial(forecast.whole_decrease, self.tolerance))
        self.problem.start_from(model.eigenvectors)
        point = self.problem.evaluate(forecast.x)

        if point.is_finite:
            self.core.note_trial(point, step, model.bundle, merit.is_feasible)
            # Step 5. Add the cut, with its linearization error (IV.1.3).
            contradicts_convexity = self.add_cuts(point)
            # Step 3 of IV.2.2. Serious (IV.2.7), null (IV.2.8), or neither: then bisect on t.
            trial = self._measure(point, forecast, contradicts_convexity)
            kind = stabilization.judge(trial)
        else:
            kind = self._note_failure(point, step)  # a safeguard: shorten the step

        if merit.learn(kind, point, step, forecast.beta, model, self.tolerance):
            stabilization.set_t(step.t)  # keep t: the normal step is what limits progress

        # Step 5, continued. Move the centre, and take the linearization errors there.
        if kind is Kind.SERIOUS:
            self.move_centre(point)
        elif model.bundle.noise and not merit.is_feasible:  # accept the centre's raised value
            self.move_centre(self.centre)
        self.stopping.note_trial(self.centre.value, self.problem.best, self.tolerance)
        model.be_strict(self.stopping.local.is_under_way)
        return self.record(kind, forecast.decrease, forecast.beta, step.t)

    # The operations of a step. The safeguards, and the methods that are built on this one, use them
    # too.

    def begin(self, points: list[Evaluation], longest_t: float = math.inf) -> None:
        """Make the first of these points the centre, with a t for a step of its size."""
        first = points[0]
        self.model.move_to(self.model.bundle.sharpened(first))
        self._teach(first)
        self.move_centre(first)
        for point in points[1:]:
            self.add_cuts(point)
            if not self.tolerance.first_change:
                change = self.model.first_change(point, self.metric, self.problem)
                self.tolerance = replace(self.tolerance, first_change=change)
        t = self.metric.size(first.x) / (self.metric.slope(first.subgradient) or 1.0)
        self.stabilization.start(min(t, longest_t), max(1.0, float(np.linalg.norm(first.x))))
        self.has_started = True

    def solve(self, proximal: ProximalTerm) -> MasterStep:
        """Solve (IV.1.8), and give the multipliers to the models."""
        if self.spectral_master is None or proximal.centre is not None:
            return self._solve_on_the_cuts(proximal)
        factor = math.sqrt(proximal.t) * proximal.scaling_or(self.metric.in_use)
        on_the_cuts = partial(self._solve_on_the_cuts, proximal)
        return self.spectral_master.solve(self.model, on_the_cuts, factor, self.tolerance.absolute)

    def _solve_on_the_cuts(self, proximal: ProximalTerm) -> MasterStep:
        step = self.master.solve(self.model.subproblem(), proximal, self.metric, self.tolerance)
        return self.model.take(step)

    def add_cuts(self, point: Evaluation) -> bool:
        """Check the oracle's answer and learn from it. Return whether it contradicts convexity."""
        misses = self.model.bundle.misses(point)
        finding = self.checks.examine(
            point, self.centre, misses, self.problem, self.model, self.metric, self.tolerance
        )
        self.tolerance = finding.tolerance
        if self.checks.refutation and self.problem.trusts_uppers:
            self.problem.distrust_uppers()
            self.move_centre(self.centre.without_uppers())
        if self.checks.refutation:
            point = point.without_uppers()
        if finding.curvatures is not None:
            self.model.convexify(finding.curvatures, self.stabilization.t)
        self.minorants.learn(point, misses, self.problem, self.model)
        self._teach(point)
        if self.checks.is_wrong:
            self.stabilization.stop_probing()
        return finding.is_contradiction

    def _teach(self, point: Evaluation) -> None:
        """Update the model and the metric with a new point."""
        model, metric = self.model, self.metric
        model.add_cuts(point, self.problem.oracle.eps, metric.units)
        if self.newest is not None and (secant := model.secant(self.newest, point)) is not None:
            # In a local test the tolerance sets the steps, so t says nothing about curvature.
            t = None if self.stopping.local.is_under_way else self.stabilization.t
            self.stabilization.rescale(metric.update(*secant, t))
        if not (self.has_started and metric.is_surveying and self._is_wild(point)):
            metric.survey(model.slope_sizes(point), model.bundle.centre)
        if model.is_local or model.nonlinear is not None:
            length = float(metric.lengths(point.x - model.bundle.centre))
            model.note_neighbourhood(Neighbourhood(metric.inverse, self.stabilization.t, length))
        model.add_rows(point, metric.units)
        self.newest = point

    def _is_wild(self, point: Evaluation) -> bool:
        """Whether f rose far, and faster than a quadratic. Such slopes must not set the units."""
        rise = point.value - self.centre.value
        scale = self.tolerance.first_change + abs(self.centre.value)
        return self.model.error_of(point) > max(scale, constants.WILD_GROWTH * rise)

    def move_centre(self, point: Evaluation) -> None:
        self.centre = point = self.model.bundle.sharpened(point)
        self.problem.note_centre(point)
        self.model.move_to(point)
        self.metric.note_new_centre(self.model.curvatures(point))
        self.merit.move_to(point, self.model, self.metric)
        self.stabilization.note_new_centre(self.merit.at(point, self.model))
        self.tolerance = self.tolerance.at(point, self.problem.objective)
        if not self.tolerance.has_a_first_value:
            change = self.model.first_change(point, self.metric, self.problem)
            self.tolerance = self.tolerance.starting(change, self.merit.meets_the_linear_rows)

    def refine(self, accuracy: float | None) -> Record | None:
        """Call an oracle on demand at the centre again, if an accuracy is given."""
        if accuracy is None or not self.merit.is_feasible:
            return None
        self.problem.ask_for(accuracy)
        point = self.problem.evaluate(self.centre.x)
        if point.is_finite:
            self.add_cuts(point)
        self.move_centre(point if point.is_finite else self.centre._replace(accuracy=accuracy))
        return self.record(Kind.REFINE)

    def forget_setbacks(self, t: float) -> None:
        """Reset t, the probing and the stall detection, so that ordinary steps resume at this t."""
        self.stabilization.set_t(t)
        self.stabilization.stop_probing()
        self.monitor.forget()

    def rescale_tolerance(self, earlier: Tolerance) -> None:
        """Take over the scales of an earlier run on the same objective."""
        self.tolerance = self.tolerance.continuing(earlier)

    def diagnose_again(self) -> bool:
        """Test a doubtful oracle for noise and faults again. Return whether that called it."""
        tolerance = self.checks.diagnose_again(self.centre, self.problem, self.tolerance)
        self.tolerance = tolerance or self.tolerance
        return tolerance is not None

    def note_far_audit(self, failed: Mask | None = None) -> None:
        """Record that the far test of convexity is over. `failed` marks nonconvex components."""
        self.checks.note_far_audit(failed is not None)
        if failed is not None:
            self.model.convexify(np.where(failed, np.inf, 0.0), self.stabilization.t)

    # The stopping test

    def _situation(self) -> Situation:
        is_regular = (
            self.merit.is_feasible
            and self.is_convex
            and not (self.checks.is_wrong or self.monitor.is_stuck)
            and not self.monitor.divergence(self.problem, self.model, self.tolerance)
        )
        return Situation(self.model.bundle, self.metric.units, self.tolerance.absolute, is_regular)

    def _test_for_a_stop(self, step: MasterStep) -> MasterStep | Stop:
        """Return the step to try, which may differ from the given one, or the reason to stop."""
        self.monitor.note_step(step)
        if stop := self.monitor.divergence(self.problem, self.model, self.tolerance):
            return stop
        if self.merit.is_hopeless:
            return last_checks.infeasibility(self)
        if self.monitor.is_stuck:
            return self._restart(step)
        if not self.merit.is_feasible:
            return step
        if ending := self.stopping.exhaustion(self.model):
            return last_checks.stall(self, ending)
        step = self._within_the_budget(step)
        if self.stopping.is_locally_proven(step, self.model, self.metric, self.tolerance):
            return self._conclude(step)
        if self.stopping.is_worth_a_usual_step(step, self.tolerance):
            return self._with_minorants(step)
        if self.checks.is_wrong:
            return endings.WRONG_SUBGRADIENT
        if self.model.is_local and not self.stopping.local.is_under_way:
            return self._begin_a_local_test(step)
        return self._look_ahead(step)

    def _begin_a_local_test(self, step: MasterStep) -> MasterStep | Stop:
        """Far cuts may be what makes the decrease small, so judge them strictly from now on."""
        self.stopping.local.begin()
        self.model.be_strict(True)
        return self._test_for_a_stop(self.solve(ProximalTerm(step.t)))

    def _within_the_budget(self, step: MasterStep) -> MasterStep:
        """Go back to ordinary steps if an attempt at a certificate has gone on too long."""
        may_change_t = self.is_convex and not self.stabilization.is_prescribed
        if not (may_change_t and (t := self.stopping.budget.better_centre())):
            return step
        self.forget_setbacks(t)
        return self.stabilization.propose(self.solve, self._situation)

    def _look_ahead(self, step: MasterStep) -> MasterStep | Stop:
        """A small decrease may only mean a small t, so see what longer steps would predict."""
        stabilization, tolerance = self.stabilization, self.tolerance
        verdict, longer = self.stopping.look_ahead(
            step, self.solve, self.model, self.metric, tolerance
        )
        if verdict is Verdict.PROVEN:
            return self._conclude(step)
        if verdict is Verdict.UNDECIDED:
            return self._restart(step)
        if stabilization.is_prescribed and not self.stopping.is_spent(step, tolerance):
            return self.solve(ProximalTerm(step.t))
        if self.model.gains_from_near_cuts:
            stabilization.start_probing(math.sqrt(step.t * tolerance.absolute))
        stabilization.set_t(longer.t)
        return longer

    def _conclude(self, step: MasterStep) -> MasterStep | Stop:
        is_doubtful = self.stopping.has_a_short_radius(step, self.model, self.tolerance)
        if is_doubtful and not self.monitor.has_restarted:
            return self._restart(step)
        return last_checks.convergence(self)

    def _restart(self, step: MasterStep) -> MasterStep | Stop:
        """Try once more with a fresh metric, since the learnt one may be blocking progress."""
        if self.monitor.blames_the_domain:
            return endings.NOT_FINITE
        if self.checks.is_wrong or self.monitor.has_restarted:
            return last_checks.stall(self, endings.NO_PROGRESS)
        self.monitor.note_restart()
        self.stopping.local.abandon()
        self.stabilization.stop_probing()
        term_sizes = self.model.term_sizes(step)
        lengths = self.stopping.lengths(term_sizes, self.model, self.metric, self.tolerance)
        length = self.metric.restart(lengths)
        self.stabilization.set_t(length / (self.tolerance.size or 1.0) * length)
        return self._test_for_a_stop(self.stabilization.propose(self.solve, self._situation))

    def _with_minorants(self, step: MasterStep) -> MasterStep:
        """The step with the quadratic minorants in the model, where they change it."""
        curved = self.minorants.step(step, self.model, self.metric)
        if curved is None or step.decrease < 2 * self.tolerance.gap:
            return step
        least = constants.WORTH_A_CURVED_CALL * self.tolerance.absolute
        if curved.decrease > least + self.tolerance.gap:
            self.stabilization.stop_probing()
            return curved
        # The centre seems optimal, and the certificate lacks only cuts from right beside it.
        self.stabilization.start_probing(step.length * self.tolerance.absolute / step.decrease)
        return step

    # A trial point, before and after the call

    def _forecast(self, step: MasterStep, beta: float) -> Forecast:
        model, merit = self.model, self.merit
        fraction = self.stabilization.fraction(step)
        ends_feasible = merit.meets_the_linear_rows or fraction * beta == 1
        x = model.trial_point(step, fraction, ends_feasible)
        x = merit.corrected(x, fraction, model, self.metric)
        if fraction == 1 and merit.is_feasible and self.is_convex:
            x = self.core.inward(x, step, self.centre, model.constraints)
        known = (self.centre, self.newest or self.centre)
        is_rough = model.is_local or model.nonlinear is not None
        return Forecast(
            x=x,
            step=step,
            fraction=fraction,
            beta=fraction * beta,
            decrease=fraction * (step.decrease + merit.predicted_gain(beta)),
            is_repeated=any(not np.count_nonzero(x != point.x) for point in known),
            merges=model.bundle.merges,
            heights=self._heights(step) if is_rough else None,
        )

    def _heights(self, step: MasterStep) -> tuple[float, float]:
        return self.model.height(step.d), self.merit.modelled_penalty(step.d, self.model)

    def _measure(self, point: Evaluation, forecast: Forecast, contradicts: bool) -> Trial:
        """The quantities in (IV.2.7) and (IV.2.8), with the new cuts in the model."""
        model, step, fraction = self.model, forecast.step, forecast.fraction
        predicted = forecast.decrease
        sharpened = model.bundle.sharpened(point)
        shortfall = sharpened.value - point.value + model.bundle.noise - step.noise
        self.accuracy.note_shortfall(shortfall, forecast.whole_decrease)
        actual = self.merit.decrease(self.centre, sharpened, model, self.tolerance)
        if is_rejected := self.merit.rejects(point, model, self.metric):
            actual = min(actual, -predicted)  # so that it is no gain, and t shrinks
        is_useless, rise_of_penalty = contradicts, 0.0
        if forecast.heights is not None:
            rise, rise_of_penalty = map(float, np.subtract(self._heights(step), forecast.heights))
            is_useless = fraction == 1 and rise + rise_of_penalty < constants.USEFUL * predicted
        slope = model.slope_along(step, point) + rise_of_penalty if self.merit.is_feasible else 0.0
        trial = Trial(
            predicted=max(1e-300, predicted),  # in this order, NaN gives way
            actual=actual,
            slope=fraction * slope,
            error=math.inf if is_useless else model.error_of(point),  # inf shortens the step
            proximity=fraction**2 * (step.decrease - step.error) / 2,
            merged=model.bundle.merges > forecast.merges,
            fraction=fraction,
            tolerance=self.tolerance.absolute,
            overestimate=model.overestimate(point),
            is_rough=forecast.heights is not None,
            is_rejected=is_rejected,
            merit=self.merit.at(point, model),
        )
        is_faulty = (contradicts and self.checks.is_wrong) or not step.converged
        self.monitor.note_setbacks(
            trial, is_faulty, forecast.is_repeated, self.problem, self.tolerance
        )
        self.monitor.note_gains(self.merit.progress(actual), self.problem, self.tolerance)
        return trial

    def _note_failure(self, point: Evaluation, step: MasterStep) -> Kind:
        """The value or the subgradient is not finite, and there may be feasibility cuts."""
        depth = phase_one.depth_of_cuts(point, self.centre)
        self.model.add_feasibility_cuts(point)
        kind = Kind.OUTSIDE if depth >= -1 else Kind.FAILED
        self.stabilization.note_failure(kind)
        if depth < 1 or not step.converged:  # the same point may come again
            self.monitor.note_failed_call()
        return kind

    # What the driver reads

    @property
    def is_convex(self) -> bool:
        """Whether, as far as is known, the last step's certificate holds everywhere."""
        return self.checks.may_be_convex and self.model.is_global

    @property
    def trusts_the_cuts(self) -> bool:
        return self.checks.trusts_the_cuts(self.problem, self.tolerance)

    @property
    def columns(self) -> tuple[str, ...]:
        return (*COLUMNS, *self.stabilization.columns)

    def record(
        self, kind: StrEnum, predicted: float = 0.0, beta: float = 0.0, t: float | None = None
    ) -> Record:
        """Build the row of the history for this iteration."""
        bundle, stabilization = self.model.bundle, self.stabilization
        columns = {
            "t": t or stabilization.t,
            "kind": str(kind),
            "predicted": predicted,
            "beta": beta,
            "penalty": self.merit.penalty,
            "cuts": len(bundle),
        }
        return Record(
            x=bundle.centre,
            value=self.centre.value if self.has_started else math.inf,
            columns=columns | stabilization.columns,
            violation=self.centre.violation if self.has_started else 0.0,
            residual=predicted or math.inf,
            kind=kind,
        )

    def certification(self) -> Certification:
        best = self.problem.best
        found = self.model.certification(best.x, best.value)
        is_valid = self.trusts_the_cuts and self.is_convex and not self.problem.uses_differences
        error, gap = found.error + 2 * self.tolerance.noise_level, math.inf
        if (
            is_valid
            and found.subgradient is not None
            and not best.infeasibility
            and best.gap < math.inf
        ):
            gap = self.stopping.curvature.gap(found.subgradient, error)
        return found._replace(
            subgradient=found.subgradient if is_valid else None,
            error=error,
            caveat=last_checks.caveat(self) or self.phase_one.remark,
            gap=gap,
            counts_gaps=True,
            factors=[term.primal_factor() for term in self.model.spectral],
        )

    def warm_start(self) -> Any:
        if not self.has_started:
            return self.phase_one.earlier
        cuts = self.model.bundle.snapshot() if self.trusts_the_cuts else None
        t, metric = self.stabilization.t, self.metric.snapshot()
        is_audited = self.checks.has_looked_far
        return WarmStart(self.problem.best, cuts, t, metric, self.tolerance, is_audited)
