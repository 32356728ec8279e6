"""A norm or a maximum of smooth functions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bundletr._problem.batch import BlackBox
from bundletr._problem.derivatives.autodiff import Autodiff, require_library
from bundletr._problem.inputs import as_jacobian, describe, precision, real_array, require_choice
from bundletr._problem.objective import Part
from subproblems.composite import AffineMap
from subproblems.linalg import Array, Indices

from .algebra import Term
from .arguments import Argument, autodiff_behind


class Composite(Term):
    """A norm or the maximum of a smooth vector function, ``outer(inner(x))``.

    The method "trust-composite" models each value of `inner` separately. Other methods treat the
    whole term as one black box.

    Parameters
    ----------
    outer : {"l1", "linf", "max"}
        The sum of the absolute values, the largest of them, or the largest value.
    inner : callable
        ``inner(x, *args)`` returns m values, each a smooth function of x.
    jac : callable, "jax" or "torch", optional
        ``jac(x, *args)`` returns the Jacobian of `inner`, dense or sparse, of shape (m, n). "jax"
        or "torch" names the library that `inner` is written in. By default finite differences are
        used.

    Examples
    --------
    >>> Composite("linf", lambda x: x**2 - 4, lambda x: np.diag(2 * x))([1.0, 2.0])
    (3.0, array([-2.,  0.]))
    """

    def __init__(
        self, outer: str, inner: Callable[..., Any], jac: str | Callable[..., Any] | None = None
    ) -> None:
        require_choice(outer, "outer", ("l1", "linf", "max"))
        if not callable(inner):
            raise TypeError(f"inner is {describe(inner)}; expected a callable")
        if isinstance(jac, str):
            require_library(jac)
        elif not (jac is None or callable(jac)):
            raise TypeError(f"jac is {describe(jac)}; expected a callable, 'jax', 'torch' or None")
        self._pieces = Pieces(outer, inner, jac)

    def __repr__(self) -> str:
        return self._pieces._term_name

    def _parts(self) -> tuple[Part, ...]:
        return (Part(1.0, BlackBox(self._pieces, None)),)


@dataclass(frozen=True)
class Pieces:
    """The black box of a `Composite`: a sum of maxima of its signed inner values."""

    outer: str
    inner: Callable[..., Any]
    jac: Any  # the name of a library, until a run makes a callable of it
    arguments: tuple[Argument, ...] = ()  # of `.of` and `.on`, until a run puts them into `inner`

    @property
    def _term_name(self) -> str:
        name = getattr(self.inner, "__name__", type(self.inner).__name__)
        return f"Composite({self.outer!r}, {name})"

    def _with_argument(self, argument: Argument) -> "Pieces":
        return replace(self, arguments=(*self.arguments, argument))

    def _differentiated(self, autodiff: Autodiff) -> "Pieces":
        if self.arguments:
            at = self.arguments[-1].map(len(autodiff.lower))
            rest = replace(self, arguments=self.arguments[:-1])
            rest = rest._differentiated(autodiff_behind(at, autodiff))
            shape = self.arguments[-1].shape_of(at)
            jac = None if rest.jac is None else partial(_jacobian_at, rest.jac, at, shape)
            return Pieces(self.outer, partial(_values_at, rest.inner, at, shape), jac)
        if not isinstance(self.jac, str):
            return self
        function = autodiff.wrap(self.inner, self.jac, "inner")
        return Pieces(self.outer, function, function.slope)

    def __call__(self, x: Array, *args: Any) -> Any:
        values = self.values(x.copy(), *args)
        value = self.total(values)
        if self.jac is None or not np.isfinite(value):
            return value
        jacobian = read_jacobian(self.jac(x, *args), len(values), x.shape)
        if self.outer == "l1":
            return value, np.sign(values) @ jacobian
        top = np.argmax(self.signed(values))
        return value, jacobian[top] if top < len(values) else -jacobian[top - len(values)]

    def values(self, x: Array, *args: Any) -> Array:
        """A flat copy of the inner values."""
        given = self.inner(x, *args)
        if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[1]) > np.ndim(given[0]):
            raise ValueError("inner returned a pair; expected the values, with the Jacobian in jac")
        values = _read(given, "the result of inner").ravel()
        if not values.size:
            raise ValueError("inner returned no values; expected at least one")
        return values

    def total(self, values: Array) -> Any:
        """The term's value, in the precision of the inner values."""
        if not np.isfinite(values).all():
            return np.inf if np.isinf(values).any() else np.nan
        return np.abs(values).sum() if self.outer == "l1" else self.signed(values).max()

    def signed(self, rows: Array) -> Array:
        """The values or gradients of the pieces, from those of `inner`."""
        return rows if self.outer == "max" else np.concatenate([rows, -rows])

    def owners(self, m: int) -> Indices:
        """The maximum that each piece belongs to."""
        owners = np.arange(m) * (self.outer == "l1")
        return owners if self.outer == "max" else np.tile(owners, 2)


def _values_at(
    inner: Callable[..., Any], at: AffineMap, shape: tuple[int, ...], x: Array, *args: Any
) -> Any:
    return inner(at(x.ravel()).reshape(shape), *args)


def _jacobian_at(
    jac: Callable[..., Any], at: AffineMap, shape: tuple[int, ...], x: Array, *args: Any
) -> Array:
    given = _read(_values_at(jac, at, shape, x, *args), "the Jacobian from jac")
    return (at.matrix.T @ read_jacobian(given, max(given.size // at.shape[0], 1), shape).T).T


def read_jacobian(given: Any, m: int, shape: tuple[int, ...]) -> Array:
    name = "the Jacobian from jac"
    return as_jacobian(_read(given, name), m, shape, name)


def _read(given: Any, name: str) -> Array:
    """An array that keeps single precision, so that the oracle can detect that precision."""
    array = real_array(given, name)
    return array.astype(np.float32) if precision(given) > precision(array) else array
