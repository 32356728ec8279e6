"""A term written in cvxpy."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from bundletr._problem.inputs import describe
from subproblems.backends import without_warnings
from subproblems.composite import Known, run
from subproblems.linalg import Array

from .algebra import Term
from .cvxpy_margins import excesses, holds, violation

_FEASIBLE, _NOISE = 1e-7, 1e-13  # the error accepted of a solve: relative, and absolute


class CvxpyTerm(Term):
    """A convex function, a convex set or both, written in cvxpy.

    The term is infinite outside the set, so the set acts as a constraint. Each subproblem is then
    a conic program; ``docs/terms.md`` gives the cost and the accuracy.

    Parameters
    ----------
    build : callable
        ``build(x)`` takes a cvxpy variable in the shape of x0, and returns a scalar expression or
        ``(expression, constraints)``. Use 0 as the expression for a set alone. If they contain
        other cvxpy variables, the term is the minimum over those.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from bundletr import Quadratic, minimize
    >>> ball = CvxpyTerm(lambda x: (0, [cp.norm(x) <= 5]))
    >>> minimize(Quadratic(0, [-3, -4]) + ball, [0, 0]).x.round(2)
    array([3., 4.])
    """

    _eps = _FEASIBLE  # the precision of its subgradients

    def __init__(self, build: Callable[[Any], Any]) -> None:
        if not callable(build):
            raise TypeError(f"build is {describe(build)}; expected a function of a cvxpy variable")
        self._build = build

    def __repr__(self) -> str:
        return f"CvxpyTerm({getattr(self._build, '__name__', '...')})"

    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        return replace(Known.zero(math.prod(shape)), cones=(_Built(self._build, weight, shape),))

    def _others_slope(self, x: Array) -> Array:
        return _Built(self._build, 1.0, x.shape).subgradient(x.ravel()).reshape(x.shape)


class _Built:
    """The cvxpy expression and constraints of a weighted term, built for one variable."""

    def __init__(self, build: Callable[[Any], Any], weight: float, shape: tuple[int, ...]) -> None:
        import cvxpy as cp

        self.variable = cp.Variable(shape)
        expression, self.constraints = _checked(build(self.variable))
        self.expression = weight * expression
        stated = cp.Problem(cp.Minimize(self.expression), self.constraints)
        self._own = [one for one in stated.variables() if one is not self.variable]
        self._point = cp.Parameter(math.prod(shape))
        self._pin = cp.vec(self.variable, order="C") == self._point
        self._pinned = cp.Problem(cp.Minimize(self.expression), [self._pin, *self.constraints])
        self.forget()

    def forget(self) -> None:
        self._last = (np.zeros(0), math.nan, math.nan)

    def value(self, x: Array) -> float:
        return self._at(x)[0]

    def violation(self, x: Array) -> float:
        return self._at(x)[1]

    def subgradient(self, x: Array) -> Array:
        is_solved = self._solve(self._pinned, x)
        return -np.ravel(self._pin.dual_value) if is_solved else np.full(len(x), np.nan)

    def fingerprint(self, x: Array) -> list[Array]:
        """The expression and each constraint's excess at x, with no solve for further variables."""
        for one in (self.variable, *self._own):
            entries = np.resize(x, one.shape)
            is_square = one.ndim == 2 and one.shape[0] == one.shape[1]
            one.save_value((entries + entries.T) / 2 if is_square else entries)
        parts = [_or_nan(lambda: self.expression.value)]
        return parts + [_or_nan(partial(excesses, one)) for one in self.constraints]

    def _at(self, x: Array) -> tuple[float, float]:
        if not np.array_equal(x, self._last[0]):
            self._last = (x.copy(), *self._evaluate(x))
        return self._last[1:]

    def _evaluate(self, x: Array) -> tuple[float, float]:
        if not np.isfinite(x).all() or (self._own and not self._minimize_own_variables(x)):
            return math.inf, math.inf
        self.variable.value = x.reshape(self.variable.shape)
        with np.errstate(all="ignore"):
            value = float(np.asarray(self.expression.value).item())
            misses = [violation(one) for one in self.constraints]
            # Atoms such as inv_pos return a number outside their domain too.
            conditions = [*self.constraints, *self._implied]
            is_inside = all(holds(one, x) for one in conditions) and not math.isnan(value)
        return value if is_inside else math.inf, max(misses, default=0.0)

    @property
    def _implied(self) -> list[Any]:
        parts = [self.expression, *(side for one in self.constraints for side in one.args)]
        return [condition for part in parts for condition in part.domain]

    def _minimize_own_variables(self, x: Array) -> bool:
        """Minimize over the auxiliary variables at x, or very near x if that solve fails."""
        import cvxpy as cp

        if self._solve(self._pinned, x):
            return True
        slack = _NOISE + _FEASIBLE / 10 * np.abs(x).max()
        nearly = cp.abs(self._pin.expr) <= slack
        relaxed = cp.Problem(cp.Minimize(self.expression), [nearly, *self.constraints])
        return self._solve(relaxed, x)

    def _solve(self, problem: Any, x: Array) -> bool:
        self._point.value = x
        error = run(problem, float(np.abs(x).max()) or 1.0).error
        return error < math.inf and error <= _FEASIBLE * (1 + abs(problem.value))


def _or_nan(evaluate: Callable[[], Any]) -> Array:
    """Outside their domain, some atoms raise an error and some warn."""
    try:
        with np.errstate(all="ignore"), without_warnings():
            return np.ravel(evaluate())
    except (ArithmeticError, ValueError):
        return np.full(1, np.nan)


def _checked(built: Any) -> tuple[Any, list[Any]]:
    import cvxpy as cp

    is_pair = isinstance(built, tuple | list) and len(built) == 2
    expression, given = built if is_pair else (built, [])
    constraints = list(given) if isinstance(given, Iterable) else [given]
    if isinstance(expression, Real | np.ndarray):
        expression = cp.Constant(expression)
    constraints = [bool(one) if isinstance(one, np.bool_) else one for one in constraints]
    kinds = [isinstance(one, cp.Constraint | bool) for one in constraints]
    if not isinstance(expression, cp.Expression) or not all(kinds):
        raise TypeError(
            f"build returned {describe(built)}; expected a cvxpy expression, "
            "or (expression, constraints)"
        )
    if expression.size != 1:
        raise ValueError(f"build's expression has shape {expression.shape}; expected a scalar")
    whole = cp.Problem(cp.Minimize(cp.sum(expression)), constraints)
    if not whole.is_dcp() or whole.is_mixed_integer():
        raise ValueError("build's expression or constraints are not convex by cvxpy's rules (DCP)")
    constraints = whole.constraints  # with cvxpy's own stand-ins for True and False
    return cp.sum(_without_indicators(expression, constraints)), constraints


def _without_indicators(expression: Any, constraints: list[Any]) -> Any:
    """The expression with 0 for each indicator, whose conditions join the constraints."""
    import cvxpy as cp

    if isinstance(expression, cp.transforms.indicator):
        constraints.extend(expression.args)
        return cp.Constant(0.0)
    if not isinstance(expression, cp.atoms.atom.Atom):
        return expression
    args = [_without_indicators(arg, constraints) for arg in expression.args]
    is_same = all(new is old for new, old in zip(args, expression.args, strict=True))
    return expression if is_same else expression.copy(args)
