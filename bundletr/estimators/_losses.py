"""The weighted mean losses, as terms."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import ClassVar

import numpy as np
from scipy import sparse

from .. import SquaredLoss, Sum, Term
from ._samples import Array, Samples

_BLOCKS = 10  # more blocks save rounds, but make each round's QP dearer


class Squared:
    """Half the square of the residual."""

    degree: ClassVar[int] = 2

    def term(self, samples: Samples) -> Term:
        rows, targets, weights = samples
        if np.all(weights == weights[0]):
            return float(weights[0]) * SquaredLoss(rows, targets)
        roots = np.sqrt(weights)
        return SquaredLoss(sparse.diags_array(roots) @ rows, roots * targets)


@dataclass(frozen=True)
class Pinball:
    """The distance from the fit, at one price for a target above it and another for one below."""

    degree: ClassVar[int] = 1

    above: float
    below: float

    def term(self, samples: Samples) -> Term:
        count = len(samples.targets)
        edges = np.linspace(0, count, min(_BLOCKS, count) + 1).astype(int)
        blocks = (Samples(*(part[start:end] for part in samples)) for start, end in pairwise(edges))
        return Sum(partial(self._value_and_subgradient, block) for block in blocks)

    def _value_and_subgradient(self, block: Samples, variables: Array) -> tuple[float, Array]:
        excess = block.rows @ variables - block.targets
        slopes = block.weights * np.where(excess > 0, self.below, -self.above)
        return float(slopes @ excess), slopes @ block.rows
