"""A run of the proximal DC method: prox steps, a search along them, tries at a critical point."""

from typing import Any

from ..bundle._adaptive import AdaptiveBisection
from ..bundle._bisection import Trial
from ..bundle._search import BundleSearch
from ..proximal._bundle import WholeSteps
from ..run import _endings as endings
from ..run._method import Iteration, Proof
from ..run._status import Stop
from ._boost import Boost
from ._escape import Escape


class DescentTest(AdaptiveBisection):
    """A step is serious once it gains ``|d|**2 / (2 β)``, as the exact prox step does."""

    def _decreases_enough(self, trial: Trial) -> bool:
        return super()._decreases_enough(trial) and trial.actual >= trial.proximity


class DCSearch:
    """The bundle run does the prox steps: at each new centre it takes q's cut from there."""

    columns = BundleSearch.columns

    def __init__(self, search: BundleSearch, tries: int) -> None:
        self._state, self._steps = search.state, WholeSteps(search)
        self._boost, self._escape = Boost(search.state), Escape(search, tries)

    def start(self) -> Stop | None:
        return self._steps.start()

    def step(self) -> Iteration | Stop:
        if (boosted := self._boost.attempt()) is not None:
            return boosted._replace(is_iterate=True)
        before = self._state.centre if self._state.has_started else None
        outcome = self._steps.step()
        if outcome is endings.CRITICAL:
            return self._escape.attempt() or outcome
        if isinstance(outcome, Iteration) and outcome.columns["kind"] == "serious":
            self._boost.note_step(before)
        return outcome

    def proof(self) -> Proof:
        return self._escape.proof_before or self._steps.proof()

    def memory(self) -> Any:
        return self._steps.memory()
