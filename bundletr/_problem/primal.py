"""The blocks' answers behind the cuts of a Lagrangian dual, which combine to a primal point."""

from collections.abc import Iterable
from typing import NamedTuple

from subproblems.linalg import Array


class Primal(NamedTuple):
    """A cost, and the flattened solutions that have it.

    A key i >= 0 stands for a run of blocks from block i on, and ``-1 - i`` for a ray of block i.
    """

    cost: float
    parts: dict[int, Array]


def combination(terms: Iterable[tuple[float, Primal | None]]) -> Primal | None:
    """The weighted sum, or None if no term has an answer."""
    cost, parts = 0.0, dict[int, Array]()
    for weight, primal in terms:
        if primal is not None:
            cost += weight * primal.cost
            for key, part in primal.parts.items():
                parts[key] = parts[key] + weight * part if key in parts else weight * part
    return Primal(cost, parts) if parts else None
