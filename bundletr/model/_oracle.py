"""The user's black boxes behind one checked, counted call."""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from subproblems._arrays import EPS, Array

from ._differences import central_differences
from ._domain import OutsideDomain
from ._inputs import as_ndarray, describe, flat_like, real_array

ORACLE_ROUNDING = 64  # units of precision that an oracle may lose in its own sums


class BlackBox(NamedTuple):
    """``weight * fun``, and what messages call it."""

    fun: Callable[..., Any]
    jac: Any
    weight: float = 1.0
    name: str = "fun"
    is_smooth: bool = False


class Wall(NamedTuple):
    """The half-space ``normal @ x <= offset`` that holds the domain; the normal has length 1."""

    normal: Array
    offset: float


class Sample(NamedTuple):
    """One round over the black boxes, added up for each model."""

    levels: Array
    slopes: Array
    pending: dict[int, float]  # the values of the boxes whose subgradient is not yet in
    walls: list[Wall]


def check_callables(fun: Any, jac: Any, name: str = "fun") -> None:
    if not callable(fun):
        raise TypeError(f"{name} is {describe(fun)}; expected a callable")
    if not (jac is None or isinstance(jac, bool | np.bool_) or callable(jac)):
        kind = ValueError if isinstance(jac, str) else TypeError
        raise kind(f"jac is {describe(jac)}; expected None, True or a callable")


class CountedOracle:
    """Calls the boxes on private copies in the shape of x0, and cleans up what comes back.

    Attributes
    ----------
    calls : int
        A round over all boxes is one.
    models : int
        The number of groups of neighbouring boxes that are added up.
    value_eps, eps : float
        The coarsest floating-point precision that the values came in, and that anything did.
    uses_differences : bool
    before_call : callable
        Run before each round; it may raise to prevent it.
    """

    def __init__(self, boxes: Sequence[BlackBox], args: Any, shape: tuple[int, ...]) -> None:
        self.boxes, self._shape, self._n = boxes, shape, math.prod(shape)
        self._args = args if isinstance(args, tuple) else (args,)
        self._users_error_state: Any = np.geterr()
        self.calls, self.models = 0, min(len(boxes), 1)
        self.value_eps = self.eps = EPS
        self.uses_differences = False
        self.before_call: Callable[[], None] = lambda: None

    def sample(self, x: Array) -> Sample:
        """The values at x, and the subgradients that come with them. The caller counts it."""
        sample = Sample(np.zeros(self.models), np.zeros((self.models, self._n)), {}, [])
        for index, box in enumerate(self.boxes):
            value, beside = self._ask(box, x, sample.walls)
            sample.levels[self._model_of(index)] += box.weight * value
            if beside is None or callable(box.jac):
                sample.pending[index] = value
            elif math.isfinite(value):
                sample.slopes[self._model_of(index)] += self._subgradient(box, beside)
        return sample

    def complete(self, x: Array, sample: Sample, lower: Array, upper: Array) -> None:
        """Add the subgradients that take further calls."""
        bare = {}
        for index, value in sample.pending.items():
            box = self.boxes[index]
            if callable(box.jac):
                given = self.call_at(box.jac, x)
                sample.slopes[self._model_of(index)] += self._subgradient(box, given)
            else:
                self._start_differences(box)
                bare[index] = value
        if bare:
            here = self._levels(bare)
            sample.slopes[:] += central_differences(
                lambda y: self._levels_at(y, list(bare)), x, here, lower, upper, self.value_eps
            )

    def call_user(self, function: Callable[..., Any], *args: Any) -> Any:
        """Run the user's code under the user's own handling of floating-point errors."""
        with np.errstate(**self._users_error_state):
            return function(*args)

    def call_at(self, function: Callable[..., Any], x: Array) -> Any:
        return self.call_user(function, x.reshape(self._shape).copy(), *self._args)

    def count(self) -> None:
        self.before_call()
        self.calls += 1

    def _model_of(self, index: int) -> int:
        return index * self.models // len(self.boxes)

    def _levels(self, values: dict[int, float]) -> Array:
        levels = np.zeros(self.models)
        for index, value in values.items():
            levels[self._model_of(index)] += self.boxes[index].weight * value
        return levels

    def _levels_at(self, x: Array, indices: list[int]) -> Array:
        self.count()
        return self._levels({index: self._ask(self.boxes[index], x, [])[0] for index in indices})

    def _ask(self, box: BlackBox, x: Array, walls: list[Wall]) -> tuple[float, Any]:
        """The value, and whatever came beside it."""
        try:
            answer = self.call_at(box.fun, x)
        except OutsideDomain as outside:
            normal = flat_like(outside.normal, self._shape, f"the normal from {box.name}")
            length = float(np.linalg.norm(normal)) or 1.0
            if len(walls) < self.models:  # a round adds no more walls than it would add cuts
                walls.append(Wall(normal / length, outside.offset / length))
            return math.inf, None
        is_pair = isinstance(answer, tuple | list) and len(answer) == 2
        value, beside = answer if is_pair else (answer, None)
        return self._value(value, box.name), beside

    def _value(self, given: Any, name: str) -> float:
        if isinstance(given, float):
            return float(given)
        if isinstance(given, tuple) and len(given) != 1:
            raise ValueError(f"{name} returned {len(given)} items; expected (value, subgradient)")
        value = real_array(given, f"the value from {name}")
        self.value_eps = max(self.value_eps, _precision(given))
        self.eps = max(self.eps, self.value_eps)
        if value.size != 1:
            raise ValueError(
                f"the value from {name} has shape {value.shape}; expected one number, "
                "as in `return value, subgradient`"
            )
        return float(value.item())

    def _subgradient(self, box: BlackBox, given: Any) -> Array:
        source = box.name.replace("fun", "jac") if callable(box.jac) else box.name
        subgradient = flat_like(given, self._shape, f"the subgradient from {source}")
        self.eps = max(self.eps, _precision(given))
        return box.weight * subgradient

    def _start_differences(self, box: BlackBox) -> None:
        if box.jac:
            raise ValueError(f"{box.name} returned a bare value; expected (value, subgradient)")
        if not self.uses_differences:
            self.uses_differences = True
            warnings.warn(
                f"{box.name} returned no subgradient, so finite differences are used. They are "
                "unreliable at kinks and the result is never OPTIMAL. Return (value, subgradient), "
                "or pass jac.",
                stacklevel=_levels_to_caller(),
            )


def _precision(numbers: Any) -> float:
    dtype = as_ndarray(numbers, "the answer of fun").dtype
    return max(EPS, float(np.finfo(dtype).eps)) if dtype.kind == "f" else EPS


def _levels_to_caller() -> int:
    """The `stacklevel` of the first frame outside this package."""
    package, frame, levels = Path(__file__).parents[1], inspect.currentframe(), 0
    while frame is not None and package in Path(frame.f_code.co_filename).parents:
        frame, levels = frame.f_back, levels + 1
    return levels
