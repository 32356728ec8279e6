"""The prox of weighted norms within bounds."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import clarabel

from subproblems.composite.norms import Box, Norms


@pytest.mark.parametrize("seed", range(10))
def test_prox_of_groups_within_bounds_and_unequal_steps(seed):
    rng = np.random.default_rng(seed)
    norms = Norms(rng.random(12) * rng.integers(2), np.arange(12) % 4, np.r_[0, 3 * rng.random(3)])
    lower = rng.choice([-np.inf, -0.3, 0, 0, 0.1 * (seed % 2)], 12)
    box = Box(lower, np.maximum(lower, rng.choice([np.inf, 0.4, 0], 12)))
    v, steps, x = 2 * rng.normal(size=12), 10 ** rng.uniform(-1, 1, 12), cp.Variable(12)
    of_groups = sum(norms.group_weights[g] * cp.norm(x[norms.labels == g]) for g in (1, 2, 3))
    cost = norms.weights @ cp.abs(x) + of_groups + (0.5 / steps) @ cp.square(x - v)
    least = clarabel(cost, [x >= box.lower.clip(-99), x <= box.upper.clip(None, 99)])
    x.value = norms.prox(v, steps, box)
    assert np.array_equal(box.clip(x.value), x.value)
    assert cost.value == pytest.approx(least, rel=1e-7)
