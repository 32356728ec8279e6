"""Pose the bundle QP in the form that suits its structure: dense, clipped or sparse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from subproblems.backends import Backend, reaches_cvxpy
from subproblems.linalg import (
    Array,
    Indices,
    Matrix,
    admissible,
    dense,
    or_one,
    row_norms,
    transformed,
)
from subproblems.polyhedron import Polyhedron

from .block_pivots import is_within_reach, solve_by_blocks
from .clipped import solve_in_box
from .dense import solve_dense
from .gram import Kept, KeptRows
from .short_cuts import are_short, solve_short_cuts
from .sparse_rows import SparseQP, SparseRows
from .standard import Accuracy, Models, StandardQP
from .wide import scaled_rows

# Up to this many variables, and some more for each row, bounds are cheapest as ordinary rows.
FEW_VARIABLES = 100
_DENSE_FALLBACK = 1000  # up to this many, bounds become ordinary rows if Newton's method fails
_FEW_ROWS = 20  # this many sparse rows cost no more than so many cuts
# Sparse rows are held by a stiff penalty, which leaves this fraction of rounding.
_SPARSE_ZERO = 1e-7
_FEW_ENTRIES = 100_000  # a matrix of this size is faster dense
_NO_BOUNDS = np.zeros(0, np.intp)


class Multipliers(NamedTuple):
    """The Lagrange multipliers of the bundle subproblem.

    Those of the rows and bounds are positive at an upper limit, and negative at a lower one.

    Attributes
    ----------
    cuts : ndarray, shape (k,)
        The weights μ of the cuts. They are nonnegative, and add up to 1 within each model.
    rows : ndarray, shape (m,)
        The multipliers σ of the linear constraints.
    bounds : ndarray, shape (n,)
        The multipliers of the bounds.
    """

    cuts: Array  # μ, on the unit simplex for each model
    rows: Array  # σ
    bounds: Array


def keeps_sparse(rows: Matrix) -> bool:
    """Whether these rows are worked on in sparse form, which needs a diagonal metric."""
    m, n = rows.shape
    few_entries = _FEW_ENTRIES * (20 if n <= FEW_VARIABLES else 1)
    return bool(sparse.issparse(rows) and m > _FEW_ROWS and m * n > few_entries)


def _bounded(region: Polyhedron) -> Indices:
    """The variables that have a bound."""
    return (np.isfinite(region.lower) | np.isfinite(region.upper)).nonzero()[0]


class _Solved(NamedTuple):
    z: Array
    multipliers: Multipliers
    converged: bool
    aggregate: Array | None = None  # the aggregate subgradient, if the route computes it anyway


@dataclass
class ScaledQP:
    """The subproblem in the variables z with ``d = factor @ z``, and the ways to solve it."""

    cuts: Matrix
    errors: Array
    models: Models
    region: Polyhedron
    factor: Array
    leeway: Array
    accuracy: Accuracy
    linear: Array | None = None  # a slope that is added to the model
    kept: Kept | None = None

    def solve(self, start: Multipliers, backend: Backend) -> _Solved:
        if self.kept is not None and (solved := self._with_kept_products(start, self.kept)):
            return solved
        if self.linear is not None:
            return self.folded().solve(start, backend)
        if self.factor.ndim == 2:
            return self._dense(start, backend)
        if keeps_sparse(self.region.rows):
            return self._sparse(start, backend)
        is_wide = len(self.factor) > FEW_VARIABLES + 4 * len(self.leeway)
        if is_wide and len(_bounded(self.region)):
            solved = self._clipped(start, backend)
            if solved.converged:
                return solved
            fallback = self._dense if len(self.factor) <= _DENSE_FALLBACK else self._sparse
            return fallback(solved.multipliers, backend)
        return self._dense(start, backend)

    def folded(self) -> ScaledQP:
        """The same QP, with the linear term added to a copy of the first model's cuts."""
        if self.linear is None:
            return self
        is_first = (self.models.owners == 0)[:, None]
        if sparse.issparse(self.cuts) and self.models.count > 1:
            cuts = self.cuts + sparse.csr_array(is_first) @ sparse.csr_array(self.linear[None])
        else:
            cuts = dense(self.cuts) + is_first * self.linear
        return replace(self, cuts=cuts, linear=None, kept=None)

    def _dense(self, start: Multipliers, backend: Backend) -> _Solved:
        """Solve with the bounds as ordinary rows."""
        bounded = _bounded(self.region)
        k, m, n = len(self.errors), len(self.leeway), len(self.factor)
        blocks, y = [self.cuts], start.cuts
        if m or len(bounded):
            blocks += [dense(self.region.rows), bounded[:, None] == np.arange(n)]
            y = np.concatenate([y, start.rows, start.bounds[bounded]])
        qp = self._standard(scaled_rows(blocks, self.factor), bounded)
        z, y, converged = solve_dense(qp, qp.dual_feasible(y), backend)
        on_bounds = np.zeros(n)
        if len(bounded):
            on_bounds[bounded] = y[k + m :]
        return _Solved(z, Multipliers(y[:k], y[k : k + m], on_bounds), converged)

    def _with_kept_products(self, start: Multipliers, kept: Kept) -> _Solved | None:
        """Solve on the kept Gram matrix, or return None. Needs a diagonal metric and no bounds.

        The linear term is treated as a model with one cut.
        """
        region, k = self.region, len(self.errors)
        others, owners = dense(region.rows), self.models.owners
        errors, weights = self.errors, start.cuts
        if self.linear is not None:
            others = np.vstack([self.linear, others])
            owners = np.append(owners, self.models.count)
            errors, weights = np.append(errors, 0.0), np.append(weights, 1.0)
        kept.products.update(self.cuts, kept.serials, others, self.factor**2)
        blocks = (self.cuts, others) if len(others) else (self.cuts,)
        rows = KeptRows(blocks, self.factor, None, np.zeros((k + len(others), 0)), kept.products)
        qp = replace(self, errors=errors, models=Models(owners))._standard(rows)
        y = qp.dual_feasible(np.concatenate([weights, start.rows]))
        if not is_within_reach(qp, y):
            return None
        (z, y, converged), is_derived = solve_by_blocks(qp, y, kept.products)
        aggregate = -z / self.factor if is_derived else None
        multipliers = Multipliers(y[:k], y[qp.cuts :], np.zeros(len(z)))
        return _Solved(z, multipliers, converged, aggregate) if converged else None

    def _clipped(self, start: Multipliers, backend: Backend) -> _Solved:
        region = self.region
        qp = self._standard(scaled_rows([self.cuts, dense(region.rows)], self.factor))
        y = qp.dual_feasible(np.concatenate([start.cuts, start.rows]))
        lower, upper = region.lower / self.factor, region.upper / self.factor
        if reaches_cvxpy(backend) and are_short(self.cuts):
            blocks = [sparse.csr_array(block) for block in (self.cuts, region.rows)]
            matrix = sparse.vstack(blocks, format="csr") @ sparse.diags_array(self.factor)
            answer, bound_multipliers = solve_short_cuts(qp, matrix, lower, upper, y, backend)
        else:
            answer, bound_multipliers = solve_in_box(qp, lower, upper, y, backend)
        multipliers = Multipliers(
            answer.y[: qp.cuts], answer.y[qp.cuts :], bound_multipliers / self.factor
        )
        return _Solved(answer.z, multipliers, answer.converged)

    def _sparse(self, start: Multipliers, backend: Backend) -> _Solved:
        """Solve with the bounds as rows, and all the rows in sparse form."""
        region, bounded = self.region, _bounded(self.region)
        m, n = region.rows.shape
        qp = self._standard(transformed(dense(self.cuts), self.factor))
        lower = np.concatenate([region.row_lower, region.lower[bounded]])
        upper = np.concatenate([region.row_upper, region.upper[bounded]])
        leeway = np.concatenate([self.leeway, np.zeros(len(bounded))])
        blocks = [sparse.csr_array(region.rows), sparse.eye_array(n, format="csr")[bounded]]
        matrix = sparse.vstack(blocks, format="csr") @ sparse.diags_array(self.factor)
        norms = or_one(row_norms(matrix))
        matrix = sparse.csr_array(sparse.diags_array(1 / norms) @ matrix)
        leeway = np.maximum(leeway / norms, _SPARSE_ZERO * qp.zero_length)
        rows = SparseRows(matrix, lower / norms, upper / norms, leeway)
        y = admissible(np.concatenate([start.rows, start.bounds[bounded]]), lower, upper)
        answer, y = SparseQP(qp, rows, backend).solve(qp.dual_feasible(start.cuts), y * norms)
        y = y / norms
        on_bounds = np.zeros(n)
        on_bounds[bounded] = y[m:]
        return _Solved(answer.z, Multipliers(answer.y, y[:m], on_bounds), answer.converged)

    def _standard(self, rows: Matrix, bounded: Indices = _NO_BOUNDS) -> StandardQP:
        """The QP on these rows: the cuts, then any of the region's rows, then these bounds."""
        region, k, m = self.region, len(self.errors), len(self.leeway)
        count = rows.shape[0]
        lower, upper, leeway = np.empty(count), np.empty(count), np.zeros(count)
        lower[:k] = -np.inf
        upper[:k] = self.errors
        if count > k:
            lower[k:] = np.concatenate([region.row_lower, region.lower[bounded]])
            upper[k:] = np.concatenate([region.row_upper, region.upper[bounded]])
            leeway[k : k + m] = self.leeway
        return StandardQP(rows, lower, upper, leeway, self.models, self.accuracy)
