"""Dual decomposition."""

import os
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from generalized_assignment import agents_of, read
from helpers import slow, sweep
from random_blocks import BlockLP, box_block
from scipy import sparse

import bundletr as bt


@pytest.mark.parametrize("seed", sweep(range(30), quick=10))
def test_block_lps_agree_with_linprog(seed):
    problem = BlockLP(seed)
    result, (f_star, prices) = problem.solve(tol=1e-8), problem.reference()
    assert result.status is bt.Status.OPTIMAL
    assert (result.lower_bound, result.fun) == pytest.approx((f_star, f_star), rel=1e-7)
    assert result.lower_bound <= f_star + 1e-9
    assert result.prices == pytest.approx(prices, abs=1e-4)
    assert result.maxcv < 1e-7
    problem.assert_consistent(result)


@pytest.mark.parametrize("budget", [1, 2, 5, 40])
@pytest.mark.parametrize("seed", [2, 5, 8])
def test_any_status_and_a_bundle_that_must_merge(seed, budget):
    problem = BlockLP(seed, blocks=6)
    method = bt.BundleTrustRegion(max_cuts=4, max_models=2)
    result = problem.solve(method=method, maxfev=budget)
    assert -np.inf < result.lower_bound <= problem.reference()[0] + 1e-9
    problem.assert_consistent(result)


@pytest.mark.parametrize(
    ("name", "relaxed", "integer"),
    [
        ("c05100", 1923.975, 1931),
        slow("d05100", 6345.412, 6353),
        slow("d10200", 12418.362, 12430),
    ],
)
def test_generalized_assignment(name, relaxed, integer):
    path = Path(os.environ.get("BUNDLETR_DATA", ""), "orlib_gap", name)
    if not path.exists():
        pytest.skip(f"{name} is not in a folder that BUNDLETR_DATA names")
    costs, sizes, capacities = instance = read(path)
    result = bt.decompose(agents_of(instance), lower=1, upper=1, prices0=np.zeros(costs.shape[1]))
    assert result.status is bt.Status.OPTIMAL
    assert relaxed < result.lower_bound <= integer
    assert np.sum(result.x, axis=0) == pytest.approx(1, abs=1e-4)
    assert np.sum(costs * result.x) == pytest.approx(result.lower_bound, rel=1e-6)
    assert np.all(np.sum(sizes * result.x, axis=1) <= capacities + 1e-9)


def unit(row, cost, prices):
    """Makes one unit for one of 40 markets, or none."""
    made = float(cost + prices[row] < 0)
    return made, cost * made, sparse.coo_array(([made], ([row],)), (40,))


