"""The description of a known convex function g(z), and the functions that the library has.

A new function is one subclass of `Atom`. It must give its value and its prox. Each further method
that it defines opens another route to it, and a solver asks for those that it needs with `has`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from subproblems.linalg import EPS, Array, Mask, Matrix, largest, length, or_one, support
from subproblems.polyhedron import Box

from .norms import Norms

Steps = Array | float  # prox steps: an array of them only if the function is separable


class Stiffness(NamedTuple):
    """The identity less the Jacobian of a prox: ``S @ (I - U @ U.T) @ S``, where S is diagonal."""

    diagonal: Array  # the diagonal of S @ S
    flat: Matrix = None  # U, with orthonormal columns

    def times(self, v: Array) -> Array:
        if self.flat is None:
            return self.diagonal * v
        roots = np.sqrt(self.diagonal)
        return self.diagonal * v - roots * (self.flat @ ((roots * v) @ self.flat))


class Atom(ABC):
    """A closed convex function of a flat array.

    Attributes
    ----------
    is_separable : bool
        Whether it is a sum over the entries.
    is_strictly_convex : bool
        Whether it has a `curvature` that is never zero.
    has_domain : bool
        Whether it may be infinite.
    least : float
        A lower bound on it.
    slope_size : float or ndarray
        The typical size of the entries of its subgradients, or 0 if there is none.
    """

    is_separable = False
    is_strictly_convex = False
    has_domain = False
    least = 0.0

    @property
    def slope_size(self) -> Array | float:
        return 1.0

    @abstractmethod
    def value(self, z: Array) -> float: ...

    @abstractmethod
    def prox(self, v: Array, step: Steps) -> Array:
        """The z that minimizes ``g(z) + sum((z - v)**2 / (2 * step))``."""

    def prox_and_slope(self, v: Array, step: Steps) -> tuple[Array, Array]:
        """The prox and a subgradient there. This default loses digits if the step is short."""
        z = self.prox(v, step)
        return z, (v - z) / step

    def to_slope(self, u: Array, step: Steps, weight: float) -> None:
        """Overwrite u by the subgradient at the prox of ``weight * step * u``, for that step."""
        u[:] = self.prox_and_slope(weight * step * u, weight * step)[1]

    def has(self, *methods: str) -> bool:
        return all(getattr(type(self), name) is not getattr(Atom, name) for name in methods)

    def subgradient(self, z: Array) -> Array:
        raise NotImplementedError

    def curvature(self, z: Array) -> Array:
        """The diagonal of the Hessian, for a smooth and separable function."""
        raise NotImplementedError

    def stiffness(self, v: Array, step: Steps) -> Stiffness:
        """The identity less the Jacobian of the prox at v."""
        raise NotImplementedError

    def conjugate(self, y: Array) -> float:
        """The largest ``y @ z - g(z)``, for a y between 0 and some subgradient."""
        raise NotImplementedError

    def dual_norm(self, y: Array) -> float:
        """For a positively homogeneous g: the least c for which y / c is a subgradient."""
        raise NotImplementedError

    def is_on_a_kink(self, z: Array) -> Mask:
        """The entries of a prox that stay exactly as they are when v changes a little."""
        raise NotImplementedError

    def conic(self, z: Any) -> Any:
        """The function applied to a cvxpy expression z."""
        raise NotImplementedError


@dataclass(frozen=True)
class Kinked(Atom):
    """``sum(maximum(-left * (z - at), right * (z - at)))``, with slopes that are not negative."""

    left: Array | float
    right: Array | float
    at: float = 0.0
    is_separable = True

    @property
    def slope_size(self) -> Array | float:
        return np.maximum(self.left, self.right)

    def value(self, z: Array) -> float:
        return float(np.maximum(self.left * (self.at - z), self.right * (z - self.at)).sum())

    def prox(self, v: Array, step: Steps) -> Array:
        v = v - self.at
        return self.at + (v - np.minimum(np.maximum(v, -step * self.left), step * self.right))

    def prox_and_slope(self, v: Array, step: Steps) -> tuple[Array, Array]:
        slope = np.minimum(np.maximum((v - self.at) / step, -self.left), self.right)
        is_beyond = (slope == self.right) | (slope == -self.left)
        return np.where(is_beyond, v - step * slope, self.at), slope

    def to_slope(self, u: Array, step: Steps, weight: float) -> None:
        if self.at:
            u -= self.at / (weight * step)
        np.clip(u, -self.left, self.right, out=u)

    def subgradient(self, z: Array) -> Array:
        return self.right * (z > self.at) - self.left * (z < self.at) + 0.0

    def stiffness(self, v: Array, step: Steps) -> Stiffness:
        v = v - self.at
        return Stiffness(((-step * self.left < v) & (v < step * self.right)).astype(float))

    def conjugate(self, y: Array) -> float:
        return self.at * float(y.sum())

    def dual_norm(self, y: Array) -> float:
        limits, sizes = np.where(y > 0, self.right, self.left), np.abs(y)
        is_beyond_any = self.at or np.any((limits == 0) & (sizes > 0))
        return math.inf if is_beyond_any else float(np.max(sizes / or_one(limits)))

    def is_on_a_kink(self, z: Array) -> Mask:
        return (z == self.at) & (self.left + self.right > 0)

    def conic(self, z: Any) -> Any:
        import cvxpy as cp

        z = z - self.at
        return cp.sum(cp.maximum(cp.multiply(-self.left, z), cp.multiply(self.right, z)))


@dataclass(frozen=True)
class Within(Atom):
    """The indicator of a box. Its value is always 0, as solvers check the limits separately."""

    box: Box
    is_separable = True
    has_domain = True

    @property
    def slope_size(self) -> float:
        return 0.0

    def value(self, z: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: Steps) -> Array:
        return self.box.clip(v)

    def stiffness(self, v: Array, step: Steps) -> Stiffness:
        return Stiffness(self.is_on_a_kink(self.box.clip(v)).astype(float))

    def conjugate(self, y: Array) -> float:
        return support(y, self.box.lower, self.box.upper)

    def is_on_a_kink(self, z: Array) -> Mask:
        return (z == self.box.lower) | (z == self.box.upper)


class Smooth1D(Atom):
    """A sum of smooth functions of one entry each, with positive `weights`."""

    is_separable = True

    def prox_and_slope(self, v: Array, step: Steps) -> tuple[Array, Array]:
        z = self.prox(v, step)
        return z, self.subgradient(z)

    def stiffness(self, v: Array, step: Steps) -> Stiffness:
        bent = step * self.curvature(self.prox(v, step))
        return Stiffness(bent / (1 + bent))


@dataclass(frozen=True)
class HuberLoss(Smooth1D):
    """Huber's loss. With an infinite `delta` it is half the sum of squares."""

    delta: Array | float
    weights: Array | float = 1.0

    @property
    def slope_size(self) -> Array | float:
        return self.weights * np.where(np.isfinite(self.delta), self.delta, 0.0)

    def value(self, z: Array) -> float:
        slope = self.subgradient(z)
        return float(slope @ (z - slope / (2 * self.weights)))

    def prox(self, v: Array, step: Steps) -> Array:
        return v - step * self.subgradient(v / (1 + step * self.weights))

    def subgradient(self, z: Array) -> Array:
        return self.weights * np.minimum(np.maximum(z, -self.delta), self.delta)

    def curvature(self, z: Array) -> Array:
        return np.where(np.abs(z) <= self.delta, self.weights, 0.0)

    def conjugate(self, y: Array) -> float:
        return float(y @ (y / self.weights)) / 2

    def conic(self, z: Any) -> Any:
        import cvxpy as cp

        if np.all(np.isinf(self.delta)):
            return cp.sum_squares(cp.multiply(np.sqrt(self.weights), z)) / 2
        each = cp.huber(cp.multiply(1 / self.delta, z))
        return cp.sum(cp.multiply(self.weights * self.delta**2 / 2, each))


