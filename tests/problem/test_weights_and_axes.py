"""Weights in the losses, numbers and operators for a matrix, and the forms of total variation."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, clarabel
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import bundletr as bt
from bundletr._methods import by_structure
from bundletr._problem.terms import arguments

LOSSES = {
    "logistic": (bt.Logistic, lambda z: cp.logistic(-z)),
    "hinge": (bt.Hinge, lambda z: cp.pos(1 - z)),
    "pinball": (lambda w: bt.Pinball(0.3, w), lambda z: cp.maximum(0.3 * z, -0.7 * z)),
    "huber": (lambda w: bt.Huber(0.5, w), lambda z: cp.huber(z, 0.5) / 2),
}


@pytest.mark.parametrize("method", [None, "bundle-tr"])
@pytest.mark.parametrize("weights", ["one", "each", "with zeros"])
@pytest.mark.parametrize("name", LOSSES)
def test_a_weighted_loss_agrees_with_clarabel(name, weights, method):
    rng, (make, conic), x = np.random.default_rng(0), LOSSES[name], cp.Variable(8)
    a, b, w = rng.normal(size=(60, 8)), rng.normal(size=60), 10 ** rng.uniform(-2, 2, 60)
    w = {"one": 2.5, "each": w, "with zeros": w * (rng.random(60) < 0.6)}[weights]
    cost = cp.sum(cp.multiply(w, conic(a @ x - b))) + 3 * cp.norm1(x)
    objective = make(w).of(a, b) + bt.L1(3)
    assert_optimal(bt.minimize(objective, np.zeros(8), method=method), clarabel(cost))
    x.value = rng.normal(size=8)
    assert objective(x.value)[0] == pytest.approx(cost.value)


@pytest.mark.parametrize("name", LOSSES)
def test_whole_weights_repeat_the_samples(name):
    z, counts, (make, _) = np.linspace(-2, 3, 6), np.array([2, 0, 1, 3, 0, 1]), LOSSES[name]
    value, slope = make(counts)(z)
    repeated, slopes = make(1)(z.repeat(counts))
    assert value == pytest.approx(repeated)
    assert slope == pytest.approx(np.bincount(np.arange(6).repeat(counts), slopes))
    assert make(0)(z)[0] == 0


@pytest.mark.parametrize("name", LOSSES)
def test_a_weighted_loss_beside_a_cvxpy_term(name):
    rng, (make, conic), x = np.random.default_rng(1), LOSSES[name], cp.Variable(5)
    w, b = np.array([0, 1, 2, 0.1, 7]), rng.normal(size=5)
    objective = make(w).of(1, b) + bt.CvxpyTerm(cp.sum_squares)
    f_star = clarabel(w @ conic(x - b) + cp.sum_squares(x))
    assert_optimal(bt.minimize(objective, np.zeros(5)), f_star)


def test_a_number_stands_for_a_multiple_of_the_identity():
    x, b = np.random.default_rng(0).normal(size=(2, 3, 4))
    for factor in (1, -2.5, np.float32(0.5), np.array(0)):
        value, slope = bt.SquaredLoss(factor, b)(x)
        assert value == pytest.approx(np.sum((factor * x - b) ** 2) / 2)
        assert slope == pytest.approx(factor * (factor * x - b))
        assert bt.L1().of(factor, b)(x)[0] == pytest.approx(abs(factor * x - b).sum())
        assert bt.Oracle(bt.L1().__call__).of(factor)(x)[0] == pytest.approx(abs(factor * x).sum())
    result = bt.minimize(bt.SquaredLoss(1, b) + bt.L1(0.5), x)
    assert result.x == pytest.approx(b - b.clip(-0.5, 0.5), abs=1e-6)
    assert bt.lasso_path(1, [3, -1], weights=[0.5]).coefs[0] == pytest.approx([2.5, -0.5])


@pytest.mark.parametrize("is_written_out", [True, False])
@pytest.mark.parametrize("condition", [1, 1e3])
def test_the_lasso_through_an_operator(condition, is_written_out, monkeypatch):
    monkeypatch.setattr(arguments, "_SMALL_OPERATOR", 10**6 * is_written_out)
    rng, x = np.random.default_rng(0), cp.Variable(150)
    a, b = rng.normal(size=(60, 150)) * np.geomspace(1, condition, 150), rng.normal(size=60)
    result = bt.minimize(bt.SquaredLoss(aslinearoperator(a), b) + bt.L1(4), np.zeros(150))
    assert_optimal(result, clarabel(cp.sum_squares(a @ x - b) / 2 + 4 * cp.norm1(x)))
    if not is_written_out:
        assert result.history["kind"][0] == "gradient"
        assert (result.history["kind"][-1] == "gradient") == (condition == 1)


def differences(shape, axes, weights):
    """For each axis, the weighted forward differences as a square matrix."""
    n = np.prod(shape)
    units = np.eye(n).reshape(n, *shape)
    for axis, weight in zip(axes, np.broadcast_to(weights, len(axes)), strict=True):
        k = 1 + axis % len(shape)
        change = np.diff(units, axis=k, append=units.take([-1], axis=k))
        yield sparse.csr_array(weight * change.reshape(n, n).T)


@pytest.mark.parametrize("by_the_dual", [False, True])
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize(
    ("shape", "axes", "weights", "bounds"),
    [
        ((7, 9), None, 0.3, None),
        ((7, 9), None, [0.1, 0.5], (-0.2, 0.4)),
        ((5, 6, 3), (0, 1), 0.2, None),
        ((4, 5, 3), (-1, 0, 1), [0.4, 0, 0.2], None),
        ((1, 12), None, 0.3, None),
    ],
)
def test_total_variation_agrees_with_clarabel(
    shape, axes, weights, bounds, isotropic, by_the_dual, monkeypatch
):
    monkeypatch.setattr(by_structure, "_is_costly_to_factor", lambda _: by_the_dual)
    image, x = np.random.default_rng(0).normal(size=shape), cp.Variable(np.prod(shape))
    steps = cp.vstack([d @ x for d in differences(shape, axes or range(len(shape)), weights)])
    variation = cp.sum(cp.norm(steps, 2 if isotropic else 1, axis=0))
    limits = [x >= bounds[0], x <= bounds[1]] if bounds else []
    f_star = clarabel(cp.sum_squares(x - image.ravel()) / 2 + variation, limits)
    term = bt.TotalVariation(weights, axes=axes, isotropic=isotropic)
    result = bt.minimize(bt.SquaredLoss(1, image) + term, image, bounds=bounds)
    assert_optimal(result, f_star)
    assert result.lower_bound <= f_star * (1 + 1e-7)
    assert (result.history["kind"][0] == "dual") == by_the_dual
    x.value = image.ravel()
    assert term(image)[0] == pytest.approx(variation.value)
    beside = bt.minimize(bt.CvxpyTerm(lambda y: cp.sum_squares(y - image) / 2) + term, image)
    assert bounds or beside.fun == pytest.approx(f_star, rel=2e-6)


def test_a_volume_is_denoised_without_a_factor_and_resumes_exactly(tmp_path):
    volume = np.random.default_rng(0).normal(size=(16, 16, 16))
    objective = bt.SquaredLoss(1, volume) + bt.TotalVariation(0.3)
    whole = bt.minimize(objective, volume)
    assert whole.status is bt.Status.OPTIMAL
    assert set(whole.history["kind"]) == {"dual"}
    for maxiter in (2, None):
        resumed = bt.minimize(objective, volume, maxiter=maxiter, checkpoint=tmp_path / "run")
    assert np.array_equal(resumed.x, whole.x)


def test_slow_dual_steps_give_way_to_a_factor(monkeypatch):
    monkeypatch.setattr(by_structure, "_is_costly_to_factor", lambda _: True)
    signal = np.random.default_rng(0).normal(size=3000).cumsum()
    result = bt.minimize(bt.SquaredLoss(1, signal) + bt.TotalVariation(3e3), signal, tol=1e-9)
    assert result.status is bt.Status.OPTIMAL
    assert result.history["kind"][[0, -1]].tolist() == ["dual", "interior"]


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: bt.Hinge([1, -1]), ValueError, "weight of Hinge"),
        (lambda: bt.Logistic(np.nan), ValueError, "weight of Logistic"),
        (lambda: bt.Huber(1, [1, 2])(np.zeros(3)), ValueError, "weight of Huber has shape"),
        (lambda: bt.SquaredLoss(np.nan, [1.0]), ValueError, "A"),
        (lambda: bt.SquaredLoss(1, [1, 2])(np.zeros(3)), ValueError, "b has shape"),
        (lambda: bt.TotalVariation([1, 2], axes=0), ValueError, "one for each axis"),
        (lambda: bt.TotalVariation([1, 2])(np.zeros(3)), ValueError, "one for each axis"),
        (lambda: bt.TotalVariation(axes=2)(np.zeros((3, 3))), ValueError, "axes is"),
        (lambda: bt.TotalVariation(axes=(1, -1))(np.zeros((3, 3))), ValueError, "different axes"),
        (lambda: bt.TotalVariation(axes=()), ValueError, "axes is empty"),
        (lambda: bt.TotalVariation(axes=0.5), TypeError, "axes is"),
        (lambda: bt.TotalVariation(isotropic="yes"), TypeError, "isotropic is"),
    ],
)
def test_a_mistake_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_total_variation_warns_that_an_image_in_of_is_flattened():
    with pytest.warns(UserWarning, match="sees a flat vector"):
        bt.TotalVariation().of(1, np.zeros((3, 3)))
