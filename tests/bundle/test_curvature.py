"""What the method learns about curvature: the BFGS metric and the quadratic minorants."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import Failing, Recorder, assert_optimal, clarabel
from scipy.optimize import Bounds, LinearConstraint

import bundletr as bt
from bundletr._bundle.metric import BFGSMetric
from bundletr._bundle.quadratic_model import Quadratic
from subproblems import DAQP, Multipliers, Polyhedron
from subproblems.bundle_qp.curved import CurvedQP, Quadratics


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


@pytest.mark.parametrize("seed", range(10))
def test_the_curved_step_agrees_with_clarabel(seed):
    rng, none, owners = np.random.default_rng(seed), np.zeros(0), np.array([0, 0, 1, 2, 2, 2])
    cuts, slopes, roots = (rng.normal(size=(count, 5)) for count in (4, 3, 6))
    errors, factor = rng.random(4) + 1, np.eye(5) + 0.2 * rng.normal(size=(5, 5))
    quadratics = Quadratics(slopes, rng.random(3), roots, owners)
    region = Polyhedron(np.zeros((0, 5)), none, none, np.full(5, -0.4), np.full(5, np.inf))
    qp = CurvedQP(cuts, errors, quadratics, factor, region, none, DAQP())
    step = qp.solve(Multipliers(np.full(7, 1 / 7), none, np.zeros(5)))

    d = cp.Variable(5)
    lifts = cp.hstack([cp.sum_squares(roots[owners == j] @ d) / 2 for j in range(3)])
    model = cp.max(cp.hstack([cuts @ d - errors, slopes @ d - quadratics.errors + lifts]))
    cost = model + cp.sum_squares(np.linalg.inv(factor) @ d) / 2
    least, d.value = clarabel(cost, [d >= -0.4]), step.d
    assert cost.value == pytest.approx(least, abs=2e-3)
    assert step.decrease == pytest.approx(-model.value)


@pytest.mark.parametrize("is_constrained", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_a_maximum_of_quadratics_takes_few_calls(seed, is_constrained):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(3, 8, 6)) * np.logspace(-1, 1, 6), 3 * rng.normal(size=(3, 8))

    def worst_fit(x):
        r = a @ x - b
        top = np.argmax((r**2).sum(axis=1))
        return r[top] @ r[top], 2 * r[top] @ a[top]

    x, oracle = cp.Variable(6), Recorder(worst_fit)
    worst = cp.max(cp.hstack([cp.sum_squares(p @ x - q) for p, q in zip(a, b, strict=True)]))
    limits = {"bounds": Bounds(-0.5, 2), "constraints": LinearConstraint(np.ones(6), 1, 1)}
    result = bt.minimize(oracle, np.ones(6), maxfev=40, **(limits if is_constrained else {}))
    assert_optimal(result, clarabel(worst, [x >= -0.5, x <= 2, cp.sum(x) == 1] * is_constrained))
    assert not is_constrained or np.min(oracle.points) >= -0.5
    for y in rng.normal(size=(20 * (not is_constrained), 6)):
        floor = result.certificate.subgradient @ (y - result.x) - result.certificate.error
        assert worst_fit(y)[0] >= result.fun + floor


@pytest.mark.parametrize("seed", range(5))
def test_minorants_that_pass_above_the_function_do_no_harm(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(12, 4)), 3 * rng.normal(size=12)

    def huber(x):
        slopes = np.clip(a @ x - b, -1, 1)
        return slopes @ (2 * (a @ x - b) - slopes), 2 * slopes @ a

    expected = clarabel(cp.sum(cp.huber(a @ cp.Variable(4) - b)))
    assert_optimal(bt.minimize(huber, np.zeros(4), maxfev=50), expected)


@pytest.mark.parametrize("n", [1, 3, 10])
def test_kinks_halfway_between_two_points_are_not_taken_for_curvature(n):
    result = bt.minimize(lambda x: (np.abs(x).sum(), np.sign(x)), np.full(n, 0.5), maxfev=10)
    assert_optimal(result, 0)


@pytest.mark.parametrize("qp", ["auto", Failing()], ids=["auto", "pivots alone"])
def test_a_feature_that_is_always_zero_keeps_a_zero_weight(qp):
    a = np.random.default_rng(0).normal(size=(30, 8)) + 0.3
    a[:, [0, 1, 4]] = 0

    def hinge(x):
        short = np.maximum(1 - a @ x, 0)
        return short.sum() + x @ x, 2 * x - (short > 0) @ a

    oracle, x = Recorder(hinge), cp.Variable(8)
    result = bt.minimize(oracle, np.zeros(8), method=bt.BundleTrustRegion(qp), maxfev=60)
    assert_optimal(result, clarabel(cp.sum(cp.pos(1 - a @ x)) + cp.sum_squares(x)))
    audits = np.sum(result.history["kind"] == "audit")
    assert not np.array(oracle.points)[: result.nfev - audits, [0, 1, 4]].any()


def test_a_full_metric_takes_up_a_diagonal_one(tmp_path):
    """As from a checkpoint of 101 to 500 variables whose metric is diagonal."""
    a, path = np.random.default_rng(0).normal(size=(200, 120)), tmp_path / "run"

    def oracle(x):
        return np.abs(a @ x - 1).sum(), np.sign(a @ x - 1) @ a

    diagonal = bt.BundleTrustRegion(metric="diagonal")
    early = bt.minimize(oracle, np.zeros(120), method=diagonal, maxfev=60, checkpoint=path)
    resumed = bt.minimize(oracle, np.zeros(120), maxfev=62, checkpoint=path)
    before, after = early._warm_start.metric.scaling, np.diag(resumed._warm_start.metric.scaling)
    assert np.corrcoef(before, after)[0, 1] > 0.95
