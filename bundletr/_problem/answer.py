"""What an oracle returns if it is inexact, or has more than one cut."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Answer:
    """A cut and an upper value at x. An oracle may return this in place of its pair.

    Parameters
    ----------
    value : float
    subgradient : array_like
        With these, ``value + subgradient @ (y - x) <= f(y)`` must hold for all y.
    upper : float, optional
        A proven bound ``f(x) <= upper``. None says that `value` is exact, and ``inf`` that no bound
        is known.
    cuts : iterable of (float, array_like)
        More pairs like `value` and `subgradient`, at the same x.

    Examples
    --------
    >>> import numpy as np
    >>> from bundletr import minimize
    >>> def oracle(x):  # of abs(x - 2), whose value it knows to within 0.01
    ...     return Answer(abs(x - 2) - 0.01, np.sign(x - 2), upper=abs(x - 2))
    >>> result = minimize(oracle, [0.0], bounds=(-5, 5))
    >>> print(result.status, round(result.lower_bound, 2), round(result.fun, 2))
    STALLED -0.01 0.0
    """

    value: Any
    subgradient: ArrayLike
    _: KW_ONLY
    upper: Any = None
    cuts: Iterable[tuple[Any, ArrayLike]] = ()
