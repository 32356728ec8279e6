"""What the parts of a bundle run share."""

import math

from bundletr._driver.solver import Record
from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance

from .bisection import Kind, NewBisection
from .convexity import misses_with
from .guard import ConvexityGuard
from .merit import Merit, NonlinearMerit
from .model import CuttingPlaneModel
from .pieces import Pieces
from .share import StepShare
from .stopping import StoppingTest
from .watch import Watch

COLUMNS = ("t", "kind", "predicted", "beta", "penalty", "cuts")


class State:
    """The parts of one run, and the two things that change them all: a new cut, a new centre."""

    centre: Evaluation

    def __init__(
        self, problem: Problem, tolerance: Tolerance, model: CuttingPlaneModel, rule: NewBisection
    ) -> None:
        self.problem, self.tolerance, self.model = problem, tolerance, model
        self.rule, self.has_started = rule, False
        self.bisection = rule(1.0, 1.0)  # replaced once the start gives it a scale
        self.merit = Merit(model, tolerance)
        if model.nonlinear is not None:
            self.merit = NonlinearMerit(model, tolerance, model.nonlinear)
        self.stopping = StoppingTest(model, tolerance, problem.x0)
        self.watch = Watch(problem, model, tolerance)
        self.guard = ConvexityGuard(problem, model.bundle, tolerance)
        self.fraction = StepShare()
        self.pieces: Pieces | None = None  # where the method looks for them

    @property
    def is_convex(self) -> bool:
        """Whether, as far as is known, the last step's certificate holds everywhere."""
        is_local = self.guard.is_nonconvex or self.model.is_local
        return not is_local and self.problem.objective.concave is None

    def learn(self, point: Evaluation) -> bool:
        """Keep the cuts, and say whether they contradict convexity."""
        misses = misses_with(self.model.bundle, point)
        is_suspect = self.guard.objects_to(point, self.centre, misses)
        if not self.model.can_become_exact or self.model.has_domain:
            self.pieces = None
        if self.pieces is not None:
            rounding = self.problem.objective.value_size(point) + abs(self.centre.value)
            self.pieces.learn(point, misses, 8 * self.problem.oracle.eps * rounding)
        t = self.bisection.t if self.bisection.follows_the_metric else None
        self.bisection.rescale(self.model.learn(point, self.problem.oracle.eps, t))
        if self.guard.is_wrong:
            self.fraction.stop_probing()
        return is_suspect

    def move_to(self, point: Evaluation) -> None:
        tolerance, self.centre = self.tolerance, point
        self.fraction.stop_probing()
        self.model.move_to(point)
        if self.bisection.needs_one_metric:
            self.model.metric.hold()
        self.merit.move_to(point)
        tolerance.move_to(point, self.problem.objective)
        if tolerance.first_value == -math.inf:
            tolerance.first_change = self.model.first_change(point)
            tolerance.first_value = -math.inf if self.merit.of_linear else point.value
        elif not tolerance.first_change:  # the start was flat
            tolerance.first_change = max(tolerance.first_value - point.value, 0.0)

    def iteration(
        self, kind: Kind, predicted: float = 0.0, beta: float = 0.0, t: float | None = None
    ) -> Record:
        bundle = self.model.bundle
        row = (t or self.bisection.t, kind, predicted, beta, self.merit.penalty, len(bundle))
        violation = self.centre.violation if self.has_started else 0.0
        value = bundle.value if self.has_started else math.inf
        columns = dict(zip(COLUMNS, row, strict=True))
        return Record(bundle.centre, value, columns, violation, residual=predicted or math.inf)
