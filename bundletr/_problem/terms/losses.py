"""The losses of classification and robust regression, usually applied to ``A @ x - b`` by `.of`."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from bundletr._problem.inputs import flat_like, real_array, require_finite, require_number
from subproblems.composite import AffineMap, Atom, HuberLoss, Kinked, Known, LogisticLoss, Mapped
from subproblems.linalg import Array

from .algebra import Term
from .norms import checked_weights, shown

Each = Callable[[Array, str], Array | float]


class _Loss(Term):
    """A weighted sum of one function of each entry. Entries of weight zero are left out."""

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self._name = f"the weight of {type(self).__name__}"
        self._weights = checked_weights(weight, self._name)

    def _shown(self, *parameters: str) -> str:
        is_weighted = self._weights.size != 1 or self._weights.item() != 1
        shown_weights = [shown(self._weights)] * is_weighted
        return f"{type(self).__name__}({', '.join([*parameters, *shown_weights])})"

    def _atom(self, weights: Array | float, each: Each) -> Atom:
        """The atom with these weights. `each` gives any other parameter for the same entries."""
        raise NotImplementedError

    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        n, used = math.prod(shape), np.arange(math.prod(shape))

        def each(given: Array, name: str) -> Array | float:
            return given.item() if given.size == 1 else flat_like(given, shape, name)[used]

        if not np.any(weights := each(self._weights, self._name)):
            return Known.zero(n)
        if np.ndim(weights):
            used = np.flatnonzero(weights)
            weights = each(self._weights, self._name)
        mean = float(np.mean(weights))
        atom = self._atom(weights / mean, each)
        return Known.of_atom(Mapped(atom, AffineMap.picking(used, n), weight * mean))


class Logistic(_Loss):
    """The logistic loss, ``sum(weight * log(1 + exp(-z)))``.

    For logistic regression with labels y of -1 and 1, use ``Logistic().of(y[:, None] * X)``, so
    that z holds the margins.

    Parameters
    ----------
    weight : float or array_like, default 1.0
        One factor for all entries of z, or one for each, such as the weights of the samples. They
        must not be negative.

    Examples
    --------
    >>> Logistic().of([[1, 0], [0, -1]])([0.0, 0.0])[1]
    array([-0.5,  0.5])
    """

    def __repr__(self) -> str:
        return self._shown()

    def _atom(self, weights: Array | float, each: Each) -> Atom:
        return LogisticLoss(weights)


class Hinge(_Loss):
    """The hinge loss, ``sum(weight * maximum(1 - z, 0))``.

    For a support vector machine with labels y of -1 and 1, use ``Hinge().of(y[:, None] * X)``, so
    that z holds the margins.

    Parameters
    ----------
    weight : float or array_like, default 1.0
        One factor for all entries of z, or one for each, such as the weights of the samples. They
        must not be negative.

    Examples
    --------
    >>> Hinge()([-1.0, 0.5, 3.0])[0]
    2.5
    """

    def __repr__(self) -> str:
        return self._shown()

    def _atom(self, weights: Array | float, each: Each) -> Atom:
        return Kinked(weights, 0.0, at=1.0)


class Pinball(_Loss):
    """The pinball loss of quantile regression, ``sum(weight * maximum(q * z, (q - 1) * z))``.

    The constant c that minimizes the loss of ``y - c`` is the quantile q of y. For quantile
    regression z is ``y - X @ x``, so use ``Pinball(q).of(-X, -y)``.

    Parameters
    ----------
    quantile : float
        The level q, strictly between 0 and 1.
    weight : float or array_like, default 1.0
        One factor for all entries of z, or one for each, such as the weights of the samples. They
        must not be negative.

    Examples
    --------
    >>> Pinball(0.75)([4.0, -4.0])
    (4.0, array([ 0.75, -0.25]))
    """

    def __init__(self, quantile: float, weight: ArrayLike = 1.0) -> None:
        super().__init__(weight)
        self._quantile = require_number(quantile, "quantile", below=1.0)

    def __repr__(self) -> str:
        return self._shown(f"{self._quantile:g}")

    def _atom(self, weights: Array | float, each: Each) -> Atom:
        return Kinked(weights * (1 - self._quantile), weights * self._quantile)


class Huber(_Loss):
    """The Huber loss, ``sum(weight * scipy.special.huber(delta, z))``.

    Each entry contributes ``z**2 / 2`` if ``abs(z) <= delta``, and otherwise
    ``delta * (abs(z) - delta / 2)``. For robust regression, use ``Huber(delta).of(X, y)``.

    Parameters
    ----------
    delta : float or array_like
        The positive threshold at which the loss turns from quadratic to linear. Give one for all
        entries, or one for each.
    weight : float or array_like, default 1.0
        One factor for all entries of z, or one for each, such as the weights of the samples. They
        must not be negative.

    Examples
    --------
    >>> Huber(1.0)([0.5, -3.0])
    (2.625, array([ 0.5, -1. ]))
    """

    def __init__(self, delta: ArrayLike, weight: ArrayLike = 1.0) -> None:
        super().__init__(weight)
        self._deltas = real_array(delta, "delta")
        require_finite(self._deltas, "delta")
        if not self._deltas.size or self._deltas.min() <= 0:
            raise ValueError(f"delta is {self._deltas}; expected positive numbers")

    def __repr__(self) -> str:
        return self._shown(shown(self._deltas))

    def _atom(self, weights: Array | float, each: Each) -> Atom:
        return HuberLoss(each(self._deltas, "delta"), weights)
