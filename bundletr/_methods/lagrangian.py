"""Lagrangian decomposition: the dual function of blocks, and the way back to a primal point."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds

from bundletr._bundle.cuts.store import Bundle
from bundletr._bundle.cuts.table import FEASIBILITY
from bundletr._bundle.safeguards.run import SafeguardedRun
from bundletr._driver import endings
from bundletr._driver.solver import Certification, Record
from bundletr._driver.status import Status, Stop
from bundletr._problem.batch import BlackBox, BlockAnswer
from bundletr._problem.domain import OutsideDomain
from bundletr._problem.inputs import describe, real_array, require_finite
from bundletr._problem.objective import Part
from bundletr._problem.oracle import takes_accuracy
from bundletr._problem.primal import Primal, combination
from bundletr._problem.scipy_forms import read_limits
from bundletr._problem.terms.algebra import Sum, Term
from bundletr._problem.terms.norms import L1
from bundletr._problem.terms.quadratics import Quadratic
from subproblems.linalg import Array, excess, or_one, support

_NO_X = (0, 0)  # the shape of x for a block that returned None
# a block's bound may exceed the value of its answer by this much, relative to the size of its
# terms.
_SOLVERS_TOLERANCE = 1e-6
_ABSENT_LIMIT, _UNIT_BESIDE_ZERO = 1e9, 1e6  # see `Coupling.priced`
# Multiples of the first prices and of the costs seen: see `_is_futile`.
_HUGE_PRICE, _BEYOND_COSTS = 1e12, 1e6

_OPTIMAL = Stop(
    Status.OPTIMAL, "The lower bound is within tol of the best bound that any prices can give."
)
_INFEASIBLE = Stop(
    Status.INFEASIBLE,
    "The coupling cannot be met: the lower bound rises without limit. The rows with the largest "
    "prices are those in conflict. If the problem should be feasible, check that no block "
    "maximizes, or subtracts prices @ usage from its cost.",
)
_UNPROVEN = Stop(
    Status.STALLED,
    "The prices rise without limit, so the coupling may be impossible to meet. The blocks gave no "
    "lower bound that would prove this. The rows with the largest prices are those in conflict.",
)
_UNBOUNDED = Stop(
    Status.UNBOUNDED,
    "Some block is unbounded at any prices. So the problem is unbounded, if it is feasible.",
)
_SWAMPED = Stop(
    Status.STALLED,
    "The lower bound is valid, but it may not be the best one, because x violates the coupling "
    "constraints. Numbers of very different sizes cause this. Write a missing limit as inf, and "
    "let a block without a capacity raise UnboundedBlock.",
)
_SUSPECT = (
    "The lower bound is far above every cost seen, so the coupling may be impossible to meet."
)
_INEXACT = Stop(
    Status.STALLED,
    "The blocks' answers are inexact, as they contradict each other: some block does not minimize "
    "cost + prices @ usage, or its cost or usage is not that of its x. So no lower bound is "
    "proven. A block that stops at a gap must return its solver's bound too, as an oracle does in "
    "a bundletr.Answer: (x, cost, usage, bound).",
)


def _within_a_small_region(violation: float) -> Stop:
    return Stop(
        Status.OPTIMAL,
        "No prices in a region of about the size of these give a bound that is better by more than "
        f"tol. x meets the coupling only approximately: no row is off by more than {violation:.1e} "
        "of its typical usage, and maxcv is the largest violation. Lower tol for a closer x.",
    )


class UnboundedBlock(Exception):  # noqa: N818
    """The exception that a block of `decompose` raises if it is unbounded at the given prices.

    The block gives a ray along which its cost plus ``prices @ usage`` falls without limit. From
    then on, the solver keeps to prices with ``cost + prices @ usage >= 0`` for that ray.

    Parameters
    ----------
    ray : array_like
        A direction in which the block's feasible set is unbounded, in the shape of the block's x.
    cost : float
        The change in the block's cost for one unit of the ray.
    usage : array_like or sparse array
        The change in its usage for one unit of the ray, with an entry for each coupling constraint.

    Examples
    --------
    A supplier sells any amount at a cost of 2 a unit, and at least 3 units are needed.

    >>> import bundletr as bt
    >>> def supplier(prices):
    ...     if 2 + prices[0] < 0:
    ...         raise bt.UnboundedBlock(ray=[1.0], cost=2.0, usage=[1.0])
    ...     return [0.0], 0.0, [0.0]
    >>> res = bt.decompose([supplier], lower=3)
    >>> print(res.status, round(res.lower_bound, 3))
    OPTIMAL 6.0
    """

    def __init__(self, ray: Any, cost: float, usage: Any) -> None:
        super().__init__(ray, cost, usage)
        self.ray, self.cost, self.usage = ray, cost, usage


class Coupling(NamedTuple):
    """``lower <= total usage <= upper``."""

    lower: Array
    upper: Array

    @classmethod
    def read(cls, lower: ArrayLike | None, upper: ArrayLike | None, rows: int) -> "Coupling":
        if lower is None and upper is None:
            raise ValueError("lower and upper are both None; expected limits on the total usage")
        return cls(*read_limits(lower, upper, rows, "the coupling"))

    @property
    def priced(self) -> "Coupling":
        """The coupling with huge limits made infinite, as their rounding would swamp the others."""
        sizes = np.abs(self)
        others = np.where(sizes[::-1] > 0, np.maximum(sizes[::-1], 1.0), _UNIT_BESIDE_ZERO)
        return Coupling(*np.where(sizes >= _ABSENT_LIMIT * others, [[-np.inf], [np.inf]], self))

    def charge(self, prices: Array) -> float:
        """The value of the term `support` at these prices, without that term's rounding error."""
        return support(prices, *self)

    @property
    def signs(self) -> Bounds:
        """A price is positive only against an upper limit, and negative only against a lower."""
        return Bounds(
            *(
                np.where(np.isfinite(limit), sign * np.inf, 0.0)
                for limit, sign in zip(self, (-1, 1), strict=True)
            )
        )

    def support(self) -> Term:
        """The support function of the limits, as a known term of the prices."""
        lower = np.where(np.isfinite(self.lower), self.lower, np.nan_to_num(self.upper, posinf=0.0))
        upper = np.where(np.isfinite(self.upper), self.upper, lower)
        return Quadratic(0, (lower + upper) / 2) + L1((upper - lower) / 2)

    def violations(self, usage: Array) -> Array:
        return np.abs(excess(usage, *self))


