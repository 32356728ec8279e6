"""The master problem: pass (IV.1.8) to the solver in `subproblems` that suits its structure."""

from dataclasses import replace

import numpy as np

from bundletr._problem.tolerance import Tolerance
from subproblems import Backend, BundleStep
from subproblems.bundle_qp import Accuracy, Kept, KeptProducts, Models, ScaledQP, step_from
from subproblems.composite import CompositeQP, Duals, Known, Minorant, solve_composite
from subproblems.linalg import Array

from . import constants
from .interfaces import MasterStep, Planes, ProximalTerm, Subproblem
from .metric import Metric


class MasterProblem:
    """Solves the subproblem, with the known terms exact in it, to the relative duality gap `gap`.

    Each solve starts from the known terms' last subgradients. If `products` is given, the inner
    products of the cuts are kept there from one solve to the next.
    """

    def __init__(
        self, known: Known | None, backend: Backend, gap: float, products: KeptProducts | None
    ) -> None:
        self._products = products
        self._known = known
        self._backend = backend
        self._gap = gap
        self._duals: Duals | None = None
        self._largest = 0.0  # the largest absolute entry of any centre so far

    def solve(
        self, subproblem: Subproblem, proximal: ProximalTerm, metric: Metric, tolerance: Tolerance
    ) -> MasterStep:
        if proximal.centre is not None:
            offset = proximal.centre - subproblem.x
            moved = _moved(subproblem, offset)
            step = self.solve(moved, proximal._replace(centre=None), metric, tolerance)
            return _moved_back(step, subproblem, offset)
        scaling = proximal.scaling_or(metric.in_use)
        accuracy = Accuracy(self._gap, constants.QP_GAP * tolerance.absolute)
        known = self._known
        if known is None or (known.is_linear and len(subproblem.planes.errors)):
            return self._solve_qp(subproblem, proximal.t, scaling, accuracy)
        qp = self._composite_qp(known, subproblem, np.sqrt(proximal.t) * scaling, accuracy)
        faintest = np.min(metric.partials, initial=np.inf, where=metric.partials > 0)
        size = tolerance.solver_size
        length = max(1e-3 * self._largest, size / faintest) or 1.0
        return self._solve_composite(replace(qp, scale=size, length=length), subproblem, proximal.t)

    def _solve_qp(
        self, subproblem: Subproblem, t: float, scaling: Array, accuracy: Accuracy
    ) -> MasterStep:
        planes, known = subproblem.planes, self._known
        linear = np.zeros(len(subproblem.x)) if known is None else known.smooth.linear
        total = linear if planes.subtracted is None else linear - planes.subtracted
        qp = ScaledQP(
            planes.slopes,
            planes.errors,
            Models(planes.components),
            subproblem.region,
            factor=t**0.5 * scaling,
            leeway=subproblem.feasibility_tolerance,
            accuracy=accuracy,
            linear=None if known is None and planes.subtracted is None else total,
            kept=self._kept(planes),
        )
        step = step_from(qp, subproblem.start, self._backend)
        return master_step(step, t, Minorant(linear, 0.0))

    def _kept(self, planes: Planes) -> Kept | None:
        if self._products is None or planes.serials is None:
            return None
        return Kept(self._products, planes.serials)

    def _composite_qp(
        self, known: Known, subproblem: Subproblem, factor: Array, accuracy: Accuracy
    ) -> CompositeQP:
        x, planes = subproblem.x, subproblem.planes
        self._largest = max(self._largest, float(np.abs(x).max()))
        gradient = known.smooth.evaluate(x)[1]
        return CompositeQP(
            x,
            known,
            gradient if planes.subtracted is None else gradient - planes.subtracted,
            planes.slopes,
            planes.errors,
            planes.components,
            region=subproblem.region,
            factor=factor,
            leeway=subproblem.feasibility_tolerance,
            accuracy=accuracy,
            backend=self._backend,
            kept=self._kept(planes),
        )

    def _solve_composite(self, qp: CompositeQP, subproblem: Subproblem, t: float) -> MasterStep:
        duals = self._duals or Duals(subproblem.start, qp.known.norms.gradient(qp.x))
        found = solve_composite(qp, duals._replace(multipliers=subproblem.start))
        if found.converged:
            self._duals = found.duals
        known, subtracted = found.known, subproblem.planes.subtracted
        if subtracted is not None:
            known = known._replace(slope=known.slope + subtracted)
        return master_step(found, t, known)


def master_step(step: BundleStep, t: float, known: Minorant) -> MasterStep:
    solution = (step.d, step.multipliers, step.subgradient, step.error, step.decrease)
    return MasterStep(*solution, step.converged, t, known)


def _moved(subproblem: Subproblem, offset: Array) -> Subproblem:
    """Restate the subproblem around ``x + offset``. Errors are measured from the highest cut."""
    planes, region = subproblem.planes, subproblem.region
    heights = planes.slopes @ offset - planes.errors
    errors = Models(planes.components).maxima(heights)[planes.components] - heights
    shift = region.rows @ offset
    return subproblem._replace(
        x=subproblem.x + offset,
        planes=planes._replace(errors=errors),
        region=replace(
            region,
            row_lower=region.row_lower - shift,
            row_upper=region.row_upper - shift,
            lower=region.lower - offset,
            upper=region.upper - offset,
        ),
    )


def _moved_back(step: MasterStep, subproblem: Subproblem, offset: Array) -> MasterStep:
    """Restate the step and its error at x, for the certificate. Known terms are not allowed."""
    weights, rows, bounds = step.multipliers
    error = float(weights @ subproblem.planes.errors) + subproblem.region.support(rows, bounds)
    decrease = step.decrease - step.error + error - float(step.subgradient @ offset)
    return step._replace(d=offset + step.d, error=error, decrease=decrease)
