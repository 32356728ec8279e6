"""Kiwiel's ellipsoid trust-region bundle method: Aguila Fumey (1991), (II.1.79-81).

A minorant ``f(x) + slope @ (y - x) - error`` rules out the points where it exceeds f(x). So x
itself and every better point stay in an ellipsoid that such cuts shrink. It gives the proximal term
its centre and its metric.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bundletr._driver.solver import Method, Solver
from bundletr._problem.inputs import require_memory
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import Tolerance
from subproblems import Backend
from subproblems.bundle_qp import Models
from subproblems.linalg import Array

from ..assembly import assemble
from ..cuts.store import Bundle
from ..interfaces import Kind, MasterStep, ProximalTerm, Solve, Trial
from ..models.model import Model
from ..options import BundleTrustRegion
from .bisection import Bisection

_FACTORS = {Kind.SERIOUS: 2.0, Kind.SHORTER: 0.5}  # on t, in steps 5 and 7
_LEAST_FACTOR, _MOST_FACTOR = 2.0, 100.0  # by which step 4 divides t
_SHALLOWEST = -0.5  # depth times n; at -1 a cut no longer gives a smaller ellipsoid
_DEEPEST = 0.9  # near 1, rounding could cut x off
_MOST_SOLVES, _MOST_TRIMS = 200, 100  # for one trial point, and before one solve
_ROOM = 10.0  # a new radius, in the size of x, the last radius, or the move that calls for it
_NEAR_THE_EDGE = 0.5  # of the radius of the ball that an ellipsoid began as
_MISSED = 10.0  # in tolerances: such a gain shows that a spent ellipsoid held no minimizer
_MATRICES = 6  # of n by n: the ellipsoid, the metric, and the copies that a step makes


class Ellipsoid(NamedTuple):
    """The points ``centre + radius * shape @ z`` with ``norm(z) <= 1``.

    A cut keeps the determinant of `shape`, so `radius` alone measures the volume. Unlike the
    matrix of the quadratic form, this factor cannot turn indefinite by rounding.
    """

    centre: Array
    shape: Array
    radius: float

    def width(self, slope: Array) -> float:
        """The largest value of ``slope @ (y - centre)`` in it."""
        return self.radius * float(np.linalg.norm(slope @ self.shape))

    def cut(self, slope: Array, depth: float) -> Ellipsoid:
        """Keep ``slope @ (y - centre) <= -depth * width(slope)``, for ``-1 / n < depth < 1``."""
        n, normal = len(self.centre), slope @ self.shape
        normal /= np.linalg.norm(normal)
        axis = self.shape @ normal
        centre = self.centre - self.radius * (1 + n * depth) / (n + 1) * axis
        along = n * (1 - depth) / (n + 1)
        across = n * math.sqrt((1 - depth**2) / (n**2 - 1)) if n > 1 else along
        mean = across * (along / across) ** (1 / n)
        shape = across / mean * self.shape + np.outer((along - across) / mean * axis, normal)
        return Ellipsoid(centre, shape, mean * self.radius)


class EllipsoidTrustRegion(Bisection):
    """Takes steps within an ellipsoid, with t for 1 / η, or plain bundle steps if there is none.

    An ellipsoid is "spent" once the cuts allow no gain above the tolerance in it. That does not end
    the run: only the stopping test of the bundle method does.
    """

    def __init__(self) -> None:
        super().__init__()
        self.columns["radius"] = math.nan
        self.ellipsoid: Ellipsoid | None = None
        self._ball: Ellipsoid | None = None  # what it began as
        self._left_at: tuple[Array, float] | None = None  # x and f(x), when the last was given up
        self._is_stuck = False

    def propose(self, solve: Solve, model: Model, tolerance: Tolerance) -> MasterStep:
        bundle, is_stuck, self._is_stuck = model.bundle, self._is_stuck, False
        if model.is_global and not (model.beta or is_stuck):
            if radius := self._new_radius(bundle, tolerance.absolute):
                self.ellipsoid = Ellipsoid(bundle.centre, np.diag(bundle.units), radius)
                self._ball = self.ellipsoid
                self.start(self.t, radius)
            if step := self._step_within(solve, bundle, tolerance.absolute):
                return step
        if self.ellipsoid is not None:
            self.ellipsoid = self._ball = None
            self.columns["radius"] = math.nan
            self._left_at = (bundle.centre, bundle.value)
            self.start(self.t, bundle.centre_size)
        return solve(ProximalTerm(self.t))

    def restart(self, t: float) -> None:
        """Ordinary steps are those without an ellipsoid."""
        super().restart(t)
        self._is_stuck = True

    def is_long_enough(self, trial: Trial) -> bool:
        """An ellipsoid limits the steps, so t needs no search: enough decrease is serious."""
        return self.ellipsoid is not None or super().is_long_enough(trial)

    def next_t(self, kind: Kind, trial: Trial) -> float:
        if self.ellipsoid is None:
            return super().next_t(kind, trial)
        return self.t * _FACTORS.get(kind, 1.0)

    def _new_radius(self, bundle: Bundle, tolerance: float) -> float | None:
        """The radius of a new ball to start from, or None if no restart is due."""
        ball = self._ball
        if ball is not None:
            travel = np.linalg.norm((bundle.centre - ball.centre) / ball.shape.diagonal())
            return _ROOM * ball.radius if travel > _NEAR_THE_EDGE * ball.radius else None
        if self._left_at is None:
            return _ROOM * bundle.centre_size
        x, value = self._left_at
        if value - bundle.value > _MISSED * tolerance:
            return _ROOM * float(bundle.distance(bundle.centre, x))
        return None

    def _step_within(self, solve: Solve, bundle: Bundle, tolerance: float) -> MasterStep | None:
        """Steps 1 to 4. None if there is no ellipsoid, or it is spent, or spoilt by rounding."""
        if self.ellipsoid is None:
            return None
        for _ in range(_MOST_SOLVES):
            self.ellipsoid = ellipsoid = _trimmed(self.ellipsoid, bundle, tolerance)
            step = solve(ProximalTerm(self.t, ellipsoid.shape, ellipsoid.centre))  # (II.1.81)
            slope, radius = step.subgradient, ellipsoid.radius
            height = float(slope @ (ellipsoid.centre - bundle.centre)) - step.error
            width = ellipsoid.width(slope)
            if not (step.converged and width - height > tolerance):
                return None
            if smaller := _cut(ellipsoid, slope, height, width):
                self.ellipsoid = smaller
            elif (too_long := self.t / radius * width / radius) > 1:
                self.set_t(self.t / min(max(too_long, _LEAST_FACTOR), _MOST_FACTOR))
            else:
                self.columns["radius"] = radius
                return step._replace(further_gain=width - height)
        return None


def _trimmed(ellipsoid: Ellipsoid, bundle: Bundle, tolerance: float) -> Ellipsoid:
    """Cut with the model's own slope at the ellipsoid's centre, which takes no QP."""
    is_cut = bundle.is_plane
    cuts, errors = bundle.subgradients[is_cut], bundle.errors[is_cut]
    models = Models(bundle.components[is_cut])
    for _ in range(_MOST_TRIMS):
        heights = cuts @ (ellipsoid.centre - bundle.centre) - errors
        highest = models.least(-heights)
        slope, height = cuts[highest].sum(axis=0), float(heights[highest].sum())
        width = ellipsoid.width(slope)
        if not (width - height > tolerance and (smaller := _cut(ellipsoid, slope, height, width))):
            break
        ellipsoid = smaller
    return ellipsoid


def _cut(ellipsoid: Ellipsoid, slope: Array, height: float, width: float) -> Ellipsoid | None:
    """Cut with a minorant that is `height` above f(x) at the centre, if that is worth it."""
    if not (width > 0 and len(slope) * height >= _SHALLOWEST * width):
        return None
    return ellipsoid.cut(slope, min(height / width, _DEEPEST))


@dataclass(frozen=True)
class EllipsoidBundle(Method):
    """Kiwiel's ellipsoid trust-region bundle method, for black boxes of few variables.

    The method keeps an ellipsoid around the minimizers, and shrinks it with each cut. The ellipsoid
    is both the trust region and the metric. The first one is chosen automatically, and enlarged if
    need be. The stopping test is that of `BundleTrustRegion`. The source is Aguila Fumey (1991),
    (II.1.79) to (II.1.81), and ``docs/algorithm.md`` lists the departures from it.

    It takes bounds and linear constraints. It does not take known terms, differences of terms or
    nonlinear constraints.

    Parameters
    ----------
    qp : {"auto", "daqp", "osqp", "cvxpy"} or subproblems.Backend, default "auto"
        The solver for the quadratic subproblems.
    max_cuts : int, optional
        The largest number of cuts to keep, at least 2. The default is that of `BundleTrustRegion`.

    Examples
    --------
    >>> import numpy as np
    >>> import bundletr as bt
    >>> def oracle(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> res = bt.minimize(oracle, [4.0, -2.0], method=bt.EllipsoidBundle())
    >>> print(res.status, res.x.round(3))
    OPTIMAL [1. 1.]
    """

    name: ClassVar[str] = "ellipsoid"

    qp: str | Backend = BundleTrustRegion.qp
    max_cuts: int | None = None

    def __post_init__(self) -> None:
        self._bundle_options()  # which checks them

    def _bundle_options(self) -> BundleTrustRegion:
        return BundleTrustRegion(self.qp, "full", self.max_cuts)

    def _prepared(self, problem: Problem) -> Problem:
        _check(problem)
        return self._bundle_options()._prepared(problem)

    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> Solver:
        return assemble(self._bundle_options(), problem, tol, warm_start, EllipsoidTrustRegion())


def _check(problem: Problem) -> None:
    if problem.objective.concave is not None:
        raise ValueError("ellipsoid cannot take a difference of terms; proximal-dc can")
    if problem.objective.known is not None:
        raise ValueError("ellipsoid cannot take known terms such as L1 or Quadratic; bundle-tr can")
    if problem.nonlinear is not None:
        raise ValueError("ellipsoid cannot take nonlinear constraints; bundle-tr can")
    n, rows = problem.n, problem.constraints.region.rows.shape[0]
    require_memory((_MATRICES * n + 2 * rows) * n, f"ellipsoid with {n} variables", "use bundle-tr")
