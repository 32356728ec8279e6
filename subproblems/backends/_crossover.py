"""Move the multipliers of a degenerate QP onto few rows."""

import numpy as np
from scipy.optimize import nnls

from subproblems.clock import check_time
from subproblems.linalg import length, or_one, pressed_limits, row_norms

from ._protocol import QPSolution, QuadraticProgram

_SAME = 1e-12  # relative to the sum of the sizes of the terms


def on_few_rows(qp: QuadraticProgram, found: QPSolution) -> QPSolution:
    """The same x, stationarity and dual value, with at most n + 1 active rows of a dense QP.

    Interior-point and splitting solvers spread the multipliers over all rows that are tight, and
    the caller's pivots would drop them one by one. Nonnegative least squares finds a combination
    with the same sum on independent rows (Carathéodory's theorem).
    """
    y, most = found.multipliers, len(found.x) + 1
    if len(y) <= most:
        return found
    limits = pressed_limits(y, qp.lower, qp.upper)
    slacks = limits - qp.rows @ found.x
    active = np.flatnonzero(np.abs(y) > np.abs(slacks))
    if len(active) <= most:
        return found
    check_time(4 * len(active) * most**2)
    terms = np.column_stack([qp.rows[active], slacks[active]])
    scales = np.sign(y[active]) / or_one(row_norms(terms))
    columns, weights = terms.T * scales, y[active] / scales
    total = columns @ weights
    try:
        fewer = nnls(columns, total)[0]
    except (RuntimeError, ValueError):  # its limit on iterations, or numbers that are not finite
        return found
    if not length(columns @ fewer - total) <= _SAME * weights.sum():
        return found
    y = y.copy()
    y[active] = fewer * scales
    return QPSolution(found.x, y)
