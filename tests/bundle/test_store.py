"""The bundle store."""

import numpy as np
import pytest

from bundletr._bundle.cuts.store import Bundle
from bundletr._bundle.cuts.table import BundleSize
from bundletr._problem.objective import Evaluation
from subproblems import solve_bundle_qp


def evaluate(x):
    value, slope = x @ x + np.abs(x).sum(), 2 * x + np.sign(x)
    return Evaluation(x, value, slope, np.array([value]), slope[None])


def filled(points, max_cuts=50, max_age=50):
    bundle = Bundle(points[0], BundleSize(max_cuts, max_cuts, max_age))
    bundle.move_to(evaluate(points[0]))
    for x in points:
        bundle.add(evaluate(x))
    return bundle


def test_errors_follow_the_centre():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(40, 4))
    bundle = filled(points)
    for x in rng.normal(size=(10, 4)):
        bundle.move_to(evaluate(x))
    expected = [bundle.value - f - g @ (x - y) for y, f, g, *_ in map(evaluate, points)]  # (IV.1.3)
    assert bundle.errors == pytest.approx(expected)


def test_errors_are_never_rounded_down():
    bundle = filled([np.array([1e9 + 0.3])])
    for x in np.random.default_rng(0).random((20, 1)):
        bundle.move_to(evaluate(x))
        assert bundle.errors[0] >= (np.longdouble(1e9 + 0.3) - x[0]) ** 2


@pytest.mark.parametrize("max_cuts", [2, 3, 6])
def test_a_full_bundle_keeps_the_aggregate(max_cuts):
    rng = np.random.default_rng(max_cuts)
    bundle = filled(rng.normal(size=(1, 10)), max_cuts)
    for _ in range(60):
        step = solve_bundle_qp(bundle.subgradients, bundle.errors, 5.0)
        bundle.set_weights(step.multipliers.cuts)
        bundle.add(evaluate(bundle.centre + step.d))
        assert len(bundle) <= max_cuts
        assert bundle.weights @ bundle.subgradients == pytest.approx(step.subgradient)
        assert bundle.weights @ bundle.errors == pytest.approx(step.error)
        y = rng.normal(size=10)
        assert bundle.errors_at(y, evaluate(y).component_values).min() >= 0
    assert bundle.merges > 0


def test_idle_cuts_leave_and_used_ones_stay():
    rng = np.random.default_rng(0)
    bundle = filled(rng.normal(size=(1, 3)), max_age=5)
    used = bundle.subgradients[0].copy()
    for x in rng.normal(size=(30, 3)):
        bundle.set_weights((bundle.subgradients == used).all(axis=1).astype(float))
        bundle.add(evaluate(x))
    assert len(bundle) == 1 + 6
    assert bundle.weights @ bundle.subgradients == pytest.approx(used)
