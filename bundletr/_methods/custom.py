"""Methods that users write: a generator of steps, and the problem as it sees it."""

import inspect
from abc import abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bundletr._driver.solver import Certification, Method, Record
from bundletr._driver.status import Status, Stop
from bundletr._problem.inputs import describe, flat_like
from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Problem
from subproblems import Polyhedron
from subproblems.linalg import Array

from .task_bundle import TaskBundle

_ROUNDING = 1e-9  # of the largest entry: a point this far outside the bounds is clipped


class Task:
    """What `CustomMethod.steps` works on. All vectors are flat, whatever the shape of x0.

    Attributes
    ----------
    x0 : ndarray
        The start, or the point of `warm_start` if that is better. It is within the bounds, but
        may violate the linear constraints.
    tol : float
    """

    def __init__(self, problem: Problem, tol: float, start: Evaluation) -> None:
        self._problem = problem
        self._start = self._last = start
        self.x0 = start.x.copy()
        self.tol = tol

    def evaluate(self, x: ArrayLike) -> tuple[float, Array]:
        """Call the oracle. The call is counted, and the result holds the best point of all calls.

        Parameters
        ----------
        x : array_like
            Within the bounds. At `x0`, which has been evaluated already, no call is made.

        Returns
        -------
        value : float
            It may be ``inf`` or NaN, and the subgradient then means nothing.
        subgradient : ndarray
        """
        inside = self._inside(x, "the x for evaluate")
        is_start = np.array_equal(inside, self._start.x)
        point = self._start if is_start else self._problem.evaluate(inside)
        self._last = point
        return point.value, point.subgradient.copy()

    def bundle(self, x: ArrayLike) -> TaskBundle:
        """A new store of cuts, with its centre at x and with the cut from there.

        Parameters
        ----------
        x : array_like
            Within the bounds. It costs a call, unless it is `x0` or the last point evaluated.

        Returns
        -------
        TaskBundle
        """
        inside = self._inside(x, "the x for bundle")
        if not np.array_equal(inside, self._last.x):
            self.evaluate(inside)
        if not self._last.is_finite:
            raise ValueError("fun is not finite at the x for bundle, so that cannot be a centre")
        return TaskBundle(self._problem, inside, self._last.value, self._last.subgradient)

    def _inside(self, x: ArrayLike, name: str) -> Array:
        given = flat_like(x, (self._problem.n,), name)
        inside = self._problem.constraints.clip(given)
        if not np.abs(inside - given).max() <= _ROUNDING * max(1.0, np.abs(given).max()):
            raise ValueError(f"{name} is not finite and within the bounds")
        return inside

    def steps_from(self, x: ArrayLike) -> Polyhedron:
        """The steps d for which ``x + d`` is feasible.

        Parameters
        ----------
        x : array_like

        Returns
        -------
        subproblems.Polyhedron
            A `region` for `subproblems.solve_bundle_qp`.
        """
        x = flat_like(x, (self._problem.n,), "the x for steps_from")
        return self._problem.constraints.steps(x)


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

    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> "_CustomSolver":
        known = problem.objective.known
        if problem.nonlinear is not None:
            raise ValueError(f"{self._label} cannot take nonlinear constraints; bundle-tr can")
        if known is not None and known.has_domain:
            raise ValueError(f"{self._label} cannot take a ProxTerm or a CvxpyTerm; bundle-tr can")
        if not inspect.isgeneratorfunction(self.steps):
            raise TypeError(f"{self._label}.steps has no yield; expected one after each iteration")
        return _CustomSolver(self, problem, tol, warm_start)


class _CustomSolver:
    def __init__(self, method: CustomMethod, problem: Problem, tol: float, warm_start: Any) -> None:
        self._method, self._problem, self._tol, self._earlier = method, problem, tol, warm_start
        self.columns: tuple[str, ...] = ()
        self._calls = -1  # before the last iteration

    def start(self) -> None:
        problem = self._problem
        earlier = None if self._earlier is None else problem.constraints.clip(self._earlier.x)
        task = Task(problem, self._tol, problem.evaluate_starts(earlier)[0])
        self._steps = self._method.steps(task)

    def step(self) -> Record | Stop:
        oracle = self._problem.oracle
        if oracle.calls == self._calls:  # the budgets must end a loop that makes no calls, too
            oracle.before_call()
        self._calls = oracle.calls
        try:
            columns = self._checked(oracle.call_user(next, self._steps))
        except StopIteration as end:
            return self._ending(end.value)
        self.columns += tuple(name for name in columns if name not in self.columns)
        return Record(self._problem.best.x, self._problem.best.value, columns)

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

    def certification(self) -> Certification:
        return Certification()

    def warm_start(self) -> None:
        return None