@pytest.mark.slow
def test_ten_thousand_blocks_with_sparse_usage_in_bounded_memory():
    costs = np.random.default_rng(0).random((250, 40))
    blocks = [partial(unit, row, cost) for (_, row), cost in np.ndenumerate(costs)]
    dense = [
        partial(
            lambda row, cost, p: (made := float(cost + p[row] < 0), cost * made, made * AXES[row]),
            *one.args,
        )
        for one in blocks
    ]
    tracemalloc.start()
    first = bt.decompose(blocks, lower=np.full(40, 100), maxfev=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    result = bt.decompose(dense, lower=np.full(40, 100), warm_start=first, tol=1e-5)
    assert result.lower_bound == pytest.approx(np.sort(costs, axis=0)[:100].sum(), rel=1e-5)
    assert (result.success, len(result.x)) == (True, 10_000)
    assert result.history["cuts"].max() <= 430
    assert peak < 20e6


AXES = np.eye(40)


@pytest.mark.parametrize(
    "form", [sparse.csr_array, sparse.csc_matrix, lambda u: sparse.coo_array(u).T, list]
)
def test_forms_of_the_usage(form):
    def reformed(block, prices):
        x, cost, usage = block(prices)
        return x.reshape(3, 4), np.array([cost]), form(usage[None] if form is not list else usage)

    problem = BlockLP(2, blocks=4)
    expected, problem.blocks = problem.solve(), [partial(reformed, one) for one in problem.blocks]
    result = problem.solve()
    assert (result.lower_bound, result.x[0].shape) == (pytest.approx(expected.lower_bound), (3, 4))


def test_strictly_convex_blocks_args_and_blocks_without_x():
    """Each block makes x at the cost a x**2 / 2."""

    def plant(a, prices, scale):
        x = -prices[0] / (a * scale)
        return (x if a < 3 else None), scale * a * x**2 / 2, [x]

    result = bt.decompose([partial(plant, a) for a in (1, 2, 4)], lower=7, upper=7, args=(10,))
    assert result.prices == pytest.approx([-40], rel=1e-2)
    assert (result.x[:2], result.x[2]) == (pytest.approx([4, 2], rel=1e-2), None)
    assert (result.lower_bound, result.fun) == pytest.approx((140, 140), rel=1e-5)


def test_a_start_at_which_blocks_are_unbounded():
    cheap = partial(box_block, np.array([-1.0, -3.0]), np.array([[1.0, 2.0]]), np.full(2, np.inf))
    result = bt.decompose([cheap], upper=4)
    assert (result.lower_bound, *result.prices, *result.x[0]) == pytest.approx((-6, 1.5, 0, 2))


def test_unbounded():
    free = partial(box_block, np.array([-1.0]), np.array([[-1.0]]), np.array([np.inf]))
    result = bt.decompose([free], upper=4)
    assert (result.status, result.lower_bound, result.x) == (bt.Status.UNBOUNDED, -np.inf, None)


@pytest.mark.parametrize("excess", [1, 1e-3])
@pytest.mark.parametrize("cost", [0, 1, 1e6])
def test_coupling_that_cannot_be_met(cost, excess):
    block = partial(
        box_block, cost * np.array([1.0, 2.0]), np.array([[1.0, 1], [1, -1]]), np.ones(2)
    )
    result = bt.decompose([block] * 3, lower=[6 + excess, -1], upper=[np.inf, 1])
    assert (result.status, result.success) == (bt.Status.INFEASIBLE, False)
    assert result.maxcv >= excess * 0.99
    assert bt.decompose([block] * 3, lower=[6, -1], upper=[np.inf, 1]).success


def test_a_block_that_does_not_minimize_proves_nothing():
    def contrary(block, prices):
        return block(-prices)

    problem = BlockLP(2, blocks=4)
    problem.blocks[1] = partial(contrary, problem.blocks[1])
    result = problem.solve()
    assert (result.status, result.lower_bound) == (bt.Status.STALLED, -np.inf)
    assert "does not minimize" in result.message


def test_an_error_names_the_block_and_leaves_a_warm_start():
    def fragile(prices):
        calls.append(prices)
        return block(prices) if len(calls) < 6 else 1 / 0

    problem, calls, steps = BlockLP(4), [], []
    block, problem.blocks[1] = problem.blocks[1], fragile
    with pytest.raises(ZeroDivisionError) as caught:
        problem.solve(callback=steps.append)
    partial_result, problem.blocks[1] = caught.value.partial_result, block
    assert "block 1" in caught.value.__notes__[0]
    assert steps[-1].fun == partial_result.lower_bound >= partial_result.history["value"][-1]
    problem.assert_consistent(partial_result)
    result = problem.solve(warm_start=partial_result)
    assert result.lower_bound == pytest.approx(problem.reference()[0])
    problem.assert_consistent(result)


@pytest.mark.parametrize(
    ("blocks", "options", "message"),
    [
        ([], {}, "blocks is empty"),
        (print, {}, "expected a list of callables"),
        ([3], {}, r"blocks\[0\] is 3"),
        ([print], {"upper": None}, "both None"),
        ([print], {"lower": 2}, "expected lower <= upper"),
        ([print], {"upper": [1, 2], "prices0": [0, 0, 0]}, "expected 1 value or 3"),
        ([print], {"method": "proximal-dc"}, "'bundle-tr' only"),
        ([print], {"price0": 1}, "did you mean 'prices0'"),
        ([lambda p: (0, 1)], {}, r"block 0 returned .* expected \(x, cost, usage\)"),
        ([lambda p: (0, 1, [1, 2])], {}, r"usage of block 0 has shape \(2,\); expected \(1,\)"),
        ([lambda p: (0, np.nan, [1])], {}, "cost of block 0 contains NaN"),
        ([lambda p: ({"a": 1}, 0, [1])], {}, "x of block 0"),
        ([lambda p: (np.ones(1 + (p[0] > 0)), 0, [2])], {}, r"x of shape \(2,\); expected \(1,\)"),
    ],
)
def test_mistakes_are_named(blocks, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bt.decompose(blocks, **{"upper": 1} | options)


def plant(unit_cost, capacity, prices):
    made = capacity * (unit_cost + prices < 0)
    return made, unit_cost * made.sum(), made


def plants(unit=1.0, dearest=80):
    """For a demand of 60 and 100 units, the least cost is 3300 units."""
    return [partial(plant, c, unit * size) for c, size in ((10, 50), (30, 40), (dearest, 40))]


@pytest.mark.parametrize("unit", [1, 1e-3])
@pytest.mark.parametrize("upper", [1e6, 1e10, 1e14, 1e20, 1e30])
def test_a_huge_limit_that_stands_for_none(upper, unit):
    result = bt.decompose(plants(unit), lower=[60 * unit, 100 * unit], upper=upper)
    assert result.success
    assert result.lower_bound == pytest.approx(3300 * unit, rel=1e-6)


@pytest.mark.parametrize("capacity", [1e12, 1e15, 1e17, 1e20])
def test_a_huge_capacity_brings_no_false_success(capacity):
    result = bt.decompose([*plants(), partial(plant, 80, capacity)], lower=[60, 100])
    assert result.lower_bound <= 3300 * (1 + 1e-12)
    assert not result.success or result.lower_bound == pytest.approx(3300, rel=1e-6)


def test_a_usage_of_the_wrong_sign_is_not_taken_for_infeasibility():
    def wrong(prices):
        made, cost, _ = plant(80, 40, prices)
        return made, cost, -made

    assert bt.decompose([*plants()[:2], wrong], lower=[60, 100]).status == bt.Status.STALLED


def test_a_solver_that_fails_at_huge_prices_gets_a_hint():
    def fragile(prices):
        if np.abs(prices).max() > 1e9:
            raise RuntimeError("the solver failed")
        return plant(80, 40, prices)

    with pytest.raises(RuntimeError, match="the coupling may be impossible"):
        bt.decompose([*plants()[:2], fragile], lower=[60, 140])


def test_a_ray_that_does_not_fall():
    def block(prices):
        raise bt.UnboundedBlock([1.0], 1, [1, 1])

    with pytest.raises(ValueError, match=r"block 0 raised UnboundedBlock with a ray"):
        bt.decompose([block], lower=[60, 100])


def test_a_checkpoint_is_recognized_at_the_prices_that_it_reports(tmp_path):
    bt.decompose(plants(), lower=[60, 100], checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="another problem"):
        bt.decompose(plants(dearest=70), lower=[60, 100], checkpoint=tmp_path / "run")
