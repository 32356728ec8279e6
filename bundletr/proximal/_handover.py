"""A second solver for a run in which the first stalls."""

from collections.abc import Callable
from typing import Any

from ..run._method import Iteration, Proof, Search
from ..run._status import Status, Stop


class Handover:
    """Runs one search, and if that stalls, another from where it ended.

    The history keeps the columns of the first.
    """

    def __init__(self, first: Search, second: Callable[[Any], Search]) -> None:
        self._search, self._second = first, second
        self._first, self.columns = first, first.columns

    def start(self) -> Stop | None:
        return self._search.start()

    def step(self) -> Iteration | Stop:
        outcome = self._search.step()
        has_stalled = isinstance(outcome, Stop) and outcome.status is Status.STALLED
        if not has_stalled or self._search is not self._first:
            return outcome
        self._search = self._second(self._first.memory())
        return self._search.start() or self._search.step()

    def proof(self) -> Proof:
        proof = self._search.proof()
        return self._first.proof() if proof.subgradient is None else proof

    def memory(self) -> Any:
        return self._search.memory()
