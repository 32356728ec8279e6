"""Which cut belongs to which model, where the objective is a sum with a model for each term."""

import numpy as np

from ._arrays import Array, Indices


class Models:
    """Sums and maxima over the cuts of each model. Every model must own a cut."""

    def __init__(self, owners: Indices) -> None:
        self.owners = owners
        self.count = int(owners.max()) + 1 if np.count_nonzero(owners) else min(len(owners), 1)

    def sums(self, per_cut: Array) -> Array:
        if self.count == 1:
            return per_cut.sum(keepdims=True)
        return np.asarray(np.bincount(self.owners, per_cut, self.count), dtype=float)

    def maxima(self, per_cut: Array) -> Array:
        if self.count == 1:
            return per_cut.max(keepdims=True)
        maxima = np.full(self.count, -np.inf)
        np.maximum.at(maxima, self.owners, per_cut)
        return maxima

    def height(self, per_cut: Array) -> float:
        """The sum of the maxima."""
        return float(per_cut.max() if self.count == 1 else self.maxima(per_cut).sum())

    def least(self, per_cut: Array) -> Indices:
        """For each model, the first of its cuts with the least value."""
        if self.count == 1:
            return np.array([per_cut.argmin()])
        order = np.lexsort((per_cut, self.owners))
        return order[np.searchsorted(self.owners[order], np.arange(self.count))]

    def centred(self, heights: Array, weights: Array) -> Array:
        """The heights less each model's weighted mean, which only moves that model's level."""
        means = weights @ heights if self.count == 1 else self.sums(weights * heights)[self.owners]
        return np.asarray(heights - means)

    def membership(self) -> Array:
        """The matrix with a row per cut and a 1 in the column of its model."""
        return np.asarray(self.owners[:, None] == np.arange(self.count), dtype=float)
