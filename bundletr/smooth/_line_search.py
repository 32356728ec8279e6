"""Line-search methods as users choose them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from ..model._inputs import require_choice, require_count, require_number
from ..model._problem import Problem
from ..run._method import Method, Search
from . import _directions, _searches
from ._descent import Descent, Safeguard
from ._search import Patience, SmoothSearch, require_smooth


@dataclass(frozen=True)
class LineSearch(Method):
    """A descent method for a smooth function without constraints: any direction, any search.

    Parameters
    ----------
    direction : str or callable
        "gradient", "newton", "modified-newton", "dfp", "bfgs", "oss", "cg-fr" or "cg-pr"; or
        ``direction(point)``, which gets a `bundletr.searches.Point` and returns a flat array.
    search : str or callable
        "fixed", "armijo", "wolfe", "bisection", "grippo", "zhang-hager" or "zhang-hager-wolfe"; an
        object from `bundletr.searches`; or ``search(line)``, which returns the step.
    restart : int, optional
        The direction forgets its past after so many steps.
    angle, length : float
        The safeguard of Helou Neto's algorithm 3. A direction whose cosine with steepest descent
        is below `angle` gives way to that; one shorter than `length` gradients is stretched.
    """

    name: ClassVar[str] = "line-search"

    direction: str | _directions.Direction = "bfgs"
    search: str | _searches.Search = "wolfe"
    restart: int | None = None
    angle: float = 1e-10
    length: float = 1e-20

    def __post_init__(self) -> None:
        for what, names in (("direction", _directions.BY_NAME), ("search", _searches.BY_NAME)):
            if isinstance(rule := getattr(self, what), type):
                raise TypeError(f"{what} is the class {rule.__name__}; expected an object of it")
            if not callable(rule):
                require_choice(rule, what, names)
        if self.restart is not None:
            require_count(self.restart, "restart", 1)
        require_number(self.angle, "angle", below=1.0)
        require_number(self.length, "length")

    @property
    def _label(self) -> str:
        return self.direction if isinstance(self.direction, str) else self.name

    def _search(self, problem: Problem, tol: float, memory: Any) -> Search:
        require_smooth(problem, self._label)
        direction, search = self.direction, self.search
        new_descent = partial(
            Descent,
            _directions.BY_NAME[direction]() if isinstance(direction, str) else direction,
            _searches.BY_NAME[search]() if isinstance(search, str) else search,
            Safeguard(self.angle, self.length, self.restart),
        )
        return _Descending(problem, tol, memory, new_descent)


NAMES: dict[str, Callable[[], Method]] = {
    name: partial(LineSearch, name) for name in _directions.BY_NAME
}


class _Descending(SmoothSearch):
    columns = ("t", "gradient")

    def __init__(
        self, problem: Problem, tol: float, memory: Any, new_descent: Callable[[float], Descent]
    ) -> None:
        super().__init__(problem, tol, memory)
        self._new_descent = new_descent

    def begin(self) -> None:
        self._descent = self._new_descent(self.residual() / self.point._size)
        self._patience = Patience()

    def advance(self) -> dict[str, Any] | None:
        if self._patience.is_spent(self.point.value, self.point._rounding, self.residual()):
            return None
        found: Any
        found, t = self._descent.step(self.point)
        self.go_to(found)
        return {"t": t, "gradient": self.residual()} if t else None
