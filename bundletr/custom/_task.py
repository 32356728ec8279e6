"""The problem as a user's method sees it."""

import numpy as np
from numpy.typing import ArrayLike

from subproblems import Polyhedron
from subproblems._arrays import Array

from ..model._inputs import flat_like
from ..model._objective import Evaluation
from ..model._problem import Problem

_ROUNDING = 1e-9  # of the largest entry: a point this far outside the bounds is clipped


class Task:
    """What `CustomMethod.steps` works on. All vectors are flat, whatever the shape of x0.

    Attributes
    ----------
    x0 : ndarray
        The start, or the point of `warm_start` if that is better. It is within the bounds, but
        may violate the linear constraints.
    tol : float
    """

    def __init__(self, problem: Problem, tol: float, start: Evaluation) -> None:
        self._problem, self._start = problem, start
        self.x0, self.tol = start.x.copy(), tol

    def evaluate(self, x: ArrayLike) -> tuple[float, Array]:
        """Call the oracle. The call is counted, and the result holds the best point of all calls.

        Parameters
        ----------
        x : array_like
            Within the bounds. At `x0`, which has been evaluated already, no call is made.

        Returns
        -------
        value : float
            It may be ``inf`` or NaN, and the subgradient then means nothing.
        subgradient : ndarray
        """
        given = flat_like(x, (self._problem.n,), "the x for evaluate")
        inside = self._problem.constraints.clip(given)
        if not np.abs(inside - given).max() <= _ROUNDING * max(1.0, np.abs(given).max()):
            raise ValueError("the x for evaluate is not finite and within the bounds")
        is_start = np.array_equal(inside, self._start.x)
        point = self._start if is_start else self._problem.evaluate(inside)
        return point.value, point.subgradient.copy()

    def steps_from(self, x: ArrayLike) -> Polyhedron:
        """The steps d for which ``x + d`` is feasible.

        Parameters
        ----------
        x : array_like

        Returns
        -------
        subproblems.Polyhedron
            A `region` for `subproblems.solve_bundle_qp`.
        """
        x = flat_like(x, (self._problem.n,), "the x for steps_from")
        return self._problem.constraints.steps(x)
