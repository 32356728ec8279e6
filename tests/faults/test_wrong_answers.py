"""Inputs on which two routes meet, and a success could be false or a multiplier wrong."""

import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_optimal, clarabel
from resumable_runs import B, symmetric_matrices
from scipy.optimize import LinearConstraint
from scipy.special import expit, logsumexp

import bundletr as bt

FIXTURES = Path(__file__).parents[1] / "fixtures"
COSTS = np.array([10.0, -10.0, 60.0, 10.0, -50.0])


def linear(x):
    return COSTS @ x, COSTS


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize(
    ("build", "f_star"),
    [
        (lambda x: -cp.sum(cp.entr(x)), -logsumexp(-COSTS)),
        (lambda x: cp.sum(cp.rel_entr(x, 0.2)), -logsumexp(-COSTS, b=0.2)),
        (lambda x: cp.sum(cp.kl_div(x, 0.2)), -logsumexp(-COSTS, b=0.2)),
        (lambda x: cp.sum(cp.power(x, 1.5)), -49),
        (lambda x: -cp.sum(cp.entr(2 * x)), -2 * logsumexp(-COSTS / 2, b=0.5)),
        (lambda x: 3 * cp.sum(cp.power(x, 2.5)), -47),
    ],
    ids=["entr", "rel_entr", "kl_div", "power", "scaled entr", "another power"],
)
def test_a_minimum_on_the_edge_of_a_formulas_domain(build, f_star, bounds):
    on_the_simplex = {"bounds": bounds, "constraints": LinearConstraint(np.ones(5), 1, 1)}
    result = bt.minimize(bt.CvxpyTerm(build) + linear, np.full(5, 0.2), **on_the_simplex)
    assert_optimal(result, f_star)
    assert result.x.min() >= 0


@pytest.mark.parametrize(
    "target", [[3, 2, -2, 3], pytest.param([2, 0, 1, 4], marks=pytest.mark.slow)]
)
def test_a_formula_that_is_infinite_where_its_cone_is_not(target):
    """cvxpy evaluates tr_inv for symmetric matrices only, but lets a solver return any."""
    symmetric = cp.Variable((2, 2), symmetric=True)
    misses = symmetric - np.reshape(target, (2, 2))
    f_star = clarabel(cp.tr_inv(symmetric) + cp.sum_squares(misses) / 2)
    result = bt.minimize(bt.CvxpyTerm(cp.tr_inv) + bt.SquaredLoss(np.eye(4), target), np.eye(2))
    assert not result.success or result.fun <= f_star * (1 + 1e-6)
    assert result.lower_bound <= f_star
    of_the_symmetric_part = bt.CvxpyTerm(lambda x: cp.tr_inv((x + x.T) / 2))
    result = bt.minimize(of_the_symmetric_part + bt.SquaredLoss(np.eye(4), target), np.eye(2))
    assert_optimal(result, f_star - (target[1] - target[2]) ** 2 / 4)


def two_lines(c, slope=1.0):
    """``max(1 - x, c + slope * x)``, whose least value is ``(c + slope) / (1 + slope)``."""
    return bt.MaxEigenvalue(np.diag([1.0, c]), [np.diag([-1.0, slope])])


@pytest.mark.parametrize(("c", "slope"), [(-5, 1), (0, 0.25), (0, 1)])
def test_a_warm_start_holds_for_the_new_matrices(c, slope):
    earlier = bt.minimize(two_lines(0), [0.0])
    result = bt.minimize(two_lines(c, slope), [0.0], warm_start=earlier)
    assert_optimal(result, (c + slope) / (1 + slope))


@pytest.mark.parametrize(
    "other", [two_lines(-5), two_lines(0, 0.25), two_lines(0).of([[1.0]], 0.1), 2 * two_lines(0)]
)
def test_the_checkpoint_of_other_matrices_is_refused(other, tmp_path):
    bt.minimize(two_lines(0), [0.0], checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match=r"another problem: .* matrices of a MaxEigenvalue"):
        bt.minimize(other, [0.0], checkpoint=tmp_path / "run")
    assert_optimal(bt.minimize(two_lines(0), [0.0], checkpoint=tmp_path / "run"), 0.5)


def test_a_released_checkpoint_leaves_no_cut_of_other_matrices(tmp_path):
    """That file has no fingerprint of them. The change keeps the value at the stored point."""
    path = shutil.copy(FIXTURES / "eigenvalue-v2.ckpt", tmp_path)
    with np.load(path) as stored:
        x = stored["x"]
    constant, *matrices = symmetric_matrices()
    lower = np.linalg.eigh(constant + np.tensordot(x, matrices, 1))[1][:, :-1]
    constant = constant - 3 * lower @ lower.T
    u = cp.Variable(6)
    moved = sum(entry * matrix for entry, matrix in zip(u, matrices, strict=True))
    f_star = clarabel(cp.lambda_max(constant + moved) + B[:6] @ u)
    objective = bt.MaxEigenvalue(constant, matrices) + bt.Quadratic(0, B[:6])
    assert_optimal(bt.minimize(objective, np.zeros(6), checkpoint=path), f_star)


