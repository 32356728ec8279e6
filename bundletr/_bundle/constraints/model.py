"""The model of the nonlinear constraints: cuts of the inequalities, tangents of the equalities.

On the surface h = 0 the objective equals ``f + λ @ h`` for any λ, and with the right λ that can be
followed along the tangents. So the objective's cuts become cuts of the Lagrangian: one from y gets
the part of ``λ @ h`` that is not linear.
"""

import numpy as np
from scipy.linalg import qr

from bundletr._problem.nonlinear_constraints import Limits, NonlinearConstraints
from bundletr._problem.objective import Evaluation
from subproblems.linalg import EPS, Array, Indices, or_one, row_norms

from ..cuts.recent_points import RecentPoints
from ..cuts.store import Bundle
from ..interfaces import MasterStep, Planes, Rows
from ..models.convexity import NOISE_LIMIT, audit_step, contradiction
from ..models.locality import MOST_CURVATURE, Locality
from ..models.terms import TermModel
from ..steps.metric import Metric

# A trial is refused if it violates the constraints by _STRAYED times their change over the size of
# x, or if a violated row's gradient shrinks to the fraction _COLLAPSED_GRADIENT. Out there the
# objective may fall faster than any penalty rises, and a flat row shows no way back.
_STRAYED, _COLLAPSED_GRADIENT = 0.2, 0.1
# A row is scaled by its longest gradient so far, up to this many times the present one. A steady
# scale keeps the merit function the same from step to step.
_ROW_SCALE_MEMORY = 1e3
# The rows of nonlinear constraints that get a cut from each point, beside those with a multiplier.
# Those far from their limits would only fill the bundle.
MOST_CONSTRAINT_CUTS = 50
# The least error of a cut of the Lagrangian, as a fraction of its change of slope times its
# distance. With curved equalities that function need not be convex.
_LAGRANGIAN_LOCALITY = 0.02
# The most cuts of the constraints that are audited. They cost no call of the objective.
_MOST_CONSTRAINT_AUDITS = 5


