"""Put (IV.1.8) to the engine, with the known terms in it if there are any."""

from typing import NamedTuple

import numpy as np

from bundletr._problem.tolerance import Tolerance
from subproblems import Backend, BundleStep, Multipliers, Polyhedron, solve_bundle_qp
from subproblems.bundle_qp import Accuracy
from subproblems.composite import CompositeQP, Duals, Known, Minorant, solve_composite
from subproblems.linalg import Array, Indices

from .metric import Metric

GAP = 0.01  # the duality gap accepted, as a fraction of the predicted decrease or the target


class Statement(NamedTuple):
    """A subproblem, but for t, the metric and the known terms."""

    x: Array
    model: tuple[Array, Array, Indices]  # the cuts, their errors and their owners
    region: Polyhedron
    leeway: Array
    start: Multipliers
    concave: Array | None  # a slope to subtract


class Subproblem:
    """Solves to an accuracy that follows the tolerance, from the last slopes of the known terms."""

    def __init__(
        self, known: Known | None, backend: Backend, tolerance: Tolerance, gap: float
    ) -> None:
        self._known, self.backend = known, backend
        self._tolerance, self._gap = tolerance, gap
        self._duals: Duals | None = None
        self._largest = 0.0  # entry of any centre

    def solve(self, statement: Statement, t: float, metric: Metric) -> tuple[BundleStep, Minorant]:
        """The step, and the known terms' part in it."""
        accuracy = Accuracy(self._gap, GAP * self._tolerance.absolute)
        known, (cuts, errors, owners) = self._known, statement.model
        if known is not None and not (known.is_linear and len(cuts)):
            return self._solve_composite(known, statement, t, metric, accuracy)
        linear = np.zeros(len(statement.x)) if known is None else known.smooth.linear
        if known is not None or statement.concave is not None:  # linear terms join the first model
            cuts = cuts + np.outer(
                owners == 0, linear if statement.concave is None else linear - statement.concave
            )
        step = solve_bundle_qp(
            cuts,
            errors,
            t,
            statement.region,
            owners=owners,
            scaling=metric.in_use,
            backend=self.backend,
            start=statement.start,
            rtol=accuracy.relative,
            atol=accuracy.absolute,
            leeway=statement.leeway,
        )
        return step, Minorant(linear, 0.0)

    def _solve_composite(
        self, known: Known, statement: Statement, t: float, metric: Metric, accuracy: Accuracy
    ) -> tuple[BundleStep, Minorant]:
        x, size = statement.x, self._tolerance.working_size
        concave = 0.0 if statement.concave is None else statement.concave
        faintest = np.min(
            metric.largest_partials, initial=np.inf, where=metric.largest_partials > 0
        )
        self._largest = max(self._largest, float(np.abs(x).max()))
        qp = CompositeQP(
            x,
            known,
            known.smooth.evaluate(x)[1] - concave,
            *statement.model,
            region=statement.region,
            factor=np.sqrt(t) * metric.in_use,
            leeway=statement.leeway,
            accuracy=accuracy,
            backend=self.backend,
            scale=size,
            length=max(1e-3 * self._largest, size / faintest) or 1.0,
        )
        duals = self._duals or Duals(statement.start, known.norms.gradient(x))
        found = solve_composite(qp, duals._replace(multipliers=statement.start))
        self._duals = found.duals if found.converged else self._duals
        return found, found.known._replace(slope=found.known.slope + concave)
