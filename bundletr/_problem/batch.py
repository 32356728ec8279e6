"""Call some black boxes at one point and add up their answers. This is what a worker runs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subproblems.linalg import EPS, Array

from .domain import OutsideDomain
from .inputs import flat_like, precision, real_array
from .primal import Primal

NOTE = "bundletr: this was raised by"


class BlackBox(NamedTuple):
    """``weight * fun``, and what messages call it."""

    fun: Callable[..., Any]
    jac: Any
    weight: float = 1.0
    name: str = "fun"
    is_smooth: bool = False
    is_ours: bool = False  # cheap, and so never sent to a worker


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


@dataclass
class Answer:
    """The sum over a batch."""

    slope: Array
    value: float = 0.0
    bare: dict[int, float] = field(default_factory=dict)  # weighted values without a subgradient
    feasibility_cuts: list[FeasibilityCut] = field(default_factory=list)
    value_eps: float = EPS
    eps: float = EPS
    primal: Primal | None = None
    shapes: list[tuple[int, ...]] = field(default_factory=list)  # of the blocks' solutions


@dataclass(frozen=True)
class Batch:
    """Neighbouring black boxes of one model, with all that calling them takes."""

    black_boxes: dict[int, BlackBox]
    args: tuple[Any, ...]
    shape: tuple[int, ...]
    error_state: Any  # the user's handling of floating-point errors

    def __call__(self, x: Array, only: frozenset[int] | None = None) -> Answer:
        """Ask all the black boxes, or these for their values alone."""
        answer, blocks = Answer(np.zeros(len(x) if only is None else 0)), []
        for index, black_box in self.black_boxes.items():
            if only is None or index in only:
                try:
                    blocks.append(self._ask(index, black_box, x, answer, only is None))
                except Exception as error:
                    if black_box.name != "fun":
                        error.add_note(f"{NOTE} {black_box.name}.")
                    raise
        if solved := [block for block in blocks if block is not None]:
            flat = np.concatenate([block.x.ravel() for block in solved])
            answer.primal = Primal(
                sum(block.cost for block in solved), {min(self.black_boxes): flat}
            )
            answer.shapes = [block.x.shape for block in solved]
        return answer

    def _ask(
        self, index: int, black_box: BlackBox, x: Array, answer: Answer, wants_slope: bool
    ) -> BlockAnswer | None:
        try:
            given = self._call(black_box.fun, x)
        except OutsideDomain as outside:
            answer.value += math.inf
            answer.feasibility_cuts.append(self._feasibility_cut(outside, black_box.name))
            return None
        if isinstance(given, BlockAnswer):
            _add_block(given, answer)
            return given
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        number, beside = given if is_pair else (given, None)
        answer.value += (value := black_box.weight * _value(number, black_box.name, answer))
        if not (wants_slope and math.isfinite(value)):
            return None
        if callable(black_box.jac):
            self._add_slope(
                self._call(black_box.jac, x),
                black_box,
                black_box.name.replace("fun", "jac"),
                answer,
            )
        elif beside is not None:
            self._add_slope(beside, black_box, black_box.name, answer)
        elif black_box.jac:
            raise ValueError(
                f"{black_box.name} returned a bare value; expected (value, subgradient)"
            )
        else:
            answer.bare[index] = value
        return None

    def _call(self, function: Callable[..., Any], x: Array) -> Any:
        with np.errstate(**self.error_state):
            return function(x.reshape(self.shape).copy(), *self.args)

    def _add_slope(self, given: Any, black_box: BlackBox, source: str, answer: Answer) -> None:
        slope = flat_like(given, self.shape, f"the subgradient from {source}")
        with np.errstate(all="ignore"):
            answer.slope += slope if black_box.weight == 1 else black_box.weight * slope
        answer.eps = max(answer.eps, precision(given))

    def _feasibility_cut(self, outside: OutsideDomain, name: str) -> FeasibilityCut:
        normal = flat_like(outside.normal, self.shape, f"the normal from {name}")
        length, primal = float(np.linalg.norm(normal)) or 1.0, outside._primal
        if primal is not None:
            primal = Primal(primal.cost / length, {k: v / length for k, v in primal.parts.items()})
        return FeasibilityCut(normal / length, outside.offset / length, primal)


def _add_block(block: BlockAnswer, answer: Answer) -> None:
    answer.value += block.value
    if sparse.issparse(block.usage):
        np.subtract.at(answer.slope, block.usage.coords[0], block.usage.data)
    else:
        answer.slope -= block.usage


def _value(given: Any, name: str, answer: Answer) -> float:
    if isinstance(given, float):
        return float(given)
    if isinstance(given, tuple) and len(given) != 1:
        raise ValueError(f"{name} returned {len(given)} items; expected (value, subgradient)")
    value = real_array(given, f"the value from {name}")
    answer.value_eps = max(answer.value_eps, precision(given))
    if value.size != 1:
        raise ValueError(
            f"the value from {name} has shape {value.shape}; expected one number, "
            "as in `return value, subgradient`"
        )
    return float(value.item())
