"""The bundle subproblem with convex quadratics beside the cuts, by a short series of QPs."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtpqrt, dtrtri

from subproblems.backends import Backend
from subproblems.linalg import Array, Indices
from subproblems.polyhedron import Polyhedron

from .routes import Multipliers, ScaledQP
from .standard import Accuracy, Models
from .step import BundleStep, step_from

_MOST_QPS = 8
_SETTLED = 1e-3  # the squared change in the step that ends the series, as a fraction of the step's
_ACCURACY = Accuracy(relative=1e-4, absolute=0.0)


class Quadratics(NamedTuple):
    """The functions ``slopes[j] @ d - errors[j] + |roots[owners == j] @ d|**2 / 2``."""

    slopes: Array
    errors: Array
    roots: Array
    owners: Indices

    def tangents(self, d: Array) -> tuple[Array, Array]:
        """Their slopes at d, and the errors at 0 of the planes that touch them there."""
        along = self.roots.dot(d)
        lifts = (self.owners == np.arange(len(self.errors))[:, None]) * along
        return self.slopes + lifts.dot(self.roots), self.errors + lifts.dot(along) / 2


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
        k, quadratics = len(self.errors), self.quadratics
        slopes = np.concatenate([self.cuts, quadratics.slopes])  # the planes that touch at d
        errors = np.concatenate([self.errors, quadratics.errors])
        model = Models(np.zeros(len(errors), np.intp))
        d = z = np.zeros(len(self.factor))
        best, least = None, np.inf  # the best step, and its cost
        for _ in range(_MOST_QPS):
            roots = np.sqrt(start.cuts[k:][quadratics.owners])[:, None] * quadratics.roots
            shortening = _inverse_root(roots.dot(self.factor))
            scaling = self.factor.dot(shortening)
            bent = roots.dot(d)
            cuts = slopes - bent.dot(roots)
            qp = ScaledQP(cuts, errors, model, self.region, scaling, self.leeway, _ACCURACY)
            step = step_from(qp, start, self.backend)

            slopes[k:], errors[k:] = quadratics.tangents(step.d)
            decrease = -model.height(slopes.dot(step.d) - errors)
            new_z = -shortening.dot(step.subgradient.dot(scaling))
            square = _square(new_z)
            if step.converged and square / 2 - decrease < least:
                least = square / 2 - decrease
                error = max(decrease - square, 0.0)
                best = BundleStep(step.d, step.multipliers, step.subgradient, error, decrease, True)

            new_bent = roots.dot(step.d)
            change = _square(new_z - z) + _square(new_bent - bent)
            if not change > _SETTLED * (square + _square(new_bent)):
                break
            d, z, start = step.d, new_z, step.multipliers
        return best


def _inverse_root(roots: Array) -> Array:
    """A triangle S for which ``S @ S.T`` is the inverse of the Hessian ``I + roots.T @ roots``.

    It comes from a QR factorization, since forming that sum would lose I beside large roots. A
    variable that no root depends on keeps its row and column of I exactly, free of noise.
    """
    identity = np.eye(roots.shape[1])
    if not len(roots):
        return identity
    triangle = dtpqrt(0, min(len(identity), 8), identity, roots)[0]
    return np.asarray(dtrtri(triangle)[0])


def _square(vector: Array) -> float:
    return float(vector.dot(vector))
