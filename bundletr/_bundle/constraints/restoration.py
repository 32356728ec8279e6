"""Steps toward the nonlinear constraints: how much of their violation to remove, and a correction.

The thesis removes the same fraction β of every violation. Tangents and cuts may not allow that, so
here a normal step first finds the least violation that they allow within a radius. The subproblem
must then do as well, and so always has a solution. β is the fraction that this removes.
"""

import math

import numpy as np

from subproblems import solve_bundle_qp
from subproblems.linalg import Array, Indices, row_norms

from ..interfaces import Kind
from ..models.model import Model
from ..steps.metric import Metric
from .model import ConstraintModel

# The most QPs for a normal step, and the most second-order corrections of a trial point. Both
# converge in two or three where they converge at all.
_MOST_NORMAL_SOLVES, _MOST_CORRECTIONS = 8, 6


class NormalStep:
    """The step that most reduces the modelled violation, within a radius in the metric."""

    def __init__(self) -> None:
        self._radius = 0.0
        self._length = 0.0
        self._has_failed = False

    def goal(self, model: Model, rows: ConstraintModel, metric: Metric) -> tuple[float, Array]:
        """β, and the values that a step must bring the rows to."""
        before = rows.violation(rows.centre.values)
        if not self._radius > 0:
            self._radius = metric.size(model.bundle.centre)
        for _ in range(5):
            values = rows.values_at(self._solve(model, rows, metric))
            beta = 1 - rows.violation(values) / before
            if beta > 1e-3 or self._has_failed or self._length < self._radius / 10:
                break
            self._radius *= 1e3  # nothing speaks against a longer step, and x may be far out
        is_side = np.arange(len(values)) < rows.sides
        return max(beta, 0.0), np.where(is_side, np.maximum(values, 0.0), values)

    def adapt(self, kind: Kind, gained: float, length: float) -> bool:
        """Adapt the radius to a trial that gained this fraction of the predicted feasibility.

        Return whether the trial failed because of the normal step alone.
        """
        if kind is Kind.SERIOUS and gained > 0.5:
            self._radius = max(self._radius, (3 if self._has_failed else 10) * self._length)
        elif kind in (Kind.SHORTER, Kind.FAILED) and self._length > 0.3 * length:
            self._radius = self._length / 4
            self._has_failed = True
            return self._length > 0.9 * length
        return False

    def _solve(self, model: Model, rows: ConstraintModel, metric: Metric) -> Array:
        """Raise t until the step has about the radius, or all that the model offers."""
        cuts, errors, components = _cuts_of_the_violation(rows)
        region, tolerance = model.linear_region()
        t = self._radius / (sum(map(metric.dual_norm, cuts[errors == 0])) or 1.0)
        self._length = 0.0
        for _ in range(_MOST_NORMAL_SOLVES):
            step = solve_bundle_qp(
                cuts,
                errors,
                t,
                region,
                owners=components,
                scaling=metric.in_use,
                backend=model.backend,
                rtol=1e-10,
                leeway=tolerance,
            )
            before, held_back = self._length, step.decrease - step.error
            self._length = math.sqrt(t * max(held_back, 0.0))
            is_short = 1.01 * before < self._length <= self._radius / 3
            if not is_short or held_back <= 1e-9 * step.decrease:
                break
            t *= min(self._radius / self._length, 1e4)
        return step.d


def _cuts_of_the_violation(rows: ConstraintModel) -> tuple[Array, Array, Indices]:
    """The weighted violation of each row as a component: ``max(0, cuts)``, or ``abs(tangent)``."""
    bundle, (values, slopes, violations, *_) = rows.bundle, rows.centre
    sides = np.unique(bundle.components)
    equalities = np.arange(rows.sides, len(values))
    row_of = np.concatenate([bundle.components, sides, equalities, equalities])
    flat = np.zeros((len(sides), slopes.shape[1]))
    cuts = np.vstack([bundle.subgradients, flat, slopes[equalities], -slopes[equalities]])
    heights = [values[bundle.components] - rows.locality_measures, 0.0 * sides]
    heights += [values[equalities], -values[equalities]]
    errors = violations[row_of] - np.concatenate(heights)
    weights = rows.weights[row_of]
    return weights[:, None] * cuts, weights * errors, np.unique(row_of, return_inverse=True)[1]


def second_order_correction(
    x: Array, fraction: float, model: Model, rows: ConstraintModel, metric: Metric
) -> Array:
    """Move x until the equalities have the values that their tangents gave."""
    sides, start = rows.sides, rows.centre.values
    wanted = (start + fraction * (rows.goal - start))[sides:]
    origin = best = x
    least = np.inf
    longest = np.linalg.norm((x - model.bundle.centre) / metric.units)
    for _ in range(_MOST_CORRECTIONS):
        misses = rows.constraints.values(x)[sides:] - wanted
        miss = float(rows.weights[sides:] @ np.abs(misses))
        if not miss < least:
            break
        best = x
        if miss > least / 2 or np.all(np.abs(misses) <= 100 * rows.centre.rounding[sides:]):
            break
        least = miss
        changes = -misses[rows.independent - sides]
        x = model.constraints.clip(x + _shortest_move(x, changes, model, rows, metric))
        if np.linalg.norm((x - origin) / metric.units) > longest:
            break
    return best


def _shortest_move(
    x: Array, changes: Array, model: Model, rows: ConstraintModel, metric: Metric
) -> Array:
    """The shortest move that changes the linearized equalities so. x stays on kinks and bounds."""
    region, scaling = model.constraints.steps(x), metric.in_use
    is_free = (region.lower < 0) & (region.upper > 0)
    free = np.flatnonzero(is_free & model.smooth_variables(x))
    move = np.zeros(len(x))
    if len(free):
        tolerance = np.full(len(changes), 1e-3 * np.abs(changes).max(initial=0))
        step = solve_bundle_qp(
            np.zeros((1, len(free))),
            np.zeros(1),
            1.0,
            region.with_rows(rows.centre.slopes[rows.independent], changes, changes).restricted(
                free
            ),
            scaling=(row_norms(scaling) if scaling.ndim == 2 else scaling)[free],
            backend=model.backend,
            leeway=np.append(model.constraints.feasibility_tolerance(x), tolerance),
        )
        move[free] = step.d * step.converged
    return move
