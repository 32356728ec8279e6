"""The BFGS update of the metric."""

import numpy as np
import pytest

from bundletr._bundle.steps.metric import BFGSMetric


def inverse_hessian(metric, t):
    return t * metric.scaling @ metric.scaling.T


@pytest.mark.parametrize("seed", range(5))
def test_a_mild_pair_meets_the_secant_equation(seed):
    rng, metric, t = np.random.default_rng(seed), BFGSMetric("full", 6), 0.7
    for _ in range(20):
        s = rng.normal(size=6)
        z = np.linalg.solve(metric.scaling, s)
        y = np.linalg.solve(metric.scaling.T, z * rng.uniform(0.6, 1.6, 6)) / t
        t *= metric.update(s, y, t)
        assert inverse_hessian(metric, t) @ y == pytest.approx(s)
        assert np.linalg.det(metric.scaling) == pytest.approx(1)


@pytest.mark.parametrize("size", [1e-100, 1e-3, 1e3, 1e100])
@pytest.mark.parametrize("seed", range(5))
def test_no_pair_changes_a_curvature_by_much(seed, size):
    (s, y), metric = np.random.default_rng(seed).normal(size=(2, 4)), BFGSMetric("full", 4)
    changes = np.linalg.eigvalsh(inverse_hessian(metric, metric.update(s, size * y, 1.0)))
    assert 1 / 4 <= changes.min() < changes.max() <= 16
