"""Proximal Newton steps (Lee, Sun and Saunders 2014), for a smooth loss and L1.

The loss is replaced by its quadratic model, which is a weighted sum of squares. So each step is a
LASSO, and is solved on a working set.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bundletr._problem.linear_constraints import Constraints
from subproblems.composite import Known, Loss, Mapped, column_squares, columns_of, hessian_pays
from subproblems.linalg import Array, Indices, minimize_on_segment
from subproblems.splitting import Iterate, Split

from .prox_steps import FIRST_STEP, RestrictedSteps
from .working_set import FEW

_SIGMA = 0.1  # of (CA1), where the LASSO needs prox steps
_FORCING = (1e-3, 0.05)  # the least and the most of the residual that a step may leave
_LEAST_CURVATURE = 1e-6  # of a loss, over the size of its slope


class ProximalNewton:
    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        self.step_size = 1.0
        self._residual = np.zeros(0)  # the shortest subgradient at the last iterate
        self._first_size = 0.0  # of that

    @staticmethod
    def takes(split: Split) -> bool:
        known = split.known
        is_smooth = all(t.atom.is_strictly_convex and t.map.is_explicit for t in known.atoms)
        is_lasso = known.norms.weights.any() and not (known.norms.has_groups or split.has_rows)
        return bool(
            is_smooth and is_lasso and not (known.smooth.linear.any() or known.smooth.forms)
        )

    def advance(self, split: Split, iterate: Iterate) -> tuple[Iterate, int]:
        known, x = split.known, iterate.x
        here = iterate if len(self._residual) else self._iterate_at(split, x)
        columns = _working_set(split, x, self._residual)
        model = _model(known, here, columns)
        value, gradient = model.smooth.evaluate(x[columns])
        start, constraints = (x[columns], np.zeros(0)), self._constraints.restricted(columns)
        inner = RestrictedSteps(model, constraints, _SIGMA, start, (value, gradient))
        size = float(np.abs(self._residual[columns] / model.smooth.column_norms).max())
        self._first_size = self._first_size or size or 1.0
        wanted = size * float(np.clip(size / self._first_size, *_FORCING))
        if not inner.shortcut(wanted, 0.0):
            inner.solve(FIRST_STEP, wanted, 0.0)
        end = np.zeros(split.n)
        end[columns] = inner.x
        self.step_size = _best_fraction(split, here, end - x)
        x = end if self.step_size == 1 else x + self.step_size * (end - x)
        return self._iterate_at(split, x), max(inner.newton_steps, 1)

    def _iterate_at(self, split: Split, x: Array) -> Iterate:
        """With the slopes of L1 and of the bounds that come nearest to cancelling the gradient."""
        points, losses = tuple(term.map(x) for term in split.terms), split.known.atoms
        slopes = [term.slope_at(z) for term, z in zip(losses, points, strict=False)]
        pulls = (term.map.pull(y) for term, y in zip(losses, slopes, strict=True))
        gradient = sum(pulls, split.smooth.evaluate(x)[1])
        of_norms, of_bounds = split.known.norms.nearest(x, -gradient, split.box)
        self._residual = gradient + of_norms + of_bounds
        return Iterate(x, points, (*slopes, of_norms, *[of_bounds] * split.has_bounds))


def _working_set(split: Split, x: Array, residual: Array) -> Indices:
    """The nonzeros, and those of the others that have the most to gain."""
    used, others = np.flatnonzero(x), np.flatnonzero((x == 0) & (residual != 0))
    order = np.argsort(-np.abs(residual[others]) * split.lengths[others])
    chosen = np.union1d(used, others[order[: max(len(used), FEW, split.n // 10)]])
    return chosen if len(chosen) else np.zeros(1, dtype=np.intp)


def _model(known: Known, here: Iterate, columns: Indices) -> Known:
    smooth, x = known.smooth.restricted(columns), here.x[columns]
    of_losses = zip(known.atoms, here.points, here.slopes, strict=False)
    losses = tuple(_squares(term, z, y, columns, x) for term, z, y in of_losses)
    smooth = replace(smooth, losses=smooth.losses + losses)
    if not smooth.is_sparse and hessian_pays(smooth, len(columns)):  # it serves one step only
        smooth = smooth.with_hessian()
    return Known(smooth, known.norms.restricted(columns))


def _squares(term: Mapped, z: Array, slope: Array, columns: Indices, x: Array) -> Loss:
    curvature = term.weight * term.atom.curvature(z)
    roots = np.sqrt(np.maximum(curvature, _LEAST_CURVATURE * np.abs(slope)) + 1e-300)
    matrix = columns_of(term.map.by_columns, columns)
    if sparse.issparse(matrix):
        entries = (matrix.data * roots[matrix.indices], matrix.indices, matrix.indptr)
        matrix = sparse.csc_array(entries, matrix.shape)
    else:
        matrix = matrix * roots[:, None]
    return Loss(matrix, matrix @ x - slope / roots, column_squares(matrix))


def _best_fraction(split: Split, here: Iterate, way: Array) -> float:
    """Of the step. L1 counts by its chord, which lies above it, so that zeros are kept."""
    known = split.known
    moves = [term.map.times(way) for term in known.atoms]
    of_norms = known.norms.weights @ (np.abs(here.x + way) - np.abs(here.x))
    first, second = of_norms + way @ known.smooth.evaluate(here.x)[1], way @ known.smooth.times(way)

    def slope(fraction: float) -> float:
        along = zip(known.atoms, here.points, moves, strict=False)
        of_losses = sum(term.slope_at(z + fraction * move) @ move for term, z, move in along)
        return float(first + fraction * second + of_losses)

    return 1.0 if slope(0.5) < 0 else minimize_on_segment(slope, rtol=0.1)
