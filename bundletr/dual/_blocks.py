"""The dual function, negated so that it is to be minimized."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import Bounds

from subproblems._arrays import Array, excess, support

from ..model._batch import BlackBox, BlockAnswer
from ..model._domain import OutsideDomain
from ..model._inputs import describe, real_array, require_finite
from ..model._objective import Part
from ..model._primal import Primal
from ..model._scipy_forms import read_limits
from ..model.terms._algebra import Sum, Term
from ..model.terms._norms import L1
from ..model.terms._quadratics import Quadratic

_NO_X = (0, 0)  # the shape that stands for None
_FAR, _UNIT_BESIDE_ZERO = 1e9, 1e6  # see `Coupling.priced`


class UnboundedBlock(Exception):  # noqa: N818
    """Raised by a block that has no minimum at these prices, with a direction that shows it.

    From then on the prices keep to ``cost + prices @ usage >= 0``.

    Parameters
    ----------
    ray : array_like
        A direction, in the shape of the block's x, that its set extends along without limit.
    cost : float
    usage : array_like or sparse array
        The changes in the cost and the usage along the ray.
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
        """Without a far limit that stands for none, as it would swamp the other in the rounding."""
        sizes = np.abs(self)
        others = np.where(sizes[::-1] > 0, np.maximum(sizes[::-1], 1.0), _UNIT_BESIDE_ZERO)
        return Coupling(*np.where(sizes >= _FAR * others, [[-np.inf], [np.inf]], self))

    def charge(self, prices: Array) -> float:
        """The value of `support`, free of its rounding."""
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
        """What the prices charge for the limits."""
        lower = np.where(np.isfinite(self.lower), self.lower, np.nan_to_num(self.upper, posinf=0.0))
        upper = np.where(np.isfinite(self.upper), self.upper, lower)
        return Quadratic(0, (lower + upper) / 2) + L1((upper - lower) / 2)

    def violations(self, usage: Array) -> Array:
        return np.abs(excess(usage, *self))


def dual_function(blocks: Any, coupling: Coupling) -> Term:
    if not isinstance(blocks, Iterable):
        raise TypeError(f"blocks is {describe(blocks)}; expected a list of callables")
    parts = []
    for index, block in enumerate(blocks):
        if not callable(block):
            raise TypeError(f"blocks[{index}] is {describe(block)}; expected a callable")
        parts.append(Part(1.0, BlackBox(_Block(block, index), True, name=f"block {index}")))
    if not parts:
        raise ValueError("blocks is empty; expected at least one callable")
    return Sum._of(tuple(parts)) + coupling.support()


@dataclass(frozen=True)
class _Block:
    """A block as a black box."""

    solve: Callable[..., Any]
    index: int

    def __call__(self, prices: Array, *args: Any) -> BlockAnswer:
        try:
            answer = self.solve(prices.copy(), *args)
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
        return BlockAnswer(-(cost + _charge(prices, usage)), usage, cost, x)

    def _checked(self, answer: Any, rows: int) -> tuple[Array, float, Any]:
        name = f"block {self.index}"
        if not isinstance(answer, tuple | list) or len(answer) != 3:
            raise TypeError(f"{name} returned {describe(answer)}; expected (x, cost, usage)")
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
