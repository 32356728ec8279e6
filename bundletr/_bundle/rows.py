"""Rows that the subproblem has beside the linear constraints."""

from typing import NamedTuple

import numpy as np

from subproblems import Polyhedron
from subproblems.linalg import Array

from .store import WALL, Bundle


class Rows(NamedTuple):
    """``lower <= matrix @ d <= upper`` within `leeway`, and their last multipliers."""

    matrix: Array
    lower: Array
    upper: Array
    leeway: Array
    multipliers: Array


def wall_margins(normals: Array, x: Array) -> Array:
    """How far from these walls rounding may leave a point near x."""
    return 1e-13 * (np.abs(normals) @ np.maximum(np.abs(x), 1e-3))


def wall_rows(bundle: Bundle) -> Rows:
    is_wall = bundle.owners == WALL
    normals = bundle.subgradients[is_wall]
    margins = 2 * wall_margins(normals, bundle.centre)
    upper = bundle.errors[is_wall] - margins
    return Rows(normals, np.full(len(upper), -np.inf), upper, margins, bundle.weights[is_wall])


def with_rows(region: Polyhedron, leeway: Array, *blocks: Rows) -> tuple[Polyhedron, Array]:
    for block in blocks:
        if len(block.leeway):
            region, leeway = region.with_rows(*block[:3]), np.append(leeway, block.leeway)
    return region, leeway
