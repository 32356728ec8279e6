"""Put (IV.1.8) to the engine, with the known terms in it if there are any."""

import numpy as np

from subproblems import Backend, BundleStep, Multipliers, Polyhedron, solve_bundle_qp
from subproblems._arrays import Array, Indices
from subproblems._composite.known import Known
from subproblems._composite.problem import CompositeQP, Duals, Minorant
from subproblems._composite.routes import solve_composite
from subproblems._standard import Accuracy

from ..model._tolerance import Tolerance
from ._metric import Metric

GAP = 0.01  # the duality gap accepted, as a share of the predicted decrease or the target


class Subproblem:
    """Solves to an accuracy that follows the tolerance, from the last slopes of the known terms."""

    def __init__(
        self, known: Known | None, backend: Backend, tolerance: Tolerance, gap: float
    ) -> None:
        self._known, self.backend = known, backend
        self._tolerance, self._gap = tolerance, gap
        self._duals: Duals | None = None
        self._largest = 0.0  # entry of any centre

    def solve(
        self,
        x: Array,
        model: tuple[Array, Array, Indices],
        t: float,
        metric: Metric,
        region: Polyhedron,
        leeway: Array,
        start: Multipliers,
    ) -> tuple[BundleStep, Minorant]:
        """The step for these cuts, errors and owners, and the known terms' part in it."""
        accuracy = Accuracy(self._gap, GAP * self._tolerance.target)
        if self._known is None:
            step = solve_bundle_qp(
                *model[:2],
                t,
                region,
                owners=model[2],
                scaling=metric.in_use,
                backend=self.backend,
                start=start,
                rtol=accuracy.relative,
                atol=accuracy.absolute,
                leeway=leeway,
            )
            return step, Minorant(np.zeros(len(x)), 0.0)
        faintest = np.min(
            metric.largest_partials, initial=np.inf, where=metric.largest_partials > 0
        )
        self._largest = max(self._largest, float(np.abs(x).max()))
        qp = CompositeQP(
            x,
            self._known,
            self._known.smooth.evaluate(x)[1],
            *model,
            region=region,
            factor=np.sqrt(t) * metric.in_use,
            leeway=leeway,
            accuracy=accuracy,
            backend=self.backend,
            scale=self._tolerance.working_size,
            length=max(1e-3 * self._largest, self._tolerance.working_size / faintest) or 1.0,
        )
        duals = self._duals or Duals(start, self._known.norms.gradient(x))
        found = solve_composite(qp, duals._replace(multipliers=start))
        self._duals = found.duals if found.converged else self._duals
        return found, found.known
