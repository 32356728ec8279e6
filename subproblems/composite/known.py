"""The sum of the terms that enter the subproblem exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from subproblems.linalg import Array, Matrix
from subproblems.memory import require_memory

from .atoms import Groups, HuberLoss, Kinked
from .mapped import Cone, Mapped, MappedCone
from .maps import AffineMap
from .norms import Norms
from .smooth import Form, Loss, Smooth, column_squares


@dataclass(frozen=True)
class Known:
    """The sum h of the known terms. Any function with a prox can be among the `atoms`.

    Quadratics and the norms of x itself are kept apart, since the fastest solvers need their
    structure. Terms from cvxpy have no prox.
    """

    smooth: Smooth
    norms: Norms
    atoms: tuple[Mapped, ...] = ()
    cones: tuple[Cone, ...] = ()
    constant: float = 0.0  # no method here adds this: the objective does

    @classmethod
    def of_atom(cls, term: Mapped) -> Known:
        """The sum with this one term. A term of weight zero is dropped unless it has a domain."""
        is_left = term.weight > 0 or term.atom.has_domain
        return replace(cls.zero(term.map.shape[1]), atoms=(term,) * is_left)

    @classmethod
    def zero(cls, n: int) -> Known:
        return cls(Smooth(np.zeros(n), np.zeros(n)), Norms.l1(np.zeros(n)))

    def __add__(self, other: Known) -> Known:
        mine, theirs = self.smooth, other.smooth
        sums = (mine.ridge + theirs.ridge, mine.linear + theirs.linear)
        smooth = Smooth(*sums, mine.losses + theirs.losses, mine.forms + theirs.forms)
        norms = replace(self.norms, weights=self.norms.weights + other.norms.weights)
        total = Known(
            smooth,
            norms,
            self.atoms + other.atoms,
            self.cones + other.cones,
            self.constant + other.constant,
        )
        return total._with_groups_of(other.norms) if other.norms.has_groups else total

    def _with_groups_of(self, other: Norms) -> Known:
        norms = self.norms
        if np.any(norms.labels * other.labels):
            return self.with_prox_for_groups(other)
        labels = np.where(other.labels, other.labels + len(norms.group_weights) - 1, norms.labels)
        group_weights = np.append(norms.group_weights, other.group_weights[1:])
        return replace(self, norms=Norms(norms.weights, labels, group_weights))

    def with_prox_for_groups(self, norms: Norms) -> Known:
        return replace(self, atoms=(_groups_of(norms), *self.atoms))

    def with_norms_as_atoms(self) -> Known:
        n, norms = len(self.norms.weights), self.norms
        atoms = [_groups_of(norms)] if norms.has_groups else []
        if norms.weights.any():
            atoms.append(Mapped(Kinked(norms.weights, norms.weights), AffineMap.identity(n)))
        return replace(self, norms=Norms.l1(np.zeros(n)), atoms=(*self.atoms, *atoms))

    def of(self, inner: AffineMap) -> Known:
        """The same function of ``inner(x)``."""
        total, outer = _quadratics_of(self.smooth, inner), self
        if inner.picked is None:
            outer = self.with_norms_as_atoms()
        else:
            labels = np.zeros(inner.shape[1], dtype=np.intp)
            labels[inner.picked] = self.norms.labels
            norms = Norms(inner.pull(self.norms.weights), labels, self.norms.group_weights)
            total = replace(total, norms=norms)
        atoms = (*total.atoms, *(term.of(inner) for term in outer.atoms))
        cones = tuple(MappedCone(cone, inner) for cone in self.cones)
        return replace(total, atoms=atoms, cones=cones, constant=total.constant + self.constant)

    def with_curvature(self, x: Array, root: Matrix) -> Known:
        """The terms plus ``norm(root @ (y - x))**2 / 2``."""
        losses = (*self.smooth.losses, Loss(root, root @ x, column_squares(root)))
        return replace(self, smooth=replace(self.smooth, losses=losses)) if root.shape[0] else self

    @property
    def has_others(self) -> bool:
        """Whether there are terms other than quadratics and norms."""
        return bool(self.atoms or self.cones)

    @property
    def has_domain(self) -> bool:
        """Whether the sum may be infinite. Terms with a domain also give no subgradient."""
        return bool(self.cones) or any(term.atom.has_domain for term in self.atoms)

    @property
    def is_smooth(self) -> bool:
        """Whether the sum is quadratic."""
        return not (self.has_others or self.norms.has_groups or self.norms.weights.any())

    @property
    def is_diagonal_quadratic(self) -> bool:
        """Whether there is nothing but a ridge and a linear term."""
        return self.is_smooth and self.smooth.is_diagonal

    @property
    def is_linear(self) -> bool:
        return self.is_diagonal_quadratic and not self.smooth.ridge.any()

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The value, and a subgradient of the terms that give one."""
        value, gradient = self.smooth.evaluate(x)
        value += self.norms.value(x) + self.others_value(x)
        gradient = gradient + self.norms.gradient(x)
        for term in self.atoms:
            if term.atom.has("subgradient") and np.isfinite(value):
                gradient += term.map.pull(term.slope_at(term.map(x)))
        return value, gradient

    def fresh_value(self, x: Array) -> float:
        """The value alone, with nothing taken from an earlier evaluation."""
        for cone in self.cones:
            cone.forget()
        return self.smooth.value(x) + self.norms.value(x) + self.others_value(x)

    def cones_value(self, x: Array) -> float:
        return sum(cone.value(x) for cone in self.cones)

    def others_value(self, x: Array) -> float:
        """The value of the atoms and the cones."""
        return sum(term.value(x) for term in self.atoms) + self.cones_value(x)

    def slope_sizes(self, x: Array, value: float = np.inf) -> Array:
        """The size of the terms in each entry of a subgradient, as far as they give one.

        Given the value, residuals count at their own size and not at that of their terms.
        """
        smooth, norms = self.smooth, self.norms
        of_smooth = np.sqrt(smooth.diagonal) * self._residual(x, value) + np.abs(smooth.linear)
        sizes = of_smooth + norms.weights + norms.group_weights[norms.labels]
        return sizes + self._slope_sizes_of_atoms(x, value) if self.atoms else sizes

    def _slope_sizes_of_atoms(self, x: Array, value: float) -> Array | float:
        most = self._without_the_linear_term(x, value)
        pairs = zip(self.atoms, self._steepest_slopes, strict=True)
        return sum(sizes * term.steepness(most) for term, sizes in pairs)

    @cached_property
    def _steepest_slopes(self) -> list[Array]:
        return [term.map.column_sizes(term.slope_sizes) for term in self.atoms]

    def value_size(self, x: Array, value: float) -> float:
        """The size of the terms in the value at x."""
        slopes = np.abs(self.smooth.linear) + self._slope_sizes_of_atoms(x, value)
        return (
            abs(value) + float(slopes @ np.abs(x)) + self.smooth.lever(x) * self._residual(x, value)
        )

    def _residual(self, x: Array, value: float) -> float:
        lever = self.smooth.lever(x)
        if self.smooth.forms or value == np.inf:
            return lever
        return min(lever, math.sqrt(2 * self._without_the_linear_term(x, value)))

    def _without_the_linear_term(self, x: Array, value: float) -> float:
        """A bound on the value of any one loss, given that of the sum."""
        return abs(value) + float(np.abs(self.smooth.linear) @ np.abs(x))


