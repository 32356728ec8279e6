"""Turn cuts of the objective into cuts of the Lagrangian, so that they show how equalities bend.

On the surface h = 0 the objective equals ``f + λ @ h`` for any λ, and with the right λ that can be
followed along the tangents. So a cut from y gets the part of ``λ @ h`` that is not linear.
"""

import numpy as np

from subproblems.linalg import Array, Indices, row_norms

from .trail import Trail

_SAFE = 0.02  # of a cut's turn times its distance: the least error, as the sum may not be convex


class Curvature:
    """The equalities' values and gradients at the points that the cuts came from."""

    def __init__(self, n: int, equalities: int) -> None:
        self._trail, self._shape = Trail(n, equalities * (n + 1)), (-1, equalities, n + 1)

    def append(self, x: Array, values: Array, slopes: Array) -> None:
        """Call this for each point that the objective's bundle takes."""
        self._trail.append(x, np.column_stack([values, slopes]).ravel())

    def corrections(
        self, sources: Indices, multipliers: Array, centre: tuple[Array, float, Array], units: Array
    ) -> tuple[Array, Array, Array]:
        """What to add to the slopes and errors of cuts from these sources, and their least errors.

        `centre` is x, with the value and the gradient of ``λ @ h`` there.
        """
        (x, value, slope), places = centre, self._trail.places(sources)
        is_known = (places >= 0)[:, None]
        there = multipliers @ self._trail.component_values[places].reshape(self._shape)
        ways, gradient_changes = (
            (self._trail.points[places] - x) * is_known,
            (there[:, 1:] - slope) * is_known,
        )
        errors = (value - there[:, 0] + np.einsum("ij,ij->i", there[:, 1:], ways)) * is_known[:, 0]
        least = _SAFE * row_norms(gradient_changes * units) * row_norms(ways / units)
        overflows = ~np.isfinite(errors + least)
        gradient_changes[overflows] = errors[overflows] = least[overflows] = 0.0
        return gradient_changes, errors, least
