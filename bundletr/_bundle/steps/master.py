"""The master problem: pass (IV.1.8) to the solver in `subproblems` that suits its structure."""

from dataclasses import replace

import numpy as np

from bundletr._problem.tolerance import Tolerance
from subproblems import Backend, BundleStep
from subproblems.bundle_qp import Accuracy, Kept, KeptProducts, Models, ScaledQP, step_from
from subproblems.composite import CompositeQP, Duals, Known, Minorant, solve_composite
from subproblems.linalg import Array, largest

from ..interfaces import MasterStep, Planes, ProximalTerm, Subproblem
from ..models.model import Model
from .metric import Metric

# The duality gap accepted of a QP, as a fraction of the predicted decrease or the tolerance. The
# tests of a step have margins of a tenth or more, so they cannot tell.
QP_GAP = 0.01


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
        self._qp_gap = gap
        self._duals: Duals | None = None
        self._largest = 0.0  # the largest absolute entry of any centre so far

    def solve(
        self, model: Model, proximal: ProximalTerm, metric: Metric, tolerance: Tolerance
    ) -> MasterStep:
        """Solve the model's subproblem with this proximal term, and give it the multipliers."""
        subproblem, known, t = model.subproblem(), self._known, proximal.t
        factor = t**0.5 * (metric.in_use if proximal.scaling is None else proximal.scaling)
        accuracy = Accuracy(self._qp_gap, QP_GAP * tolerance.absolute)
        if proximal.centre is not None:
            offset = proximal.centre - subproblem.x
            moved = self._solve_qp(_moved(subproblem, offset), t, factor, accuracy)
            return model.take(_moved_back(moved, subproblem, offset))
        if known is None or (known.is_linear and len(subproblem.planes.errors)):
            return model.take(self._solve_qp(subproblem, t, factor, accuracy))

        x, planes, region, leeway, start = subproblem
        self._largest = max(self._largest, largest(x))
        faintest = np.min(metric.partials, initial=np.inf, where=metric.partials > 0)
        subtracted = 0.0 if planes.subtracted is None else planes.subtracted
        qp = CompositeQP(
            x,
            known,
            known.smooth.evaluate(x)[1] - subtracted,
            planes.slopes,
            planes.errors,
            planes.components,
            region=region,
            factor=factor,
            leeway=leeway,
            accuracy=accuracy,
            backend=self._backend,
            scale=tolerance.solver_size,
            length=max(1e-3 * self._largest, tolerance.solver_size / faintest) or 1.0,
            kept=None if self._products is None else self._kept(planes),
        )
        duals = self._duals or Duals(start, known.norms.gradient(x))
        found = solve_composite(qp, duals._replace(multipliers=start))
        if found.converged:
            self._duals = found.duals
        of_known = found.known._replace(slope=found.known.slope + subtracted)
        return model.take(master_step(found, t, of_known))

    def _solve_qp(
        self, subproblem: Subproblem, t: float, factor: Array, accuracy: Accuracy
    ) -> MasterStep:
        (x, planes, region, leeway, start), known = subproblem, self._known
        linear = 0 * x if known is None else known.smooth.linear
        total = linear if planes.subtracted is None else linear - planes.subtracted
        qp = ScaledQP(
            planes.slopes,
            planes.errors,
            Models(planes.components),
            region,
            factor=factor,
            leeway=leeway,
            accuracy=accuracy,
            linear=None if known is None and planes.subtracted is None else total,
            kept=None if self._products is None else self._kept(planes),
        )
        return master_step(step_from(qp, start, self._backend), t, Minorant(linear, 0.0))

    def _kept(self, planes: Planes) -> Kept | None:
        assert self._products is not None
        return None if planes.serials is None else Kept(self._products, planes.serials)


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
