"""The iteration alone, without its safeguards, where its trial points have a closed form."""

from itertools import islice

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import bundletr as bt
from bundletr._bundle.assembly import assemble
from bundletr._bundle.steps.bisection import Bisection
from bundletr._driver.status import Stop
from bundletr._problem.problem import Problem

pytestmark = pytest.mark.usefixtures("unrounded")


def distance(target, weights=1.0):
    return lambda x: (np.sum(weights * abs(x - target)), weights * np.sign(x - target))


def trials(oracle, x0, constraints=(), anchor=None, metric="none"):
    """Yield each proposal and its kind, and at last the ending and the centre."""
    options = bt.BundleTrustRegion(metric=metric)
    problem = options._prepared(Problem(oracle, x0, None, (), None, constraints, None))
    iteration = assemble(options, problem, 1e-6, None, Bisection()).iteration
    iteration.merit.anchor = anchor
    iteration.start(problem.evaluate(problem.x0))
    while not isinstance(proposal := iteration.propose(), Stop):
        yield proposal, iteration.update(proposal, problem.evaluate(proposal.x))
    yield proposal, iteration.model.centre


def test_a_null_step_completes_the_model_of_a_kink():
    (first, kind), (second, _) = islice(trials(distance(0.0), [0.3]), 2)
    assert (first.x, kind) == (pytest.approx([-0.7]), "null")
    assert second.x == pytest.approx([0.0], abs=1e-9)


def test_t_grows_tenfold_while_the_model_is_exact():
    proposals, kinds = zip(*islice(trials(distance(50.0), [2.0]), 3), strict=True)
    assert [proposal.x[0] for proposal in proposals] == pytest.approx([4, 22, 202])
    assert kinds == ("longer", "longer", "null")


def test_the_first_move_toward_a_row_is_as_long_as_the_start():
    oracle, row = distance(0.0, np.array([1.0, 2.0])), LinearConstraint([1, 1], 6, 6)
    first, _ = next(trials(oracle, [1.0, 1.0], row, anchor=np.array([3.0, 3.0])))
    t = np.sqrt(2 / 5)
    assert first.beta == pytest.approx(0.5)
    assert first.x == pytest.approx([2 + t / 2, 2 - t / 2])


@pytest.mark.parametrize("name", ["CB2", "Maxquad", "Goffin"])
def test_the_iteration_alone_proves_the_published_optimum(name):
    problem = bt.problems.get(name)
    *_, (stop, centre) = islice(trials(problem.oracle, problem.x0, metric="auto"), 2000)
    assert stop.status is bt.Status.OPTIMAL
    assert centre.value == pytest.approx(problem.f_star, rel=1e-6, abs=1e-6)
