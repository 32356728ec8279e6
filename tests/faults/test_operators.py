"""A LinearOperator is written out in no more memory than its entries take."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import bundletr as bt


def test_a_wide_operator_is_minimized():
    term = bt.L1().of(aslinearoperator(np.ones((5, 200_000))), 1.0)
    result = bt.minimize(term, np.zeros(200_000))
    assert result.success
    assert result.x.sum() == pytest.approx(1)


@pytest.mark.parametrize("shape", [(3, 5000), (5000, 3), (300, 400)])
@pytest.mark.parametrize("has_transpose", [True, False])
def test_an_operator_gives_the_answers_of_its_matrix(shape, has_transpose):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=shape)
    x = rng.normal(size=shape[1])
    operator = LinearOperator(shape, matrix.dot, matrix.T.dot if has_transpose else None)
    value, slope = bt.L1().of(operator)(x)
    assert value == pytest.approx(np.abs(matrix @ x).sum())
    assert slope == pytest.approx(np.sign(matrix @ x) @ matrix)


def test_an_operator_that_cannot_be_written_out_is_refused_with_its_size():
    n = 2_000_000
    sums = LinearOperator(
        (n // 2, n), lambda x: x[::2] + x[1::2], lambda y: np.repeat(y, 2), dtype=float
    )
    with pytest.raises(ValueError, match=r"1000000 by 2000000 LinearOperator needs [\d,.]+ GB"):
        bt.minimize(bt.CvxpyTerm(cp.norm1).of(sums), np.zeros(n))


def test_a_quadratic_whose_matrix_would_not_fit_is_refused_with_its_size():
    n = 2_000_000
    with pytest.raises(ValueError, match=r"Quadratic in 2000000 variables needs [\d,.]+ GB"):
        bt.minimize(bt.Quadratic([[2, 1], [1, 2]]).of(np.ones((2, n))), np.zeros(n))
