"""The quadratic that is fitted to cuts."""

import numpy as np
import pytest

from bundletr._bundle.models.minorants import Quadratic


@pytest.mark.parametrize("seed", range(5))
def test_a_minorant_stays_below_its_quadratic_and_then_equals_it(seed):
    rng = np.random.default_rng(seed)
    root, points = rng.normal(size=(7, 5)), rng.normal(size=(6, 5))
    hessian = root.T @ root
    minorant = Quadratic(points[0], 0.0, hessian @ points[0], np.zeros((0, 5)))
    for x in points[1:]:
        minorant = minorant.extended_to(x, x @ hessian @ x / 2, hessian @ x)
        assert np.linalg.eigvalsh(hessian - minorant.roots.T @ minorant.roots).min() >= -1e-8
    assert minorant.roots.T @ minorant.roots == pytest.approx(hessian)
