"""The code that the entry points share: run a method on a problem and return the result."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from bundletr._driver.budget import Budget
from bundletr._driver.checkpoint.saving import Checkpoint
from bundletr._driver.loop import Driver, Step
from bundletr._driver.reporting import Progress
from bundletr._driver.result import Result, warm_start_of
from bundletr._driver.solver import Method, Solver
from bundletr._problem.inputs import reject_unknown_keywords, require_number
from bundletr._problem.problem import Problem
from bundletr._problem.tolerance import DEFAULT_TOL

_FIRST_ACCURACY = 0.1  # asked of on-demand oracles, times tol; only bundle methods change it later


class RunOptions(NamedTuple):
    tol: float | None
    budgets: tuple[Any, Any, Any]  # maxfev, maxiter and time_limit
    callback: Callable[[Step], object] | None
    progress: bool | None
    warm_start: Result | None
    checkpoint: Any
    executor: Any


def reject_unknown(unknown: dict[str, Any], entry_point: Callable[..., Any]) -> None:
    if unknown:
        keywords = [name for name in inspect.signature(entry_point).parameters if name != "unknown"]
        reject_unknown_keywords(unknown, keywords, entry_point.__name__)


def run(
    stated: Problem,
    method: Method,
    options: RunOptions,
    new_solver: Callable[[Any, Problem, float, Any], Solver] | None = None,
    present: Callable[[Any, Result], Any] | None = None,
) -> Any:
    """Run a method on the problem as the user stated it.

    `new_solver` builds a solver to use in place of the method's own, and `present` converts the
    `Result` to what the entry point returns.
    """
    tol = DEFAULT_TOL if options.tol is None else require_number(options.tol, "tol")
    problem = method._prepared(stated)
    problem.use_executor(options.executor)
    problem.ask_for(_FIRST_ACCURACY * tol)
    budget, progress = Budget(*options.budgets), Progress(options.progress)
    driver = Driver(problem, tol, budget, options.callback, progress, present)
    warm_start, checkpoint = warm_start_of(options.warm_start, problem), None
    if options.checkpoint is not None:
        if not method._takes_checkpoint:
            raise ValueError(
                f"{method._label} cannot take a checkpoint; "
                "the bundle, level, proximal and DC methods can"
            )
        checkpoint = Checkpoint(
            options.checkpoint, stated, problem, f"{method._settings()}, tol={tol!r}"
        )
        warm_start = checkpoint.warm_start(warm_start)
    solver = (new_solver or type(method)._solver)(method, problem, tol, warm_start)
    try:
        solver = solver if checkpoint is None else checkpoint.attach(driver, solver)
        return driver.run(solver, method._label, checkpoint)
    finally:
        problem.close()