def _groups_of(norms: Norms) -> Mapped:
    n = len(norms.weights)
    return Mapped(Groups(replace(norms, weights=np.zeros(n))), AffineMap.identity(n))


def _quadratics_of(smooth: Smooth, inner: AffineMap) -> Known:
    """The quadratic terms at ``inner(x)``. A sum of squares of an operator becomes an atom."""
    zero = Known.zero(inner.shape[1])
    ridge, linear = zero.smooth.ridge, inner.pull(smooth.linear)
    constant = -float(smooth.linear @ inner.offset)
    squares = [(AffineMap(loss.matrix, loss.target), loss.weight) for loss in smooth.losses]
    if inner.picked is not None:
        ridge = inner.pull(smooth.ridge)
    elif np.ptp(smooth.ridge) == 0 < smooth.ridge[0]:  # with no copy of the matrix
        squares.append((AffineMap.identity(len(smooth.ridge)), smooth.ridge[0]))
    elif smooth.ridge.any():
        roots = sparse.diags_array(np.sqrt(smooth.ridge), format="csr")
        squares.append((AffineMap(roots, 0 * smooth.ridge), 1.0))
    losses, atoms, forms = [], [], []
    for outer, weight in squares:
        whole = outer.after(inner)
        if whole.is_explicit:
            losses.append(Loss(whole.matrix, whole.offset, column_squares(whole.matrix), weight))
        else:
            atoms.append(Mapped(HuberLoss(np.inf), whole, weight))
    for matrix, weight in smooth.forms:
        explicit, pull = inner.explicit(), weight * (matrix @ inner.offset)
        if not (sparse.issparse(explicit) and sparse.issparse(matrix)):
            n = inner.shape[1]
            require_memory(
                n * n, f"a Quadratic in {n} variables", "use SquaredLoss with a root of Q"
            )
        forms.append(Form(explicit.T @ (matrix @ explicit), weight))
        linear = linear - inner.pull(pull)
        constant += float(inner.offset @ pull) / 2
    quadratics = Smooth(ridge, linear, tuple(losses), tuple(forms))
    return replace(zero, smooth=quadratics, atoms=tuple(atoms), constant=constant)
