"""Sums, multiples and differences of terms, and the black box."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bundletr._problem.batch import BlackBox
from bundletr._problem.derivatives.autodiff import Autodiff
from bundletr._problem.inputs import describe, real_array
from bundletr._problem.objective import Objective, Part
from bundletr._problem.oracle import check_callables, takes_accuracy, warn
from subproblems.composite import Known
from subproblems.linalg import Array

from .arguments import Argument, Selection, Through, product


class Term:
    """The base class of the parts from which an objective is built.

    Terms can be added, subtracted, and multiplied or divided by a number that is not negative. A
    plain callable or a constant can be added to a term or subtracted from it. `of` applies a term
    to ``A @ x - b``, and `on` applies it to some of the variables. Calling ``term(x)`` returns the
    value and a subgradient.

    To define a term of your own, use `Oracle`, `ProxTerm` or `CvxpyTerm`. A subclass that defines
    ``__call__(x, *args)`` is treated as a black box, like the function of an `Oracle`.

    Examples
    --------
    >>> from bundletr import L1, Quadratic
    >>> objective = 2 * L1() + Quadratic(1.0)
    >>> objective([1.0, -2.0])
    (8.5, array([ 3., -4.]))
    """

    __array_ufunc__ = None  # so that a NumPy number times a term is a term
    _eps = 0.0  # the precision of its subgradients, if they take a solve
    _depends_on_the_shape = False  # whether it silently means something else for a flat vector

    def __call__(self, x: ArrayLike, *args: Any) -> tuple[float, Array]:
        """Return the value at x, and a subgradient in the shape of x."""
        value, slope, _ = self._bounded_value(x, args)
        return value, slope

    def _bounded_value(self, x: ArrayLike, args: tuple[Any, ...]) -> tuple[float, Array, float]:
        """The value, a subgradient, and by how much the true value may be higher."""
        point = real_array(x, "x")
        value, slope, gap = 0.0, np.zeros(point.shape), 0.0
        for weight, term in self._parts():
            if isinstance(term, BlackBox) and term.fun is self:  # by way of super().__call__
                raise _undefined(self)
            part_value, part_slope, part_gap = _evaluate(term, point, args)
            value = value + weight * part_value
            slope = slope + weight * part_slope
            gap += abs(weight) * part_gap
        return value, slope, gap

    def __add__(self, other: Any) -> Sum:
        return Sum._of(self._parts() + parts_of(other, "the other summand"))

    def __radd__(self, other: Any) -> Sum:
        return Sum._of(parts_of(other, "the other summand") + self._parts())

    def __sub__(self, other: Any) -> Sum:
        return self + -Sum._of(parts_of(other, "the subtracted term"))

    def __rsub__(self, other: Any) -> Sum:
        return (-self).__radd__(other)

    def __neg__(self) -> Sum:
        return Sum._of(tuple(Part(-weight, term) for weight, term in self._parts()))

    def __mul__(self, factor: Any) -> Sum:
        factor = _factor(factor)
        return Sum._of(tuple(Part(factor * weight, term) for weight, term in self._parts()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Sum:
        return self * (1 / _factor(divisor))

    def of(self, A: Any, b: ArrayLike | None = None) -> Sum:  # noqa: N803
        """Apply the term to ``A @ x.ravel() - b`` in place of x.

        Parameters
        ----------
        A : array_like, sparse matrix or LinearOperator, shape (m, n), or float
            The matrix. A float64 array, CSR or CSC matrix is used without a copy, and a sparse
            matrix stays sparse. A number stands for that multiple of the identity.
        b : float or array_like of shape (m,), optional
            The vector to subtract, zero by default.

        Returns
        -------
        Sum
            A new term in n variables.

        Examples
        --------
        >>> from bundletr import L1
        >>> L1().of([[1, -1]], 3)([5.0, 1.0])
        (1.0, array([ 1., -1.]))
        """
        return self._at(product(A, b), "Pass b.ravel() if you mean that.")

    def on(self, index: Any, *, keep_shape: bool = False) -> Sum:
        """Apply the term to only the variables ``x.ravel()[index]``.

        A black box is then called with those variables alone, and returns a subgradient in them.

        Parameters
        ----------
        index : slice or array_like of int
            The positions of the variables in the flattened x.
        keep_shape : bool, default False
            If true, the term sees those variables in the shape of `index`, and otherwise as a flat
            vector. `TotalVariation` of an image and ``Norm("nuc")`` need the shape.

        Returns
        -------
        Sum
            A new term in all the variables.

        Examples
        --------
        >>> from bundletr import L1
        >>> L1().on([0, 2])([1.0, 5.0, -2.0])
        (3.0, array([ 1.,  0., -1.]))
        """
        advice = "Pass keep_shape=True for the shape of the index, or else pass index.ravel()."
        return self._at(Selection(index, keep_shape), advice)

    def _at(self, argument: Argument, advice: str) -> Sum:
        for _, term in self._parts():
            if argument.is_flattened and isinstance(term, Term) and term._depends_on_the_shape:
                warn(f"{term!r}.{argument!r} has several axes, but sees a flat vector. {advice}")
        return Sum._of(tuple(Part(weight, _at(term, argument)) for weight, term in self._parts()))

    def _parts(self) -> tuple[Part, ...]:
        if hasattr(self, "_known"):
            return (Part(1.0, self),)
        if type(self).__call__ is Term.__call__:
            raise _undefined(self)
        return (Part(1.0, BlackBox(self, None)),)

    def _as_subtracted(self) -> Any:
        return (
            BlackBox(lambda x, *_: self(x), True, name=repr(self), is_ours=True)
            if self._eps
            else self
        )

    def _others_slope(self, x: Array) -> Array | float:
        """The part of a subgradient that a run does not need, and so does not compute."""
        return 0.0


class Oracle(Term):
    """A term that is known only through its values and subgradients (a black box).

    The solver models it by cuts. A plain callable that is added to a term is treated in the same
    way, so this class is needed only for its options, or where no summand is a term yet.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns the value and any one subgradient, or an `Answer`. It may raise
        `OutsideDomain`.
    jac : callable, bool, "jax" or "torch", optional
        How to get a subgradient, as for `minimize`. With "jax" or "torch", `fun` is written in
        that library and returns only the value.
    on_demand : bool, default False
        If true, `fun` also gets the keyword argument ``accuracy``. It is the gap ``upper - value``
        that the solver asks of the `Answer` in this call. `fun` is allowed to miss it.

    Examples
    --------
    >>> import numpy as np
    >>> distance = Oracle(lambda x: abs(x - 3).sum(), jac=lambda x: np.sign(x - 3))
    >>> (2 * distance)([1.0, 4.0])
    (6.0, array([-2.,  2.]))
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: bool | str | Callable[..., Any] | None = None,
        *,
        on_demand: bool = False,
    ) -> None:
        check_callables(fun, jac)
        if takes_accuracy(fun, on_demand, "fun") and isinstance(jac, str):
            raise ValueError(f"jac is {jac!r}, but on_demand needs a fun that returns an Answer")
        self._box = BlackBox(fun, jac, on_demand=bool(on_demand))

    def __repr__(self) -> str:
        return _name(self._box)

    def _parts(self) -> tuple[Part, ...]:
        return (Part(1.0, self._box),)


