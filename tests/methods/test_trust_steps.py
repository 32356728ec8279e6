"""The trust-region steps and the secant updates, against independent answers."""

from itertools import product

import numpy as np
import pytest
from numpy.linalg import eigvalsh, norm, solve
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize

from bundletr._methods.least_squares.damped_step import damped_step
from bundletr._methods.smooth.secant_updates import bfgs, powell_symmetric
from subproblems import Polyhedron
from subproblems.trust_region.ball import dogleg_step, double_dogleg_step, exact_step
from subproblems.trust_region.piecewise import Cuts, composite_step
from subproblems.trust_region.polytope import active_set_step, box_step, cauchy_point, qp_step


def model(g, h, d):
    return g @ d + d @ h @ d / 2


def random_model(seed, is_convex=False):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    a = rng.normal(size=(n, n))
    return rng, rng.normal(size=n), a @ a.T + 0.1 * np.eye(n) if is_convex else a + a.T


def random_region(rng, n, m):
    upper = rng.random(m) * (rng.random(m) < 0.6)
    lower = np.where(rng.random(m) < 0.3, 0.0, -np.inf)
    box = rng.random((2, n)) * (rng.random((2, n)) < 0.8)
    return Polyhedron(rng.normal(size=(m, n)), lower, upper, -box[0], box[1])


def assert_inside(region, d):
    assert np.all((region.lower <= d) & (d <= region.upper))
    values = region.rows @ d
    assert np.all((region.row_lower - 1e-9 <= values) & (values <= region.row_upper + 1e-9))


@pytest.mark.parametrize("kind", ["easy", "hard", "nearly hard", "singular", "no gradient"])
def test_exact_step_meets_the_conditions_of_a_global_minimum(kind):
    for seed in range(100):
        rng, g, h = random_model(seed)
        values, vectors = np.linalg.eigh(h)
        if kind != "easy":
            g -= vectors[:, 0] * (g @ vectors[:, 0] - 1e-11 * (kind == "nearly hard"))
        g, h = g * (kind != "no gradient"), h - values[0] * np.eye(len(g)) * (kind == "singular")
        unit, radius = 10.0 ** rng.integers(-20, 20), 10 ** rng.uniform(-3, 3)
        step = exact_step(unit * g, unit * h, radius)
        shifted = h + step.shift / unit * np.eye(len(g))
        assert norm(shifted @ step.d + g) <= 1e-11 * (1 + radius)
        assert step.shift >= 0
        assert eigvalsh(shifted)[0] >= -1e-12
        assert norm(step.d) <= radius * (1 + 1e-12)
        assert step.shift == 0 or norm(step.d) == pytest.approx(radius)
        assert step.decrease / unit == pytest.approx(-model(g, h, step.d), abs=1e-8)


def test_hard_case_in_closed_form():
    step = exact_step(np.array([1.0, 0, -1]), np.diag([0.0, -20, 0]), 1.0)
    assert step.shift == 20
    assert np.abs(step.d) == pytest.approx([0.05, np.sqrt(0.995), 0.05])


@pytest.mark.parametrize("rule", [dogleg_step, double_dogleg_step])
def test_doglegs_lie_between_the_cauchy_point_and_the_minimum(rule):
    for seed, is_convex in product(range(60), [True, False]):
        rng, g, h = random_model(seed, is_convex)
        radius = 10 ** rng.uniform(-1, 1.5)
        step, ts = rule(g, h, radius), np.linspace(0, radius / norm(g), 200)
        assert norm(step.d) <= radius * (1 + 1e-12)
        assert step.decrease >= np.max(ts * (g @ g) - ts**2 * (g @ h @ g) / 2) - 1e-12
        assert step.decrease <= exact_step(g, h, radius).decrease + 1e-10
        if is_convex and norm(solve(h, g)) < radius:
            assert step.d == pytest.approx(-solve(h, g))


def test_dogleg_paths():
    g, h = np.array([6.0, 2]), np.diag([14.0, 2])
    cauchy, newton = -g * 40 / 512, np.array([-3 / 7, -1])
    eta = 0.2 + 0.8 * 40**2 / (512 * 32 / 7)
    for rule, corner in [(dogleg_step, newton), (double_dogleg_step, eta * newton)]:
        midway = (cauchy + corner) / 2
        assert rule(g, h, norm(midway)).d == pytest.approx(midway)
    assert double_dogleg_step(g, h, 0.9 * norm(newton)).d == pytest.approx(0.9 * newton)


