"""What a warm start, more cuts or more models save, in the geometric mean over a set of runs.

A warm run is held against a cold one from the same point, so that only what it takes over counts.
"""

from functools import partial
from statistics import geometric_mean

import inexact
import numpy as np
import pytest
from call_sets import calls
from helpers import Recorder, slow
from inexact_oracles import lowered
from random_eigenvalues import graph, max_cut
from random_mixes import l1_fit, random_difference
from random_problems import KINDS, objective

import bundletr as bt


def assert_saves(pairs, share):
    """In each pair of calls, the first is on average at most this share of the second."""
    assert geometric_mean(few / many for few, many in pairs) <= share, pairs


def oracles(count=12, n=8):
    return [objective(KINDS[seed % 3], np.random.default_rng(seed), n)[0] for seed in range(count)]


def warm_and_cold(fun, earlier, **keywords):
    warm = bt.minimize(fun, earlier.x, warm_start=earlier, **keywords)
    cold = bt.minimize(fun, earlier.x, **keywords)
    return calls(warm, cold.fun), calls(cold)


@pytest.mark.parametrize("method", ["bundle-tr", slow("level"), slow("ellipsoid")])
def test_a_warm_start_from_the_end(method):
    pairs = []
    for oracle in oracles(6):
        earlier = bt.minimize(oracle, np.ones(8), method=method)
        pairs.append(warm_and_cold(oracle, earlier, method=method))
    assert_saves(pairs, 0.5)


def test_a_warm_start_from_halfway():
    pairs = []
    for oracle in oracles():
        half = bt.minimize(oracle, np.ones(8)).nfev // 2
        pairs.append(warm_and_cold(oracle, bt.minimize(oracle, np.ones(8), maxfev=half)))
    assert_saves(pairs, 0.9)


@pytest.mark.slow
@pytest.mark.parametrize(("progress", "share"), [(0.5, 0.9), (1, 0.5)])
@pytest.mark.parametrize("gap", [None, 1e-3])
def test_a_warm_start_with_an_inexact_oracle(gap, progress, share):
    pairs = []
    for oracle in oracles():
        fun = partial(lowered, oracle)
        term = bt.Oracle(partial(fun, accuracy=gap)) if gap else bt.Oracle(fun, on_demand=True)
        budget = int(progress * bt.minimize(term, np.ones(8)).nfev)
        earlier = bt.minimize(term, np.ones(8), maxfev=budget)
        warm = bt.minimize(term, earlier.x, warm_start=earlier)
        cold = bt.minimize(term, earlier.x)
        assert warm.fun == pytest.approx(cold.fun, rel=2e-6, abs=2 * (gap or 1e-6))
        pairs.append((warm.nfev, cold.nfev))
    assert_saves(pairs, share)


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"tol": 1e-9}, {"method": "level"}], ids=str)
def test_a_checkpoint_under_other_settings(change, tmp_path):
    pairs = []
    for k, oracle in enumerate(oracles()):
        path = tmp_path / str(k)
        earlier = bt.minimize(oracle, np.ones(8), tol=1e-3, checkpoint=path)
        resumed = bt.minimize(oracle, np.ones(8), checkpoint=path, **change)
        cold = bt.minimize(oracle, earlier.x, **change)
        pairs.append((calls(resumed, cold.fun) - earlier.nfev, calls(cold)))
    assert_saves(pairs, 0.7)


def test_a_warm_start_after_a_change_of_the_known_terms():
    pairs = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        fit = bt.Oracle(l1_fit(rng.normal(size=(100, 10)), rng.normal(size=100)))
        pairs.append(warm_and_cold(fit + bt.L1(2.8), bt.minimize(fit + bt.L1(3), np.zeros(10))))
    assert_saves(pairs, 0.5)


def test_a_warm_start_of_a_difference():
    pairs = []
    method = bt.ProximalDC(tries=0)
    for seed in range(10):
        fun, x0 = random_difference(seed)
        pairs.append(warm_and_cold(fun, bt.minimize(fun, x0, method=method), method=method))
    assert_saves(pairs, 0.5)


@pytest.mark.slow
def test_a_warm_start_of_an_eigenvalue():
    pairs = []
    for seed in range(4):
        fun, x0 = max_cut(graph(120, seed))
        cold = bt.minimize(fun, x0)
        pairs.append((calls(bt.minimize(fun, x0, warm_start=cold), cold.fun), calls(cold)))
    assert_saves(pairs, 0.2)


def test_ten_cuts_a_call_halve_the_calls():
    pairs = []
    for seed in range(4):
        one = bt.minimize(inexact.chebyshev_fit(500, 30, 1, seed), np.zeros(30))
        ten = bt.minimize(inexact.chebyshev_fit(500, 30, 10, seed), np.zeros(30))
        pairs.append((calls(ten, one.fun), calls(one)))
    assert_saves(pairs, 0.5)


def test_twenty_models_need_a_third_of_the_rounds():
    pairs = []
    for seed, n in enumerate([10, 10, 15, 15, 20, 20]):
        rng = np.random.default_rng(seed)
        a = rng.normal(size=(20 * n, n))
        b = a @ rng.normal(size=n) + rng.laplace(size=20 * n)
        whole = bt.minimize(l1_fit(a, b), np.zeros(n))
        split = bt.minimize(bt.Sum(l1_fit(a[i::20], b[i::20]) for i in range(20)), np.zeros(n))
        pairs.append((calls(split, whole.fun), calls(whole)))
    assert_saves(pairs, 1 / 3)


@pytest.mark.slow
def test_beside_cuts_a_prox_is_called_far_less_than_for_its_jacobian():
    """A Jacobian by differences would take n calls in each round."""
    pairs = []
    n = 2000
    for seed in range(3):
        rng = np.random.default_rng(seed)
        fit = l1_fit(rng.normal(size=(6, n)), 3 * rng.normal(size=6))
        prox = Recorder(lambda x, step: x - x.clip(-step, step))
        result = bt.minimize(fit + bt.ProxTerm(lambda x: np.abs(x).sum(), prox), np.zeros(n))
        pairs.append((len(prox.points), calls(result) * n))
    assert_saves(pairs, 1 / 4)
