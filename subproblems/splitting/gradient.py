"""Accelerated proximal gradient steps, for smooth terms and one prox."""

from __future__ import annotations

from typing import NamedTuple

from subproblems.clock import check_time
from subproblems.composite import Mapped
from subproblems.linalg import Array
from subproblems.momentum import BACK_OFF, RECOVERY, next_momentum

from .statement import Iterate, Split

_RUN = 10  # steps between two stopping tests


class _Point(NamedTuple):
    """x, with what is affine in it. So a step takes one product with each matrix, and one back."""

    x: Array
    of_quadratics: Array  # their gradient
    images: list[Array]  # A @ x - b, for each smooth loss

    @classmethod
    def at(cls, x: Array, split: Split, losses: list[Mapped]) -> _Point:
        return cls(x, split.smooth.evaluate(x)[1], [term.map(x) for term in losses])

    def beyond(self, before: _Point, fraction: float) -> _Point:
        def extended(now: Array, earlier: Array) -> Array:
            return now + fraction * (now - earlier)

        of_quadratics = extended(self.of_quadratics, before.of_quadratics)
        images = [*map(extended, self.images, before.images)]
        return _Point(extended(self.x, before.x), of_quadratics, images)


class AcceleratedGradient:
    """The step shrinks to fit the curvature that its own moves show."""

    _ahead: _Point

    def __init__(self) -> None:
        self.step_size = 0.0
        self._momentum = 1.0

    @staticmethod
    def takes(split: Split) -> bool:
        kinked = [term for term in split.terms if not term.is_smooth]
        return len(kinked) == 1 and kinked[0].map.is_identity

    def advance(self, split: Split, iterate: Iterate) -> tuple[Iterate, int]:
        (kinked,) = (term for term in split.terms if not term.is_smooth)
        losses = [term for term in split.terms if term.is_smooth]
        here = _Point.at(iterate.x, split, losses)
        if not self.step_size:
            self._ahead, self.step_size = here, _first_step(split)
        self.step_size *= RECOVERY
        for _ in range(_RUN):
            found, slope = self._prox_step(split, kinked, losses)
            is_uphill = (self._ahead.x - found.x).dot(found.x - here.x) > 0
            self._momentum, fraction = next_momentum(self._momentum, is_uphill)
            self._ahead = found.beyond(here, fraction)
            here = found
        images = iter(here.images)
        points = tuple(next(images) if term.is_smooth else here.x for term in split.terms)
        slopes = (
            t.slope_at(z) if t.is_smooth else slope
            for t, z in zip(split.terms, points, strict=True)
        )
        return Iterate(here.x, points, tuple(slopes)), _RUN

    def _prox_step(
        self, split: Split, kinked: Mapped, losses: list[Mapped]
    ) -> tuple[_Point, Array]:
        ahead = self._ahead
        slopes = [*map(Mapped.slope_at, losses, ahead.images)]
        pulls = (term.map.pull(y) for term, y in zip(losses, slopes, strict=True))
        gradient = sum(pulls, ahead.of_quadratics)
        while True:
            check_time()
            step = self.step_size
            x, slope = kinked.prox_and_slope(ahead.x - step * gradient, step)
            found, move = _Point.at(x, split, losses), x - ahead.x
            curvature = move.dot(found.of_quadratics - ahead.of_quadratics)
            for term, y, z, before in zip(losses, slopes, found.images, ahead.images, strict=True):
                curvature += (term.slope_at(z) - y).dot(z - before)
            if not curvature > (allowed := move.dot(move) / step) > 0:
                return found, slope
            self.step_size *= BACK_OFF * float(allowed / curvature)


def _first_step(split: Split) -> float:
    largest = float(split.smooth.diagonal.max())
    return 1 / (RECOVERY * (largest or float(split.metric.max())))
