"""The weighted mean losses, as terms."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
from scipy import sparse

from bundletr import SquaredLoss, Sum, Term

from ._samples import Array, Samples

_BLOCKS = 20  # more blocks save rounds, but make each round's QP dearer
_OUTLIER = 100.0  # the size of an outlier, where that of a typical target is 1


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
        return Sum(map(self._oracle, blocks))

    def _oracle(self, block: Samples) -> Callable[[Array], tuple[float, Array]]:
        """The loss less a constant: that of the far part of outliers, which would loosen `tol`."""
        rows, targets, weights = block
        columns, near = rows.T, targets.clip(-_OUTLIER, _OUTLIER)
        far = targets - near
        far_slopes = weights * self._slopes(-far)

        def value_and_subgradient(variables: Array) -> tuple[float, Array]:
            fit = rows @ variables
            slopes = weights * self._slopes(fit - targets)
            return float(slopes @ (fit - near) + (far_slopes - slopes) @ far), columns @ slopes

        return value_and_subgradient

    def _slopes(self, excess: Array) -> Array:
        return self.below * (excess > 0) - self.above * (excess < 0)
