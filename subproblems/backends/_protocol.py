"""What a QP backend receives and returns."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from subproblems.linalg import Array, Matrix


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimize ``0.5 * x @ hessian @ x + linear @ x`` with ``lower <= rows @ x <= upper``.

    The Hessian is positive semidefinite, limits may be infinite or equal, and rows may be
    dependent. The two matrices are dense, unless the backend says that it `takes_sparse`.

    Attributes
    ----------
    hessian : ndarray or sparse array, shape (n, n)
    linear : ndarray, shape (n,)
    rows : ndarray or sparse array, shape (m, n)
    lower, upper : ndarray, shape (m,)
    guess : ndarray, shape (m,)
        Multipliers of a nearby problem, one per row, which a backend may start from.
    """

    hessian: Matrix
    linear: Array
    rows: Matrix
    lower: Array
    upper: Array
    guess: Array


@dataclass(frozen=True)
class QPSolution:
    """A point and one multiplier per row: ``hessian @ x + linear + rows.T @ multipliers = 0``.

    Attributes
    ----------
    x : ndarray, shape (n,)
    multipliers : ndarray, shape (m,)
        Positive at an upper limit and negative at a lower one.
    """

    x: Array
    multipliers: Array


@runtime_checkable
class Backend(Protocol):
    """A QP solver. Its answers are checked and repaired, so they may be approximate.

    One with a true attribute ``takes_sparse`` also gets whole subproblems under large sparse
    constraints, as SciPy sparse arrays. Any other gets a series of small dense QPs for those.
    """

    def solve(self, qp: QuadraticProgram, /) -> QPSolution | None:
        """Return the solution, or ``None`` if none was found."""
