"""The Hessian of a trust-region model, from one point to the next."""

import numpy as np
from numpy.linalg import norm

from subproblems._arrays import EPS, Array
from subproblems._trust.model import convexified

from ._hessians import Update
from ._trust_point import PiecewisePoint

_FADE = 0.2  # where the function is linear; updates would only ruin the conditioning


class Curvature:
    """Exact if there is no update. Otherwise the first step goes down the gradient."""

    def __init__(self, update: Update | None, point: PiecewisePoint, radius: float) -> None:
        self._update, self._is_guess = update, True
        self._point, self._weights = point, np.zeros(len(point.cuts.levels))
        self._weights[point.cuts.tops(point.cuts.levels)] = 1.0
        self._matrix: Array | None = None
        if update is not None:
            self._matrix = np.eye(len(point.x)) * (float(norm(point.gradient)) or 1.0) / radius

    @property
    def matrix(self) -> Array:
        if self._matrix is None:
            self._matrix = self._point.lagrangian_hessian(self._weights)
        return self._matrix

    @property
    def shows_a_saddle(self) -> bool:
        if self._update is not None:
            return False
        values = np.linalg.eigvalsh(self.matrix)
        return bool(values[0] < -np.sqrt(EPS) * values[-1])

    def secant(self, trial: PiecewisePoint, weights: Array) -> tuple[Array, Array]:
        """The step to the trial, and the change of the Lagrangian's gradient along it."""
        return trial.x - self._point.x, weights @ (trial.cuts.slopes - self._point.cuts.slopes)

    def move(self, trial: PiecewisePoint, weights: Array) -> None:
        s, y = self.secant(trial, weights)
        self._point, self._weights = trial, weights
        if self._update is None:
            self._matrix = None
            return
        if self._is_guess and s @ y > 0:
            self._matrix = np.eye(len(s)) * (s @ y) / (s @ s)
        updated = self._update(self.matrix, s, y) if y.any() else _FADE * self.matrix
        self._is_guess = False
        if np.isfinite(updated).all():
            self._matrix = updated

    def refresh(self) -> None:
        """Go on updating from the exact Hessian, made positive definite."""
        if self._update is not None:
            exact = self._point.lagrangian_hessian(self._weights)
            ridge = EPS * float(np.abs(np.diag(self.matrix)).min())
            self._matrix, self._is_guess = convexified(exact, ridge), False