def dual_function(blocks: Any, coupling: Coupling, on_demand: bool) -> Term:
    if not isinstance(blocks, Iterable):
        raise TypeError(f"blocks is {describe(blocks)}; expected a list of callables")
    parts = []
    for index, block in enumerate(blocks):
        if not callable(block):
            raise TypeError(f"blocks[{index}] is {describe(block)}; expected a callable")
        on_demand = takes_accuracy(block, on_demand, f"blocks[{index}]")
        black_box = BlackBox(_Block(block, index), True, name=f"block {index}", on_demand=on_demand)
        parts.append(Part(1.0, black_box))
    if not parts:
        raise ValueError("blocks is empty; expected at least one callable")
    return Sum._of(tuple(parts)) + coupling.support()


@dataclass(frozen=True)
class _Block:
    """A block as a black box."""

    solve: Callable[..., Any]
    index: int

    def __call__(self, prices: Array, *args: Any, **accuracy: float) -> BlockAnswer:
        try:
            answer = self.solve(prices.copy(), *args, **accuracy)
        except UnboundedBlock as unbounded:
            ray, cost, usage = self._checked(unbounded.args, len(prices))
            if cost + _charge(prices, usage) > 1e-9 * (
                abs(cost) + _charge(abs(prices), abs(usage))
            ):
                raise ValueError(
                    f"block {self.index} raised UnboundedBlock with a ray along which cost + "
                    "prices @ usage rises; expected one along which it falls"
                ) from None
            outside = OutsideDomain(-(usage.toarray() if sparse.issparse(usage) else usage), cost)
            outside._primal = Primal(cost, {-1 - self.index: ray.ravel()})
            raise outside from None
        x, cost, usage = self._checked(answer, len(prices))
        total = cost + _charge(prices, usage)
        if len(answer) == 3:
            return BlockAnswer(-total, usage, cost, x, -total)
        size = abs(cost) + _charge(abs(prices), abs(usage))
        return BlockAnswer(-total, usage, cost, x, -self._bound(answer[3], total, size))

    def _bound(self, given: Any, total: float, size: float) -> float:
        name = f"the bound of block {self.index}"
        bound = real_array(given, name)
        if bound.size != 1:
            raise ValueError(f"{name} has shape {bound.shape}; expected one number")
        if not bound.item() <= total + _SOLVERS_TOLERANCE * max(size, 1.0):
            raise ValueError(
                f"{name} is {bound.item():.9g}; expected a lower bound on cost + prices @ usage, "
                f"which its own answer brings to {total:.9g}"
            )
        return min(bound.item(), total)

    def _checked(self, answer: Any, rows: int) -> tuple[Array, float, Any]:
        name = f"block {self.index}"
        if not isinstance(answer, tuple | list) or len(answer) not in (3, 4):
            raise TypeError(
                f"{name} returned {describe(answer)}; expected (x, cost, usage), and maybe a bound"
            )
        x = np.zeros(_NO_X) if answer[0] is None else real_array(answer[0], f"the x of {name}")
        cost = real_array(answer[1], f"the cost of {name}")
        if cost.size != 1:
            raise ValueError(f"the cost of {name} has shape {cost.shape}; expected one number")
        require_finite(cost, f"the cost of {name}")
        return x, cost.item(), _usage(answer[2], rows, f"the usage of {name}")


