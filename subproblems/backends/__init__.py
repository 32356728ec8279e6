"""QP solvers behind one protocol."""

from collections.abc import Callable
from functools import cache

from ._cvxpy import Cvxpy
from ._daqp import DAQP
from ._manners import without_warnings as without_warnings
from ._osqp import OSQP
from ._protocol import Backend, QPSolution, QuadraticProgram

__all__ = ["DAQP", "OSQP", "Backend", "Cvxpy", "QPSolution", "QuadraticProgram"]


class _Automatic(DAQP):
    """DAQP, but Clarabel for sparse programs: its active sets need less repair than OSQP's."""


DAQP_TYPES = (DAQP, _Automatic)  # without a user's subclasses, which may solve in another way
_default_cvxpy = cache(Cvxpy)  # creating one makes cvxpy search for its solvers

BY_NAME: dict[str, Callable[[], Backend]] = {
    "auto": _Automatic,
    "daqp": DAQP,
    "osqp": OSQP,
    "cvxpy": _default_cvxpy,
}


def as_backend(choice: str | Backend) -> Backend:
    """The backend that a name stands for, or the given object."""
    if not isinstance(choice, str):
        return choice
    if choice not in BY_NAME:
        raise ValueError(f"backend is {choice!r}; expected one of {', '.join(BY_NAME)}")
    return BY_NAME[choice]()


def is_automatic(backend: Backend) -> bool:
    """Whether the library may choose how a QP is solved."""
    return isinstance(backend, _Automatic)


def reaches_cvxpy(backend: Backend) -> bool:
    """Whether the choice of this backend allows a subproblem to go to cvxpy."""
    return isinstance(backend, _Automatic | Cvxpy)


def for_sparse_programs(backend: Backend) -> Backend | None:
    """The backend that a sparse program goes to, or None if this one takes dense ones only."""
    if isinstance(backend, _Automatic):
        return _default_cvxpy()
    return backend if getattr(backend, "takes_sparse", False) else None
