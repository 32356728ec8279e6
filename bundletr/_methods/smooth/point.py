"""A point of a smooth function, whose derivatives are found when they are first asked for."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bundletr._problem.objective import Evaluation
from bundletr._problem.problem import Problem
from subproblems.clock import check_time
from subproblems.fill import check_time_to_factor
from subproblems.linalg import EPS, Array, Matrix

_ROUNDING = 16  # rounding errors assumed in the terms of a value


class Point(ABC):
    """A point of a smooth function, with its value, gradient and Hessian.

    A direction rule of `bundletr.LineSearch` receives one. The derivatives are computed when they
    are first needed. Do not change the arrays.

    Attributes
    ----------
    x : ndarray
        The variables, as a one-dimensional array.
    value : float
        The function's value at x. It is ``inf`` where the function is not finite.
    """

    x: Array
    value: float

    @property
    @abstractmethod
    def gradient(self) -> Array:
        """The gradient at x, as a one-dimensional array."""

    @property
    @abstractmethod
    def hessian(self) -> Matrix:
        """The Hessian at x, dense or sparse: from ``hess``, or else by differences of gradients."""

    @property
    def _size(self) -> float:
        """The length of x, or 1 if that is more."""
        return max(1.0, float(np.linalg.norm(self.x)))

    def _newton_step(self) -> Array:
        return newton_step(self.hessian, self.gradient)

    @property
    @abstractmethod
    def _rounding(self) -> float:
        """An estimate of the rounding error in the value."""

    @abstractmethod
    def _at(self, x: Array) -> "Point":
        """Another point of the same function."""


class ObjectivePoint(Point):
    """A point of the problem's objective. Creating one calls the oracle, within the bounds.

    Attributes
    ----------
    hidden_terms : float
        The size of terms that are thought to cancel within the value. Further points inherit it.
    """

    hidden_terms = 0.0

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x = problem, problem.constraints.clip(x)
        self.value = math.inf
        if np.isfinite(x).all():
            self._probe = problem.probe(self.x)
            self.value = value if math.isfinite(value := self._probe[0].value) else math.inf

    @classmethod
    def of(cls, problem: Problem, evaluation: Evaluation) -> "ObjectivePoint":
        point = cls.__new__(cls)
        point.problem, point.x, point.value = problem, evaluation.x, evaluation.value
        point.evaluation = evaluation
        return point

    @cached_property
    def evaluation(self) -> Evaluation:
        """The evaluation with derivatives, maybe by differences. The value must be finite."""
        return self.problem.complete(*self._probe)

    @property
    def gradient(self) -> Array:
        is_finite = self.value < math.inf and self.evaluation.is_finite
        return self.evaluation.subgradient if is_finite else np.full(len(self.x), np.nan)

    @cached_property
    def hessian(self) -> Matrix:
        return self.problem.hessian_matrix(self.evaluation)

    @property
    def _rounding(self) -> float:
        eps = max(EPS, self.problem.oracle.value_eps / _ROUNDING)
        return (
            _ROUNDING
            * eps
            * (self.problem.objective.value_size(self.evaluation) + self.hidden_terms)
        )

    def _at(self, x: Array) -> "ObjectivePoint":
        point = ObjectivePoint(self.problem, x)
        point.hidden_terms = self.hidden_terms
        return point


def newton_step(hessian: Matrix, gradient: Array) -> Array:
    """The Newton step, or NaN if the Hessian is singular."""
    try:
        if sparse.issparse(hessian):
            check_time_to_factor(hessian)
            return np.asarray(-splu(sparse.csc_array(hessian)).solve(gradient))
        check_time(2 * len(gradient) ** 3 / 3)
        return np.asarray(-np.linalg.solve(hessian, gradient), dtype=float)
    except (RuntimeError, np.linalg.LinAlgError):
        return gradient * np.nan
