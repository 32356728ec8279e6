"""Oracles that contradict convexity: nonconvex functions, wrong subgradients and noise."""

import numpy as np
import pytest
from helpers import assert_optimal, distance, standard, sweep
from scipy.optimize import LinearConstraint, rosen, rosen_der

import bundletr as bt


def assert_stationary(result, f_star):
    assert (result.status, result.certificate) == (bt.Status.STATIONARY, None), result
    assert result.lower_bound == -np.inf
    assert result.fun - f_star <= 1e-5


def test_crescent():
    problem = standard("Crescent")
    assert_stationary(bt.minimize(problem.oracle, problem.x0), 0)


@pytest.mark.parametrize("n", sweep([2, 5, 20, 50], quick=3))
@pytest.mark.parametrize(
    "name", ["Active faces", "Brown 2", "Chained Crescent I", "Chained Crescent II"]
)
def test_scalable_problems(name, n):
    problem = standard(name, n)
    result = bt.minimize(problem.oracle, problem.x0)
    assert_stationary(result, 0)
    assert "not convex" in result.message


@pytest.mark.parametrize("method", ["bundle-tr", "proximal-point"])
def test_rosenbrock(method):
    assert_stationary(bt.minimize(rosen, [-1.2, 1], jac=rosen_der, method=method), 0)


def phase_retrieval(seed, n=8):
    rng = np.random.default_rng(seed)
    a, truth = rng.normal(size=(8 * n, n)), rng.normal(size=n)

    def fun(x):
        residuals = (a @ x) ** 2 - (a @ truth) ** 2
        return np.abs(residuals).mean(), 2 * (np.sign(residuals) * (a @ x)) @ a / len(a)

    return fun, truth, truth + 0.4 * rng.normal(size=n)


@pytest.mark.parametrize("seed", sweep(range(6), quick=2))
def test_phase_retrieval_in_mixed_units(seed):
    fun, truth, x0 = phase_retrieval(seed)
    units = np.logspace(-2, 2, 8) ** (seed % 2)
    result = bt.minimize(lambda x: (fun(x / units)[0], fun(x / units)[1] / units), x0 * units)
    assert result.success
    assert result.x / units == pytest.approx(truth, abs=1e-5)


def test_a_nonconvex_box_beside_known_terms_and_constraints():
    """Concave on the simplex, so the vertex nearest to the start."""
    objective = (lambda x: (-x @ x, -2 * x)) + bt.L1([0.1, 0.2, 0.3])
    total = LinearConstraint(np.ones(3), 1, 1)
    result = bt.minimize(objective, [0.1, 0.7, 0.2], bounds=(0, 1), constraints=total)
    assert_stationary(result, -0.8)
    assert result.x.tolist() == pytest.approx([0, 1, 0])


@pytest.mark.parametrize("n", [1, 2, 5])
def test_a_maximum_that_a_step_lands_on_is_left(n):
    x0 = np.random.default_rng(n).uniform(1.5, 5, n)
    result = bt.minimize(lambda x: (np.abs(x**2 - 1).sum(), 2 * x * np.sign(x**2 - 1)), x0)
    assert result.status is bt.Status.STATIONARY
    assert result.fun < 1e-5


@pytest.mark.parametrize("shift", [0, 1e4])
def test_a_variable_without_a_slope_does_not_hide_a_contradiction(shift):
    def fun(x):
        y = x - shift
        i = np.abs(y**2 - 1).argmax()
        return abs(y[i] ** 2 - 1), 2 * y[i] * np.sign(y[i] ** 2 - 1) * np.eye(2)[i]

    result = bt.minimize(fun, shift + np.array([0.378, -1.045]))
    assert result.status is bt.Status.STATIONARY
    assert result.fun < 1e-3


def test_a_maximum_is_left():
    result = bt.minimize(lambda x: ((x @ x - 1) ** 2, 4 * (x @ x - 1) * x), [0, 0])
    assert_stationary(result, 0)


@pytest.mark.parametrize("name", ["distance", "CB2", "Maxquad"])
@pytest.mark.parametrize("fault", ["sign", "triple", "half", "one sign", "one missing"])
def test_wrong_subgradients_are_no_success(fault, name):
    fun, x0 = distance, np.array([5.0, 7.0, -4.0])
    if name != "distance":
        fun, x0 = standard(name).oracle, standard(name).x0
    first = np.arange(len(x0)) == 0
    factors = {
        "sign": -1,
        "triple": 3,
        "half": 0.5,
        "one sign": 1 - 2 * first,
        "one missing": ~first,
    }
    result = bt.minimize(lambda x: (fun(x)[0], factors[fault] * fun(x)[1]), x0)
    assert (result.status, result.certificate) == (bt.Status.STALLED, None)
    assert "subgradient is wrong" in result.message
    assert "check_oracle" in result.message


def test_a_variable_without_effect_is_no_fault():
    result = bt.minimize(lambda x: (distance(x[:3])[0], [*distance(x[:3])[1], 0]), np.zeros(4))
    assert_optimal(result, 1)


NOISES = {
    "normal": lambda value, rng: value + 1e-3 * rng.normal(),
    "uniform": lambda value, rng: value + rng.uniform(-1e-3, 1e-3),
    "relative": lambda value, rng: value * (1 + 1e-3 * rng.normal()),
    "rounded": lambda value, rng: round(value + 1e-9 * rng.random(), 3),
}


def noisy_maxquad(kind, seed, **options):
    problem, rng = standard("Maxquad"), np.random.default_rng(seed)
    result = bt.minimize(
        lambda x: NOISES[kind](problem.oracle(x)[0], rng),
        problem.x0,
        jac=lambda x: problem.oracle(x)[1],
        **options,
    )
    return result, problem.oracle(result.x)[0] - problem.f_star


@pytest.mark.parametrize("seed", sweep(range(5), quick=2))
@pytest.mark.parametrize("kind", NOISES)
def test_noise_ends_the_run_near_its_level(kind, seed):
    result, error = noisy_maxquad(kind, seed)
    assert (result.status, result.certificate) == (bt.Status.STALLED, None)
    assert "noise" in result.message
    assert error <= 1e-2


@pytest.mark.parametrize("seed", range(5))
def test_noise_below_tol_is_no_obstacle(seed):
    result, error = noisy_maxquad("normal", seed, tol=1e-2)
    assert result.status is bt.Status.OPTIMAL
    assert error <= 1e-2 * 1.84


@pytest.mark.parametrize("method", ["bundle-tr", "level"])
def test_a_cut_from_where_the_function_has_levelled_off_proves_nothing(method):
    """A minimax fit of a logistic curve, which is a plane wherever the curve is saturated."""
    years, rng = np.linspace(1950, 2020, 30), np.random.default_rng(1)
    counts = 5e6 / (1 + np.exp(-0.1 * (years - 1990))) + 3e4 * rng.normal(size=120)[90:]

    def largest_residual(x):
        shares = (1 + np.tanh(x[1] * (years - x[2]) / 2)) / 2
        residuals = x[0] * shares - counts
        i = np.abs(residuals).argmax()
        rate = x[0] * shares[i] * (1 - shares[i])
        slope = np.array([shares[i], rate * (years[i] - x[2]), -rate * x[1]])
        return abs(residuals[i]), np.sign(residuals[i]) * slope

    result = bt.minimize(largest_residual, [1e6, 0.05, 2000], method=method)
    assert result.status == bt.Status.STATIONARY
    assert result.fun <= largest_residual([5e6, 0.1, 1990])[0]