class Sum(Term):
    """A sum of terms or callables.

    The bundle method keeps a separate cutting-plane model for each black box, which usually takes
    fewer calls than one oracle for the whole sum. If there are many black boxes, neighbours share a
    model; see ``max_models`` in `BundleTrustRegion`.

    Parameters
    ----------
    terms : iterable of Term or callable
        The summands, at least one. A callable returns a value and a subgradient, as for `Oracle`.

    Examples
    --------
    >>> import numpy as np
    >>> distances = Sum(lambda x, c=c: (abs(x - c), np.sign(x - c)) for c in (1, 2, 7))
    >>> distances([3.0])
    (7.0, array([1.]))
    """

    def __init__(self, terms: Iterable[Term | Callable[..., Any]]) -> None:
        if not isinstance(terms, Iterable):
            raise TypeError(f"terms is {describe(terms)}; expected a list of terms or callables")
        parts = [parts_of(term, f"terms[{i}]") for i, term in enumerate(terms)]
        if not parts:
            raise ValueError("terms is empty; expected at least one term or callable")
        self._summands = tuple(part for some in parts for part in some)

    @classmethod
    def _of(cls, parts: tuple[Part, ...]) -> Sum:
        total = cls.__new__(cls)
        total._summands = tuple(
            part for part in parts if part.weight or isinstance(part.term, Term)
        )
        return total

    def __repr__(self) -> str:
        if len(self._summands) > 6:
            return f"Sum({len(self._summands)} terms)"
        texts = (f"{_signed(weight)}{_name(term)}" for weight, term in self._summands)
        return " ".join(texts).removeprefix("+ ") or "0"

    def _parts(self) -> tuple[Part, ...]:
        return self._summands