@dataclass(frozen=True)
class LogisticLoss(Smooth1D):
    weights: Array | float = 1.0
    is_strictly_convex = True

    @property
    def slope_size(self) -> Array | float:
        return self.weights

    def value(self, z: Array) -> float:
        return -float(np.sum(self.weights * special.log_expit(z)))

    def prox(self, v: Array, step: Steps) -> Array:
        """By Newton's method, which cannot overshoot from 0 or from the root's near side."""
        reach = step * self.weights
        z = np.where(v + reach / 2 > 0, np.maximum(v, 0.0), np.minimum(v + reach, 0.0))
        for _ in range(800):
            move = (v - z - step * self.subgradient(z)) / (1 + step * self.curvature(z))
            z = z + move
            if np.all(np.abs(move) <= 1e-9 * np.maximum(np.abs(z), 1.0)):
                break
        return z

    def subgradient(self, z: Array) -> Array:
        return -self.weights * special.expit(-z)

    def curvature(self, z: Array) -> Array:
        smaller = special.expit(-np.abs(z))
        return self.weights * smaller * (1 - smaller)

    def conjugate(self, y: Array) -> float:
        chances = np.clip(-y / self.weights, 0.0, 1.0)
        entropies = special.entr(chances) - special.xlog1py(1 - chances, -chances)
        return -float(np.sum(self.weights * entropies))

    def conic(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.sum(cp.multiply(self.weights, cp.logistic(-z)))


@dataclass(frozen=True)
class Groups(Atom):
    """The Euclidean norms in `Norms`, whose weights of single entries are zero."""

    norms: Norms

    @property
    def slope_size(self) -> Array:
        norms = self.norms
        return (norms.group_weights / np.sqrt(np.bincount(norms.labels).clip(1)))[norms.labels]

    def value(self, z: Array) -> float:
        return self.norms.value(z)

    def prox(self, v: Array, step: Steps) -> Array:
        return v * (1 - self._shrinking(v, step))

    def prox_and_slope(self, v: Array, step: Steps) -> tuple[Array, Array]:
        fractions = self._shrinking(v, step)
        return v * (1 - fractions), v * fractions / step

    def to_slope(self, u: Array, step: Steps, weight: float) -> None:
        u *= self._shrinking(u, 1.0)

    def _shrinking(self, v: Array, step: Steps) -> Array:
        limits = step * self.norms.group_weights
        return (limits / or_one(np.maximum(self.norms.group_norms(v), limits)))[self.norms.labels]

    def subgradient(self, z: Array) -> Array:
        return self.norms.gradient(z)

    def stiffness(self, v: Array, step: Steps) -> Stiffness:
        norms, fractions = self.norms, self._shrinking(v, step)
        along = v / or_one(norms.group_norms(v))[norms.labels] * (fractions < 1)
        entries = (along, norms.labels, np.arange(len(v) + 1))
        flat = sparse.csr_array(entries, (len(v), len(norms.group_weights)))
        return Stiffness(fractions, flat[:, 1:])

    def conjugate(self, y: Array) -> float:
        return 0.0

    def dual_norm(self, y: Array) -> float:
        sizes = self.norms.group_norms(y)
        return math.inf if sizes[0] else float(np.max(sizes[1:] / self.norms.group_weights[1:]))

    def is_on_a_kink(self, z: Array) -> Mask:
        return ~self.norms.is_smooth_at(z)

    def conic(self, z: Any) -> Any:
        import cvxpy as cp

        labels, weights = self.norms.labels, self.norms.group_weights
        sizes, order, total = np.bincount(labels), np.argsort(labels, kind="stable"), 0
        firsts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes[1:]):  # groups of one size make one expression
            chosen = 1 + np.flatnonzero(sizes[1:] == size)
            members = order[firsts[chosen, None] + np.arange(size)]
            total = total + weights[chosen] @ cp.norm(z[members], axis=1)
        return total


