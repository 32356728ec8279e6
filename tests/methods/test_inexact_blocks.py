"""`decompose` with blocks that stop short of their minima."""

from functools import partial

import generalized_assignment as assignment
import inexact
import numpy as np
import pytest
from helpers import slow

import bundletr as bt

INSTANCE, ONCE = assignment.random_instance(3, 15), np.ones(15)
solve = partial(bt.decompose, lower=ONCE, upper=ONCE)
BEST = solve(assignment.agents_of(INSTANCE), tol=1e-9).lower_bound


class Lazy:
    """Gives its worst earlier answer that is within the accuracy, and the weakest bound."""

    def __init__(self, exact):
        self.exact, self.answers = exact, []

    def __call__(self, prices, accuracy):
        self.answers.append(self.exact(prices))
        totals = [cost + prices @ usage for _, cost, usage in self.answers]
        k = max(
            (k for k, one in enumerate(totals) if one <= totals[-1] + accuracy),
            key=totals.__getitem__,
        )
        return *self.answers[k], min(totals[k] - accuracy, totals[-1])


def lazy_blocks(**fixed):
    return [partial(Lazy(one), **fixed) for one in assignment.agents_of(INSTANCE)]


def test_on_demand_gives_the_best_bound_and_a_primal_point():
    result = solve(lazy_blocks(), on_demand=True)
    assert result.status is bt.Status.OPTIMAL
    assert BEST * (1 - 1e-6) <= result.lower_bound <= BEST * (1 + 1e-9)
    assert (result.fun, result.maxcv) == (pytest.approx(BEST, rel=1e-5), pytest.approx(0, abs=1e-5))


@pytest.mark.parametrize("gap", [0.01, 1.0])
def test_every_bound_at_a_fixed_gap_is_proven(gap):
    steps = []
    result = solve(lazy_blocks(accuracy=gap), callback=steps.append)
    assert result.status is bt.Status.STALLED
    assert "a gap of" in result.message
    assert BEST - 1.06 * 3 * gap <= result.lower_bound <= BEST
    assert [step.fun for step in steps] == sorted(step.fun for step in steps)
    assert steps[-1].fun == result.lower_bound


@pytest.mark.parametrize("fixed_cost", [slow(0.0), 1e5])
def test_milp_at_its_default_gap(fixed_cost):
    agents = zip(*INSTANCE, strict=True)
    result = solve([partial(inexact.agent_at_a_gap, *data, fixed_cost) for data in agents])
    best = BEST + 3 * fixed_cost
    assert best * (1 - 1e-4) <= result.lower_bound <= best * (1 + 1e-9)


def test_blocks_that_hide_their_gap_prove_nothing():
    blocks, steps = [lambda p, one=one: one(p)[:3] for one in lazy_blocks(accuracy=1.0)], []
    result = solve(blocks, callback=steps.append)
    assert (result.status, result.lower_bound, steps[-1].fun) == (
        bt.Status.STALLED,
        -np.inf,
        -np.inf,
    )
    assert "(x, cost, usage, bound)" in result.message


def test_one_block_without_a_bound_leaves_none():
    first, *others = assignment.agents_of(INSTANCE)
    result = solve([lambda prices: (*first(prices), -np.inf), *others])
    assert (result.status, result.lower_bound) == (bt.Status.STALLED, -np.inf)
    assert result.fun == pytest.approx(BEST, rel=1e-5)


@pytest.mark.parametrize(
    ("bound", "error"),
    [(1e9, ValueError), (np.nan, ValueError), (None, TypeError), ([1, 2], ValueError)],
)
def test_a_malformed_bound_names_its_block(bound, error):
    first, second, third = assignment.agents_of(INSTANCE)
    with pytest.raises(error, match="the bound of block 1"):
        solve([first, lambda prices: (*second(prices), bound), third])


def test_on_demand_needs_the_keyword():
    with pytest.raises(TypeError, match=r"blocks\[0\] has no keyword 'accuracy'"):
        solve(assignment.agents_of(INSTANCE), on_demand=True)
