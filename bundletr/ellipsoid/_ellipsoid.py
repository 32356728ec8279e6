"""An ellipsoid, and the smallest one around the part of it that a half-space keeps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from subproblems._arrays import Array


class Ellipsoid(NamedTuple):
    """The points ``centre + radius * shape @ z`` with ``norm(z) <= 1``.

    A cut keeps the determinant of `shape`, so `radius` alone measures the volume. Unlike the
    matrix of the quadratic form, this factor cannot turn indefinite by rounding.
    """

    centre: Array
    shape: Array
    radius: float

    def reach(self, slope: Array) -> float:
        """The largest value of ``slope @ (y - centre)`` in it."""
        return self.radius * float(np.linalg.norm(slope @ self.shape))

    def cut(self, slope: Array, depth: float) -> Ellipsoid:
        """Keep ``slope @ (y - centre) <= -depth * reach(slope)``, for ``-1 / n < depth < 1``."""
        n, normal = len(self.centre), slope @ self.shape
        normal /= np.linalg.norm(normal)
        axis = self.shape @ normal
        centre = self.centre - self.radius * (1 + n * depth) / (n + 1) * axis
        along = n * (1 - depth) / (n + 1)
        across = n * math.sqrt((1 - depth**2) / (n**2 - 1)) if n > 1 else along
        mean = across * (along / across) ** (1 / n)
        shape = across / mean * self.shape + np.outer((along - across) / mean * axis, normal)
        return Ellipsoid(centre, shape, mean * self.radius)
