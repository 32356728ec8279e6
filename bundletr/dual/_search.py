"""The bundle method on a dual, with its endings in the words of the primal problem."""

from typing import Any, NamedTuple

import numpy as np

from subproblems._arrays import Array

from ..bundle import _endings as endings
from ..bundle._search import BundleSearch
from ..bundle._store import WALL, Bundle
from ..model._primal import Primal, combination
from ..run._method import Iteration, Proof
from ..run._status import Status, Stop

_HUGE_PRICE, _BEYOND_COSTS = 1e12, 1e6  # in first prices, and in the costs seen: see `_is_futile`

_OPTIMAL = Stop(
    Status.OPTIMAL, "The lower bound is within tol of the best that any prices can give."
)
_INFEASIBLE = Stop(
    Status.INFEASIBLE,
    "The coupling cannot be met: the lower bound rises without limit. The rows with the largest "
    "prices are those in conflict.",
)
_UNBOUNDED = Stop(
    Status.UNBOUNDED,
    "Some block is unbounded at any prices. So the problem is unbounded, if it is feasible.",
)
_INEXACT = Stop(
    Status.STALLED,
    "The blocks' answers contradict each other: some block does not minimize cost + prices @ "
    "usage, or its cost or usage is not that of its x. So no lower bound is proven.",
)


class Recovered(NamedTuple):
    """The blocks' answers, weighted by the last multipliers."""

    primal: Primal | None
    usage: Array


def recover(bundle: Bundle) -> Recovered:
    cuts = bundle.snapshot()
    is_cut, weights = cuts.owners != WALL, cuts.weights.copy()
    owners = cuts.owners[is_cut]
    is_unweighted = np.bincount(owners, weights[is_cut], len(cuts.levels))[owners] == 0
    weights[is_cut] += is_unweighted  # before the first subproblem, any mean will do
    weights[is_cut] /= np.bincount(owners, weights[is_cut])[owners]
    if len(np.unique(owners)) < len(cuts.levels):
        return Recovered(None, np.full(len(cuts.centre), np.nan))
    terms = ((weights[j], cuts.primals[j]) for j in np.flatnonzero(weights))
    return Recovered(combination(terms), -(weights @ cuts.subgradients))


class DualSearch:
    columns = BundleSearch.columns

    def __init__(self, search: BundleSearch) -> None:
        self._search, self.state = search, search.state
        self._largest_cost = 0.0

    @property
    def is_exact(self) -> bool:
        """Whether the blocks have shown no sign of missing their minima."""
        return self.state.guard.trusts_the_cuts

    def start(self) -> Stop | None:
        return self._search.start()

    def step(self) -> Iteration | Stop:
        outcome = _INFEASIBLE if self._is_futile() else self._search.step()
        if isinstance(outcome, Iteration):
            return outcome._replace(value=-outcome.value)
        if outcome is endings.EMPTY_DOMAIN:
            return _UNBOUNDED
        if outcome.status in (Status.UNBOUNDED, Status.INFEASIBLE):
            return _INFEASIBLE
        if not self.is_exact:
            return _INEXACT
        return _OPTIMAL if outcome is endings.OPTIMAL else outcome

    def _is_futile(self) -> bool:
        """Whether the bound dwarfs every cost, at prices that would have drawn out any answer."""
        state = self.state
        if not state.has_started:
            return False
        cost = sum(abs(primal.cost) for primal in state.centre.primals if primal is not None)
        self._largest_cost = max(self._largest_cost, cost)
        is_huge = np.abs(state.centre.x).max() > _HUGE_PRICE * max(
            1, np.abs(state.problem.x0).max()
        )
        margin = _BEYOND_COSTS * max(self._largest_cost, state.tolerance.resolution)
        return bool(is_huge and -state.centre.value > margin)

    def proof(self) -> Proof:
        return Proof()

    def memory(self) -> Any:
        return self._search.memory()
