"""A point of ``f(x) + Σ h(c(x))``, with the values and gradients of the pieces kept apart."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from subproblems._arrays import Array, dense
from subproblems._trust.pieces import Cuts

from ..model._batch import BlackBox
from ..model._problem import Problem
from ..model.terms._composite import Pieces, read_jacobian
from ._point import ObjectivePoint


class Tap:
    """Stands in for the box of a `Composite`: it gives no slope, and keeps the inner values."""

    def __init__(self, box: BlackBox) -> None:
        assert isinstance(box.fun, Pieces)
        self.pieces, self.weight = box.fun, box.weight
        self.last = np.zeros(0)

    def __call__(self, x: Array, *args: object) -> tuple[float, Array]:
        return self.pieces.total(self.values(x, *args)), np.zeros(x.shape)

    def values(self, x: Array, *args: object) -> Array:
        values = self.pieces.values(x, *args)
        if not np.isfinite(values).all():
            return np.full(len(self.last) or 1, np.nan)
        if len(self.last) not in (0, len(values)):
            raise ValueError(f"inner returned {len(values)} values; expected {len(self.last)}")
        self.last = values
        return values

    def jacobian(self, problem: Problem, x: Array, values: Array) -> Array:
        oracle, region = problem.oracle, problem.constraints.region
        if self.pieces.jac is not None:
            return read_jacobian(oracle.call_at(self.pieces.jac, x), len(values), problem.shape)

        def values_at(y: Array) -> Array:
            oracle.count()
            return np.asarray(oracle.call_at(self.values, y), dtype=float)

        oracle.uses_differences = True
        return oracle.differences(
            values_at, x, values, region.lower, region.upper, oracle.value_eps
        )


def tap_composites(problem: Problem) -> list[Tap]:
    """From here on, the problem's subgradient is the gradient of the other terms."""
    boxes = [
        box._replace(fun=Tap(box), is_ours=True) if isinstance(box.fun, Pieces) else box
        for box in problem.oracle.boxes
    ]
    problem.oracle.boxes = boxes
    return [box.fun for box in boxes if isinstance(box.fun, Tap)]


class PiecewisePoint(ObjectivePoint):
    """The smooth terms are the first cut, and the only one if there are no taps."""

    def __init__(self, problem: Problem, x: Array, taps: Sequence[Tap]) -> None:
        super().__init__(problem, x)
        self.taps, self._inner = taps, [tap.last.astype(float) for tap in taps]

    @classmethod
    def like(cls, point: ObjectivePoint, taps: Sequence[Tap]) -> "PiecewisePoint":
        """The same point. It must be the latest one at which the taps were called."""
        new = cls.__new__(cls)
        vars(new).update(vars(point), taps=taps, _inner=[tap.last.astype(float) for tap in taps])
        return new

    @property
    def levels(self) -> Array:
        return np.concatenate([[0.0], *self._of_pieces(self._inner)])

    @cached_property
    def cuts(self) -> Cuts:
        owners, jacobians = [np.zeros(1, dtype=np.intp)], []
        for tap, values in zip(self.taps, self._inner, strict=True):
            owners.append(owners[-1].max() + 1 + tap.pieces.owners(len(values)))
            jacobians.append(tap.jacobian(self.problem, self.x, values))
        slopes = np.vstack([super().gradient, *self._of_pieces(jacobians)])
        return Cuts(self.levels, slopes, np.concatenate(owners))

    @property
    def is_finite(self) -> bool:
        """With its derivatives."""
        return self.value < np.inf and bool(np.isfinite(np.linalg.norm(self.cuts.slopes)))

    @property
    def gradient(self) -> Array:
        """A subgradient, at a kink."""
        return np.asarray(self.cuts.slopes[self.cuts.tops(self.cuts.levels)].sum(axis=0))

    def lagrangian_hessian(self, weights: Array) -> Array:
        """W of Aguila Fumey (1991), (II.1.51), for these multipliers of the cuts."""
        if not self.taps:
            matrix = dense(self.hessian)
            return (matrix + matrix.T) / 2

        def slope_at(y: Array) -> Array:
            there = self._at(y)
            return weights @ there.cuts.slopes if there.is_finite else y * np.nan

        oracle, region = self.problem.oracle, self.problem.constraints.region
        eps = oracle.eps ** (2 / 3 if oracle.uses_differences else 1)
        here = weights @ self.cuts.slopes
        rows = oracle.differences(slope_at, self.x, here, region.lower, region.upper, eps)
        return np.nan_to_num(rows + rows.T, posinf=0.0, neginf=0.0) / 2

    @property
    def _rounding(self) -> float:
        tops = self.cuts.tops(self.cuts.levels)[1:]
        size = np.abs(self.cuts.slopes[tops]).sum(axis=0) @ np.abs(self.x)
        return super()._rounding + 16 * self.problem.oracle.value_eps * float(size)

    def _at(self, x: Array) -> "PiecewisePoint":
        point = PiecewisePoint(self.problem, x, self.taps)
        point.hidden_terms = self.hidden_terms
        return point

    def _of_pieces(self, arrays: list[Array]) -> list[Array]:
        pairs = zip(self.taps, arrays, strict=True)
        return [tap.weight * tap.pieces.signed(array) for tap, array in pairs]
