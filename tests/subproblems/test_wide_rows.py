"""Long cuts, which the engine never copies whole."""

import numpy as np
import pytest
from helpers import Failing

from subproblems import Polyhedron, solve_bundle_qp
from subproblems.bundle_qp import wide
from subproblems.bundle_qp.wide import WideRows, scaled_rows, with_columns

N = 12_000


@pytest.mark.parametrize("is_restricted", [False, True])
def test_they_act_as_the_matrix(is_restricted):
    rng = np.random.default_rng(0)
    blocks, factor = [rng.normal(size=(9, N)), rng.normal(size=(3, N))], rng.random(N)
    rows, matrix = scaled_rows(blocks, factor), np.vstack(blocks) * factor
    if is_restricted:
        change = (rng.random(N) < 0.95, rng.normal(size=(12, 2)))
        rows, matrix = with_columns(rows, *change), with_columns(matrix, *change)
    assert isinstance(rows, WideRows)
    assert rows.shape == matrix.shape
    y, z = rng.normal(size=12), rng.normal(size=matrix.shape[1])
    np.testing.assert_allclose(rows @ z, matrix @ z)
    np.testing.assert_allclose(y @ rows, y @ matrix, atol=1e-12)
    np.testing.assert_array_equal(rows[[10, 2]], matrix[[10, 2]])
    np.testing.assert_allclose(rows.gram, matrix @ matrix.T)
    np.testing.assert_allclose(rows.triangle() @ rows.triangle().T, matrix @ matrix.T)


@pytest.mark.parametrize("backend", ["auto", Failing()], ids=["auto", "pivots alone"])
@pytest.mark.parametrize("bound", [np.inf, 0.003])
def test_the_step_is_that_of_the_copied_rows(backend, bound, monkeypatch):
    rng = np.random.default_rng(1)
    cuts, errors, rows = rng.normal(size=(15, N)), rng.random(15), rng.normal(size=(2, N))
    limits = np.full(N, bound)
    region = Polyhedron(rows, np.array([0.1, -1]), np.array([0.1, np.inf]), -limits, limits)
    options = {"scaling": rng.random(N) + 0.5, "backend": backend}
    step = solve_bundle_qp(cuts, errors, 0.01, region, **options)
    monkeypatch.setattr(wide, "_FEW_NUMBERS", np.inf)
    copied = solve_bundle_qp(cuts, errors, 0.01, region, **options)
    assert (step.converged, copied.converged) == (True, True)
    np.testing.assert_allclose(step.d, copied.d, atol=1e-7)