def test_cauchy_point_is_the_first_minimum_on_the_projected_path():
    for seed in range(40):
        rng, g, h = random_model(seed, seed % 2)
        box = random_region(rng, len(g), 0)
        path = np.clip(-np.geomspace(1e-4, 1e4, 20_000)[:, None] * g, box.lower, box.upper)
        values = path @ g + np.sum(path @ h * path, axis=1) / 2
        first = np.argmax(np.append(np.diff(values) > 1e-14, True))
        assert cauchy_point(g, h, box.lower, box.upper) == pytest.approx(path[first], abs=2e-3)


@pytest.mark.parametrize("rule", [box_step, qp_step, active_set_step])
def test_constrained_steps_are_feasible_and_descend(rule):
    for seed in range(60):
        rng, g, h = random_model(seed, seed % 2)
        region = random_region(rng, len(g), 0 if rule is box_step else 2)
        step = rule(g, h, 0.5, region)
        assert_inside(region, step.d)
        assert norm(step.d, 2 if rule is active_set_step else np.inf) <= 0.5 + 1e-12
        assert step.decrease == pytest.approx(-model(g, h, step.d))
        assert step.decrease >= -1e-12
        if rule is box_step:
            cauchy = cauchy_point(g, h, region.lower.clip(-0.5), region.upper.clip(None, 0.5))
            assert step.decrease >= -model(g, h, cauchy) - 1e-12


def test_qp_step_meets_the_kkt_conditions_of_a_convex_model():
    for seed in range(40):
        rng, g, h = random_model(seed, is_convex=True)
        region = random_region(rng, len(g), 3)
        step = qp_step(g, h, 2.0, region)
        _, rows, bounds = step.multipliers
        assert norm(g + h @ step.d + rows @ region.rows + bounds) < 1e-9
        pressure = (rows @ region.rows + bounds) @ step.d
        assert region.support(rows.round(12), bounds.round(12)) == pytest.approx(pressure, abs=1e-8)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # older SLSQP
def test_composite_step_agrees_with_slsqp_on_the_epigraph():
    for seed in range(20):
        rng, g, h = random_model(seed, is_convex=True)
        n, owners, radius = len(g), np.arange(7) % 3, 10 ** rng.uniform(-1.5, 0.5)
        cuts = Cuts(rng.normal(size=7), rng.normal(size=(7, n)), owners)
        step = composite_step(cuts, h, radius, Polyhedron.whole_space(n))
        reference = minimize(
            lambda z, h=h: z[:-3] @ h @ z[:-3] / 2 + z[-3:].sum(),
            np.zeros(n + 3),
            bounds=[(-radius, radius)] * n + [(None, None)] * 3,
            constraints=LinearConstraint(np.c_[-cuts.slopes, np.eye(3)[owners]], cuts.levels),
            tol=1e-12,
        )
        at_zero = sum(cuts.levels[owners == i].max() for i in range(3))
        assert step.decrease == pytest.approx(at_zero - reference.fun, abs=1e-6)
        assert np.bincount(owners, step.multipliers.cuts) == pytest.approx(1)


def test_updates():
    for seed in range(20):
        rng, s, h = random_model(seed, is_convex=True)
        y = rng.normal(size=len(s))
        updated = powell_symmetric(h, s, y)
        across = np.eye(len(s)) - np.outer(s, s) / (s @ s)
        assert updated @ s == pytest.approx(y)
        assert across @ updated @ across == pytest.approx(across @ h @ across)
        assert np.array_equal(updated, updated.T)
        assert eigvalsh(bfgs(h, s, y))[0] > 0
        assert bfgs(h, s, h @ s + s) @ s == pytest.approx(h @ s + s)


def test_damped_step_solves_the_damped_normal_equations():
    rng = np.random.default_rng(0)
    rows, offset = rng.normal(size=(4, 6)), rng.normal(size=4)
    assert_allclose(damped_step(rows, offset, np.inf), -np.linalg.pinv(rows) @ offset)
    z = damped_step(rows, offset, 0.05)
    dampings = -rows.T @ (offset + rows @ z) / z
    assert (1 - 1e-12) * 0.05 <= np.linalg.norm(z) <= 0.055
    assert_allclose(dampings, abs(dampings[0]))
