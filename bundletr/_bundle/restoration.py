"""Steps toward the nonlinear constraints: how much of their violation to remove, and a correction.

The thesis removes the same share β of every violation. Tangents and cuts may not allow that, so
here a normal step first finds the least violation that they allow within a radius. The subproblem
must then do as well, and so always has a solution. β is the share that this removes.
"""

import numpy as np

from subproblems import BundleStep, solve_bundle_qp
from subproblems.linalg import Array, Indices, row_norms

from .model import CuttingPlaneModel
from .nonlinear import NonlinearModel
from .share import step_length

_MOST_SOLVES, _MOST_CORRECTIONS = 8, 6
_FAINT = 1e-6  # a step that removes no more than this fraction of the violation removes none


class Restoration:
    """The radius of the normal step.

    Attributes
    ----------
    is_stuck : bool
        Whether the last normal step found nothing to gain.
    """

    def __init__(self, model: CuttingPlaneModel, nonlinear: NonlinearModel) -> None:
        self._model, self._nonlinear = model, nonlinear
        self._radius, self._length = 0.0, 0.0
        self._has_failed = self.is_stuck = False

    def plan(self) -> float:
        """Set the targets of the next step, and return β."""
        nonlinear, size = self._nonlinear, self._model.metric.size(self._model.bundle.centre)
        before = nonlinear.violation(nonlinear.centre.values)
        self._radius = self._radius if self._radius > 0 else size
        for _ in range(5):
            values = nonlinear.values_at(self._normal_step())
            beta = 1 - nonlinear.violation(values) / before
            if beta > 1e-3 or self._has_failed or self._length < self._radius / 10:
                break
            self._radius *= 1e3  # nothing speaks against a longer step, and x may be far out
        is_side = np.arange(len(values)) < nonlinear.sides
        nonlinear.targets = np.where(is_side, np.maximum(values, 0.0), values)
        self.is_stuck = beta <= _FAINT
        return max(beta, 0.0)

    def adapt(self, share_gained: float, has_moved: bool, was_in_vain: bool, length: float) -> bool:
        """After a trial of this length, which gained this fraction of the promised feasibility.

        Return whether the normal step alone takes the blame for a trial in vain.
        """
        if has_moved and share_gained > 0.5:
            self._radius = max(self._radius, (3 if self._has_failed else 10) * self._length)
        elif was_in_vain and self._length > 0.3 * length:
            self._radius, self._has_failed = self._length / 4, True
            return self._length > 0.9 * length
        return False

    def _normal_step(self) -> Array:
        """Raise t until the step has about the radius, or all that the model offers."""
        cuts, errors, owners = self._violation_cuts()
        region, leeway = self._model.linear_region()
        scaling, self._length = self._model.metric.in_use, 0.0
        t = self._radius / (sum(map(self._model.metric.slope, cuts[errors == 0])) or 1.0)
        for _ in range(_MOST_SOLVES):
            step = solve_bundle_qp(
                cuts,
                errors,
                t,
                region,
                owners=owners,
                scaling=scaling,
                backend=self._model.backend,
                rtol=1e-10,
                leeway=leeway,
            )
            before, self._length = self._length, step_length(t, step)
            if (
                not 0 < self._length <= self._radius / 3
                or self._length <= 1.01 * before
                or _is_done(step)
            ):
                break
            t *= min(self._radius / self._length, 1e4)
        return step.d

    def _violation_cuts(self) -> tuple[Array, Array, Indices]:
        """The weighted violation of each row as a model: ``max(0, cuts)``, or ``abs(tangent)``."""
        nonlinear, bundle = self._nonlinear, self._nonlinear.bundle
        (values, slopes, violations, *_), sides = nonlinear.centre, np.unique(bundle.owners)
        equalities = np.arange(nonlinear.sides, len(values))
        rows = np.concatenate([bundle.owners, sides, equalities, equalities])
        flat = np.zeros((len(sides), slopes.shape[1]))
        cuts = np.vstack([bundle.subgradients, flat, slopes[equalities], -slopes[equalities]])
        heights = [values[bundle.owners] - bundle.safe_errors, 0.0 * sides]
        heights += [values[equalities], -values[equalities]]
        errors, weights = violations[rows] - np.concatenate(heights), nonlinear.weights[rows]
        return weights[:, None] * cuts, weights * errors, np.unique(rows, return_inverse=True)[1]

    def corrected(self, x: Array, fraction: float) -> Array:
        """Second-order corrections: bring the equalities to the values that their tangents gave."""
        nonlinear, sides = self._nonlinear, self._nonlinear.sides
        start = nonlinear.centre.values
        wanted = (start + fraction * (nonlinear.targets - start))[sides:]
        best, least, origin = x, np.inf, x
        reach = np.linalg.norm((x - self._model.bundle.centre) / self._model.metric.units)
        for _ in range(_MOST_CORRECTIONS):
            misses = nonlinear.constraints.values(x)[sides:] - wanted
            miss = float(nonlinear.weights[sides:] @ np.abs(misses))
            if not miss < least:
                break
            is_slow, best, least = miss > least / 2, x, miss
            if is_slow or np.all(np.abs(misses) <= 100 * nonlinear.centre.rounding[sides:]):
                break
            x = self._model.constraints.clip(
                x + self._correction(x, -misses[nonlinear.independent - sides])
            )
            if np.linalg.norm((x - origin) / self._model.metric.units) > reach:
                break
        return best

    def _correction(self, x: Array, changes: Array) -> Array:
        """The shortest move with these changes, which leaves x on its kinks and bounds."""
        model, known = self._model, self._model.known
        region, slopes = (
            model.constraints.steps(x),
            self._nonlinear.centre.slopes[self._nonlinear.independent],
        )
        is_free = (region.lower < 0) & (region.upper > 0)
        free = np.flatnonzero(is_free if known is None else is_free & known.norms.is_smooth_at(x))
        move, scaling = np.zeros(len(x)), model.metric.in_use
        if len(free):
            tangents = region.with_rows(slopes, changes, changes).restricted(free)
            step = solve_bundle_qp(
                np.zeros((1, len(free))),
                np.zeros(1),
                1.0,
                tangents,
                scaling=(row_norms(scaling) if scaling.ndim == 2 else scaling)[free],
                backend=model.backend,
                leeway=np.append(
                    model.constraints.feasibility_tolerance(x),
                    1e-3 * np.abs(changes).max(initial=0) + 0 * changes,
                ),
            )
            move[free] = step.d * step.converged
        return move


def _is_done(step: BundleStep) -> bool:
    """Whether the proximal term holds back next to nothing."""
    return step.decrease - step.error <= 1e-9 * step.decrease
