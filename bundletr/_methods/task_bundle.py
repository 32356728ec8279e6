"""The library's store of cuts and its QP, for use in a `CustomMethod`."""

import numpy as np
from numpy.typing import ArrayLike

from bundletr._bundle.cuts.store import Bundle
from bundletr._bundle.cuts.table import BundleSize
from bundletr._problem.inputs import flat_like, real_array, require_finite, require_number
from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Problem
from subproblems import BundleStep, Multipliers, solve_bundle_qp
from subproblems.linalg import Array


class TaskBundle:
    """A store of cuts around a centre, as `Task.bundle` returns it.

    It keeps the linearization error of each cut at the centre, and drops and merges cuts as
    `BundleTrustRegion` does by default. A negative error, which a convex function cannot have, is
    replaced by its absolute value. ``len`` gives the number of cuts.
    """

    def __init__(self, problem: Problem, x: Array, value: float, subgradient: Array) -> None:
        self._problem = problem
        n = problem.n
        self._bundle = Bundle(x, BundleSize.default(n))
        self._on_rows = np.zeros(len(problem.constraints.row_norms))
        self._on_bounds = np.zeros(problem.n)
        self.move_to(x, value)
        self.add(x, value, subgradient)

    def __len__(self) -> int:
        return len(self._bundle)

    def add(self, y: ArrayLike, value: float, subgradient: ArrayLike) -> None:
        """Add the cut from the point y.

        Parameters
        ----------
        y : array_like
            The point where the oracle was called.
        value : float
            The objective at y. It must be finite.
        subgradient : array_like
            A subgradient at y. It must be finite.
        """
        self._bundle.add(self._point(y, value, subgradient, "add"), self._problem.oracle.eps)

    def move_to(self, y: ArrayLike, value: float) -> None:
        """Make y the centre, and update the linearization errors. This adds no cut.

        Parameters
        ----------
        y : array_like
            The new centre.
        value : float
            The objective at y. It must be finite.
        """
        self._bundle.move_to(self._point(y, value, np.zeros(self._problem.n), "move_to"))

    def step(self, t: float) -> BundleStep:
        """Solve the bundle subproblem for the next step.

        It minimizes the cutting-plane model plus ``norm(d)**2 / (2 * t)`` over the steps d from the
        centre to a feasible point.

        Parameters
        ----------
        t : float
            The step parameter, a positive number. A larger t allows a longer step.

        Returns
        -------
        subproblems.BundleStep
            The solution, with the step ``d`` and the ``decrease`` that the model predicts. The
            decrease can be negative if the centre violates the linear constraints.
        """
        bundle, constraints = self._bundle, self._problem.constraints
        step = solve_bundle_qp(
            bundle.subgradients,
            bundle.errors,
            require_number(t, "t"),
            constraints.steps(bundle.centre),
            start=Multipliers(bundle.weights, self._on_rows, self._on_bounds),
            leeway=constraints.feasibility_tolerance(bundle.centre),
        )
        weights, self._on_rows, self._on_bounds = step.multipliers
        bundle.set_weights(weights)
        return step

    def _point(self, y: ArrayLike, value: float, subgradient: ArrayLike, use: str) -> Evaluation:
        shape = (self._problem.n,)
        number = real_array(value, f"the value for {use}")
        if number.size != 1:
            raise ValueError(f"the value for {use} has shape {number.shape}; expected one number")
        value = float(number.item())
        if not np.isfinite(value):
            raise ValueError(f"the value for {use} is {value}; expected a finite number")
        x = flat_like(y, shape, f"the y for {use}").copy()
        slope = flat_like(subgradient, shape, f"the subgradient for {use}")
        require_finite(x, f"the y for {use}")
        require_finite(slope, f"the subgradient for {use}")
        return Evaluation(x, value, slope, np.array([value]), slope[None])