class _KnownAt(Term):
    """A known term that `.of` or `.on` has composed with an affine map."""

    def __init__(self, term: Any, argument: Argument) -> None:
        self._term, self._argument, self._eps = term, argument, term._eps

    def __repr__(self) -> str:
        return f"{self._term!r}.{self._argument!r}"

    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        inner = self._argument.map(math.prod(shape))
        seen = self._argument.shape_of(inner)
        try:
            known = self._term._known(weight, seen)
        except ValueError as error:
            what = f"a vector of {seen[0]} entries" if len(seen) == 1 else f"the shape {seen}"
            given = f"In {self!r}, {what} takes the place of x0"
            raise ValueError(f"{error}. {given}") from None
        return known.of(inner)

    def _others_slope(self, x: Array) -> Array | float:
        inner = self._argument.map(x.size)
        slope = self._term._others_slope(inner(x.ravel()).reshape(self._argument.shape_of(inner)))
        return inner.pull(np.ravel(slope)).reshape(x.shape) if np.ndim(slope) else slope


def _at(term: Any, argument: Argument) -> Any:
    if isinstance(term, BlackBox) and hasattr(term.fun, "_with_argument"):
        return term._replace(fun=term.fun._with_argument(argument))
    if isinstance(term, BlackBox):
        return term._replace(fun=Through(term._replace(name="fun"), argument), jac=None)
    return term if isinstance(term, float) else _KnownAt(term, argument)


def parts_of(given: Any, name: str) -> tuple[Part, ...]:
    """The weighted terms of a term, a callable or a number."""
    if isinstance(given, Term):
        return given._parts()
    if isinstance(given, numbers.Real):
        if not math.isfinite(given):
            raise ValueError(f"{name} is {given}; expected a finite number")
        return (Part(1.0, float(given)),) if given else ()
    if not callable(given) or (isinstance(given, type) and issubclass(given, Term)):
        raise TypeError(f"{name} is {describe(given)}; expected a term, a callable or a number")
    return (Part(1.0, BlackBox(given, None)),)


def objective_parts(fun: Any, jac: Any) -> tuple[Part, ...]:
    """The parts of what was given to `minimize`."""
    check_callables(fun, jac)
    if not isinstance(fun, Term):
        return (Part(1.0, BlackBox(fun, jac)),)
    if callable(jac) or isinstance(jac, str):
        found = "a callable" if callable(jac) else repr(jac)
        raise ValueError(f"jac is {found}, but fun is a term; give it as Oracle(fun, jac)")
    return fun._parts()


def differentiated(parts: Iterable[Part], autodiff: Autodiff) -> tuple[Part, ...]:
    """The parts, with callables for every `jac` that names a library."""
    return tuple(
        Part(weight, term.differentiated(autodiff) if isinstance(term, BlackBox) else term)
        for weight, term in parts
    )


def _evaluate(term: Any, x: Array, args: tuple[Any, ...]) -> tuple[float, Array, float]:
    free = np.full(x.size, np.inf)
    objective = Objective(differentiated([Part(1.0, term)], Autodiff(-free, free)), args, x.shape)
    point = objective.complete(*objective.sample(x.ravel()), -free, free)
    if not math.isfinite(point.value):
        return point.value, np.full(x.shape, np.nan), 0.0
    of_others = term._others_slope(x) if isinstance(term, Term) else 0.0
    return point.value, point.subgradient.reshape(x.shape) + of_others, point.gap


def _undefined(term: Term) -> TypeError:
    return TypeError(
        f"{type(term).__name__} is a Term with no value of its own; expected a __call__(x) that "
        "returns (value, subgradient). Or use Oracle(fun), or ProxTerm(value, prox)"
    )


def _factor(given: Any) -> float:
    if np.ndim(given) == 0 and hasattr(given, "item"):
        given = given.item()
    if not isinstance(given, numbers.Real):
        raise TypeError(f"a term is scaled by {describe(given)}; expected one number")
    if not 0 <= float(given) < math.inf:
        raise ValueError(f"a term is scaled by {given}; expected a finite number of at least 0")
    return float(given)


def _signed(weight: float) -> str:
    return ("- " if weight < 0 else "+ ") + (f"{abs(weight):g} * " if abs(weight) != 1 else "")


def _name(term: Any) -> str:
    return term.term_name if isinstance(term, BlackBox) else repr(term)