class ConstraintModel(TermModel):
    """The model of the nonlinear constraints.

    A "side" is one finite limit of an inequality. The rows are the sides and then the equalities,
    as in `Limits`.

    Attributes
    ----------
    centre : Limits
        The rows' values and gradients at the centre.
    bundle : Bundle
        The cuts of the sides, each of which is a component.
    goal : ndarray
        The values that a step must bring the model's rows to, or below for a side.
    multipliers : ndarray
        The rows' multipliers in the last subproblem.
    is_curved : ndarray of bool
        The sides that have contradicted convexity, and the equalities that are not affine.
    independent : ndarray of int
        The rows of a set of equalities whose gradients at the centre are linearly independent.
    """

    centre: Limits
    independent: Indices

    def __init__(
        self, constraints: NonlinearConstraints, bundle: Bundle, of_f: Bundle, is_local: bool
    ) -> None:
        self.constraints = constraints
        self.bundle = bundle
        self._of_f = of_f  # the bundle of the objective
        self._locality = Locality(bundle, is_local)
        self.sides = constraints.sides
        self.goal, self.multipliers, self._lengths, self._sizes = np.zeros((4, len(constraints)))
        self.is_curved = np.zeros(len(constraints), dtype=bool)
        self.is_curved[: self.sides] = is_local
        # The equalities' values and gradients at the points that the objective's cuts came from.
        n, equalities = len(bundle.centre), len(constraints) - self.sides
        self._tangents = RecentPoints(n, equalities * (n + 1))

    # Its contribution to the subproblem

    @property
    def locality_measures(self) -> Array:
        return self._locality.measures()

    def rows(self) -> Rows:
        bundle, equalities = self.bundle, self.independent
        gaps = self.goal - self.centre.values
        rounding = self.centre.rounding / 4
        return Rows(
            np.vstack([bundle.subgradients, self.centre.slopes[equalities]]),
            np.append(np.full(len(bundle), -np.inf), gaps[equalities]),
            np.append(self.locality_measures + gaps[bundle.components], gaps[equalities]),
            np.append(rounding[bundle.components], rounding[equalities]),
            np.append(bundle.weights, self.multipliers[equalities]),
        )

    def take(self, step: MasterStep) -> MasterStep:
        bundle, on_rows = self.bundle, step.multipliers.rows
        first = len(on_rows) - len(bundle) - len(self.independent)
        others, on_cuts, on_equalities = np.split(on_rows, [first, first + len(bundle)])
        bundle.set_weights(on_cuts)
        self.multipliers = np.bincount(bundle.components, on_cuts, len(self.goal)).astype(float)
        self.multipliers[self.independent] = on_equalities
        error = float(on_cuts @ bundle.errors - self.multipliers @ self.centre.values)
        multipliers = step.multipliers._replace(rows=others)
        return step._replace(multipliers=multipliers, cut_error=step.cut_error + error)

    def planes(self, others: Planes) -> Planes:
        """The first component's cuts become cuts of ``f + λ @ h``."""
        if not self._has_meaningful_multipliers:
            return others
        first = others.components == 0
        sources = self._of_f.sources[self._of_f.is_plane][first]
        more_slope, more_error, least = self._curved_parts(sources, self._of_f.units)
        slopes, errors = others.slopes.copy(), others.errors.copy()
        slopes[first] += more_slope
        errors[first] = np.maximum(np.abs(errors[first] + more_error), least)
        return others._replace(slopes=slopes, errors=errors, serials=None)

    @property
    def _has_meaningful_multipliers(self) -> bool:
        """Whether curved equalities have multipliers, and the steps get near those equalities."""
        goal, values = self.goal[self.sides :], self.centre.values[self.sides :]
        is_near = self.centre.is_met or np.abs(goal).sum() <= np.abs(values).sum() / 2
        return bool(is_near and (self.multipliers * self.is_curved)[self.sides :].any())

    def _curved_parts(self, sources: Indices, units: Array) -> tuple[Array, Array, Array]:
        """What to add to the slopes and errors of cuts from these sources, and the least errors."""
        multipliers, x = self.multipliers[self.sides :], self.bundle.centre
        value = float(multipliers @ self.centre.values[self.sides :])
        slope = multipliers @ self.centre.slopes[self.sides :]
        places = self._tangents.places(sources)
        is_known = (places >= 0)[:, None]
        there = multipliers @ self._tangents.values[places].reshape(
            -1, len(multipliers), len(x) + 1
        )
        s = (self._tangents.points[places] - x) * is_known
        y = (there[:, 1:] - slope) * is_known
        errors = (value - there[:, 0] + np.einsum("ij,ij->i", there[:, 1:], s)) * is_known[:, 0]
        least = _LAGRANGIAN_LOCALITY * row_norms(y * units) * row_norms(s / units)
        overflows = ~np.isfinite(errors + least)
        y[overflows] = errors[overflows] = least[overflows] = 0.0
        return y, errors, least

    # Updates from new points

    def be_strict(self, is_strict: bool) -> None:
        self._locality.be_strict(is_strict)

    def add_cuts(self, point: Evaluation, metric: Metric, t: float) -> None:
        assert point.limits is not None
        self.bundle.units = metric.units
        self._locality.add_cuts(point, metric, t)
        self.examine(point.x, point.limits)
        if self.constraints.has_equalities:
            tangents = np.column_stack([point.limits.values, point.limits.slopes])[self.sides :]
            self._tangents.append(point.x, tangents.ravel())

    def examine(self, x: Array, limits: Limits) -> bool:
        """Keep the cuts from x, and say whether they show a curvature that was not allowed for."""
        bundle, sides = self.bundle, self._of_sides(x, limits)
        before = self.is_curved.copy()
        eps = self.constraints.eps ** (0.5 if self.constraints.uses_differences else 1)
        sizes = or_one(self._sizes)[: self.sides]
        found = contradiction(bundle, sides, eps, sizes, lengths=self._locality.lengths)
        is_nonconvex = found.relative > NOISE_LIMIT
        if is_nonconvex.any():
            prices = self._locality.t * self.multipliers[: self.sides]
            most = np.where(prices > 0, MOST_CURVATURE / or_one(prices), np.inf)
            self._locality.note_contradiction(found.curvatures * is_nonconvex, most)
        changes = row_norms((limits.slopes - self.centre.slopes) * bundle.units) * self.weights
        self.is_curved |= np.append(is_nonconvex, changes[self.sides :] > 100 * eps)
        order = np.argsort(-(sides.component_values * self.weights[: self.sides]))
        nearest = order[:MOST_CONSTRAINT_CUTS]
        chosen = np.union1d(nearest, np.flatnonzero(self.multipliers[: self.sides]))
        bundle.add(sides, EPS, chosen, self._locality.components)
        return bool(np.any(self.is_curved > before))

    def move_to(self, point: Evaluation) -> None:
        assert point.limits is not None
        self.centre = point.limits
        self.bundle.move_to(self._of_sides(point.x, point.limits))
        lengths, size = self._gradient_lengths(self.centre), self.bundle.centre_size
        most = _ROW_SCALE_MEMORY * (lengths + self.centre.terms / size)
        self._lengths = np.clip(self._lengths, lengths, np.where(most > 0, most, np.inf))
        self._sizes = np.minimum(self.constraints.sizes, size * (self._lengths + most))
        self.independent = self.sides + self._independent(self.centre.slopes[self.sides :])

    def _independent(self, slopes: Array) -> Indices:
        """Choose independent rows. Gradients that differ only by error would allow no step."""
        rows = slopes * self.bundle.units
        triangle, order = qr((rows / or_one(row_norms(rows))[:, None]).T, mode="r", pivoting=True)
        least = 1e-6 if self.constraints.uses_differences else 1e-11
        return np.sort(order[: np.sum(np.abs(np.diag(triangle)) > least)])

    def _gradient_lengths(self, limits: Limits) -> Array:
        return row_norms(limits.slopes * self.bundle.units)

    def _of_sides(self, x: Array, limits: Limits) -> Evaluation:
        return Evaluation(x, 0.0, x, limits.values[: self.sides], limits.slopes[: self.sides])

    # Properties of the model

    @property
    def is_local(self) -> bool:
        return bool(self.multipliers[self.is_curved].any())

    @property
    def weights(self) -> Array:
        """Factors that give each row a gradient of length at most 1, so violations can be added."""
        return 1 / np.where(self._lengths > 0, self._lengths, or_one(np.abs(self.centre.values)))

    def violation(self, values: Array) -> float:
        return float(self.weights @ self.constraints.violations(values))

    def worth(self, violation: float) -> float:
        """The most that the objective gains from such a violation of each row."""
        return float(np.abs(self.multipliers).sum()) * violation

    def values_at(self, d: Array) -> Array:
        """The model's value of each row after the step d; -inf for a side without cuts."""
        bundle, of_sides = self.bundle, np.full(self.sides, -np.inf)
        heights = bundle.subgradients @ d - self.locality_measures
        np.maximum.at(of_sides, bundle.components, heights)
        return self.centre.values + np.append(of_sides, self.centre.slopes[self.sides :] @ d)

    def audit_points(self) -> list[Array]:
        """Where the cuts that the last step leant on would pass above a row that is not convex.

        That is where each is steeper than the cut from the centre.
        """
        bundle = self.bundle
        y = (bundle.subgradients - self.centre.slopes[bundle.components]) * bundle.units
        reliance = bundle.weights * row_norms(y)
        count = min(_MOST_CONSTRAINT_AUDITS, np.count_nonzero(reliance))
        return [
            audit_step(bundle, y[j], bundle.distances[j]) for j in np.argsort(-reliance)[:count]
        ]

    def term_sizes(self, centre: Evaluation, others: Array) -> Array:
        of_sides = self.bundle.weights @ np.abs(self.bundle.subgradients)
        multipliers, slopes = self.multipliers[self.sides :], self.centre.slopes[self.sides :]
        return others + (of_sides + np.abs(multipliers) @ np.abs(slopes))

    # Quantities at a given point

    def strays(self, limits: Limits, size: float) -> bool:
        """Whether a point has gone far from feasibility, for an x of this size."""
        centre = self.centre
        here, there = self._gradient_lengths(centre), self._gradient_lengths(limits)
        is_flat = (there < _COLLAPSED_GRADIENT * here) & (limits.violations > size * there)
        if np.any(is_flat & (limits.violations > centre.violations + limits.rounding)):
            return True
        allowed = _STRAYED * (size * here + np.abs(centre.values))
        allowed = np.maximum(centre.violations, allowed)
        return self.violation(limits.values) > float(self.weights @ allowed)

    def modelled_slope(self, point: Evaluation) -> Array:
        assert point.limits is not None
        return self.multipliers @ point.limits.slopes

    def slope_at(self, point: Evaluation, step: MasterStep) -> Array:
        return self._change_of_gradient(point)

    def error_of(self, point: Evaluation) -> float:
        assert point.limits is not None
        errors = self._locality.measures_of(self._of_sides(point.x, point.limits))
        of_equalities = float(self._change_of_gradient(point) @ (point.x - self.bundle.centre)) / 2
        return float(self.multipliers[: self.sides] @ errors) + of_equalities

    def _change_of_gradient(self, point: Evaluation) -> Array:
        """The change in the gradient of ``λ @ h``, from the centre to this point."""
        assert point.limits is not None
        changes = (point.limits.slopes - self.centre.slopes)[self.sides :]
        return self.multipliers[self.sides :] @ changes

    def slope_sizes(self, point: Evaluation, others: Array) -> Array:
        """Use the constraints' slopes only for the variables in which the objective has none."""
        assert point.limits is not None
        slopes = np.abs(point.limits.slopes)
        if not len(slopes):
            return others
        fractions = (slopes / or_one(slopes.max(axis=1))[:, None]).max(axis=0)
        return np.where(others > 0, others, fractions * others.max())
