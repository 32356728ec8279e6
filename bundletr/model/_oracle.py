"""The user's function behind one checked, counted call."""

import inspect
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from subproblems._arrays import EPS, Array

from ._differences import central_differences
from ._inputs import as_ndarray, describe, real_array

_HUGE = 1e150  # the square of anything larger overflows
ORACLE_ROUNDING = 64  # units of precision that an oracle may lose in its own sums


class Evaluation(NamedTuple):
    """A flat point with the value and a subgradient there."""

    x: Array
    value: float
    subgradient: Array

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.value) and bool(np.abs(self.subgradient).max() < _HUGE)


class CountedOracle:
    """Calls `fun` on private copies in the shape of x0, and cleans up what comes back.

    Attributes
    ----------
    calls : int
    value_eps, eps : float
        The coarsest floating-point precision that the values came in, and that anything did.
    uses_differences : bool
    before_call : callable
        Run before each call of `fun`; it may raise to prevent the call.
    """

    def __init__(self, fun: Any, jac: Any, args: Any, shape: tuple[int, ...]) -> None:
        if not callable(fun):
            raise TypeError(f"fun is {describe(fun)}; expected a callable")
        if not (jac is None or isinstance(jac, bool | np.bool_) or callable(jac)):
            kind = ValueError if isinstance(jac, str) else TypeError
            raise kind(f"jac is {describe(jac)}; expected None, True or a callable")
        self._fun, self._jac, self._shape = fun, jac, shape
        self._args = args if isinstance(args, tuple) else (args,)
        self._users_error_state: Any = np.geterr()
        self.calls = 0
        self.value_eps = self.eps = EPS
        self.uses_differences = False
        self.before_call: Callable[[], None] = lambda: None

    def sample(self, x: Array) -> tuple[float, Any]:
        """The value at x, and whatever `fun` returned beside it."""
        self.before_call()
        self.calls += 1
        answer = self.call_user(self._fun, x.reshape(self._shape).copy(), *self._args)
        is_pair = isinstance(answer, tuple | list) and len(answer) == 2
        value, beside = answer if is_pair else (answer, None)
        return self._value(value), beside

    def complete(
        self, x: Array, value: float, beside: Any, lower: Array, upper: Array
    ) -> Evaluation:
        """Add the subgradient to a sample."""
        if not math.isfinite(value):
            return Evaluation(x, value, np.full(len(x), np.nan))
        if callable(self._jac):
            beside = self.call_user(self._jac, x.reshape(self._shape).copy(), *self._args)
        elif beside is None:
            self._start_differences()
            beside = central_differences(
                lambda y: self.sample(y)[0], x, value, lower, upper, self.value_eps
            )
        return Evaluation(x, value, self._subgradient(beside, len(x)))

    def call_user(self, function: Callable[..., Any], *args: Any) -> Any:
        """Run the user's code under the user's own handling of floating-point errors."""
        with np.errstate(**self._users_error_state):
            return function(*args)

    def _value(self, given: Any) -> float:
        if isinstance(given, float):
            return float(given)
        if isinstance(given, tuple) and len(given) != 1:
            raise ValueError(f"fun returned {len(given)} items; expected (value, subgradient)")
        value = real_array(given, "the value from fun")
        self.value_eps = max(self.value_eps, _precision(given))
        self.eps = max(self.eps, self.value_eps)
        if value.size != 1:
            raise ValueError(
                f"the value from fun has shape {value.shape}; expected one number, "
                "as in `return value, subgradient`"
            )
        return float(value.item())

    def _subgradient(self, given: Any, n: int) -> Array:
        name = f"the subgradient from {'jac' if callable(self._jac) else 'fun'}"
        subgradient = real_array(given, name)
        self.eps = max(self.eps, _precision(given))
        axes, expected = np.squeeze(subgradient).shape, tuple(k for k in self._shape if k != 1)
        if subgradient.size != n or (len(axes) > 1 and axes != expected):
            raise ValueError(
                f"{name} has shape {subgradient.shape}; expected {self._shape}, the shape of x0"
            )
        return subgradient.ravel()

    def _start_differences(self) -> None:
        if self._jac:
            raise ValueError("fun returned a bare value; expected (value, subgradient)")
        if not self.uses_differences:
            self.uses_differences = True
            warnings.warn(
                "fun returned no subgradient, so finite differences are used. They are unreliable "
                "at kinks and the result is never OPTIMAL. Return (value, subgradient), or pass "
                "jac.",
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
