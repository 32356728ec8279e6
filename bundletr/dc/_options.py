"""The proximal DC method as users choose it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from ..bundle._options import BundleTrustRegion
from ..bundle._subproblem import GAP
from ..model._inputs import describe, real_array, require_count, require_number
from ..model._problem import Problem
from ..proximal._bundle import relative_search
from ..proximal._options import ProximalPoint
from ..run._method import Method, Search
from ._search import DCSearch, DescentTest


@dataclass(frozen=True)
class ProximalDC(Method):
    """The proximal point method for ``p - q`` of Araújo and Oliveira.

    An iteration replaces q by a cut, and takes a prox step of size β on what is left. The cuts of
    p are kept throughout. ``docs/nonconvex.md`` gives the departures from the paper.

    Parameters
    ----------
    step : float, sequence of float or callable, optional
        β: one for all iterations, one for each (the last then stays), or ``step(k)`` from k = 0,
        in the Euclidean norm. By default it adapts, and the norm follows the variables' scale.
    tries : int, optional
        How many other subgradients of q are tried at a critical point. By default ``2 n + 10``,
        but no more than 40.
    inner : BundleTrustRegion, optional
        The options of the subproblem.
    """

    name: ClassVar[str] = "proximal-dc"
    _takes_checkpoint: ClassVar[bool] = True

    step: float | Sequence[float] | Callable[[int], float] | None = None
    _: KW_ONLY
    tries: int | None = None
    inner: BundleTrustRegion | None = None

    def __post_init__(self) -> None:
        if not (self.step is None or callable(self.step)):
            steps = real_array(self.step, "step").ravel().tolist() or [float("nan")]
            checked = tuple(require_number(step, "step") for step in steps)
            object.__setattr__(self, "step", checked if len(checked) > 1 else checked[0])
        if self.tries is not None:
            require_count(self.tries, "tries", 0)
        if not isinstance(self.inner, BundleTrustRegion | None):
            raise TypeError(f"inner is {describe(self.inner)}; expected a BundleTrustRegion")

    def _search(self, problem: Problem, tol: float, memory: Any) -> Search:
        options = self.inner or BundleTrustRegion()
        if self.step is None:
            search = options._bundle_search(problem, tol, memory, DescentTest, GAP)
        else:
            search = relative_search(problem, tol, memory, self._step, ProximalPoint.sigma, options)
        return DCSearch(
            search, min(2 * problem.n + 10, 40) if self.tries is None else int(self.tries)
        )

    def _step(self, k: int) -> float:
        if callable(self.step):
            return require_number(self.step(k), f"step({k})")
        steps = self.step if isinstance(self.step, Sequence) else [self.step or 1.0]
        return steps[min(k, len(steps) - 1)]