def _charge(prices: Array, usage: Any) -> float:
    return float(prices[usage.coords[0]] @ usage.data if sparse.issparse(usage) else prices @ usage)


def _usage(given: Any, rows: int, name: str) -> Any:
    usage: Any = given if sparse.issparse(given) else real_array(given, name)
    if max(usage.shape, default=1) != rows or np.prod(usage.shape) != rows:
        raise ValueError(
            f"{name} has shape {usage.shape}; expected ({rows},), from the size of lower, upper "
            "or prices0"
        )
    if not sparse.issparse(usage):
        require_finite(usage, name)
        return usage.ravel()
    entries = usage.tocoo()
    data = real_array(entries.data, name)
    require_finite(data, name)
    return sparse.coo_array((data, (sum(entries.coords),)), (rows,))


def solution_of(flat: Array, shape: tuple[int, ...]) -> Array | None:
    return None if shape == _NO_X else flat.reshape(shape)


class Recovered(NamedTuple):
    """The blocks' answers, weighted by the last multipliers."""

    primal: Primal | None
    usage: Array


def recover(bundle: Bundle) -> Recovered:
    cuts = bundle.snapshot()
    is_cut, weights = cuts.components != FEASIBILITY, cuts.weights.copy()
    components = cuts.components[is_cut]
    is_unweighted = (
        np.bincount(components, weights[is_cut], len(cuts.component_values))[components] == 0
    )
    weights[is_cut] += is_unweighted  # before the first subproblem, any mean will do
    weights[is_cut] /= np.bincount(components, weights[is_cut])[components]
    if len(np.unique(components)) < len(cuts.component_values):
        return Recovered(None, np.full(len(cuts.centre), np.nan))
    terms = ((weights[j], cuts.primals[j]) for j in np.flatnonzero(weights))
    return Recovered(combination(terms), -(weights @ cuts.subgradients))


