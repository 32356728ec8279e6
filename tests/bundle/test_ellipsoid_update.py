"""The smallest ellipsoid around a part of another."""

import numpy as np
import pytest

from bundletr._bundle.steps.ellipsoid import Ellipsoid


def norms(ellipsoid, points):
    moves = np.linalg.solve(ellipsoid.shape, (points - ellipsoid.centre).T)
    return np.linalg.norm(moves, axis=0) / ellipsoid.radius


@pytest.mark.parametrize("seed", range(24))
def test_a_cut_keeps_its_part_in_a_smaller_ellipsoid(seed):
    rng, n = np.random.default_rng(seed), 1 + seed % 8
    old = Ellipsoid(rng.normal(size=n), rng.normal(size=(n, n)), rng.lognormal())
    slope, depth = rng.normal(size=n), rng.uniform(-0.99 / n, 0.99)
    new = old.cut(slope, depth)

    normal = slope @ old.shape / np.linalg.norm(slope @ old.shape)
    across = rng.normal(size=(300, n))
    across -= np.outer(across @ normal, normal)
    across *= (n > 1) / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-300)
    along = np.r_[-1, -depth, rng.uniform(-1, -depth, 298)][:, None]
    surface = along * normal + np.sqrt(1 - along**2) * across
    kept = old.centre + old.radius * surface @ old.shape.T
    assert np.max((kept - old.centre) @ slope) == pytest.approx(-depth * old.width(slope))
    assert norms(new, kept).max() <= 1 + 1e-9
    assert norms(new, kept[:2]) == pytest.approx(1)  # it touches the pole and the rim

    assert np.linalg.det(new.shape) == pytest.approx(np.linalg.det(old.shape))
    assert (new.radius / old.radius) ** n < np.exp(-((1 + n * depth) ** 2) / (2 * (n + 1)))
