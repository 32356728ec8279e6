"""A test problem with its known answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subproblems.linalg import Array

Answer = tuple[float, Array]


@dataclass(frozen=True, eq=False)
class Problem:
    """A test problem, for use as ``minimize(problem.oracle, problem.x0)``.

    Attributes
    ----------
    name : str
    oracle : callable
        Returns the value and a subgradient. For a DC problem it is a difference of two terms.
    x0 : ndarray
        The standard start.
    f_star : float or None
        The optimal value, where it is known; for a nonconvex problem, the best known.
    convex : bool
    """

    name: str
    oracle: Callable[[Array], Answer]
    x0: Array
    f_star: float | None
    convex: bool = True

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.x0)


def largest(values: Sequence[Any] | Array, gradients: Sequence[ArrayLike] | Array) -> Answer:
    """The value and gradient of the largest piece."""
    top = int(np.argmax(values))
    return float(values[top]), np.array(gradients[top], dtype=float)
