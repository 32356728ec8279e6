"""What a sparse factorization will cost, known before it is begun: nothing can interrupt one."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from .clock import OutOfTime, seconds_left
from .linalg import Indices, Matrix

# Operations a second. SuperLU has one thread, and computers differ by less than the estimate errs.
_SPEED = 4e9
# A factor may take this share of the time that is left, for it is of no use without the rest.
_SHARE = 0.7
_HUB = 10  # times the median number of neighbours
_STAGE = 0.25  # of the variables that are left: so many are eliminated between two looks
_DISSECTION = 40  # times the cube of the front; measured on grids, with minimum degree


def has_time_to_factor(matrix: Matrix, *rows: Matrix) -> bool:
    """Whether a factor of this symmetric matrix, bordered by any `rows`, will be ready in time."""
    enough = _SHARE * _SPEED * seconds_left()
    order = matrix.shape[0] + sum(block.shape[0] for block in rows)
    if order**3 / 3 <= enough:  # always so without a time limit
        return True
    if rows:
        border = sparse.vstack([sparse.csr_array(block) for block in rows])
        matrix = sparse.block_array([[sparse.csr_array(matrix), border.T], [border, None]])
    return enough > 0 and factor_costs_at_most(matrix, enough)


def check_time_to_factor(matrix: Matrix, *rows: Matrix) -> None:
    """Call this before a sparse factorization for which there is no substitute."""
    if not has_time_to_factor(matrix, *rows):
        raise OutOfTime


def factor_costs_at_most(matrix: Matrix, operations: float) -> bool:
    """Whether about so many operations suffice to factor this sparse symmetric matrix.

    Eliminating a connected set of variables couples all its neighbours, the front, in a dense
    block. Each further variable then costs the square of the front. The ordering that a solver
    would choose can take as long to find as the factor, so this follows the fronts of two simple
    ones, and trusts the solver to do as well as the better.

    On grids, trees and random matrices, the time that this implies is right within a factor of
    about 4. For a grid with scattered long edges it can be 15 times too long.
    """
    graph = sparse.csr_array(matrix.T if matrix.format == "csc" else matrix, dtype=bool, copy=True)
    n = graph.shape[0]
    band = np.max(np.repeat(np.arange(n), np.diff(graph.indptr)) - graph.indices, initial=0)
    if cost_of_a_band(n, float(band)) <= operations:
        return True
    for order in _orderings(graph):
        in_order = widest = 0.0
        for count, front, left in _stages(graph[order][:, order]):
            in_order += count * front**2
            widest = max(widest, front)
            spent = min(in_order, _by_dissection(n, widest))
            if spent > operations:
                break
            if spent + left**3 / 3 <= operations:  # even if the rest is dense
                return True
    return False


def cost_of_a_band(n: int, band: float) -> float:
    """The most that a factor costs, if no entry is further than this from the diagonal."""
    return min(n * band**2, _by_dissection(n, band))


def _by_dissection(n: int, front: float) -> float:
    """The cost on a grid with this front. A solver cuts it into squares, and halves those."""
    return _DISSECTION * front * max(front**2, n)


def _orderings(graph: Matrix) -> Iterator[Indices]:
    """Level by level with the hubs last, which suits grids; and by degree, which suits data."""
    degrees = np.diff(graph.indptr)
    is_hub = degrees > _HUB * np.median(degrees)
    plain = np.flatnonzero(~is_hub)
    by_levels = reverse_cuthill_mckee(graph[plain][:, plain], symmetric_mode=True)
    yield np.concatenate([plain[by_levels], np.flatnonzero(is_hub)])
    yield np.argsort(degrees, kind="stable")


def _stages(graph: Matrix) -> Iterator[tuple[int, float, int]]:
    """Eliminate in stages. For each, yield its variables, the largest front, and those left."""
    left = graph.shape[0]
    fronts = graph[:0]  # a row for each connected set of eliminated variables
    while left:
        count = math.ceil(_STAGE * left)
        done = graph.shape[0] - left
        rows = sparse.vstack([fronts, graph[done : done + count, done:]], format="csr")
        links = sparse.hstack([sparse.csr_array((rows.shape[0], fronts.shape[0])), rows[:, :count]])
        labels = connected_components(links, directed=False)[1]
        joining = sparse.csr_array((np.ones(len(labels), bool), (labels, np.arange(len(labels)))))
        fronts = joining @ rows[:, count:]
        left -= count
        yield count, float(np.diff(fronts.indptr).max()), left
