"""A model for each black box of a sum, and oracles with a domain."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from helpers import Recorder, assert_optimal, clarabel, distance, sweep
from random_mixes import l1_fit, mix
from scipy.optimize import LinearConstraint

import bundletr as bt


def regression(m, n, seed=0):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(m, n))
    b = a @ rng.normal(size=n) + rng.laplace(size=m)
    return a, b, clarabel(cp.norm1(a @ cp.Variable(n) - b))


def blocks(a, b, count):
    return [l1_fit(a[i::count], b[i::count]) for i in range(count)]


def test_a_fit_in_twenty_blocks():
    a, b, f_star = regression(400, 20)
    assert_optimal(bt.minimize(bt.Sum(blocks(a, b, 20)), np.zeros(20)), f_star)


def test_a_round_is_one_call_and_asks_each_term_once():
    a, b, _ = regression(60, 5)
    terms = [Recorder(block) for block in blocks(a, b, 4)]
    result = bt.minimize(bt.Sum(terms), np.zeros(5), maxfev=5)
    assert [result.nfev, *(len(term.points) for term in terms)] == [5] * 5


def test_many_terms_are_grouped():
    a, b, f_star = regression(1000, 5)
    result = bt.minimize(bt.Sum(blocks(a, b, 1000)), np.zeros(5))
    assert_optimal(result, f_star)
    assert result.history["cuts"].max() < 400


@pytest.mark.parametrize(
    "options", [{"max_models": 1}, {"max_cuts": 24}, {"max_cuts": 16, "max_models": 8}]
)
def test_limits_on_models_and_cuts(options):
    a, b, f_star = regression(80, 4)
    method = bt.BundleTrustRegion(**options)
    result = bt.minimize(bt.Sum(blocks(a, b, 20)), np.zeros(4), method=method)
    assert_optimal(result, f_star)
    assert result.history["cuts"].max() <= options.get("max_cuts", result.nfev)


def test_terms_may_share_a_buffer_and_overwrite_x():
    (a, b, f_star), buffer = regression(40, 3), np.zeros(3)

    def careless(block):
        def fun(x):
            value, buffer[:] = block(x)
            x[:] = np.nan
            return value, buffer

        return fun

    assert_optimal(bt.minimize(bt.Sum(map(careless, blocks(a, b, 5))), np.zeros(3)), f_star)


def test_one_term_without_a_subgradient():
    objective = bt.Sum([distance, lambda x: x @ x, bt.Oracle(lambda x: 1.0, np.zeros_like)])
    with pytest.warns(UserWarning, match="fun of term 1 returned no subgradient") as caught:
        result = bt.minimize(objective, np.zeros(3))
    assert (len(caught), result.status) == (1, bt.Status.STATIONARY)
    assert result.fun == pytest.approx(7.25, rel=1e-5)


def test_a_concave_term_is_noticed():
    result = bt.minimize(bt.Sum([distance, lambda x: (-0.1 * x @ x, -0.2 * x)]), np.zeros(3))
    assert result.status is not bt.Status.OPTIMAL
    assert result.certificate is None


def test_warm_start_keeps_the_models():
    a, b, f_star = regression(300, 15)
    objective = bt.Sum(blocks(a, b, 10))
    first = bt.minimize(objective, np.zeros(15))
    again = bt.minimize(objective, first.x, warm_start=first)
    assert_optimal(again, f_star)
    assert "were not used" not in again.message
    assert_optimal(bt.minimize(l1_fit(a, b), first.x, warm_start=first), f_star)


# OutsideDomain


def within(normals, offsets, fun=distance):
    normals, offsets = np.array(normals, dtype=float), np.array(offsets, dtype=float)

    def oracle(x):
        worst = np.argmax(normals @ x - offsets)
        if normals[worst] @ x > offsets[worst]:
            raise bt.OutsideDomain(normals[worst], offsets[worst])
        return fun(x)

    return oracle


@pytest.mark.parametrize("x0", [[0, 0, 0], [0, 0, 1], [50, 50, 50], [1e9, -1e9, 1e9]])
def test_minimum_on_a_wall(x0):
    result = bt.minimize(within([[0, 0, 1], [1, -1, 0]], [1, 2]), x0)
    assert_optimal(result, 4)
    assert "outside" in result.history["kind"] or x0[0]


def test_an_open_domain():
    def barrier(x):
        if x.min() <= 0:
            raise bt.OutsideDomain(-np.eye(3)[x.argmin()], 0)
        return -np.log(x).sum(), -1 / x

    for x0 in ([0, 0, 0], [-5, 3, 40]):
        assert_optimal(bt.minimize(barrier + bt.L1([1, 2, 3]), x0), 3 + np.log(6))


def test_walls_beside_constraints_from_an_infeasible_start():
    row = LinearConstraint([1, 1, 1], 10, 10)
    result = bt.minimize(within([[0, 0, 1], [1, 0, 0]], [1, 1]), np.zeros(3), constraints=row)
    assert_optimal(result, 13)


@pytest.mark.parametrize("constraints", [(), LinearConstraint([1, 0, 0], 5, 6)])
def test_an_empty_domain_is_infeasible(constraints):
    oracle = within([[1, 0, 0], [-1, 0, 0]], [1, 0 if constraints else -2])
    result = bt.minimize(oracle, np.zeros(3), constraints=constraints)
    assert result.status is bt.Status.INFEASIBLE
    assert "OutsideDomain" in result.message


@pytest.mark.parametrize("seed", sweep([3, 9, 39, 45, 57], quick=2))
@pytest.mark.parametrize("names", ["walls", "round_wall"])
def test_walls_in_units_six_decades_apart(names, seed):
    problem = mix(names, seed, decades=3)
    result = bt.minimize(problem.objective, problem.x0)
    assert_optimal(result, problem.f_star)


def test_warm_start_keeps_the_walls():
    oracle = within([[0, 0, 1], [1, -1, 0]], [1, 2])
    first = bt.minimize(oracle, np.zeros(3))
    again = bt.minimize(oracle, np.zeros(3), warm_start=first, tol=1e-9)
    assert_optimal(again, 4, 1e-9)
    assert "outside" not in again.history["kind"]


def test_a_wall_with_the_wrong_sign_is_named():
    def oracle(x):
        if x[2] > 1:
            raise bt.OutsideDomain([0, 0, -1], -1)
        return distance(x)

    with pytest.raises(ValueError, match="check the signs") as caught:
        bt.minimize(oracle, np.zeros(3))
    assert caught.value.partial_result.fun <= distance(np.zeros(3))[0]


@pytest.mark.parametrize(
    ("normal", "offset", "message"),
    [([1, 0], 0, "has shape"), ([1, np.nan, 0], 0, "NaN"), ([0, 0, 0], 1, "is zero")],
)
def test_malformed_walls(normal, offset, message):
    def oracle(x):
        raise bt.OutsideDomain(normal, offset)

    with pytest.raises(ValueError, match=message):
        bt.minimize(oracle, np.zeros(3))


def test_the_exception_pickles():
    copy = pickle.loads(pickle.dumps(bt.OutsideDomain([1, 2], 3)))
    assert (copy.normal.tolist(), copy.offset) == ([1, 2], 3)


@pytest.mark.slow
def test_blocks_beside_many_penalized_variables():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(600, 110))
    b = a[:, :10].sum(axis=1) + rng.standard_t(3, 600)
    x = cp.Variable(110)
    result = bt.minimize(bt.Sum(blocks(a, b, 20)) + bt.L1(3), np.zeros(110))
    assert_optimal(result, clarabel(cp.norm1(a @ x - b) + 3 * cp.norm1(x)))
