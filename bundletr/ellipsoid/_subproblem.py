"""The subproblem (II.1.81) of Aguila Fumey (1991): the bundle QP around an ellipsoid's centre."""

from dataclasses import replace

from subproblems import BundleStep
from subproblems._arrays import Array
from subproblems._composite.problem import Minorant
from subproblems._models import Models

from ..bundle._metric import Metric
from ..bundle._subproblem import Statement, Subproblem
from ._ellipsoid import Ellipsoid


class CentredSubproblem(Subproblem):
    """Takes its proximal term from `ellipsoid`, while there is one.

    The step and its error are still stated at the bundle's centre x, so they give a certificate.
    """

    ellipsoid: Ellipsoid | None = None

    def solve(self, statement: Statement, t: float, metric: Metric) -> tuple[BundleStep, Minorant]:
        if self.ellipsoid is None:
            return super().solve(statement, t, metric)
        offset = self.ellipsoid.centre - statement.x
        shape = Metric.learnt("full", self.ellipsoid.shape, metric.units, metric.largest_partials)
        step, known = super().solve(_moved(statement, offset), t, shape)
        weights, rows, bounds = step.multipliers
        error = float(weights @ statement.model[1]) + statement.region.support(rows, bounds)
        decrease = step.decrease - step.error + error - float(step.subgradient @ offset)
        return replace(step, d=offset + step.d, error=error, decrease=decrease), known


def _moved(statement: Statement, offset: Array) -> Statement:
    """Errors are measured from each model's own height there, so that none is negative."""
    (cuts, errors, owners), region = statement.model, statement.region
    heights, shift = cuts @ offset - errors, region.rows @ offset
    return statement._replace(
        x=statement.x + offset,
        model=(cuts, Models(owners).maxima(heights)[owners] - heights, owners),
        region=replace(
            region,
            row_lower=region.row_lower - shift,
            row_upper=region.row_upper - shift,
            lower=region.lower - offset,
            upper=region.upper - offset,
        ),
    )
