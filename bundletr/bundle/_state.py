"""What the parts of a bundle run share."""

import math

from ..model._objective import Evaluation
from ..model._problem import Problem
from ..model._tolerance import Tolerance
from ..run._method import Iteration
from ._bisection import Kind, NewBisection
from ._convexity import misses_with
from ._guard import ConvexityGuard
from ._merit import Merit, NonlinearMerit
from ._model import CuttingPlaneModel
from ._pieces import Pieces
from ._share import StepShare
from ._stopping import StoppingTest
from ._watch import Watch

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
        self.share = StepShare()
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
            self.share.stop_probing()
        return is_suspect

    def move_to(self, point: Evaluation) -> None:
        tolerance, self.centre = self.tolerance, point
        self.share.stop_probing()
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
    ) -> Iteration:
        bundle = self.model.bundle
        row = (t or self.bisection.t, kind, predicted, beta, self.merit.penalty, len(bundle))
        violation = self.centre.violation if self.has_started else 0.0
        value = bundle.value if self.has_started else math.inf
        columns = dict(zip(COLUMNS, row, strict=True))
        return Iteration(bundle.centre, value, columns, violation, residual=predicted or math.inf)
