"""What the entry points share: from a problem, a method and the run's keywords to a result."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from .checkpoint._checkpoint import Checkpoint
from .model._inputs import reject_unknown_keywords, require_number
from .model._problem import Problem
from .run._budget import Budget
from .run._driver import Driver, Step
from .run._method import Method, Search
from .run._progress import Progress
from .run._result import Result, memory_of

DEFAULT_TOL = 1e-6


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
    problem: Problem,
    method: Method,
    options: RunOptions,
    new_search: Callable[[Any, Problem, float, Any], Search] | None = None,
    present: Callable[[Any, Result], Any] | None = None,
) -> Any:
    """Run the method's own search, or another that is built on it and whose result is reworded."""
    tol = DEFAULT_TOL if options.tol is None else require_number(options.tol, "tol")
    problem.use_executor(options.executor)
    budget, progress = Budget(*options.budgets), Progress(options.progress)
    driver = Driver(problem, tol, budget, options.callback, progress, present)
    memory, checkpoint = memory_of(options.warm_start, problem), None
    if options.checkpoint is not None:
        if not method._takes_checkpoint:
            raise ValueError(
                f"{method._label} cannot take a checkpoint; the bundle, proximal and DC methods can"
            )
        checkpoint = Checkpoint(options.checkpoint, problem, f"{method._settings()}, tol={tol!r}")
        memory = checkpoint.memory(memory)
    search = (new_search or type(method)._search)(method, problem, tol, memory)
    try:
        search = search if checkpoint is None else checkpoint.attach(driver, search)
        return driver.run(search, method._label, checkpoint)
    finally:
        problem.close()
