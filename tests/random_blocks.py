"""Seeded linear programs in blocks, for `decompose`, each with the answer of `linprog`."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import linprog

import bundletr as bt


def box_block(cost, usage, upper, prices):
    """Variables between 0 and `upper`, which may be infinite."""
    reduced = cost + prices @ usage
    endless = np.flatnonzero((reduced < -1e-11) & np.isinf(upper))
    if len(endless):
        raise bt.UnboundedBlock(
            np.eye(len(cost))[endless[0]], cost[endless[0]], usage[:, endless[0]]
        )
    x = np.where((reduced < 0) & np.isfinite(upper), upper, 0.0)
    return x, cost @ x, usage @ x


class BlockLP:
    """Coupling rows of all four kinds, and in odd seeds some variables without an upper bound."""

    def __init__(self, seed, blocks=None):
        rng = np.random.default_rng(seed)
        rows, count = rng.integers(1, 9), blocks or rng.integers(2, 70)
        n = 12 * count
        self.cost, self.usage = rng.normal(size=n), rng.normal(size=(rows, n))
        self.bounds = np.where(rng.random(n) < 0.05 * (seed % 2), np.inf, rng.uniform(0.5, 2, n))
        self.cost[np.isinf(self.bounds)] = rng.uniform(0.02, 0.3, np.isinf(self.bounds).sum())
        inside, kinds = self.usage @ (0.5 * rng.random(n)), rng.integers(4, size=rows)
        self.lower = inside - np.choose(kinds, [0, np.inf, 0.5, 0.5])
        self.upper = inside + np.choose(kinds, [0, 0.5, np.inf, 0.5])
        runs = np.split(np.arange(n), count)
        self.blocks = [
            partial(box_block, self.cost[i], self.usage[:, i], self.bounds[i]) for i in runs
        ]

    def solve(self, **options):
        return bt.decompose(self.blocks, lower=self.lower, upper=self.upper, **options)

    def reference(self):
        rows, limits = np.vstack([self.usage, -self.usage]), np.append(self.upper, -self.lower)
        kept, prices = np.isfinite(limits), np.zeros(len(limits))
        plan = linprog(self.cost, rows[kept], limits[kept], bounds=[(0, u) for u in self.bounds])
        assert plan.status == 0
        prices[kept] = -plan.ineqlin.marginals
        return plan.fun, np.subtract(*np.split(prices, 2))

    def assert_consistent(self, result):
        """The cost, usage and violation must be those of the recovered point."""
        x = np.concatenate(result.x)
        assert np.all((x >= -1e-12) & (x <= self.bounds + 1e-12))
        assert (result.fun, *result.usage) == pytest.approx(
            (self.cost @ x, *self.usage @ x), abs=1e-9
        )
        misses = np.maximum(self.lower - self.usage @ x, self.usage @ x - self.upper)
        assert result.maxcv == pytest.approx(max(misses.max(), 0), abs=1e-9)
