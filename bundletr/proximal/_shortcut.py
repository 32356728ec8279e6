"""What may spare a working set its prox steps: gradient steps, and pivots from their signs."""

from collections.abc import Iterator

import numpy as np

from subproblems._arrays import Array
from subproblems._composite.known import Known
from subproblems._composite.norms import Box

from ._pivots import Pivots
from ._warm_up import WarmUp

_RUN, _MOST_RUNS = 10, 30  # gradient steps between two looks at their progress, and looks
_ROUGH, _SETTLED = 0.1, 0.03  # the share of the signs that a run may still change
_ATTEMPTS = 3  # at pivots, each after runs twice as long
_FAST = 0.3  # the share of the residual that a run leaves, if gradient steps beat Newton's


class Shortcut:
    """Proposes points, for the caller to judge. It knows of bounds, but not of rows."""

    def __init__(self, known: Known, box: Box, x: Array, gradient: Array, units: Array) -> None:
        self._warm_up = WarmUp(known, box, x, gradient, units)
        can_pivot = known.smooth.formed is not None and not known.norms.has_groups
        self._pivots = Pivots(known, box) if can_pivot else None

    @property
    def systems_solved(self) -> int:
        return 0 if self._pivots is None else self._pivots.count

    def rough(self, residual: float) -> Array | None:
        """A point with no larger residual, and with few nonzeros to spare."""
        for _ in range(_MOST_RUNS):
            if self._run_keeps_signs(_RUN, _ROUGH) and self._warm_up.residual() <= residual:
                return self._warm_up.x
        return None

    def candidates(self) -> Iterator[Array]:
        """Points ever nearer to the minimum, for as long as they come cheaply."""
        return self._by_gradient_steps() if self._pivots is None else self._by_pivots(self._pivots)

    def _by_pivots(self, pivots: Pivots) -> Iterator[Array]:
        for attempt in range(_ATTEMPTS):
            has_settled = self._settle(_RUN * 2**attempt)
            x = pivots.minimum(self._warm_up.x, self._warm_up.gradient)
            if x is not None or not has_settled:
                break
        yield self._warm_up.x if x is None else x

    def _by_gradient_steps(self) -> Iterator[Array]:
        self._settle(_RUN)
        before = np.inf
        for _ in range(_MOST_RUNS):
            yield self._warm_up.x
            if not (residual := self._warm_up.residual()) < _FAST * before:
                return
            before = residual
            self._warm_up.run(_RUN)

    def _settle(self, length: int) -> bool:
        runs = _MOST_RUNS * _RUN // length
        return any(self._run_keeps_signs(length, _SETTLED) for _ in range(runs))

    def _run_keeps_signs(self, length: int, share: float) -> bool:
        before = np.sign(self._warm_up.x)
        self._warm_up.run(length)
        after = np.sign(self._warm_up.x)
        return bool(np.count_nonzero(before != after) <= 1 + share * np.count_nonzero(after))
