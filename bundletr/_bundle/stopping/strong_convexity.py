"""The gap to the optimum that a certificate proves, if a known term is strongly convex.

Let ``f(x + p) >= f(x) + s @ p - e`` for all feasible steps p, and let H be the known Hessian.
Apply that to a fraction θ of p, and bound f there by strong convexity. This gives
``f(x + p) >= f(x) + s @ p - e / θ + (1 - θ) * p @ H @ p / 2``. The least over p, for the best θ,
lies ``(sqrt(e) + sqrt(q))**2`` below f(x), where q is ``s @ inv(H) @ s / 2``.
"""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from subproblems.bundle_qp import FEW_VARIABLES
from subproblems.composite import Known
from subproblems.linalg import Array, length

# A Hessian is definite if it stays so without this fraction of its diagonal, far beyond rounding.
_DEFINITE = 1e-10


class StrongConvexity:
    """A factor of the known terms' Hessian, or of its diagonal ridge, if that is definite."""

    def __init__(self, known: Known | None) -> None:
        self._root = None if known is None else _root(known)

    @property
    def is_definite(self) -> bool:
        return self._root is not None

    def gap(self, subgradient: Array, error: float) -> float:
        """Bound f(x) minus the optimum, from a certificate at a feasible x. It may be infinite."""
        root = self._root
        if root is None:
            return math.inf
        scaled = subgradient / root if root.ndim == 1 else dtrtrs(root, subgradient, trans=1)[0]
        return (math.sqrt(max(error, 0.0)) + length(scaled) / math.sqrt(2)) ** 2


def _root(known: Known) -> Array | None:
    smooth, n = known.smooth, len(known.smooth.ridge)
    if not smooth.is_diagonal and n <= FEW_VARIABLES:
        hessian = smooth.hessian_rows(np.arange(n))
        np.fill_diagonal(hessian, (1 - _DEFINITE) * smooth.diagonal)
        root, failure = dpotrf(hessian)
        if not failure:
            return np.asarray(root)
    return np.sqrt(smooth.ridge) if smooth.ridge.min() > 0 else None
