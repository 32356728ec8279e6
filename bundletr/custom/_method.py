"""A user's generator of steps, as a search that the driver can run."""

import inspect
from abc import abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Any

from ..model._inputs import describe
from ..model._problem import Problem
from ..run._method import Iteration, Method, Proof
from ..run._status import Status, Stop
from ._task import Task

Steps = Generator[Mapping[str, Any] | None, None, Status | None]
_DRIVERS_COLUMNS = ("value", "violation", "calls", "seconds")


@dataclass(frozen=True)
class CustomMethod(Method):
    """The base of a method of your own: a frozen dataclass of its options, with `steps`.

    `minimize` then gives it checked input, budgets, a history, callbacks, progress and partial
    results. It takes bounds and linear constraints. ``docs/extending.md`` has an example.
    """

    @abstractmethod
    def steps(self, task: Task) -> Steps:
        """Run the method.

        Parameters
        ----------
        task : Task

        Yields
        ------
        dict or None
            After each iteration, your own columns of the history.

        Returns
        -------
        Status, optional
            ``STOPPED`` by default. A success at an infeasible point is reported as ``STALLED``.
        """

    @property
    def _label(self) -> str:
        return type(self).__name__

    def _search(self, problem: Problem, tol: float, memory: Any) -> "_CustomSearch":
        known = problem.objective.known
        if problem.nonlinear is not None:
            raise ValueError(f"{self._label} cannot take nonlinear constraints; bundle-tr can")
        if known is not None and (known.proxes or known.cones):
            raise ValueError(f"{self._label} cannot take a ProxTerm or a CvxpyTerm; bundle-tr can")
        if not inspect.isgeneratorfunction(self.steps):
            raise TypeError(f"{self._label}.steps has no yield; expected one after each iteration")
        return _CustomSearch(self, problem, tol, memory)


class _CustomSearch:
    def __init__(self, method: CustomMethod, problem: Problem, tol: float, memory: Any) -> None:
        self._method, self._problem, self._tol, self._earlier = method, problem, tol, memory
        self.columns: tuple[str, ...] = ()
        self._calls = -1  # before the last iteration

    def start(self) -> None:
        problem = self._problem
        earlier = None if self._earlier is None else problem.constraints.clip(self._earlier.x)
        task = Task(problem, self._tol, problem.evaluate_starts(earlier)[0])
        self._steps = self._method.steps(task)

    def step(self) -> Iteration | Stop:
        oracle = self._problem.oracle
        if oracle.calls == self._calls:  # the budgets must end a loop that makes no calls, too
            oracle.before_call()
        self._calls = oracle.calls
        try:
            columns = self._checked(oracle.call_user(next, self._steps))
        except StopIteration as end:
            return self._ending(end.value)
        self.columns += tuple(name for name in columns if name not in self.columns)
        return Iteration(self._problem.best.x, self._problem.best.value, columns)

    def _checked(self, columns: Any) -> dict[str, Any]:
        if not isinstance(columns, Mapping | None) or set(_DRIVERS_COLUMNS) & set(columns or ()):
            expected = f"None, or a dict without the keys {_DRIVERS_COLUMNS}"
            raise TypeError(f"steps yielded {describe(columns)}; expected {expected}")
        return dict(columns or {})

    def _ending(self, status: Any) -> Stop:
        if status is None:
            advice = "To report a success, return Status.STATIONARY or Status.OPTIMAL."
            return Stop(Status.STOPPED, f"{self._method._label}.steps gave no status. {advice}")
        if not isinstance(status, Status):
            raise TypeError(f"steps returned {describe(status)}; expected a Status or None")
        said = f"{self._method._label} ended with {status}"
        if status in (Status.OPTIMAL, Status.STATIONARY) and self._problem.best.infeasibility:
            return Stop(Status.STALLED, f"{said}, but evaluated no feasible point.")
        if status is Status.OPTIMAL and self._problem.uses_differences:
            return Stop(Status.STATIONARY, f"{said}, which finite differences cannot prove.")
        return Stop(status, f"{said}.")

    def proof(self) -> Proof:
        return Proof()

    def memory(self) -> None:
        return None
