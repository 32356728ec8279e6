"""How a run ended."""

from enum import IntEnum
from typing import NamedTuple


class Status(IntEnum):
    """Why a run ended. Only the first two are a success.

    Attributes
    ----------
    OPTIMAL
        Convex, feasible and within `tol`.
    STATIONARY
        A local or critical point, or one found with finite differences.
    INFEASIBLE
        No point meets the constraints within the domain of the objective.
    UNBOUNDED
        The value falls without limit.
    EVALUATION_LIMIT, ITERATION_LIMIT, TIME_LIMIT
        A budget ran out.
    STALLED
        The calls gain nothing before `tol` is met, or the answer failed the final check.
    STOPPED
        The callback ended the run, or an exception did.
    """

    OPTIMAL = 0
    STATIONARY = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    EVALUATION_LIMIT = 4
    ITERATION_LIMIT = 5
    TIME_LIMIT = 6
    STALLED = 7
    STOPPED = 8

    def __str__(self) -> str:
        return self.name


class Stop(NamedTuple):
    status: Status
    message: str

    @property
    def is_success(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.STATIONARY)
