"""Algorithm IV.2.4 of Aguila Fumey (1991), for an exact convex oracle under linear constraints.

The iteration never calls the oracle. It asks for a point, and is told the answer::

    iteration.start(oracle(x0))
    while not isinstance(proposal := iteration.propose(), Stop):
        iteration.update(proposal, oracle(proposal.x))

`safeguards.run` is that loop, with the checks that a real oracle needs between the two halves. Each
pass handles one trial point. So the inner algorithm IV.2.2 is not a loop of its own: the bisection
keeps its bracket on t from one pass to the next. ``docs/glossary.md`` explains the words.
"""

import math
from dataclasses import dataclass, field

from bundletr._driver.status import Stop
from bundletr._problem.objective import Evaluation
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import length

from .constraints.merit import Merit
from .interfaces import Kind, MasterStep, Proposal, ProximalTerm
from .models.minorants import QuadraticMinorants
from .models.model import Model
from .steps.bisection import Bisection
from .steps.master import MasterProblem
from .steps.metric import SURVEYED, Metric
from .stopping.certificate import StoppingTest


@dataclass(eq=False)
class BundleIteration:
    """The state of the algorithm, in the parts that `assembly.assemble` chooses."""

    model: Model  # the centre x, the cuts, and all else that states (IV.1.8)
    master: MasterProblem  # solves it
    metric: Metric  # the norm of its proximal term
    bisection: Bisection  # holds t, and tells serious from null steps
    merit: Merit  # (IV.0.2), with its penalty c
    minorants: QuadraticMinorants  # curved cuts, which may improve a step
    stopping: StoppingTest
    tolerance: Tolerance
    newest: Evaluation = field(init=False)  # the last point that gave cuts

    def start(self, point: Evaluation, longest_t: float = math.inf) -> None:
        """Step 0. Make this point the centre, and choose t for a step of length max(|x|, 1)."""
        self.newest = point
        self.model.move_to(point)  # a cut's error is taken at a centre, so that comes first
        self.add_cuts(point)
        self.move_centre(point)
        t = self.metric.size(point.x) / (self.metric.dual_norm(point.subgradient) or 1.0)
        self.bisection.start(min(t, longest_t), radius=max(1.0, length(point.x)))

    def propose(self) -> Proposal | Stop:
        """Find the next trial point, unless the cuts prove the centre optimal."""
        model, merit, bisection = self.model, self.merit, self.bisection

        # Step 1. Choose β (IV.0.1), the fraction of the violation that the step is to remove.
        model.beta = merit.choose_beta(bisection, model, self.metric, self.tolerance)

        # Step 2. Solve the subproblem (IV.1.8), which is (IV.2.3), for the present t. If step 4 has
        # raised t long ago, and its proof is stuck, t goes back.
        is_proving = self.stopping.progress.proof_began is not None and model.is_global
        if is_proving and not bisection.is_prescribed and (t := self.stopping.break_off()):
            bisection.restart(t)
        step = bisection.propose(self.solve, model, self.tolerance)

        # Step 4, which needs no penalty at a feasible centre. A step that predicts more than the
        # tolerance passes as it is. For any other, the test raises t until it has either a
        # certificate or a longer step that is worth a call.
        if merit.is_feasible:
            tested = self.stopping.test(step, self.solve, model, self.metric, self.tolerance)
            if isinstance(tested, Stop):
                return tested
            if tested.t > step.t:
                step = bisection.lengthen(step, tested, self.solve, model, self.tolerance)
            else:  # the same step, unless some cuts lie on a quadratic piece of f
                step = self.minorants.improve(
                    tested, model, self.metric, self.tolerance, bisection.partial_step
                )

        # Step 3. Update the penalty c (IV.2.5), and predict the decrease in merit (IV.2.4).
        merit.update_penalty(step, model)
        fraction = bisection.partial_step.fraction(step)  # 1, unless the step may be far too long
        return merit.proposal(step, fraction, model, self.metric)

    def update(self, proposal: Proposal, point: Evaluation) -> Kind:
        """Learn from the oracle's answer at the proposed point, and return the kind of step."""
        model, merit, bisection = self.model, self.merit, self.bisection

        # Step 5. Add the cut, with its linearization error (IV.1.3).
        self.add_cuts(point)

        # Step 3 of IV.2.2. Judge the trial by (IV.2.7) and (IV.2.8), and set the next t.
        kind = bisection.judge(merit.trial(proposal, point, model, self.metric, self.tolerance))
        if proposal.beta and merit.limits_the_step(kind, proposal, point, model, self.tolerance):
            bisection.set_t(proposal.step.t)

        # Step 5, continued. Move the centre, and take the linearization errors there.
        self.stopping.progress.spent += 1
        if kind is Kind.SERIOUS:
            self.move_centre(point)
        return kind

    def solve(self, proximal: ProximalTerm) -> MasterStep:
        """Minimize the model plus this proximal term."""
        return self.master.solve(self.model, proximal, self.metric, self.tolerance)

    def add_cuts(self, point: Evaluation) -> None:
        """Let the metric and the model learn from a point. t changes with the metric's scale."""
        model, metric, bisection = self.model, self.metric, self.bisection
        s, y = model.secant(self.newest, point)
        bisection.rescale(metric.update(s, y, None if model.is_strict else bisection.t))
        if not (metric.surveyed < SURVEYED and model.is_far_out(point, self.tolerance)):
            metric.survey(model.slope_sizes(point), model.centre.x)
        model.add_cuts(point, metric, bisection.t)
        self.minorants.learn(point, model)
        self.newest = point

    def move_centre(self, point: Evaluation) -> None:
        """Make this point the centre. The tolerance is relative, and so it follows."""
        model, merit = self.model, self.merit
        decrease = merit.decrease(point, model, self.tolerance)
        model.move_to(point)
        merit.move_to(point, model, self.metric)
        self.metric.note_new_centre(model.curvatures)
        self.bisection.partial_step.reset()
        self.tolerance = self.tolerance.at(point, model.problem.objective)
        if not self.tolerance.has_a_first_value:
            change = model.first_change(point, self.metric)
            self.tolerance = self.tolerance.starting(change, merit.meets_the_linear_rows)
        self.stopping.note_decrease(decrease, model, self.tolerance)
