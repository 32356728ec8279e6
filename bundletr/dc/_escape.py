"""At a critical point, try other cuts of q: each gives another convex function above f."""

from collections.abc import Iterator

import numpy as np

from subproblems._arrays import Array

from ..bundle._search import BundleSearch
from ..model._objective import Tilt
from ..run._method import Iteration, Proof
from ..run._status import Stop

# Distances of the samples, in sizes of x. The first finds the other subgradients at x itself.
_RADII = (1e-6, 0.1, 1.0)
_MOST_TRIALS = 20  # with one cut


class Escape:
    """Samples q around the centre, from a fixed seed.

    Attributes
    ----------
    proof_before : Proof or None
        That of the critical point, while the model has another cut of q.
    """

    def __init__(self, search: BundleSearch, tries: int) -> None:
        self._search, self._state = search, search.state
        concave = search.state.problem.objective.concave
        self._tries = 0 if concave is None or concave.is_smooth else tries
        self._rng = np.random.default_rng(0)
        self.proof_before: Proof | None = None

    def attempt(self) -> Iteration | None:
        """The first step that another cut of q makes serious, if there is one."""
        state, t, self.proof_before = self._state, self._state.bisection.t, self._search.proof()
        assert state.centre.tilt is not None
        seen = [state.centre.tilt.slope]
        for x in self._samples(state.centre.x):
            if not self._take_cut_from(x, seen):
                continue
            state.bisection.jump(t)
            state.watch.forget()
            state.share.stop_probing()
            if (outcome := self._pursue()) is not None:
                self.proof_before = None
                return outcome._replace(
                    columns=outcome.columns | {"kind": "escape"}, is_iterate=True
                )
        return None

    def _pursue(self) -> Iteration | None:
        for _ in range(_MOST_TRIALS):
            outcome = self._search.step()
            if isinstance(outcome, Stop):
                break
            if outcome.columns["kind"] in ("serious", "jump"):
                return outcome
        return None

    def _take_cut_from(self, x: Array, seen: list[Array]) -> bool:
        """Put q's cut from x in the model, unless it is of no use."""
        state, centre = self._state, self._state.centre
        assert centre.tilt is not None
        value, slope, _ = state.problem.evaluate_concave(x)
        value += float(slope @ (centre.x - x))
        error = max(centre.tilt.value - value, 0.0)
        is_allowed = not state.bisection.is_fixed or error <= state.tolerance.target
        if not (np.isfinite(value) and is_allowed) or any(_is_like(slope, one) for one in seen):
            return False
        seen.append(slope)
        state.model.tilt, state.model.tilt_error = Tilt(value, slope), error
        return True

    def _samples(self, x: Array) -> Iterator[Array]:
        """Opposite pairs, from near to far."""
        state = self._state
        radii = _RADII[:1] if state.bisection.is_fixed else _RADII
        units = state.model.metric.units
        sizes = units * state.model.metric.size(x) / np.sqrt(len(x))
        for count in range(self._tries):
            if count % 2 == 0:
                move = (
                    radii[count * len(radii) // self._tries] * sizes * self._rng.normal(size=len(x))
                )
            yield state.problem.constraints.clip(x + (-move if count % 2 else move))


def _is_like(slope: Array, other: Array) -> bool:
    return bool(np.linalg.norm(slope - other) <= 1e-4 * np.linalg.norm(slope + other))
