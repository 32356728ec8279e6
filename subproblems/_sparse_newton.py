"""The bundle QP on one face of many sparse rows.

The active rows are factored and eliminated, which leaves the backend a QP in the number of cuts.
They are held by a stiff penalty and not exactly, so they may be dependent.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ._arrays import Array, Matrix, excess, pressed_limits
from ._dense import solve_dense
from ._standard import ROUNDING, Accuracy, StandardQP
from .backends import Backend


@dataclass(frozen=True)
class SparseRows:
    """``lower <= matrix @ z <= upper`` within `leeway`; the rows have unit length or none."""

    matrix: Matrix
    lower: Array
    upper: Array
    leeway: Array

    def excess(self, z: Array) -> Array:
        return excess(self.matrix @ z, self.lower, self.upper)

    def violated_side(self, z: Array) -> Array:
        """+1 or -1 for each row that z misses by more than leeway and rounding, else 0."""
        misses = self.excess(z)
        return np.sign(misses) * (np.abs(misses) > self.leeway + ROUNDING * np.linalg.norm(z))

    def pressed_side(self, z: Array) -> Array:
        """+1 or -1 for each row that z is beyond, and +1 for each equality."""
        return np.where(self.lower == self.upper, 1.0, np.sign(self.excess(z)))

    def shifted(self, amounts: Array) -> "SparseRows":
        return replace(self, lower=self.lower - amounts, upper=self.upper - amounts)


class Iterate(NamedTuple):
    z: Array
    weights: Array  # of the cuts
    y: Array  # the multipliers of the sparse rows


def newton_point(
    cuts: StandardQP, rows: SparseRows, side: Array, softness: float, start: Array, backend: Backend
) -> Iterate:
    """Minimize the cost plus ``residual**2 / (2 * softness)`` on rows with a nonzero `side`."""
    (k, n), active = cuts.rows.shape, np.flatnonzero(side)
    limits = pressed_limits(side, rows.lower, rows.upper)[active]
    right_sides = np.zeros((n + len(active), k + 1))
    right_sides[:n, :k], right_sides[n:, k] = cuts.rows.T, limits
    solve = _saddle_solver(rows.matrix[active], softness)
    solved = solve(right_sides).T
    response, base = solved[:k], solved[k]  # (z, y) = base - weights @ response
    heights = cuts.rows @ base[:n]
    reduced = replace(
        cuts,
        rows=np.hstack([response[:, :n], np.sqrt(softness) * response[:, n:]]),
        upper=cuts.upper - cuts.models.centred(heights, start),
        accuracy=Accuracy(1e-3 * cuts.accuracy.relative, 1e-3 * cuts.accuracy.absolute),
    )
    answer = solve_dense(reduced, start, backend)
    z, y = base[:n] + answer.z[:n], np.zeros(len(side))
    y[active] = base[n:] - answer.y @ response[:, n:]
    residual = limits + (softness * y - rows.matrix @ z)[active]  # left by cancellation
    return Iterate(z + solve(np.concatenate([np.zeros(n), residual]))[:n], answer.y, y)


def _saddle_solver(rows: Matrix, softness: float) -> Callable[[Array], Array]:
    """A solver for the system ``[[I, rows.T], [rows, -softness * I]]``."""
    m, n = rows.shape
    blocks = [[sparse.eye_array(n), rows.T], [rows, -softness * sparse.eye_array(m)]]
    system = sparse.block_array(blocks, format="csc")
    # Minimum degree gives less fill, but takes quadratic time if one row or column is dense.
    has_dense_line = np.diff(system.indptr).max() > 10 * np.sqrt(m + n)
    factors = splu(
        system,
        permc_spec="COLAMD" if has_dense_line else "MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )

    def solve(right_sides: Array) -> Array:
        solution = factors.solve(right_sides)
        for _ in range(1 + (softness < 1e-7)):  # in place of pivoting
            solution += factors.solve(right_sides - system @ solution)
        return solution

    return solve
