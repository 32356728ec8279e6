"""The model of the nonlinear constraints: cuts of the inequalities, tangents of the equalities."""

import numpy as np
from scipy.linalg import qr

from bundletr._problem.nonlinear_constraints import Limits, NonlinearConstraints
from bundletr._problem.objective import Evaluation
from subproblems.linalg import EPS, Array, Indices, or_one, row_norms

from .audit import audit_step
from .convexity import NOISE_LIMIT, contradiction
from .curvature import Curvature
from .rows import Rows
from .store import Bundle

MOST_NEW_CUTS = 50  # from one point, beside those of the sides that have a multiplier
_MOST_AUDITS = 5
_STRAY = 0.2  # of the change in a row over a step of the size of x
_MEMORY = 1e3  # a row's scale is the largest that it has had, up to this many times its present one
_COLLAPSE = 0.1  # of a gradient, in one step


class NonlinearModel:
    """Rows are the sides of the inequalities and then the equalities, as in `Limits`.

    Attributes
    ----------
    centre : Limits
    targets : ndarray
        The values that a step must bring the model's rows to, or below for a side.
    multipliers : ndarray
    is_curved : ndarray of bool
        The sides that have contradicted convexity, and the equalities that are not affine.
    """

    centre: Limits
    independent: Indices  # of the equalities at the centre

    def __init__(self, constraints: NonlinearConstraints, bundle: Bundle) -> None:
        self.constraints, self.bundle, self.sides = constraints, bundle, constraints.sides
        self.targets, self.multipliers, self._lengths, self._sizes = np.zeros((4, len(constraints)))
        self.is_curved = np.zeros(len(constraints), dtype=bool)
        self._curvature = Curvature(len(bundle.centre), len(constraints) - self.sides)

    @property
    def has_equalities(self) -> bool:
        return self.constraints.has_equalities

    @property
    def is_local(self) -> bool:
        """Whether the last step leant on a row that is not convex."""
        return bool(self.multipliers[self.is_curved].any())

    @property
    def weights(self) -> Array:
        """They give the rows gradients of length 1 at most, so that violations can be added."""
        return 1 / np.where(self._lengths > 0, self._lengths, or_one(np.abs(self.centre.values)))

    def violation(self, values: Array) -> float:
        return float(self.weights @ self.constraints.violations(values))

    def strays(self, limits: Limits, size: float) -> bool:
        """Whether a point has gone far from feasibility, for an x of this size.

        Out there the objective may fall faster than any penalty makes up for, and a row that has
        gone flat shows no way back.
        """
        centre, here, there = self.centre, self._lengths_of(self.centre), self._lengths_of(limits)
        is_flat = (there < _COLLAPSE * here) & (limits.violations > size * there)
        if np.any(is_flat & (limits.violations > centre.violations + limits.rounding)):
            return True
        allowed = np.maximum(centre.violations, _STRAY * (size * here + np.abs(centre.values)))
        return self.violation(limits.values) > float(self.weights @ allowed)

    def move_to(self, point: Evaluation) -> None:
        assert point.limits is not None
        self.centre = point.limits
        self.bundle.move_to(self._of_sides(point.x, point.limits))
        lengths = self._lengths_of(self.centre)
        size = self.bundle.centre_size
        present = _MEMORY * (lengths + self.centre.terms / size)
        self._lengths = np.clip(self._lengths, lengths, np.where(present > 0, present, np.inf))
        self._sizes = np.minimum(self.constraints.sizes, size * (self._lengths + present))
        self.independent = self.sides + self._independent(self.centre.slopes[self.sides :])

    def _lengths_of(self, limits: Limits) -> Array:
        return row_norms(limits.slopes * self.bundle.units)

    def _independent(self, slopes: Array) -> Indices:
        """Gradients that differ by their errors alone would leave no step at all."""
        rows = slopes * self.bundle.units
        triangle, order = qr((rows / or_one(row_norms(rows))[:, None]).T, mode="r", pivoting=True)
        least = 1e-6 if self.constraints.uses_differences else 1e-11
        return np.sort(order[: np.sum(np.abs(np.diag(triangle)) > least)])

    def keep_violations(self) -> None:
        """Ask of the next step only that it adds to none."""
        self.targets = np.where(self.centre.violations > 0, self.centre.values, 0.0)

    def worth(self, violation: float) -> float:
        """The most that the objective gains from such a violation of each row."""
        return float(np.abs(self.multipliers).sum()) * violation

    def learn(self, point: Evaluation, units: Array) -> None:
        assert point.limits is not None
        self.bundle.units, (values, slopes, *_) = units, point.limits
        self.examine(point.x, point.limits)
        if self.has_equalities:
            self._curvature.append(point.x, values[self.sides :], slopes[self.sides :])

    def examine(self, x: Array, limits: Limits) -> bool:
        """Keep the cuts from x, and say whether they show a curvature that was not guarded."""
        sides, bundle = self._of_sides(x, limits), self.bundle
        before = np.append(bundle.bends, self.is_curved)
        eps = self.constraints.eps ** (0.5 if self.constraints.uses_differences else 1)
        found = contradiction(bundle, sides, eps, or_one(self._sizes)[: self.sides])
        if (is_bent := found.relative > NOISE_LIMIT).any():
            bundle.safeguard(sides, found.bends * is_bent)
        gradient_changes = (
            row_norms((limits.slopes - self.centre.slopes) * bundle.units) * self.weights
        )
        self.is_curved |= np.append(is_bent, gradient_changes[self.sides :] > 100 * eps)
        nearest = np.argsort(-(sides.component_values * self.weights[: self.sides]))[:MOST_NEW_CUTS]
        bundle.add(sides, EPS, np.union1d(nearest, np.flatnonzero(self.multipliers[: self.sides])))
        return bool(np.any(np.append(bundle.bends, self.is_curved) > before))

    def audit_points(self) -> list[Array]:
        """Where the cuts that the last step leant on would pass above a row that is not convex.

        That is where each is steeper than the cut from the centre.
        """
        bundle = self.bundle
        gradient_changes = (bundle.subgradients - self.centre.slopes[bundle.owners]) * bundle.units
        doubts = bundle.weights * row_norms(gradient_changes)
        doubted = np.argsort(-doubts)[: min(_MOST_AUDITS, np.count_nonzero(doubts))]
        return [audit_step(bundle, gradient_changes[j], bundle.distances[j]) for j in doubted]

    @property
    def bends_the_cuts(self) -> bool:
        """Multipliers mean little while the steps cannot reach the equalities."""
        targets, values = self.targets[self.sides :], self.centre.values[self.sides :]
        is_near = self.centre.is_met or np.abs(targets).sum() <= np.abs(values).sum() / 2
        return bool(is_near and (self.multipliers * self.is_curved)[self.sides :].any())

    def lagrangian_cuts(self, objective: Bundle) -> tuple[Array, Array]:
        """The slopes and errors of the objective's cuts, with the first model bent by λ @ h."""
        slopes, errors = objective.subgradients, objective.safe_errors
        if not self.bends_the_cuts:
            return slopes, errors
        multipliers, first = self.multipliers[self.sides :], objective.owners == 0
        here = (
            float(multipliers @ self.centre.values[self.sides :]),
            multipliers @ self.centre.slopes[self.sides :],
        )
        gradient_changes, more, least = self._curvature.corrections(
            objective.sources[first], multipliers, (objective.centre, *here), objective.units
        )
        slopes, errors = slopes.copy(), errors.copy()
        slopes[first] += gradient_changes
        errors[first] = np.maximum(np.abs(errors[first] + more), least)
        return slopes, errors

    def rows(self) -> Rows:
        bundle, gaps, equalities = self.bundle, self.targets - self.centre.values, self.independent
        rounding = self.centre.rounding / 4
        return Rows(
            np.vstack([bundle.subgradients, self.centre.slopes[equalities]]),
            np.append(np.full(len(bundle), -np.inf), gaps[equalities]),
            np.append(bundle.safe_errors + gaps[bundle.owners], gaps[equalities]),
            np.append(rounding[bundle.owners], rounding[equalities]),
            np.append(bundle.weights, self.multipliers[equalities]),
        )

    def take(self, multipliers: Array) -> float:
        """Keep the multipliers of `rows`. Return their part in the error of the certificate."""
        bundle, (on_cuts, on_equalities) = self.bundle, np.split(multipliers, [len(self.bundle)])
        bundle.set_weights(on_cuts)
        self.multipliers = np.bincount(bundle.owners, on_cuts, len(self.targets)).astype(float)
        self.multipliers[self.independent] = on_equalities
        return float(on_cuts @ bundle.errors - self.multipliers @ self.centre.values)

    def values_at(self, d: Array) -> Array:
        """Those of the model after this step; -inf for a side without cuts."""
        bundle, of_sides = self.bundle, np.full(self.sides, -np.inf)
        np.maximum.at(of_sides, bundle.owners, bundle.subgradients @ d - bundle.safe_errors)
        return self.centre.values + np.append(of_sides, self.centre.slopes[self.sides :] @ d)

    def errors_of(self, point: Evaluation) -> Array:
        """Of the cuts from this point, one for each side."""
        return self.bundle.safe_errors_of(self._of_sides(point.x, point.limits))

    def term_sizes(self) -> Array:
        of_equalities = np.abs(self.multipliers[self.sides :]) @ np.abs(
            self.centre.slopes[self.sides :]
        )
        return self.bundle.weights @ np.abs(self.bundle.subgradients) + of_equalities

    def _of_sides(self, x: Array, limits: Limits | None) -> Evaluation:
        assert limits is not None
        return Evaluation(x, 0.0, x, limits.values[: self.sides], limits.slopes[: self.sides])
