"""The bundle method on a dual, with its endings in the words of the primal problem."""

from typing import Any, NamedTuple

import numpy as np

from subproblems._arrays import Array

from ..bundle._search import BundleSearch
from ..bundle._store import WALL, Bundle
from ..model._primal import Primal, combination
from ..run import _endings as endings
from ..run._method import Iteration, Proof
from ..run._status import Status, Stop
from ._blocks import Coupling

_HUGE_PRICE, _BEYOND_COSTS = 1e12, 1e6  # in first prices, and in the costs seen: see `_is_futile`

_OPTIMAL = Stop(
    Status.OPTIMAL, "The lower bound is within tol of the best that any prices can give."
)
_INFEASIBLE = Stop(
    Status.INFEASIBLE,
    "The coupling cannot be met: the lower bound rises without limit. The rows with the largest "
    "prices are those in conflict. (A block that maximizes, or subtracts the prices, has this "
    "effect too.)",
)
_UNBOUNDED = Stop(
    Status.UNBOUNDED,
    "Some block is unbounded at any prices. So the problem is unbounded, if it is feasible.",
)
_SWAMPED = Stop(
    Status.STALLED,
    "The lower bound holds, but x misses the coupling, so it may not be the best. Numbers of very "
    "different sizes do this: write a missing limit as inf, and a missing capacity as "
    "UnboundedBlock.",
)
_SUSPECT = "The lower bound dwarfs every cost seen, so the coupling may be impossible to meet."
_INEXACT = Stop(
    Status.STALLED,
    "The blocks' answers are inexact, as they contradict each other: some block does not minimize "
    "cost + prices @ usage, or its cost or usage is not that of its x. So no lower bound is "
    "proven.",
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

    def __init__(self, search: BundleSearch, coupling: Coupling, tol: float) -> None:
        self._search, self.state = search, search.state
        self._coupling, self._tol = coupling, tol
        self._largest_cost, self._has_erred, self._is_running = 0.0, False, False

    @property
    def is_exact(self) -> bool:
        """Whether the blocks have shown no sign of missing their minima."""
        return self.state.guard.trusts_the_cuts

    def start(self) -> Stop | None:
        return self._search.start()

    def step(self) -> Iteration | Stop:
        outcome = _INFEASIBLE if self._is_futile() else self._search.step()
        self._has_erred |= not self.is_exact and self._rise < _BEYOND_COSTS
        self._is_running = isinstance(outcome, Iteration)
        if isinstance(outcome, Iteration):
            return outcome._replace(value=-outcome.value)
        if outcome is endings.EMPTY_DOMAIN:
            return _UNBOUNDED
        if outcome.status in (Status.UNBOUNDED, Status.INFEASIBLE):
            return _INEXACT if self._has_erred else _INFEASIBLE  # far out, rounding errs too
        if not self.is_exact:
            return _INEXACT
        if outcome is endings.OPTIMAL:
            return _OPTIMAL if self._meets_the_coupling() else _SWAMPED
        return outcome

    def _meets_the_coupling(self) -> bool:
        """Whether the recovered point roughly does, as it must if the bound is the best."""
        bundle = self.state.model.bundle
        usage, sizes = recover(bundle).usage, np.abs(bundle.subgradients)
        typical = np.array([np.median(one[one > 0]) if one.any() else 0.0 for one in sizes.T])
        scales = np.abs(np.clip(usage, *self._coupling)) + bundle.weights @ sizes + typical
        return bool(np.all(self._coupling.violations(usage) <= 10 * np.sqrt(self._tol) * scales))

    @property
    def _rise(self) -> float:
        """The size of the prices, in first prices."""
        x, x0 = self.state.model.bundle.centre, self.state.problem.x0
        return float(np.abs(x).max() / max(1, np.abs(x0).max()))

    def _dwarfs_the_costs(self, factor: float) -> bool:
        state = self.state
        margin = factor * max(self._largest_cost, state.tolerance.resolution)
        return -state.problem.best.value > margin

    def _is_futile(self) -> bool:
        """Whether the bound dwarfs every cost, at prices that would have drawn out any answer."""
        state = self.state
        if not state.has_started:
            return False
        cost = sum(abs(primal.cost) for primal in state.centre.primals if primal is not None)
        self._largest_cost = max(self._largest_cost, cost)
        return self._rise > _HUGE_PRICE and self._dwarfs_the_costs(_BEYOND_COSTS)

    def proof(self) -> Proof:
        is_suspect = self._is_running and self._largest_cost > 0 and self._dwarfs_the_costs(1e3)
        return Proof(caveat=_SUSPECT if is_suspect else "")

    def memory(self) -> Any:
        return self._search.memory()
