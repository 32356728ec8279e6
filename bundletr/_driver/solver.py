"""What the driver asks of a method: a start and a step."""

from __future__ import annotations

import dataclasses
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from bundletr._problem.inputs import reject_unknown_keywords
from bundletr._problem.problem import Problem
from subproblems.linalg import Array

from .status import Stop


class Record(NamedTuple):
    """What one step did: the current point, and the method's columns of the history."""

    x: Array
    value: float
    columns: dict[str, Any]
    violation: float = 0.0  # of the nonlinear constraints
    is_iterate: bool = False  # whether the callback is to see this point, and not the best
    residual: float = math.inf  # what the method drives to zero, if it has such a measure
    steps: int = 1  # the number of trial steps, if one iteration makes several
    kind: Enum | None = None  # of the step, for a solver that is built on this one
    shown_value: float | None = None  # what the callback is to see in place of the objective
    proven_tol: Callable[[], float] | None = None  # as in `Certification`, for the progress bar


class Certification(NamedTuple):
    """What is known about the problem's best point; None where nothing is."""

    row_multipliers: Array | None = None
    bound_multipliers: Array | None = None
    subgradient: Array | None = None
    error: float = 0.0
    caveat: str = ""
    nonlinear_multipliers: Array | None = None
    gap: float = math.inf  # to the optimum, as far as it is known in another way
    counts_gaps: bool = False  # whether the method has allowed for an inexact oracle
    factors: Sequence[Array] = ()  # of the primal matrices, for the eigenvalues that are added
    proven_tol: float = math.inf  # the least tol that it proves within about the size of x


class Solver(Protocol):
    """A method's state in one run. Creating it does not call the oracle."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of its columns in the history."""

    def start(self) -> Stop | None:
        """Evaluate the start, and stop if the problem is already decided."""

    def step(self) -> Record | Stop:
        """Take one step, or say why there is none."""

    def certification(self) -> Certification:
        """What is known about the best point. Valid at any moment, also after an exception."""

    def warm_start(self) -> Any:
        """What a warm start reuses. Valid at any moment."""


class Method(ABC):
    """The base of the frozen dataclasses that hold a method's options."""

    name: ClassVar[str]
    _takes_checkpoint: ClassVar[bool] = False
    _for_scipy: ClassVar[Any]  # the entry point sets it, so that imports run one way

    def __new__(cls, *_: Any, **options: Any) -> Self:
        if {"args", "hessp"} <= options.keys():  # SciPy is calling the class
            raise TypeError(f"method is the class {cls.__name__}; expected {cls.__name__}()")
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        reject_unknown_keywords(options, (field.name for field in fields), cls.__name__)
        return super().__new__(cls)

    def __call__(self, fun: Any, x0: Any, **keywords: Any) -> Any:
        """Run as the `method` of `scipy.optimize.minimize`.

        Its `options` may hold the keywords of `bundletr.minimize`, this method's own options,
        ``maxfun`` and ``disp``.
        """
        return Method._for_scipy(self, fun, x0, **keywords)

    @property
    def _label(self) -> str:
        """The method's name in results and messages."""
        return self.name

    def _settings(self) -> str:
        """The options as text that is the same in any process."""
        return re.sub(r" at 0x\w+", "", repr(self))

    def _prepared(self, problem: Problem) -> Problem:
        """The problem in the form that the solver works on. The given one stays as it is."""
        return problem.with_objective(problem.objective.with_smooth_atoms_as_black_boxes())

    @abstractmethod
    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> Solver:
        """The state for one run, given an earlier run's warm start or None."""
