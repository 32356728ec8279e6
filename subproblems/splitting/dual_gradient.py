"""Accelerated gradient steps on the dual (Beck and Teboulle 2009), for denoising.

If q has a positive diagonal Hessian, the best x for given slopes takes one product. So no step
needs a factor, and each takes a few passes over the data.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from subproblems.clock import check_time
from subproblems.composite import Steps
from subproblems.linalg import Array, Matrix, or_one
from subproblems.momentum import next_momentum

from .statement import Iterate, Split

# A stopping test costs as much as dozens of steps. So a run of steps between two tests has this
# length, plus a fraction of all the steps so far.
_RUN, _LONGER = 30, 0.2


class _Dual(NamedTuple):
    """The dual problem, in the slopes y of all the atoms without their weights.

    Its x is ``free - back @ y``, and a gradient step leads to ``y + push + forth @ back @ y``.
    """

    free: Array
    back: Matrix
    forth: Matrix
    push: Array
    steps: list[Steps]  # of each term's prox
    ends: list[int]  # of each term's slopes in y

    @classmethod
    def of(cls, split: Split) -> _Dual:
        """The steps are a diagonal that dominates the Hessian, by Gershgorin's theorem."""
        terms, inverse = split.terms, 1 / split.convexity
        counts = [term.map.shape[0] for term in terms]
        ends = np.cumsum(counts).tolist()
        whole = sparse.vstack([term.map.matrix for term in terms], format="csr")
        sizes = abs(whole)
        bounds = np.split(or_one(sizes @ (inverse * sizes.sum(axis=0))), ends[:-1])
        steps = [
            bound if term.atom.is_separable else float(bound.max())
            for term, bound in zip(terms, bounds, strict=True)
        ]
        weights = np.repeat([term.weight for term in terms], counts)
        rates = 1 / (weights * np.concatenate([*map(np.broadcast_to, steps, counts)]))
        free = -inverse * split.smooth.evaluate(0 * inverse)[1]
        back = _scaled(_scaled(whole, weights).T.tocsr(), inverse)
        push = rates * np.concatenate([term.map(free) for term in terms])
        return cls(free, back, _scaled(whole, -rates), push, steps, ends[:-1])


class DualGradient:
    """FISTA, with a restart where it overshoots."""

    step_size = 1.0

    def __init__(self) -> None:
        self._count = 0
        self._momentum = 1.0

    @staticmethod
    def takes(split: Split) -> bool:
        if split.smooth.forms or not split.convexity.all():
            return False
        is_diagonal = np.all(split.convexity >= (1 - 1e-12) * split.smooth.diagonal)
        return bool(is_diagonal) and all(
            sparse.issparse(term.map.matrix) and term.atom.has("conjugate") for term in split.terms
        )

    def advance(self, split: Split, iterate: Iterate) -> tuple[Iterate, int]:
        if not self._count:
            self._dual = _Dual.of(split)
            self._slopes = self._ahead = np.zeros(len(self._dual.push))
        dual, count = self._dual, _RUN + int(_LONGER * self._count)
        for _ in range(count):
            self._step(split)
        x = dual.free - dual.back @ self._slopes
        parts = zip(split.terms, np.split(self._slopes, dual.ends), strict=True)
        slopes = tuple(term.weight * y for term, y in parts)
        points = tuple(
            term.prox(term.map(x) + step * y, step)
            for term, y, step in zip(split.terms, slopes, dual.steps, strict=True)
        )
        return Iterate(x, points, slopes), count

    def _step(self, split: Split) -> None:
        """Its arrays are long, so it works in place."""
        check_time()
        dual, ahead = self._dual, self._ahead
        found = dual.forth @ (dual.back @ ahead)
        found += dual.push
        found += ahead
        parts = zip(split.terms, np.split(found, dual.ends), dual.steps, strict=True)
        for term, part, step in parts:
            term.atom.to_slope(part, step, term.weight)
        move = found - self._slopes
        self._momentum, fraction = next_momentum(self._momentum, ahead @ move > found @ move)
        move *= fraction
        move += found
        self._slopes = found
        self._ahead = move
        self._count += 1


def _scaled(rows: Matrix, factors: Array) -> Matrix:
    """With the shortest indices that will do, since reading those is much of a product's time."""
    kind = np.int32 if max(rows.nnz, *rows.shape) < 2**31 else np.int64
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices.astype(kind), rows.indptr.astype(kind)), rows.shape)
