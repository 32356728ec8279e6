"""The exact-penalty merit function (IV.0.2) of Aguila Fumey (1991), ``f(x) + c * sum(|h(x)|)``."""

import numpy as np

from bundletr._problem.objective import Evaluation
from bundletr._problem.tolerance import Tolerance
from subproblems import BundleStep
from subproblems.linalg import Array

from .bisection import Bisection, Kind, Violation
from .model import CuttingPlaneModel
from .nonlinear import NonlinearModel
from .restoration import Restoration
from .share import step_length

_MARGIN = 1.5  # with c equal to the multipliers, the violation would cancel out of the decrease
_FAR_FROM_DONE = 0.3  # with a smaller β, a growing t would only chase the objective
_MOST_EXCESS = 1e3  # of c over what the last step needed
_PATIENCE = 5  # steps in a row without a way toward feasibility


class Merit:
    """For linear constraints, with their rows scaled to unit length.

    Attributes
    ----------
    penalty : float
        c.
    anchor : ndarray
        A point that meets the linear constraints.
    """

    def __init__(self, model: CuttingPlaneModel, tolerance: Tolerance) -> None:
        self._model, self._constraints, self._tolerance = model, model.constraints, tolerance
        self.penalty, self.anchor = 0.0, model.bundle.centre
        self.of_linear = 0.0  # their infeasibility at the centre
        self.is_feasible = True

    @property
    def is_hopeless(self) -> bool:
        """Whether no step leads toward feasibility."""
        return False

    def forget_hopelessness(self) -> None:
        pass

    def move_to(self, point: Evaluation) -> None:
        self.of_linear = self._constraints.infeasibility(point.x)
        self.is_feasible = not self.of_linear

    def weight(self, bisection: Bisection) -> float:
        """β, which is 0 at a feasible centre."""
        if self.is_feasible:
            return 0.0
        x = self._model.bundle.centre
        residual = float(np.linalg.norm(self._constraints.violations(x)))
        return bisection.weight(Violation(residual, float(np.linalg.norm(self.anchor - x))))

    def cover(self, step: BundleStep, beta: float) -> None:
        """Update (IV.2.5). At a feasible centre c plays no part, and stays."""
        needed = _MARGIN * float(np.abs(step.multipliers.rows) @ self._constraints.row_norms)
        if self.of_linear and needed > self.penalty:
            self.penalty = max(needed, 2 * self.penalty)

    def predicted_gain(self, beta: float) -> float:
        """A step removes only the share β of the violation; (IV.2.4) promises all of it."""
        return beta * self.penalty * self.of_linear

    def actual_gain(self, point: Evaluation) -> float:
        if self.is_feasible:
            return 0.0
        gain = self.penalty * (self.of_linear - self._constraints.infeasibility(point.x))
        return gain + self._tolerance.resolution  # rounding must not block feasibility

    def modelled(self, d: Array) -> float:
        """The part of the penalty after this step that further cuts can raise."""
        return 0.0

    def corrected(self, x: Array, fraction: float) -> Array:
        return x

    def adapt(self, kind: Kind, point: Evaluation, step: BundleStep, t: float, beta: float) -> bool:
        """Learn from a trial, before the centre moves. Return whether t is to stay as it was."""
        return False

    def rejects(self, point: Evaluation) -> bool:
        return False


class NonlinearMerit(Merit):
    """For nonlinear constraints, at centres that meet the linear ones."""

    def __init__(
        self, model: CuttingPlaneModel, tolerance: Tolerance, nonlinear: NonlinearModel
    ) -> None:
        super().__init__(model, tolerance)
        self._nonlinear, self._restoration = nonlinear, Restoration(model, nonlinear)
        self._needed = self._least = 0.0
        self._stuck_steps = 0

    @property
    def _violation(self) -> float:
        return self._nonlinear.violation(self._nonlinear.centre.values)

    @property
    def is_hopeless(self) -> bool:
        return self._stuck_steps >= _PATIENCE

    def forget_hopelessness(self) -> None:
        self._restoration, self._stuck_steps = Restoration(self._model, self._nonlinear), 0
        self.penalty = self._needed = 0.0

    def move_to(self, point: Evaluation) -> None:
        super().move_to(point)
        self._least = 0.1 * float(np.linalg.norm(point.subgradient * self._model.metric.units))
        self.penalty = min((self.penalty + self._needed) / 2, _MOST_EXCESS * self._needed)

    def weight(self, bisection: Bisection) -> float:
        """What is left of the violation at a feasible centre is worth nothing in the objective."""
        centre, multipliers = self._nonlinear.centre, np.abs(self._nonlinear.multipliers)
        worth = float(multipliers @ np.maximum(centre.violations - centre.rounding, 0))
        self.is_feasible = centre.is_met and worth <= 0.1 * self._tolerance.absolute
        if self.is_feasible:
            self._nonlinear.keep_violations()
            self._stuck_steps = 0
            return 0.0
        beta = self._restoration.plan()
        self._stuck_steps = (self._stuck_steps + 1) * self._restoration.is_stuck
        return beta

    def cover(self, step: BundleStep, beta: float) -> None:
        nonlinear, gain = self._nonlinear, beta * self._violation
        needed = _MARGIN * float(
            np.max(np.abs(nonlinear.multipliers) / nonlinear.weights, initial=0)
        )
        if gain and not self._restoration.is_stuck:
            needed = max(needed, -_MARGIN * (step.decrease + step.error) / (2 * gain))
        self._needed = max(needed, self._least)
        self.penalty = max(self.penalty, self._needed) or 1.0

    def predicted_gain(self, beta: float) -> float:
        return beta * self.penalty * self._violation

    def actual_gain(self, point: Evaluation) -> float:
        assert point.limits is not None
        nonlinear = self._nonlinear
        rounding = float(nonlinear.weights @ nonlinear.centre.rounding) / 16
        gain = self.penalty * (self._violation - nonlinear.violation(point.limits.values))
        return gain + (
            0.0 if self.is_feasible else self._tolerance.resolution + self.penalty * rounding
        )

    def rejects(self, point: Evaluation) -> bool:
        assert point.limits is not None
        return self._nonlinear.strays(
            point.limits, self._model.metric.size(self._model.bundle.centre)
        )

    def modelled(self, d: Array) -> float:
        return self.penalty * self._nonlinear.violation(self._nonlinear.values_at(d))

    def corrected(self, x: Array, fraction: float) -> Array:
        is_curved = self._nonlinear.is_curved[self._nonlinear.sides :].any()
        return self._restoration.corrected(x, fraction) if is_curved else x

    def adapt(self, kind: Kind, point: Evaluation, step: BundleStep, t: float, beta: float) -> bool:
        if not beta:
            return False
        promised = self.predicted_gain(beta)
        fraction = self.actual_gain(point) / promised if point.is_finite and promised else -np.inf
        length = step_length(t, step)
        has_moved, was_in_vain = kind == "serious", kind in ("shorter", "failed")
        is_to_blame = self._restoration.adapt(fraction, has_moved, was_in_vain, length)
        return is_to_blame or (has_moved and beta < _FAR_FROM_DONE)
