"""Questions about a polyhedron that take a linear program."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from .clock import check_time, solver_seconds
from .linalg import Array, Matrix, admissible, excess, or_one, pressed_limits
from .polyhedron import Polyhedron

_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_MOST_SLACK = 1e9
_CANCELLED = 1e-11  # a sum this small relative to its terms counts as zero


class _Solution(NamedTuple):
    x: Array
    row_multipliers: Array


def equilibrate(rows: Matrix) -> tuple[Array, Array]:
    """Row and column factors that bring the entries near 1, by a fit of their logarithms."""
    entries = sparse.coo_array(rows)
    nonzero = entries.data != 0
    i, j, logs = entries.row[nonzero], entries.col[nonzero], np.log(np.abs(entries.data[nonzero]))
    m, n = rows.shape
    per_row, per_column = np.bincount(i, minlength=m).clip(1), np.bincount(j, minlength=n).clip(1)
    column_logs = np.zeros(n)
    for _ in range(8):
        row_logs = np.bincount(i, logs - column_logs[j], m) / per_row
        column_logs = np.bincount(j, logs - row_logs[i], n) / per_column
    return np.exp(-row_logs), np.exp(-column_logs)


def least_violation(region: Polyhedron) -> Array | None:
    """A point within the bounds with the least total violation of the equilibrated rows."""
    m, n = region.rows.shape
    stretch = sparse.diags_array(1 / equilibrate(region.rows)[0])
    elastic = Polyhedron(
        sparse.hstack([sparse.csr_array(region.rows), stretch, -stretch]),
        region.row_lower,
        region.row_upper,
        np.concatenate([region.lower, np.zeros(2 * m)]),
        np.concatenate([region.upper, np.full(2 * m, np.inf)]),
    )
    solution = _solve(np.concatenate([np.zeros(n), np.ones(2 * m)]), elastic)
    return None if solution is None else np.clip(solution.x[:n], region.lower, region.upper)


def linear_lower_bound(cost: Array, region: Polyhedron) -> float:
    """A bound on ``cost @ x`` in the region that multipliers prove, or -inf."""
    no_rows = np.zeros(len(region.row_lower))
    bound = _proven_bound(cost, region, no_rows)
    limits = (region.lower, region.upper, region.row_lower, region.row_upper)
    may_be_bounded = sum(np.isfinite(limit).sum() for limit in limits) > len(cost)
    if bound > -np.inf or not len(no_rows) or not may_be_bounded:
        return bound
    solution = _solve(cost, region)
    return -np.inf if solution is None else _proven_bound(cost, region, solution.row_multipliers)


def _proven_bound(cost: Array, region: Polyhedron, row_multipliers: Array) -> float:
    row_multipliers = admissible(row_multipliers, region.row_lower, region.row_upper)
    on_bounds = -(cost + region.rows.T @ row_multipliers)
    cancelled = np.abs(on_bounds) <= _CANCELLED * (abs(region.rows).T @ np.abs(row_multipliers))
    on_bounds[cancelled & np.isinf(pressed_limits(on_bounds, region.lower, region.upper))] = 0.0
    return -region.support(row_multipliers, on_bounds)


def _within_sight(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Drop the limits that are so slack that HiGHS would fail on them, and print that it did."""
    return np.where(lower < -_MOST_SLACK, -np.inf, lower), np.where(
        upper > _MOST_SLACK, np.inf, upper
    )


def _solve(cost: Array, region: Polyhedron) -> _Solution | None:
    """Solve by HiGHS, whose tolerances are absolute, in units that make the data of size 1."""
    row_factors, units = equilibrate(region.rows)
    nearest = excess(np.zeros(len(row_factors)), region.row_lower, region.row_upper)
    size = float(or_one(np.abs(nearest * row_factors).max()))
    row_factors, units = row_factors / size, units * size
    cost_unit = float(or_one(np.abs(cost * units).max()))
    rows = sparse.csr_array(
        sparse.diags_array(row_factors) @ sparse.csr_array(region.rows) @ sparse.diags_array(units)
    )
    lower, upper = _within_sight(region.row_lower * row_factors, region.row_upper * row_factors)
    above, below = np.isfinite(upper), np.isfinite(lower)
    options: Any = {**_TOLERANCES, "time_limit": solver_seconds()}
    answer = linprog(
        cost * units / cost_unit,
        A_ub=sparse.vstack([rows[above], -rows[below]]),
        b_ub=np.concatenate([upper[above], -lower[below]]),
        bounds=np.column_stack(_within_sight(region.lower / units, region.upper / units)),
        options=options,
    )
    check_time()
    if answer.status != 0:
        return None
    at_upper, at_lower = np.split(-answer.ineqlin.marginals, [above.sum()])
    multipliers = np.zeros(len(upper))
    multipliers[above] += at_upper
    multipliers[below] -= at_lower
    return _Solution(answer.x * units, multipliers * row_factors * cost_unit)
