"""A smooth function along a direction, and the rules that choose a step on it."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bundletr._problem.inputs import require_count, require_number
from subproblems.linalg import Array

from .point import Point

_UNCHANGED = 0.99  # of the first slope


class Line:
    """The function ``t -> f(origin.x + t * direction)``. Each t is evaluated once.

    Attributes
    ----------
    origin : Point
    direction : ndarray
        One of descent.
    guess : float
        A first t to try.
    flatness : float
        The fraction of the first slope that the direction's rule wants the search to get below.
    """

    _shortfall = 0.0  # the share by which an interpolated step is to stop short

    def __init__(self, origin: Point, direction: Array, guess: float, flatness: float) -> None:
        self.origin, self.direction, self.guess, self.flatness = origin, direction, guess, flatness
        self._points = {0.0: origin}

    def point(self, t: float) -> Point:
        if t not in self._points:
            self._points[t] = self.origin._at(self._x(t))
        return self._points[t]

    def value(self, t: float) -> float:
        """Infinite where f is not finite."""
        return self.point(t).value

    def slope(self, t: float) -> float:
        """NaN where f or its gradient is not finite."""
        return float(self.point(t).gradient @ self.direction)

    def differ(self, t: float, other: float) -> bool:
        """Whether the two steps give different points."""
        return not np.array_equal(self._x(t), self._x(other))

    def decreases(self, t: float, share: float, reference: float | None = None) -> bool:
        """Armijo's condition ``value(t) <= reference + share * t * slope(0)``.

        The reference is ``value(0)`` by default. Where rounding hides the change in the value, the
        slopes at the two ends stand in for it.
        """
        start, first = self.origin.value, self.slope(0)
        if self.value(t) <= (start if reference is None else reference) + share * t * first:
            return math.isfinite(self.slope(t))
        is_hidden = abs(self.value(t) - start) <= self.origin._rounding
        return is_hidden and (first + self.slope(t)) / 2 <= share * first

    def _is_futile(self, t: float) -> bool:
        """Whether a longer step was refused, and this one changes neither value nor slope.

        The slopes then disagree with the values, and rounding alone lets the step pass.
        """
        is_hidden = abs(self.value(t) - self.origin.value) <= 2 * self.origin._rounding
        return is_hidden and t < max(self._points) and self.slope(t) < _UNCHANGED * self.slope(0)

    def _x(self, t: float) -> Array:
        return self.origin.x + t * self.direction


Search = Callable[[Line], float]

_MOST_TRIALS, _GROWTH = 100, 4.0


@dataclass
class Fixed:
    """The same step t every time. It is halved only where f is not finite.

    Parameters
    ----------
    step : float
    """

    step: float = 1.0

    def __post_init__(self) -> None:
        require_number(self.step, "step")

    def __call__(self, line: Line) -> float:
        return _backtrack(line, self.step, 0.5, lambda t: math.isfinite(line.slope(t)))


@dataclass(kw_only=True)
class _Decreasing:
    decrease: float = 1e-4

    def __post_init__(self) -> None:
        require_number(self.decrease, "decrease", below=0.5)


@dataclass(kw_only=True)
class Armijo(_Decreasing):
    """The longest of ``first * shrink**k`` that decreases f enough (Helou Neto, algorithm 3).

    Parameters
    ----------
    decrease : float
        The fraction of the decrease by the first slope that a step must reach.
    shrink : float
    first : float, optional
        By default, the line's guess.
    """

    shrink: float = 0.5
    first: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number(self.shrink, "shrink", below=1.0)
        if self.first is not None:
            require_number(self.first, "first")

    def __call__(self, line: Line) -> float:
        return self._below(line, line.value(0))

    def _below(self, line: Line, reference: float) -> float:
        first = self.first or line.guess
        return _backtrack(
            line, first, self.shrink, lambda t: line.decreases(t, self.decrease, reference)
        )


@dataclass(kw_only=True)
class Wolfe(_Decreasing):
    """A step that decreases f enough, and has ``abs(slope(t)) <= flatness * abs(slope(0))``.

    Parameters
    ----------
    decrease : float
        As for `Armijo`.
    flatness : float, optional
        By default the direction's wish: 0.1 for conjugate gradients and DFP, and else 0.9.
    """

    flatness: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.flatness is not None:
            require_number(self.flatness, "flatness", above=self.decrease, below=1.0)

    def __call__(self, line: Line) -> float:
        flatness = self.flatness or line.flatness
        return _bracket(line, flatness, lambda t: line.decreases(t, self.decrease), _interpolated)


@dataclass(kw_only=True)
class Bisection:
    """Bisect on the sign of the slope until it is below `flatness` times the first in size.

    Parameters
    ----------
    flatness : float
        Between 0 and 1.
    """

    flatness: float = 0.1

    def __post_init__(self) -> None:
        require_number(self.flatness, "flatness", below=1.0)

    def __call__(self, line: Line) -> float:
        return _bracket(
            line, self.flatness, lambda t: line.decreases(t, 0), lambda _, a, b: (a + b) / 2
        )


@dataclass(kw_only=True)
class GrippoLamparielloLucidi(Armijo):
    """`Armijo`, with the decrease measured from the largest of the last `memory` values.

    Parameters
    ----------
    decrease, shrink, first
        As for `Armijo`.
    memory : int
    """

    memory: int = 10
    _values: deque[float] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._values = deque(maxlen=require_count(self.memory, "memory", 1))

    def __call__(self, line: Line) -> float:
        self._values.append(line.value(0))
        return self._below(line, max(self._values))


@dataclass(kw_only=True)
class ZhangHager(Armijo):
    """`Armijo`, with the decrease measured from a mean of all values so far (S. P. Lima 2015).

    Parameters
    ----------
    decrease, shrink, first
        As for `Armijo`.
    eta : float
        The factor by which a value's weight in the mean falls at each step, from 0 to 1.
    wolfe : bool
        Whether to ask for the slope condition of `Wolfe` too, in place of backtracking.
    """

    eta: float = 0.85
    wolfe: bool = False
    _mean: float = field(default=0.0, init=False, repr=False, compare=False)
    _weight: float = field(default=0.0, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.eta not in (0, 1):
            require_number(self.eta, "eta", below=1.0)

    def __call__(self, line: Line) -> float:
        self._weight = self.eta * self._weight + 1
        self._mean += (line.value(0) - self._mean) / self._weight
        reference = max(self._mean, line.value(0))
        if not self.wolfe:
            return self._below(line, reference)
        return _bracket(
            line,
            line.flatness,
            lambda t: line.decreases(t, self.decrease, reference),
            _interpolated,
        )


BY_NAME: dict[str, Callable[[], Search]] = {
    "fixed": Fixed,
    "armijo": Armijo,
    "wolfe": Wolfe,
    "bisection": Bisection,
    "grippo": GrippoLamparielloLucidi,
    "zhang-hager": ZhangHager,
    "zhang-hager-wolfe": lambda: ZhangHager(wolfe=True),
}


def _backtrack(line: Line, t: float, shrink: float, will_do: Callable[[float], bool]) -> float:
    shortest = t * 0.5**_MOST_TRIALS
    while t > shortest and line.differ(t, 0):
        if will_do(t):
            return t
        t *= shrink
    return 0.0


def _bracket(
    line: Line,
    flatness: float,
    is_lower: Callable[[float], bool],
    between: Callable[[Line, float, float], float],
) -> float:
    """Widen and then narrow a bracket, to a step that is lower and flat; failing that, lower."""
    low, high, t = 0.0, math.inf, line.guess
    for _ in range(_MOST_TRIALS):
        if line.differ(t, low):
            if is_lower(t) and abs(line.slope(t)) <= -flatness * line.slope(0):
                return t
            low, high = (t, high) if is_lower(t) and line.slope(t) < 0 else (low, t)
        elif high < math.inf:
            break
        t = _GROWTH * t if high == math.inf else between(line, low, high)
        if t == high:
            break
    return low


def _interpolated(line: Line, low: float, high: float) -> float:
    """The least point of a parabola. A slope is asked for only where it is already known."""
    width, slope = high - low, line.slope(low)
    rise = line.value(high) - line.value(low)
    if line.value(high) <= line.value(0) + line.origin._rounding and line.slope(high) > 0:
        fraction = slope / (slope - line.slope(high))
    elif math.isfinite(rise) and rise > slope * width:
        fraction = -slope * width / (2 * (rise - slope * width))
    else:
        fraction = 0.25
    return low + min(max(fraction, 0.1 if low else 1e-3), 0.9) * (1 - line._shortfall) * width
