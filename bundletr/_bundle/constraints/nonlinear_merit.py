"""The merit function under nonlinear constraints, at centres that meet the linear ones."""

import numpy as np

from bundletr._problem.linear_constraints import Constraints
from bundletr._problem.objective import Evaluation
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import length

from ..interfaces import Kind, MasterStep, Proposal, Trial
from ..models.model import Model
from ..steps.bisection import Bisection
from ..steps.metric import Metric
from .merit import PENALTY_MARGIN, Merit
from .model import ConstraintModel
from .restoration import NormalStep, second_order_correction

# With nonlinear constraints c can fall again. It stays within this factor of what the last step
# needed, since a huge c from far away would block all steps along a curved constraint.
_MOST_EXCESS_PENALTY = 1e3
# While β is below this, t does not grow: a longer step would only chase the objective.
_FAR_FROM_FEASIBLE = 0.3
# The violation counts as irreducible after _STUCK_NORMAL_STEPS in a row that each remove at most
# the fraction _FAINT_RESTORATION of it. One step is not enough, as new cuts can open a way.
_STUCK_NORMAL_STEPS, _FAINT_RESTORATION = 5, 1e-6


class NonlinearMerit(Merit):
    """A normal step chooses β, and c may fall again as well as rise."""

    def __init__(self, constraints: Constraints, rows: ConstraintModel) -> None:
        super().__init__(constraints)
        self._rows = rows
        self._least_penalty = 0.0
        self.start_afresh()

    def start_afresh(self) -> None:
        self._normal_step = NormalStep()
        self._stuck_steps = 0
        self._needed = 0.0  # the least c that the last step allowed
        self.penalty = 0.0

    @property
    def is_hopeless(self) -> bool:
        """Whether no step leads toward feasibility."""
        return self._stuck_steps >= _STUCK_NORMAL_STEPS

    def move_to(self, point: Evaluation, model: Model, metric: Metric) -> None:
        self.meets_the_linear_rows = not self._constraints.infeasibility(point.x)
        self._violation = self._rows.violation(self._rows.centre.values)
        self._least_penalty = 0.1 * length(point.subgradient * metric.units)
        most = _MOST_EXCESS_PENALTY * self._needed
        self.penalty = min((self.penalty + self._needed) / 2, most)

    def choose_beta(
        self, bisection: Bisection, model: Model, metric: Metric, tolerance: Tolerance
    ) -> float:
        """Choose β. The centre is feasible only if removing its violation would hardly change f."""
        rows, centre = self._rows, self._rows.centre
        worth = float(np.abs(rows.multipliers) @ np.maximum(centre.violations - centre.rounding, 0))
        self.is_feasible = centre.is_met and worth <= 0.1 * tolerance.absolute
        if self.is_feasible:  # the step must only add to no violation
            self._stuck_steps = 0
            rows.goal = np.where(centre.violations > 0, centre.values, 0.0)
            return 0.0
        beta, rows.goal = self._normal_step.goal(model, rows, metric)
        self._stuck_steps = self._stuck_steps + 1 if beta <= _FAINT_RESTORATION else 0
        return beta

    def update_penalty(self, step: MasterStep, model: Model) -> None:
        rows, margin = self._rows, PENALTY_MARGIN
        needed = margin * float(np.max(np.abs(rows.multipliers) / rows.weights, initial=0))
        gain = model.beta * self._violation
        if gain and not self._stuck_steps:
            needed = max(needed, -margin * (step.decrease + step.error) / (2 * gain))
        self._needed = max(needed, self._least_penalty)
        self.penalty = max(self.penalty, self._needed) or 1.0

    def proposal(self, step: MasterStep, fraction: float, model: Model, metric: Metric) -> Proposal:
        """The trial point is moved back to curved equalities."""
        proposal, rows = super().proposal(step, fraction, model, metric), self._rows
        if not rows.is_curved[rows.sides :].any():
            return proposal
        x = second_order_correction(proposal.x, fraction, model, rows, metric)
        return proposal._replace(x=x)

    def trial(
        self,
        proposal: Proposal,
        point: Evaluation,
        model: Model,
        metric: Metric,
        tolerance: Tolerance,
    ) -> Trial:
        """A point that strays far from feasibility counts as a rise, so that t shrinks."""
        assert point.limits is not None
        trial = super().trial(proposal, point, model, metric, tolerance)
        if not self._rows.strays(point.limits, metric.size(model.centre.x)):
            return trial
        return trial._replace(actual=min(trial.actual, -proposal.predicted), is_rejected=True)

    def _fall_of_the_penalty(self, point: Evaluation, model: Model, tolerance: Tolerance) -> float:
        assert point.limits is not None
        rows = self._rows
        fall = self.penalty * (self._violation - rows.violation(point.limits.values))
        if self.is_feasible:
            return fall
        rounding = float(rows.weights @ rows.centre.rounding) / 16
        return fall + (tolerance.resolution + self.penalty * rounding)

    def _heights(self, step: MasterStep, model: Model) -> tuple[float, float]:
        rows = self._rows
        return model.height(step.d), self.penalty * rows.violation(rows.values_at(step.d))

    def limits_the_step(
        self, kind: Kind, proposal: Proposal, point: Evaluation, model: Model, tolerance: Tolerance
    ) -> bool:
        """This also adapts the radius of the normal step."""
        promised, gained = proposal.beta * self.penalty * self._violation, -np.inf
        if point.is_finite and promised:
            gained = self._fall_of_the_penalty(point, model, tolerance) / promised
        is_to_blame = self._normal_step.adapt(kind, gained, proposal.step.length)
        return is_to_blame or (kind is Kind.SERIOUS and proposal.beta < _FAR_FROM_FEASIBLE)
