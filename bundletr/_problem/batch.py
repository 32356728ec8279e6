"""Call some black boxes at one point and add up their answers. This is what a worker runs."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subproblems.linalg import EPS, Array
from subproblems.spectral import Pencil

from .answer import Answer
from .domain import OutsideDomain
from .inputs import describe, flat_like, precision, real_array, require_finite
from .primal import Primal

NOTE = "bundletr: this was raised by"
_CROSSING = 1e-7  # relative; a solver's tolerance can put its bound that far on the wrong side

Only = frozenset[int] | None


@cache
def caller(**error_state: Any) -> Callable[..., Any]:
    """`operator.call` under this handling of floating-point errors; cheaper than a with block."""
    return np.errstate(**error_state)(operator.call)


class Request(NamedTuple):
    """What one round asks of a batch."""

    x: Array
    only: Only  # the black boxes that are asked, and for their values alone; None for all
    accuracy: float  # the gap allowed to each on-demand black box, after multiplying by its weight
    starts: Mapping[int, Array] = {}  # guesses of eigenvectors, by the index of their black box

    def keywords(self, index: int, black_box: BlackBox) -> dict[str, Any]:
        asked = {"accuracy": self.accuracy / black_box.weight} if black_box.on_demand else {}
        return asked | {"start": self.starts[index]} if index in self.starts else asked


class BlackBox(NamedTuple):
    """The function ``weight * fun``, with its options and its name in messages."""

    fun: Callable[..., Any]
    jac: Any
    weight: float = 1.0
    name: str = "fun"
    is_smooth: bool = False
    is_ours: bool = False  # cheap, and so never sent to a worker
    on_demand: bool = False  # whether it takes the keyword accuracy

    @property
    def term_name(self) -> str:
        name = getattr(self.fun, "__name__", type(self.fun).__name__)
        return str(getattr(self.fun, "_term_name", f"Oracle({name})"))

    @property
    def pencil(self) -> Pencil | None:
        """For a `MaxEigenvalue`, its affine matrix times the weight; otherwise None."""
        pencil = getattr(self.fun, "_pencil", None)
        return pencil.times(self.weight) if isinstance(pencil, Pencil) else None

    def cut_length(self, n: int) -> int:
        """How many of the n variables it depends on."""
        return int(getattr(self.fun, "_cut_length", n))

    def differentiated(self, autodiff: Any) -> BlackBox:
        """A copy for one run, in which a `jac` of "jax" or "torch" has become a callable."""
        if hasattr(self.fun, "_differentiated"):
            return self._replace(fun=self.fun._differentiated(autodiff))
        if not isinstance(self.jac, str):
            return self
        function = autodiff.wrap(self.fun, self.jac, self.name, is_scalar=True)
        return self._replace(fun=function, jac=function.slope)


class FeasibilityCut(NamedTuple):
    """The half-space ``normal @ x <= offset`` that holds the domain; the normal has length 1."""

    normal: Array
    offset: float
    primal: Primal | None = None


class BlockAnswer(NamedTuple):
    """What the black box of a Lagrangian block returns."""

    value: float
    usage: Any  # minus the subgradient; flat, or a COO array
    cost: float
    x: Array
    upper: float


@dataclass
class Total:
    """The sum over a batch."""

    slope: Array
    value: float = 0.0
    upper: float = 0.0
    # The k-th further cut of each black box that has one, less its first cut. A row holds the value
    # and then the slope.
    more: list[Array] = field(default_factory=list)
    bare: dict[int, float] = field(default_factory=dict)  # weighted values without a subgradient
    feasibility_cuts: list[FeasibilityCut] = field(default_factory=list)
    value_eps: float = EPS
    eps: float = EPS
    primal: Primal | None = None
    shapes: list[tuple[int, ...]] = field(default_factory=list)  # of the blocks' solutions
    vectors: Array | None = None  # the leading ones, of a largest eigenvalue


@dataclass(frozen=True)
class Batch:
    """Consecutive black boxes of one component, with everything needed to call them."""

    black_boxes: dict[int, BlackBox]
    args: tuple[Any, ...]
    shape: tuple[int, ...]
    error_state: Any  # the user's handling of floating-point errors

    @cached_property
    def first(self) -> int:
        """The index of its first black box."""
        return min(self.black_boxes)

    @np.errstate(all="ignore")  # as in a run, which a worker is not part of
    def __call__(self, request: Request) -> Total:
        only = request.only
        answer = Total(np.zeros(request.x.size if only is None else 0))
        solved = []
        for index, black_box in self.black_boxes.items():
            if only is None or index in only:
                try:
                    if block := self._ask(index, black_box, request, answer):
                        solved.append(block)
                except Exception as error:
                    if black_box.name != "fun":
                        error.add_note(f"{NOTE} {black_box.name}.")
                    raise
        if solved:
            flat = np.concatenate([block.x.ravel() for block in solved])
            answer.primal = Primal(sum(block.cost for block in solved), {self.first: flat})
            answer.shapes = [block.x.shape for block in solved]
        return answer

    def _ask(
        self, index: int, black_box: BlackBox, request: Request, answer: Total
    ) -> BlockAnswer | None:
        """Call one black box, and add what it gives to the answer."""
        x = request.x.reshape(self.shape)
        wants_slope = request.only is None
        call = caller(**self.error_state)
        has_keywords = black_box.on_demand or request.starts
        keywords = request.keywords(index, black_box) if has_keywords else {}
        try:
            given = call(black_box.fun, x.copy(), *self.args, **keywords)
        except OutsideDomain as outside:
            answer.value += math.inf
            answer.feasibility_cuts.append(self._feasibility_cut(outside, black_box.name))
            return None
        if isinstance(given, (tuple, list)) and len(given) == 2:
            number, beside = given
        elif isinstance(given, BlockAnswer):
            _add_block(given, answer)
            return given
        elif isinstance(given, Total):
            _add_total(given, index, black_box.weight, answer, wants_slope)
            return None
        elif isinstance(given, Answer):
            self._add_answer(given, black_box, answer, wants_slope)
            return None
        else:
            number, beside = given, None
        value = black_box.weight * _value(number, black_box.name, answer)
        answer.value += value
        answer.upper += value
        if not (wants_slope and math.isfinite(value)):
            return None
        if callable(black_box.jac):
            slope = call(black_box.jac, x.copy(), *self.args)
            self._add_slope(slope, black_box, black_box.name.replace("fun", "jac"), answer)
        elif beside is not None:
            self._add_slope(beside, black_box, black_box.name, answer)
        elif black_box.jac:
            raise ValueError(
                f"{black_box.name} returned a bare value; expected (value, subgradient)"
            )
        else:
            answer.bare[index] = value
        return None

    def _add_answer(
        self, given: Answer, black_box: BlackBox, answer: Total, wants_slope: bool
    ) -> None:
        name, weight = black_box.name, black_box.weight
        value = _value(given.value, name, answer)
        answer.value += weight * value
        if not math.isfinite(value):
            return
        upper = value if given.upper is None else _value(given.upper, name, answer, "upper")
        _require_below(value, upper, f"the value from {name}", answer.value_eps)
        answer.upper += weight * max(upper, value)
        if not wants_slope:
            return
        first = np.append(
            value, flat_like(given.subgradient, self.shape, f"the subgradient from {name}")
        )
        answer.slope += weight * first[1:]
        answer.eps = max(answer.eps, precision(given.subgradient))
        if not isinstance(given.cuts, Iterable):
            raise TypeError(f"cuts from {name} is {describe(given.cuts)}; expected a list of pairs")
        further = [
            self._further_cut(cut, f"cuts[{k}] from {name}", answer)
            for k, cut in enumerate(given.cuts)
        ]
        for k, cut in enumerate(further):
            _require_below(cut[0], upper, f"the value of cuts[{k}] from {name}", answer.value_eps)
        add_rows(answer.more, [weight * (cut - first) for cut in further])

    def _further_cut(self, cut: Any, name: str, answer: Total) -> Array:
        if not isinstance(cut, tuple | list) or len(cut) != 2:
            raise TypeError(f"{name} is {describe(cut)}; expected (value, subgradient)")
        slope = flat_like(cut[1], self.shape, f"the subgradient of {name}")
        row = np.append(_value(cut[0], name, answer), slope)
        require_finite(row, name)
        answer.eps = max(answer.eps, precision(cut[1]))
        return row

    def _add_slope(self, given: Any, black_box: BlackBox, source: str, answer: Total) -> None:
        if type(given) is np.ndarray and given.shape == self.shape and given.dtype == float:
            slope = given.ravel()
        else:
            slope = flat_like(given, self.shape, f"the subgradient from {source}")
            answer.eps = max(answer.eps, precision(given))
        answer.slope += slope if black_box.weight == 1 else black_box.weight * slope

    def _feasibility_cut(self, outside: OutsideDomain, name: str) -> FeasibilityCut:
        normal = flat_like(outside.normal, self.shape, f"the normal from {name}")
        length, primal = float(np.linalg.norm(normal)) or 1.0, outside._primal
        if primal is not None:
            primal = Primal(primal.cost / length, {k: v / length for k, v in primal.parts.items()})
        return FeasibilityCut(normal / length, outside.offset / length, primal)


def add_rows(totals: list[Array], rows: list[Array]) -> None:
    """Add each row to the total in its place. A missing total counts as zero."""
    for k, row in enumerate(rows):
        totals[k : k + 1] = [totals[k] + row if k < len(totals) else row]


def _require_below(value: float, upper: float, name: str, eps: float) -> None:
    if not value - max(_CROSSING, 16 * eps) * max(abs(value), 1e-3) <= upper:
        raise ValueError(
            f"{name} is {value:.9g}, and upper is {upper:.9g}; expected a value of at most upper, "
            "with f(x) between them. upper=None means that the Answer's own value is exact"
        )


def _add_total(part: Total, index: int, weight: float, answer: Total, wants_slope: bool) -> None:
    """Add the answer of a black box under `.of` or `.on`, or of a `MaxEigenvalue`."""
    answer.value += weight * part.value
    answer.upper += weight * part.upper
    answer.feasibility_cuts += part.feasibility_cuts
    answer.value_eps = max(answer.value_eps, part.value_eps)
    answer.eps = max(answer.eps, part.eps)
    if part.vectors is not None:  # it has its batch to itself
        answer.primal, answer.vectors = part.primal, part.vectors
    if wants_slope and part.bare:
        answer.bare[index] = weight * part.value
    elif wants_slope:
        answer.slope += weight * part.slope
        add_rows(answer.more, [weight * row for row in part.more])


def _add_block(block: BlockAnswer, answer: Total) -> None:
    answer.value += block.value
    answer.upper += block.upper
    if sparse.issparse(block.usage):
        np.subtract.at(answer.slope, block.usage.coords[0], block.usage.data)
    else:
        answer.slope -= block.usage


def _value(given: Any, name: str, answer: Total, what: str = "value") -> float:
    if isinstance(given, float):
        return float(given)
    if isinstance(given, tuple) and len(given) != 1:
        raise ValueError(f"{name} returned {len(given)} items; expected (value, subgradient)")
    value = real_array(given, f"the {what} from {name}")
    answer.value_eps = max(answer.value_eps, precision(given))
    if value.size != 1:
        raise ValueError(
            f"the {what} from {name} has shape {value.shape}; expected one number, "
            "as in `return value, subgradient`"
        )
    return float(value.item())
