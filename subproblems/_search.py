"""An exact line search for convex functions."""

from collections.abc import Callable

from scipy.optimize import brentq


def minimize_on_segment(slope: Callable[[float], float], rtol: float = 1e-10) -> float:
    """The minimizer on [0, 1] of a convex function with the given derivative."""
    if slope(1.0) <= 0:
        return 1.0
    if not slope(0.0) < 0:
        return 0.0
    # brentq puts its function in a reference cycle, which would keep the slope's arrays alive.
    return float(brentq(_apply, 0.0, 1.0, (slope,), 1e-300, rtol, maxiter=200, disp=False))


def _apply(x: float, function: Callable[[float], float]) -> float:
    return function(x)
