"""The exact-penalty merit function (IV.0.2) of Aguila Fumey (1991)."""

import numpy as np

from subproblems._arrays import Array

from ..model._constraints import Constraints

_MARGIN = 1.5  # with c equal to the multipliers, the violation would cancel out of the decrease


class Merit:
    """``f(x) + c * sum(|h(x)|)``, with the rows of h scaled to unit length.

    Attributes
    ----------
    penalty : float
        c.
    infeasibility : float
        The sum at the centre.
    """

    def __init__(self, constraints: Constraints) -> None:
        self._row_norms = constraints.row_norms
        self.penalty = 0.0
        self.infeasibility = 0.0

    def cover(self, row_multipliers: Array) -> None:
        """Update (IV.2.5). At a feasible centre c plays no part, and stays."""
        needed = _MARGIN * float(np.abs(row_multipliers) @ self._row_norms)
        if self.infeasibility and needed > self.penalty:
            self.penalty = max(needed, 2 * self.penalty)

    def predicted_gain(self, beta: float) -> float:
        """A step removes only the share β of the violation; (IV.2.4) promises all of it."""
        return beta * self.penalty * self.infeasibility

    def actual_gain(self, infeasibility: float) -> float:
        return self.penalty * (self.infeasibility - infeasibility)
