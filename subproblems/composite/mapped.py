"""Known terms of ``A @ x - b``."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from subproblems.linalg import Array, Matrix

from .atoms import Atom, Steps, Stiffness
from .maps import AffineMap


@dataclass(frozen=True)
class Mapped:
    """``weight * atom(map(x))``. Its prox and its slopes are in z."""

    atom: Atom
    map: AffineMap
    weight: float = 1.0

    def of(self, inner: AffineMap) -> Mapped:
        return replace(self, map=self.map.after(inner))

    @property
    def is_smooth(self) -> bool:
        return self.atom.has("curvature")

    def value(self, x: Array) -> float:
        return self.at(self.map(x))

    def at(self, z: Array) -> float:
        return self.weight * self.atom.value(z)

    def prox(self, v: Array, step: Steps) -> Array:
        return self.atom.prox(v, self.weight * step)

    def prox_and_slope(self, v: Array, step: Steps) -> tuple[Array, Array]:
        z, slope = self.atom.prox_and_slope(v, self.weight * step)
        return z, self.weight * slope

    def slope_at(self, z: Array) -> Array:
        return self.weight * self.atom.subgradient(z)

    def conjugate(self, slope: Array) -> float:
        return self.weight * self.atom.conjugate(slope / self.weight)

    def stiffness(self, v: Array, step: Steps) -> Stiffness:
        return self.atom.stiffness(v, self.weight * step)

    @property
    def slope_sizes(self) -> Array:
        return np.zeros(self.map.shape[0]) + self.weight * self.atom.slope_size

    def smooth_slope_size(self, value: float) -> float:
        """The most that a smooth loss's slopes can be on average, where it has this value."""
        return math.sqrt(2 * value * self.weight / self.map.shape[0])

    def steepness(self, value: float) -> float:
        """The fraction of `slope_sizes` that is left where the term has at most this value."""
        steepest = self.weight * float(np.max(self.atom.slope_size)) if self.is_smooth else 0.0
        return min(1.0, self.smooth_slope_size(value) / steepest) if steepest else 1.0

    def rows(self, factors: Array) -> Matrix:
        """The rows of the map's matrix times `factors`, without those whose factor is zero."""
        kept, matrix = np.flatnonzero(factors), self.map.explicit()
        if sparse.issparse(matrix):
            return sparse.csr_array(sparse.diags_array(factors[kept]) @ matrix[kept])
        return matrix[kept] * factors[kept, None]


class Cone(Protocol):
    """A convex function of a cvxpy variable, which is infinite outside the constraints."""

    variable: Any
    expression: Any
    constraints: list[Any]

    def value(self, x: Array) -> float: ...

    def violation(self, x: Array) -> float: ...

    def forget(self) -> None:
        """Drop what was kept of the last evaluation."""

    def fingerprint(self, x: Array) -> list[Array]:
        """Numbers at x that stand for the term's data."""


class MappedCone:
    """A cone at the result of a map."""

    def __init__(self, cone: Cone, inner: AffineMap) -> None:
        import cvxpy as cp

        self._cone, self._map = cone, inner
        self.variable = cp.Variable(inner.shape[1])
        self.expression = cone.expression
        link = cp.vec(cone.variable, order="C") == inner.explicit() @ self.variable - inner.offset
        self.constraints = [link, *cone.constraints]

    def value(self, x: Array) -> float:
        return self._cone.value(self._map(x))

    def violation(self, x: Array) -> float:
        return self._cone.violation(self._map(x))

    def forget(self) -> None:
        self._cone.forget()

    def fingerprint(self, x: Array) -> list[Array]:
        return self._cone.fingerprint(self._map(x))
