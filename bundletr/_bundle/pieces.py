"""The quadratic pieces of the objective, found from pairs of cuts.

Two points lie on one quadratic piece if each one's cut misses the other's value by the same amount.
Their subgradients then give the piece's curvature along the line between them, and the symmetric
rank-one update gathers such pairs into the flattest quadratic that fits them all. That lies below
the piece but above its cuts, whatever the units of the variables. It only guides the steps: the
stopping test and the certificate rest on the cuts alone.
"""

from typing import NamedTuple

import numpy as np

from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Problem
from subproblems import BundleStep
from subproblems.bundle_qp import CurvedQP, Quadratics
from subproblems.linalg import Array

from .convexity import Misses
from .model import CuttingPlaneModel

_SAME = 1e-6  # the relative difference between two misses that counts as none
_CLEAR = 100.0  # misses this many times the rounding in the values show a curvature
_NEW = 1e-4  # the least fraction of a pair's curvature that is worth another root
_REFUTED = 0.01  # the fraction of its lift by which a piece may pass above a value
_MOST_VARIABLES = 100  # beyond that the further QPs cost ten times the time, and save few calls
_MOST_PIECES, _MOST_ROOTS = 100, 50


def can_use_pieces(problem: Problem, model: CuttingPlaneModel) -> bool:
    """Whether one model stands for the whole problem, in a metric that can take curvature."""
    others = (model.known, model.nonlinear, problem.objective.concave)
    is_plain = problem.oracle.models == 1 and all(part is None for part in others)
    return is_plain and model.metric.kind == "full" and problem.n <= _MOST_VARIABLES


class Piece(NamedTuple):
    """The cut of a point plus ``|roots @ (y - x)|**2 / 2``."""

    x: Array
    level: float
    slope: Array
    roots: Array
    points: int = 1  # that were found on it
    weight: float = 0.5  # its last multiplier

    def passes_above(self, points: Array, component_values: Array, rounding: float) -> bool:
        ways = points - self.x
        lifts = ((ways @ self.roots.T) ** 2).sum(axis=1) / 2
        heights = self.level + ways @ self.slope + (1 - _REFUTED) * lifts
        return bool(np.any(heights > component_values + rounding))

    def extended_to(self, x: Array, level: float, slope: Array) -> "Piece":
        way, gradient_change = x - self.x, slope - self.slope
        unexplained, roots = gradient_change - (self.roots @ way) @ self.roots, self.roots
        if (curvature := float(unexplained @ way)) > _NEW * abs(gradient_change @ way):
            roots = np.vstack([roots, unexplained / np.sqrt(curvature)])[-_MOST_ROOTS:]
        return Piece(x, level, slope, roots, self.points + 1, self.weight)


class Pieces:
    """Those that are known, each under the serial number of its newest point."""

    def __init__(self, model: CuttingPlaneModel) -> None:
        self._model, self._bundle = model, model.bundle
        self._pieces: dict[int, Piece] = {}
        # A kink halfway between two points passes the test too. Each refuted piece raises this.
        self._points_needed = 2

    def learn(self, point: Evaluation, misses: Misses, rounding: float) -> None:
        """Call this before the bundle takes the point."""
        x, level, trail = point.x, float(point.component_values[0]), self._bundle.trail
        for serial, piece in list(self._pieces.items()):
            if piece.passes_above(x[None], point.component_values, rounding):
                self._points_needed += piece.points >= self._points_needed
                del self._pieces[serial]
        if (found := self._piece_of(misses, rounding)) is None:
            return
        serial, piece = found[0], found[1].extended_to(x, level, point.slopes[0])
        if not piece.passes_above(trail.points, trail.component_values[:, 0], rounding):
            self._pieces.pop(serial, None)
            self._pieces[trail.count] = piece
        if len(self._pieces) > _MOST_PIECES:
            del self._pieces[min(self._pieces)]

    def _piece_of(self, misses: Misses, rounding: float) -> tuple[int, Piece] | None:
        """The known piece that a new point lies on, or else a cut from its piece."""
        bundle, trail = self._bundle, self._bundle.trail
        places, here = trail.places(bundle.sources), misses.at_point
        is_same = np.abs(here - misses.on_trail[places, 0]) <= _SAME * here + rounding
        matches = (is_same & (here > _CLEAR * rounding) & (places >= 0)).nonzero()[0]
        if not len(matches):
            return None
        serials = bundle.sources[matches].tolist()
        if known := self._pieces.keys() & serials:
            return max(known), self._pieces[max(known)]
        j = matches[np.argmax(serials)]
        x, slope = trail.points[places[j]].copy(), bundle.subgradients[j].copy()
        return max(serials), Piece(
            x, trail.component_values[places[j], 0], slope, np.zeros((0, len(x)))
        )

    def step(self, t: float, plain: BundleStep) -> BundleStep | None:
        """The step with the pieces in the model, if any of them cuts off the plain one."""
        model, bundle = self._model, self._bundle
        trusted = {key: p for key, p in self._pieces.items() if p.points >= self._points_needed}
        if not trusted:
            return None
        quadratics = self._at_the_centre(list(trusted.values()))
        slopes, errors = quadratics.tangents(plain.d)
        if (slopes @ plain.d - errors).max() <= -0.9 * plain.decrease:
            return None
        factor, region = np.sqrt(t) * model.metric.in_use, model.linear_region()
        qp = CurvedQP(
            bundle.subgradients, bundle.errors, quadratics, factor, *region, model.backend
        )
        weights = np.append(bundle.weights, [piece.weight for piece in trusted.values()])
        step = qp.solve(plain.multipliers._replace(cuts=weights))
        if step is not None:
            for key, weight in zip(trusted, step.multipliers.cuts[len(bundle) :], strict=True):
                self._pieces[key] = trusted[key]._replace(weight=weight)
        return step

    def _at_the_centre(self, pieces: list[Piece]) -> Quadratics:
        points, component_values, slopes, roots, *_ = zip(*pieces, strict=True)
        owners = np.repeat(np.arange(len(pieces)), [len(block) for block in roots])
        ways, stacked = self._bundle.centre - np.array(points), np.vstack(roots)
        lifts = (owners == np.arange(len(pieces))[:, None]) * (stacked * ways[owners]).sum(axis=1)
        heights = (
            component_values + (np.array(slopes) * ways).sum(axis=1) + (lifts**2).sum(axis=1) / 2
        )
        errors = np.maximum(self._bundle.component_values[0] - heights, 0.0)
        return Quadratics(np.array(slopes) + lifts @ stacked, errors, stacked, owners)
