"""The losses of classification and robust regression. They are usually taken `.of` a matrix."""

import math

from numpy.typing import ArrayLike

from bundletr._problem.inputs import flat_like, real_array, require_finite, require_number
from subproblems.composite import AffineMap, Atom, HuberLoss, Kinked, Known, LogisticLoss, Mapped

from .algebra import Term
from .norms import shown


class _OneAtom(Term):
    """A term that is one known function of all its variables."""

    def _atom(self, shape: tuple[int, ...]) -> Atom:
        raise NotImplementedError

    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        n, atom = math.prod(shape), self._atom(shape)
        return Known.of_atom(Mapped(atom, AffineMap.identity(n), weight))


class Logistic(_OneAtom):
    """``sum(log(1 + exp(-z)))``.

    Examples
    --------
    >>> Logistic().of([[1, 0], [0, -1]])([0.0, 0.0])[1]
    array([-0.5,  0.5])
    """

    def __repr__(self) -> str:
        return "Logistic()"

    def _atom(self, shape: tuple[int, ...]) -> Atom:
        return LogisticLoss()


class Hinge(_OneAtom):
    """``sum(maximum(1 - z, 0))``."""

    def __repr__(self) -> str:
        return "Hinge()"

    def _atom(self, shape: tuple[int, ...]) -> Atom:
        return Kinked(1.0, 0.0, at=1.0)


class Pinball(_OneAtom):
    """``sum(maximum(q * z, (q - 1) * z))``, whose minimum over a shift of z is at the quantile q.

    For quantile regression z is ``y - X @ x``, so use ``Pinball(q).of(-X, -y)``.

    Parameters
    ----------
    quantile : float
        Between 0 and 1.
    """

    def __init__(self, quantile: float) -> None:
        self._quantile = require_number(quantile, "quantile", below=1.0)

    def __repr__(self) -> str:
        return f"Pinball({self._quantile:g})"

    def _atom(self, shape: tuple[int, ...]) -> Atom:
        return Kinked(1 - self._quantile, self._quantile)


class Huber(_OneAtom):
    """``sum(scipy.special.huber(delta, z))``: ``z**2 / 2`` up to ``abs(z) = delta``, then linear.

    Parameters
    ----------
    delta : float or array_like
        Positive; one for all entries or one for each.
    """

    def __init__(self, delta: ArrayLike) -> None:
        self._deltas = real_array(delta, "delta")
        require_finite(self._deltas, "delta")
        if not self._deltas.size or self._deltas.min() <= 0:
            raise ValueError(f"delta is {self._deltas}; expected positive numbers")

    def __repr__(self) -> str:
        return f"Huber({shown(self._deltas)})"

    def _atom(self, shape: tuple[int, ...]) -> Atom:
        deltas = self._deltas
        return HuberLoss(deltas.item() if deltas.size == 1 else flat_like(deltas, shape, "delta"))