@pytest.mark.parametrize("factor", [1e-4, 1, 1e8])
@pytest.mark.parametrize(("seed", "weight"), [(0, 1e-7), (0, 1e-8), (1, 1e-6)])
def test_a_duality_gap_is_relative_to_a_tiny_optimum(seed, weight, factor):
    a = np.random.default_rng(seed).normal(2, 1, (100, 4))

    def on_the_orthant(x):
        return np.logaddexp(0, -a @ x).sum() / weight + x.sum(), 1 - expit(-a @ x) @ a / weight

    settings = {"bounds": [(0, None)] * 4, "jac": True, "tol": 1e-15}
    best = scipy.optimize.minimize(on_the_orthant, np.full(4, 10.0), **settings)
    result = bt.minimize(factor * (bt.Logistic().of(a) + bt.L1(weight)), np.zeros(4))
    assert result.status is bt.Status.OPTIMAL
    assert result.fun == pytest.approx(factor * weight * best.fun, rel=1e-6, abs=0)
    assert np.array_equal(result.x == 0, best.x == 0)


@pytest.mark.parametrize("weight", [1.0, 300.0])
@pytest.mark.parametrize("order", ["nuc", np.inf])
def test_the_multipliers_are_those_of_the_proof(order, weight):
    """The least norm is the limit on one entry, so it changes with that limit at the rate 1."""
    norm, x0 = bt.Norm(order, weight), np.zeros((2, 2))
    result = bt.minimize(norm, x0, constraints=LinearConstraint([1, 0, 0, 0], 1))
    assert result.multipliers[0] == pytest.approx([-weight], rel=1e-5)
    result = bt.minimize(norm, x0, bounds=[(None, -2), *[(None, None)] * 3])
    assert result.bound_multipliers.ravel() == pytest.approx([weight, 0, 0, 0], rel=1e-5)
    result = bt.minimize(norm, x0, bounds=[(-0.7, -0.7), (0, 0.4), (-1, None), (0, 1)])
    assert result.bound_multipliers.ravel() == pytest.approx([weight, 0, 0, 0], rel=1e-5)


IMAGE = np.random.default_rng(0).normal(size=(4, 5, 3))
CHANNEL = np.arange(IMAGE.size).reshape(IMAGE.shape)[:, :, 1]


@pytest.mark.parametrize("term", [bt.TotalVariation(), bt.L1(0) + 2 * bt.TotalVariation(0.5)])
def test_total_variation_warns_of_a_flattened_index(term):
    with pytest.warns(UserWarning, match="keep_shape=True") as caught:
        flattened = term.on(CHANNEL)
    assert [warning.filename for warning in caught] == [__file__]
    assert flattened(IMAGE)[0] == pytest.approx(np.abs(np.diff(IMAGE[:, :, 1].ravel())).sum())
    assert term.on(CHANNEL.ravel())(IMAGE)[0] == flattened(IMAGE)[0]


@pytest.mark.parametrize(
    "term",
    [
        bt.TotalVariation(),
        bt.Norm("nuc"),
        bt.L1(np.arange(20).reshape(4, 5)),
        bt.SCAD(np.arange(20).reshape(4, 5) / 10),
        bt.Oracle(lambda z: (z[:, 0] @ z[:, 0], 2 * z * [1, 0, 0, 0, 0])),
        bt.Composite("max", lambda z: z[:, 1], lambda z: np.eye(z.shape[0] * 5)[1 :: z.shape[1]]),
        bt.CvxpyTerm(lambda z: cp.sum_squares(z[1, :])),
        bt.ProxTerm(lambda z: z[2].sum(), lambda z, step: z - step * np.eye(4)[2][:, None]),
    ],
    ids=repr,
)
def test_any_term_can_see_the_shape_of_the_index(term):
    value, slope = term.on(CHANNEL, keep_shape=True)(IMAGE)
    expected = term(IMAGE[:, :, 1])
    assert value == pytest.approx(expected[0])
    assert slope[:, :, 1] == pytest.approx(expected[1], abs=1e-6)
    assert not slope[:, :, [0, 2]].any()


@pytest.mark.parametrize(
    ("term", "build"),
    [
        (bt.TotalVariation(), lambda z: sum(cp.sum(cp.abs(cp.diff(z, 1, k))) for k in (0, 1))),
        (bt.Norm("nuc"), cp.normNuc),
    ],
)
def test_one_channel_of_an_image_is_denoised(term, build):
    z = cp.Variable((4, 5))
    f_star = clarabel(cp.sum_squares(z - IMAGE[:, :, 1]) / 2 + build(z))
    objective = bt.SquaredLoss(np.eye(60), IMAGE.ravel()) + term.on(CHANNEL, keep_shape=True)
    assert_optimal(bt.minimize(objective, np.zeros(IMAGE.shape)), f_star)


def test_mistakes_in_keep_shape_are_named():
    with pytest.raises(TypeError, match="keep_shape is 'yes'; expected True or False"):
        bt.L1().on(CHANNEL, keep_shape="yes")
    with pytest.raises(TypeError, match=r"index is a mask.*expected integer indices"):
        bt.L1().on(IMAGE > 0, keep_shape=True)
    with pytest.raises(ValueError, match="keep_shape=True"):
        bt.Norm("nuc").on(CHANNEL)(IMAGE)
