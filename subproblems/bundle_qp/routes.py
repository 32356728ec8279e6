"""Pose the bundle QP in the form that suits its structure. `ScaledQP.solve` has the table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from subproblems.backends import Backend, is_automatic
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
from subproblems.polyhedron import Box, Polyhedron

from .block_pivots import is_within_reach, solve_by_blocks
from .box import solve_in_box
from .dense import solve_dense
from .gram import Kept, KeptProducts, KeptRows
from .sparse_rows import SparseQP, SparseRows
from .standard import Accuracy, Models, StandardQP
from .wide import scaled_rows

# Up to this many variables, or so many for each row, bounds are cheapest as ordinary rows.
FEW_VARIABLES, _VARIABLES_A_ROW = 100, 4
_MOST_BOUNDS_AS_ROWS = 1000  # up to this many, bounds become ordinary rows if Newton's method fails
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
        """Take the first route that suits the QP. If it fails, the next goes on from its answer."""
        n, m = len(self.factor), len(self.leeway)
        is_diagonal = self.factor.ndim == 1
        is_sparse = is_diagonal and keeps_sparse(self.region.rows)
        is_wide = is_diagonal and n > FEW_VARIABLES and not is_sparse
        is_boxed = is_wide and len(_bounded(self.region)) > 0
        routes = (
            (self._in_box, is_boxed and n > _VARIABLES_A_ROW * m),
            (self._on_kept_products, is_wide and not is_boxed and self.kept is not None),
            (self._dense, not is_sparse and not (is_boxed and n > _MOST_BOUNDS_AS_ROWS)),
            (self._sparse, is_sparse or (is_boxed and n > _MOST_BOUNDS_AS_ROWS)),
        )
        for route, is_suited in routes:
            if is_suited:
                if (solved := route(start, backend)).converged:
                    break
                start = solved.multipliers
        return solved

    def _cuts_plus(self, linear: Array) -> Matrix:
        """The cuts, with this slope added to a copy of the first model's."""
        is_first = (self.models.owners == 0)[:, None]
        if sparse.issparse(self.cuts) and self.models.count > 1:
            return self.cuts + sparse.csr_array(is_first) @ sparse.csr_array(linear[None])
        return dense(self.cuts) + is_first * linear

    def _dense(self, start: Multipliers, backend: Backend) -> _Solved:
        """Solve with the bounds as ordinary rows."""
        bounded = _bounded(self.region)
        k, m, n = len(self.errors), len(self.leeway), len(self.factor)
        blocks = [self.cuts if self.linear is None else self._cuts_plus(self.linear)]
        y = start.cuts
        if m or len(bounded):
            blocks += [dense(self.region.rows), bounded[:, None] == np.arange(n)]
            y = np.concatenate([y, start.rows, start.bounds[bounded]])
        qp = self._standard(scaled_rows(blocks, self.factor), bounded)
        z, y, converged = solve_dense(qp, qp.dual_feasible(y), backend)
        on_bounds = np.zeros(n)
        if len(bounded):
            on_bounds[bounded] = y[k + m :]
        return _Solved(z, Multipliers(y[:k], y[k : k + m], on_bounds), converged)

    def _on_kept_products(self, start: Multipliers, backend: Backend) -> _Solved:
        """Solve a QP without bounds by pivots, on the Gram matrix of the last one."""
        qp, y = self._without_bounds(start, self.kept)
        if not is_within_reach(qp, y):
            return _Solved(0 * self.factor, start, False)
        (z, y, converged), is_derived = solve_by_blocks(qp, y, qp.rows.products)
        multipliers = Multipliers(y[: len(self.errors)], y[qp.cuts :], np.zeros(len(z)))
        return _Solved(z, multipliers, converged, -z / self.factor if is_derived else None)

    def _in_box(self, start: Multipliers, backend: Backend) -> _Solved:
        """Solve by Newton's method, on the Gram matrix of the free variables."""
        kept, k = self.kept, len(self.errors)
        if kept is None and is_automatic(backend):
            kept = Kept(KeptProducts(), np.arange(1, k + 1))
        qp, y = self._without_bounds(start, kept)
        box = Box(self.region.lower / self.factor, self.region.upper / self.factor)
        (z, y, converged), unclipped = solve_in_box(qp, box, y, backend)
        best = box.clip(unclipped)
        multipliers = Multipliers(y[:k], y[qp.cuts :], (unclipped - best) / self.factor)
        return _Solved(z, multipliers, converged, -best / self.factor)

    def _without_bounds(self, start: Multipliers, kept: Kept | None) -> tuple[StandardQP, Array]:
        """The QP of the cuts and rows, and its start. The linear term is a model with one cut."""
        others, owners = dense(self.region.rows), self.models.owners
        errors, weights = self.errors, start.cuts
        if self.linear is not None:
            others = np.vstack([self.linear, others])
            owners = np.append(owners, self.models.count)
            errors, weights = np.append(errors, 0.0), np.append(weights, 1.0)
        if kept is None:
            rows = scaled_rows([self.cuts, others], self.factor)
        else:
            kept.products.update(self.cuts, kept.serials, others, self.factor**2)
            blocks = (self.cuts, others) if len(others) else (self.cuts,)
            none = np.zeros((len(self.errors) + len(others), 0))
            rows = KeptRows(blocks, self.factor, None, none, kept.products)
        qp = replace(self, errors=errors, models=Models(owners))._standard(rows)
        return qp, qp.dual_feasible(np.concatenate([weights, start.rows]))

    def _sparse(self, start: Multipliers, backend: Backend) -> _Solved:
        """Solve with the bounds as rows, and all the rows in sparse form."""
        region, bounded = self.region, _bounded(self.region)
        m, n = region.rows.shape
        cuts = self.cuts if self.linear is None else self._cuts_plus(self.linear)
        qp = self._standard(transformed(dense(cuts), self.factor))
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
