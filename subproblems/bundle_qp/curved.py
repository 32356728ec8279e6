"""The bundle subproblem with convex quadratics beside the cuts, by a short series of QPs."""

from typing import NamedTuple

import numpy as np

from subproblems.backends import Backend
from subproblems.linalg import Array, Indices
from subproblems.polyhedron import Polyhedron

from .routes import Multipliers
from .step import BundleStep, solve_bundle_qp

_MOST_QPS = 8
_SETTLED = 1e-3  # the squared change in the step that ends the series, as a fraction of the step's
_GAP = 1e-4


class Quadratics(NamedTuple):
    """The functions ``slopes[j] @ d - errors[j] + |roots[owners == j] @ d|**2 / 2``."""

    slopes: Array
    errors: Array
    roots: Array
    owners: Indices

    def tangents(self, d: Array) -> tuple[Array, Array]:
        """Their slopes at d, and the errors at 0 of the planes that touch them there."""
        lifts = (self.owners == np.arange(len(self.errors))[:, None]) * (self.roots @ d)
        return self.slopes + lifts @ self.roots, self.errors + (lifts**2).sum(axis=1) / 2


class CurvedQP(NamedTuple):
    """Minimize the largest cut or quadratic plus ``|z|**2 / 2``, over ``d = factor @ z``."""

    cuts: Array
    errors: Array
    quadratics: Quadratics
    factor: Array
    region: Polyhedron
    leeway: Array
    backend: Backend

    def solve(self, start: Multipliers) -> BundleStep | None:
        """Newton's method on the optimality conditions, from d = 0; the best step that it meets.

        The multipliers of the quadratics follow those of the cuts. The step's `error` is not that
        of a certificate: it is ``decrease - |z|**2``.
        """
        d, best, least = np.zeros(len(self.factor)), None, np.inf
        z = d
        for _ in range(_MOST_QPS):
            step, new_z, roots = self._newton_step(d, start)
            slopes, errors = self._planes(step.d)
            decrease, square = -float((slopes @ step.d - errors).max()), float(new_z @ new_z)
            if step.converged and square / 2 - decrease < least:
                least, parts = square / 2 - decrease, (step.d, step.multipliers, step.subgradient)
                best = BundleStep(*parts, max(decrease - square, 0.0), decrease, True)
            change = _square(new_z - z) + _square(roots @ (step.d - d))
            if not change > _SETTLED * (square + _square(roots @ step.d)):
                break
            d, z, start = step.d, new_z, step.multipliers
        return best

    def _planes(self, d: Array) -> tuple[Array, Array]:
        slopes, errors = self.quadratics.tangents(d)
        return np.vstack([self.cuts, slopes]), np.append(self.errors, errors)

    def _newton_step(self, d: Array, start: Multipliers) -> tuple[BundleStep, Array, Array]:
        """The step, the same in z, and the roots of the Hessian that the multipliers give."""
        weights = start.cuts[len(self.errors) :][self.quadratics.owners]
        roots = np.sqrt(weights)[:, None] * self.quadratics.roots
        _, sizes, axes = np.linalg.svd(in_z := roots @ self.factor, full_matrices=False)
        axes *= in_z.any(axis=0)  # noise must not move a variable that nothing depends on
        shortening = axes * (1 - 1 / np.hypot(1.0, sizes))[:, None]
        scaling = self.factor - self.factor @ axes.T @ shortening
        slopes, errors = self._planes(d)
        step = solve_bundle_qp(
            slopes - (roots @ d) @ roots,
            errors,
            1.0,
            self.region,
            scaling=scaling,
            backend=self.backend,
            start=start,
            rtol=_GAP,
            leeway=self.leeway,
        )
        pull = step.subgradient @ scaling
        return step, (shortening @ pull) @ axes - pull, roots


def _square(vector: Array) -> float:
    return float(vector @ vector)