@dataclass(frozen=True)
class LargestSize(Atom):
    """``max(abs(z))``."""

    entries: int

    @property
    def slope_size(self) -> float:
        return 1 / self.entries

    def value(self, z: Array) -> float:
        return float(np.abs(z).max())

    def prox(self, v: Array, step: Steps) -> Array:
        return self.prox_and_slope(v, step)[0]

    def prox_and_slope(self, v: Array, step: Steps) -> tuple[Array, Array]:
        """The prox clips the entries at some depth below the largest absolute value."""
        top = largest(v)
        depths = top - np.abs(v)
        depth = min(
            float(np.min((np.cumsum(np.sort(depths)) + step) / np.arange(1, len(v) + 1))), top
        )
        excess = np.abs(v) if depth == top else np.maximum(depth - depths, 0.0)
        return np.clip(v, depth - top, top - depth), np.sign(v) * excess / step

    def subgradient(self, z: Array) -> Array:
        return np.sign(z) * (np.arange(len(z)) == np.abs(z).argmax())

    def stiffness(self, v: Array, step: Steps) -> Stiffness:
        z, slope = self.prox_and_slope(v, step)
        if not z.any():
            return Stiffness(np.ones(len(v)))
        signs = np.sign(slope)
        return Stiffness(np.abs(signs), sparse.csr_array(signs[:, None] / length(signs)))

    def dual_norm(self, y: Array) -> float:
        return float(np.abs(y).sum())

    def conic(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.norm_inf(z)


@dataclass(frozen=True)
class NuclearNorm(Atom):
    shape: tuple[int, ...]

    @property
    def slope_size(self) -> float:
        return float(max(self.shape) ** -0.5)

    def value(self, z: Array) -> float:
        is_finite = np.isfinite(z).all()
        return float(np.linalg.svdvals(z.reshape(self.shape)).sum()) if is_finite else math.nan

    def prox(self, v: Array, step: Steps) -> Array:
        return self.prox_and_slope(v, step)[0]

    def prox_and_slope(self, v: Array, step: Steps) -> tuple[Array, Array]:
        left, values, right = np.linalg.svd(v.reshape(self.shape), full_matrices=False)
        rank = np.count_nonzero(values > step)
        z = left[:, :rank] * (values[:rank] - step) @ right[:rank]
        return z.ravel(), np.ravel(left * np.minimum(values / step, 1.0) @ right)

    def subgradient(self, z: Array) -> Array:
        left, values, right = np.linalg.svd(z.reshape(self.shape), full_matrices=False)
        rank = np.count_nonzero(values > max(self.shape) * EPS * values[0])
        return np.ravel(left[:, :rank] @ right[:rank])

    def dual_norm(self, y: Array) -> float:
        return float(np.linalg.norm(y.reshape(self.shape), 2))

    def conic(self, z: Any) -> Any:
        import cvxpy as cp

        return cp.normNuc(cp.reshape(z, self.shape, order="C"))
