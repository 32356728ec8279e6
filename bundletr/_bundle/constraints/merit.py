"""The exact-penalty merit function (IV.0.2) of Aguila Fumey (1991), ``f(x) + c * sum(|h(x)|)``."""

import math

import numpy as np

from bundletr._problem.linear_constraints import Constraints
from bundletr._problem.objective import Evaluation
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import Array, length

from ..interfaces import Kind, MasterStep, Proposal, Trial
from ..models.model import Model
from ..steps.bisection import Bisection
from ..steps.metric import Metric

# c over the multipliers in (IV.2.5). At 1 the violation would cancel out of the decrease.
PENALTY_MARGIN = 1.5
# Where the model is not refinable, a trial is too long unless its cuts refute this fraction of the
# predicted decrease. Tuned.
_USEFUL = 0.1


class Merit:
    """The merit function for linear constraints, with their rows scaled to unit length.

    Attributes
    ----------
    penalty : float
        The penalty parameter c.
    anchor : ndarray
        A point that meets the linear constraints, from which their distance is measured. Whoever
        starts the iteration at an infeasible point sets it first.
    is_feasible, meets_the_linear_rows : bool
        Whether the centre does. The two differ only under nonlinear constraints.
    """

    anchor: Array

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        self._violation = 0.0  # the sum of |h(x)| at the centre
        self.penalty = 0.0
        self.is_feasible = self.meets_the_linear_rows = True

    def move_to(self, point: Evaluation, model: Model, metric: Metric) -> None:
        if self._constraints.has_rows:
            self._violation = self._constraints.infeasibility(point.x)
        self.is_feasible = self.meets_the_linear_rows = not self._violation

    def choose_beta(
        self, bisection: Bisection, model: Model, metric: Metric, tolerance: Tolerance
    ) -> float:
        """β, by the bisection's rule. It is 0 at a feasible centre, whose steps stay feasible."""
        if self.is_feasible:
            return 0.0
        x = model.centre.x
        return bisection.choose_beta(
            length(self._constraints.violations(x)), length(self.anchor - x)
        )

    def update_penalty(self, step: MasterStep, model: Model) -> None:
        """(IV.2.5), but with a margin above the multipliers. At a feasible centre c stays."""
        if not self.is_feasible:
            multipliers = float(np.abs(step.multipliers.rows) @ self._constraints.row_norms)
            if (needed := PENALTY_MARGIN * multipliers) > self.penalty:
                self.penalty = max(needed, 2 * self.penalty)

    def proposal(self, step: MasterStep, fraction: float, model: Model, metric: Metric) -> Proposal:
        """The trial point at this fraction of the step, and the decrease (IV.2.4) predicted there.

        The thesis predicts the whole penalty term, but a step removes only the fraction β of it.
        """
        beta = fraction * model.beta
        x = model.trial_point(step, fraction, self.meets_the_linear_rows or beta == 1)
        predicted = fraction * step.decrease + beta * self.penalty * self._violation
        is_refinable = model.nonlinear is None and not model.is_local
        heights = None if is_refinable else self._heights(step, model)
        return Proposal(x, step, fraction, beta, predicted, heights)

    def trial(
        self,
        proposal: Proposal,
        point: Evaluation,
        model: Model,
        metric: Metric,
        tolerance: Tolerance,
    ) -> Trial:
        """The quantities in (IV.2.7) and (IV.2.8), with the new cuts in the model."""
        _, step, fraction, _, predicted, heights = proposal
        slope, error = model.slope_and_error(step, point)
        if heights is not None:
            rise, rise_of_penalty = map(float, np.subtract(self._heights(step, model), heights))
            slope += rise_of_penalty
            if fraction == 1 and rise + rise_of_penalty < _USEFUL * predicted:
                error = math.inf  # the same step would come again, so it must be shortened
        return Trial(
            predicted=max(1e-300, predicted),  # in this order, NaN gives way
            actual=self.decrease(point, model, tolerance),
            slope=fraction * slope if self.is_feasible else 0.0,
            error=error,
            proximity=fraction**2 * (step.decrease - step.error) / 2,
            fraction=fraction,
            tolerance=tolerance.absolute,
            overestimate=0.0 if model.concave is None else model.concave.overestimate(point),
            is_refinable=heights is None,
            is_rejected=False,
            slope_term=step.slope_term,
        )

    def decrease(self, point: Evaluation, model: Model, tolerance: Tolerance) -> float:
        """The fall in merit from the centre to the point: minus the left side of (IV.2.7.a)."""
        centre = model.centre
        decrease = centre.value - point.value
        if point.concave is not None:
            decrease -= max(point.rounding_bound - centre.rounding_bound, 0.0)
        return decrease + self._fall_of_the_penalty(point, model, tolerance)

    def _fall_of_the_penalty(self, point: Evaluation, model: Model, tolerance: Tolerance) -> float:
        if self.is_feasible:
            return 0.0
        fall = self.penalty * (self._violation - self._constraints.infeasibility(point.x))
        return fall + tolerance.resolution  # rounding must not block feasibility

    def _heights(self, step: MasterStep, model: Model) -> tuple[float, float]:
        """What further cuts can raise at the end of the step: the planes, and the penalty."""
        return model.height(step.d), 0.0

    def limits_the_step(
        self, kind: Kind, proposal: Proposal, point: Evaluation, model: Model, tolerance: Tolerance
    ) -> bool:
        """Whether curved constraints decided this trial, so that t is to stay. Never here."""
        return False
