"""The exact minimum of a quadratic plus a weighted L1 norm, from a good guess of its signs.

This is the primal-dual active set method. It may cycle from a poor guess, and then gives up.
"""

import numpy as np

from subproblems._arrays import Array, Mask
from subproblems._composite.known import Known
from subproblems._composite.norms import Box

from ._bordered import BorderedCholesky

_MOST_PIVOTS = 12
_PATIENCE = 2  # pivots that leave no fewer coordinates in the wrong


class Pivots:
    """For a problem without groups, whose Hessian is formed.

    Attributes
    ----------
    count : int
        Of the systems solved.
    """

    def __init__(self, known: Known, box: Box) -> None:
        assert known.smooth.formed is not None
        self._smooth, self._weights, self._box = known.smooth, known.norms.weights, box
        self._systems, self.count = BorderedCholesky(known.smooth.formed), 0

    def minimum(self, x: Array, gradient: Array) -> Array | None:
        """Go on from x, given the gradient of the quadratic terms there."""
        held, fewest, setbacks = x, len(x) + 1, 0
        sides, free = self._face(x, gradient)
        for _ in range(_MOST_PIVOTS):
            slope = gradient + self._smooth.times(held - x) + sides * self._weights
            move = self._systems.solve(free, -slope)
            if move is None:
                return None
            self.count += 1
            x, gradient = held + move, gradient + self._smooth.times(held + move - x)
            held = self._box.clip(np.where(sides * self._weights * x < 0, 0.0, x))
            sides, may_move = self._face(held, gradient)
            leaving, joining = held != x, may_move & ~free
            wrong = int(np.count_nonzero(leaving | joining))
            if not wrong:
                return x
            setbacks += wrong >= fewest
            if setbacks > _PATIENCE:
                break
            free, fewest = (free | joining) & ~leaving, min(fewest, wrong)
        return None

    def _face(self, x: Array, gradient: Array) -> tuple[Array, Mask]:
        """The side of its kink that each coordinate is on or is pulled to, and which may move."""
        sides = np.sign(np.where(x == 0, -gradient, x))
        is_past_kink = (x != 0) | (np.abs(gradient) > self._weights)
        is_pressed = x == np.where(gradient + sides * self._weights < 0, *self._box[::-1])
        return sides, is_past_kink & ~is_pressed
