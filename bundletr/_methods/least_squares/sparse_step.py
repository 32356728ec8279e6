"""The step of a sparse linear model, within a radius and within bounds."""

from functools import cached_property

import numpy as np
from scipy import linalg

from subproblems.linalg import Array, Mask, Matrix

from .damped_step import SLACK, damped_step
from .residuals import length
from .sparse_solver import SparseSolver

_DAMPINGS, _FACES, _HALVINGS = 4, 10, 60  # the most that one step tries
_ENOUGH = 0.9  # of the gain that is to be had


class SparseSteps:
    """Steps z that lower ``|r + matrix @ z|``, given the one to its minimum, if that is known."""

    def __init__(
        self, solver: SparseSolver, matrix: Matrix, r: Array, full: Array | None = None
    ) -> None:
        self._solver, self._matrix, self._r = solver, matrix, r
        self._full = solver.solve(matrix, r).z if full is None else full

    def bounded(self, radius: float, lower: Array, upper: Array) -> Array:
        """Fix all variables that pass a limit, free those that pull away from one, and aim again.

        That need not descend, so the best point is kept, and a projected gradient step competes.
        """
        aim = self._damped(radius)
        z = np.clip(aim, lower, upper)
        is_fixed, enough = z != aim, _ENOUGH * self._gain(aim)
        if not is_fixed.any() or self._gain(z) >= enough:
            return z
        best = max(self._projected(aim, lower, upper), z, key=self._gain)
        for _ in range(_FACES):
            aim = self._on_face(z, is_fixed, radius)
            z = np.clip(aim, lower, upper)
            best = max(best, z, key=self._gain)
            gradient = self._matrix.T @ (self._r + self._matrix @ aim)
            was_fixed = is_fixed
            is_fixed = (z != aim) | (is_fixed & (z == np.where(gradient > 0, lower, upper)))
            if self._gain(z) >= _ENOUGH * self._gain(aim) > 0 or (is_fixed == was_fixed).all():
                break
        best = max(best, self._projected(self._steepest(radius), lower, upper), key=self._gain)
        return best

    @cached_property
    def _gradient(self) -> Array:
        return np.asarray(self._matrix.T @ self._r)

    def _gain(self, z: Array) -> float:
        change = self._matrix @ z
        return -float(change @ (2 * self._r + change))

    def _damped(self, radius: float) -> Array:
        """The best step in a subspace, which grows by the damped step that it points to."""
        if length(self._full) <= (1 + SLACK) * radius:
            return self._full
        directions, best = [self._gradient, self._full], 0.0
        for _ in range(_DAMPINGS):
            z = self._within(directions, radius)
            gain, change = self._gain(z), self._matrix @ z
            if not _ENOUGH * gain > best or gain >= _ENOUGH * self._gain(self._full):
                return z
            damping = np.sqrt(max(-change @ (self._r + change), 0.0)) / length(z)
            directions.append(self._solver.solve(self._matrix, self._r, damping).z)
            best = gain
        return self._within(directions, radius)

    def _within(self, directions: list[Array], radius: float) -> Array:
        basis = linalg.qr(np.array(directions).T, mode="economic", check_finite=False)[0]
        return basis @ damped_step(self._matrix @ basis, self._r, radius)

    def _on_face(self, z: Array, is_fixed: Mask, radius: float) -> Array:
        aim = np.where(is_fixed, z, 0.0)
        face = SparseSteps(self._solver, self._matrix[:, ~is_fixed], self._r + self._matrix @ aim)
        aim[~is_fixed] = face._damped(radius)
        return aim

    def _steepest(self, radius: float) -> Array:
        """Cauchy's step."""
        slope = length(self._gradient)
        direction = -self._gradient / (slope or 1.0)
        curvature = length(self._matrix @ direction) ** 2
        return direction * (min(radius, slope / curvature) if curvature else 0.0)

    def _projected(self, aim: Array, lower: Array, upper: Array) -> Array:
        """Backtrack along the projection of a step, until it gains a share of its slope."""
        for _ in range(_HALVINGS):
            z, aim = np.clip(aim, lower, upper), aim / 2
            if self._gain(z) >= -(1 - _ENOUGH) * self._gradient @ z >= 0:
                break
        return z