class DualSolver:
    """The bundle method on the dual, with its endings restated for the primal problem."""

    def __init__(self, run: SafeguardedRun, coupling: Coupling, tol: float) -> None:
        self.run = run
        self.columns = run.columns
        self._coupling, self._tol = coupling, tol
        self._largest_cost, self._has_erred, self._is_running = 0.0, False, False
        self._is_swamped = False

    @property
    def is_exact(self) -> bool:
        """Whether the blocks' answers and bounds have been consistent with exact minimization."""
        return self.run.trusts_the_cuts

    @property
    def lower_bound(self) -> float:
        """The best lower bound that the blocks have proven."""
        best = self.run.problem.best
        if not (self.is_exact and np.isfinite(best.value) and np.isfinite(best.gap)):
            return -np.inf
        return -best.of_oracles - self._coupling.charge(best.x)

    def start(self) -> Stop | None:
        return self.run.start()

    def step(self) -> Record | Stop:
        outcome = _INFEASIBLE if self._is_futile() else self.run.step()
        self._has_erred |= not self.is_exact and self._rise < _BEYOND_COSTS
        self._is_running = isinstance(outcome, Record)
        if isinstance(outcome, Record):
            return outcome._replace(value=-outcome.value, shown_value=self.lower_bound)
        if outcome is endings.EMPTY_DOMAIN:
            return _UNBOUNDED
        is_futile = outcome.status in (Status.UNBOUNDED, Status.INFEASIBLE)
        if is_futile or outcome is endings.UNPROVEN_FALL:
            # Only errors at moderate prices count: at huge ones, rounding causes them too.
            if self._has_erred:
                return _INEXACT
            return _INFEASIBLE if self.run.problem.best.gap < np.inf else _UNPROVEN
        if not self.is_exact:
            return _INEXACT
        if outcome.status is Status.OPTIMAL:
            is_small = outcome.message.startswith(endings.SMALL_REGION.message)
            violation, allowed = self._relative_violation(), 10 * self._tol**0.5
            if is_small:  # that test bounds a sum over the rows, and one row may hold all of it
                allowed = max(allowed, self._tol * self.run.problem.n)
            self._is_swamped = not violation <= allowed
            if self._is_swamped:
                return _SWAMPED
            return _within_a_small_region(violation) if is_small else _OPTIMAL
        return outcome

    def _relative_violation(self) -> float:
        """Of the coupling by the recovered point. At the best bound it must be small."""
        bundle = self.run.iteration.model.bundle
        usage, sizes = recover(bundle).usage, np.abs(bundle.subgradients)
        typical = np.array([np.median(one[one > 0]) if one.any() else 0.0 for one in sizes.T])
        scales = np.abs(np.clip(usage, *self._coupling)) + bundle.weights @ sizes + typical
        return float(np.max(self._coupling.violations(usage) / or_one(scales)))

    @property
    def _rise(self) -> float:
        """The size of the prices, relative to the first prices."""
        x, x0 = self.run.iteration.model.bundle.centre, self.run.problem.x0
        return float(np.abs(x).max() / max(1, np.abs(x0).max()))

    def _dwarfs_the_costs(self, factor: float) -> bool:
        run = self.run
        margin = factor * max(self._largest_cost, run.iteration.tolerance.resolution)
        return -run.problem.best.value > margin

    def _is_futile(self) -> bool:
        """Whether the coupling seems infeasible: prices are huge, and the bound dwarfs costs."""
        run = self.run
        if not run.has_started:
            return False
        cost = sum(
            abs(primal.cost) for primal in run.iteration.model.centre.primals if primal is not None
        )
        self._largest_cost = max(self._largest_cost, cost)
        return self._rise > _HUGE_PRICE and self._dwarfs_the_costs(_BEYOND_COSTS)

    def certification(self) -> Certification:
        is_suspect = self._is_running and self._largest_cost > 0 and self._dwarfs_the_costs(1e3)
        caveat = _SUSPECT if is_suspect else ""
        proven_tol = np.inf if self._is_swamped else self.run.proven_tol()
        return Certification(caveat=caveat, counts_gaps=True, proven_tol=proven_tol)

    def warm_start(self) -> Any:
        return self.run.warm_start()
