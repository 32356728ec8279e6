"""The cutting-plane model: the bundle, the metric and the constraints, put to the QP engine."""

from typing import NamedTuple

import numpy as np

from subproblems import Backend, BundleStep, Multipliers, solve_bundle_qp
from subproblems._arrays import EPS, Array

from ..model._constraints import Constraints
from ..model._feasibility import project
from ..model._oracle import Evaluation
from ..run._method import Proof
from ._metric import Metric
from ._store import Bundle

_GAP = 0.01  # the duality gap accepted, as a share of the predicted decrease


class _Solved(NamedTuple):
    step: BundleStep
    centre: Array
    value: float
    cut_error: float  # μ @ α


class CuttingPlaneModel:
    """Learns from evaluations, and solves (IV.1.8) at the centre from the last multipliers."""

    def __init__(
        self, bundle: Bundle, metric: Metric, constraints: Constraints, backend: Backend
    ) -> None:
        self.bundle, self.metric = bundle, metric
        self.constraints, self.backend = constraints, backend
        self._last: _Solved | None = None
        self._newest: Evaluation | None = None

    def learn(self, point: Evaluation, eps: float) -> None:
        """Keep the cut, and adapt the metric in the variables that no bound holds."""
        self.bundle.add(point, eps)
        if self._newest is not None and self._last is not None:
            is_free = self._last.step.multipliers.bounds == 0
            self.metric.dilate((point.subgradient - self._newest.subgradient) * is_free)
        self.metric.survey(point.subgradient)
        self._newest = point

    def knows(self, x: Array) -> bool:
        """Whether x is the centre or the newest point, so that a call there tells nothing."""
        is_newest = self._newest is not None and np.array_equal(x, self._newest.x)
        return is_newest or np.array_equal(x, self.bundle.centre)

    def solve(self, t: float, beta: float, target: float) -> BundleStep:
        """Solve the subproblem, where `target` is the smallest decrease that matters."""
        bundle, x = self.bundle, self.bundle.centre
        rows, bounds = np.zeros(len(self.constraints.row_norms)), np.zeros(len(x))
        if self._last is not None:
            _, rows, bounds = self._last.step.multipliers
        step = solve_bundle_qp(
            bundle.subgradients,
            bundle.errors,
            t,
            self.constraints.steps(x, beta),
            scaling=self.metric.scaling,
            backend=self.backend,
            start=Multipliers(bundle.weights, rows, bounds),
            rtol=_GAP,
            atol=_GAP * target,
            leeway=self.constraints.leeway(x),
        )
        bundle.set_weights(step.multipliers.cuts)
        self._last = _Solved(step, x, bundle.value, float(bundle.weights @ bundle.errors))
        return step

    def trial_point(self, step: BundleStep, share: float, should_be_feasible: bool) -> Array:
        """The centre plus a share of the step, cleared of rounding at the constraints."""
        region, pressure = self.constraints.region, step.multipliers.bounds
        x = self.constraints.clip(self.bundle.centre + share * step.d)
        if pressure.any():
            bound = np.where(pressure > 0, region.upper, region.lower)
            rounding = 4 * EPS * np.abs(self.bundle.centre) + 1e-13 * np.abs(step.d)
            x = np.where((pressure != 0) & (np.abs(x - bound) <= rounding), bound, x)
        projected = project(self.constraints, x, self.backend) if should_be_feasible else None
        return x if projected is None else projected

    def term_sizes(self, step: BundleStep) -> Array:
        """For each entry of the aggregate subgradient, the size of what was added up in it."""
        weights, rows, bounds = step.multipliers
        sizes = np.abs(bounds) + self.constraints.magnitudes.T @ np.abs(rows)
        for j in np.flatnonzero(weights):
            sizes += weights[j] * np.abs(self.bundle.subgradients[j])
        return np.asarray(sizes)

    def proof(self, x: Array, value: float) -> Proof:
        """The last multipliers, and their certificate moved to the point x with this value."""
        if self._last is None:
            return Proof()
        step, centre, centre_value, cut_error = self._last
        s, (_, rows, bounds) = step.subgradient, step.multipliers
        slack = self.constraints.steps(centre).support(rows, bounds)
        error = value - centre_value + cut_error + slack - float(s @ (x - centre))
        row_terms = np.abs(rows) @ self.constraints.row_sizes(centre)
        rounding = 4 * EPS * float(abs(value) + row_terms + np.abs(s) @ np.abs(x))
        return Proof(rows, bounds, s, max(error, 0.0) + rounding)
