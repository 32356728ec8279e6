"""What may stand in an Answer, and what the rest of the library makes of one."""

from functools import partial

import numpy as np
import pytest
import scipy.optimize
from helpers import assert_optimal, distance
from inexact_oracles import lowered

import bundletr as bt


def test_an_exact_answer_is_a_pair():
    plain = bt.minimize(distance, np.zeros(3))
    for upper in (lambda _: None, lambda value: value):

        def oracle(x, upper=upper):
            value, slope = distance(x)
            return bt.Answer(np.array([value]), slope.tolist(), upper=upper(value))

        result = bt.minimize(oracle, np.zeros(3))
        assert (result.status, result.fun, result.nfev) == (plain.status, plain.fun, plain.nfev)


MALFORMED = [
    ({"upper": -5.0}, ValueError, "the value from the fun of term 1 is .*, and upper is -5"),
    ({"upper": np.nan}, ValueError, "term 1 .* upper is nan"),
    ({"upper": [1, 2]}, ValueError, "the upper from the fun of term 1 has shape"),
    ({"upper": "high"}, TypeError, "the upper from the fun of term 1"),
    ({"cuts": [(0.0, [1, 2])]}, ValueError, r"cuts\[0\] from the fun of term 1 has shape \(2,\)"),
    ({"cuts": [np.ones(3)]}, TypeError, r"cuts\[0\] from the fun of term 1 is .*expected \(value,"),
    ({"cuts": 3}, TypeError, "cuts from the fun of term 1"),
    ({"cuts": [(0, [np.nan, 0, 0])]}, ValueError, r"cuts\[0\] from the fun of term 1"),
    ({"cuts": [(1e9, [1, 0, 0])]}, ValueError, r"the value of cuts\[0\] from the fun of term 1"),
]


@pytest.mark.parametrize(("fault", "error", "words"), MALFORMED)
def test_a_malformed_answer_names_its_term_and_keeps_the_work(fault, error, words):
    calls = iter(range(3))

    def oracle(x):
        return bt.Answer(*distance(x), **({} if next(calls, None) is not None else fault))

    with pytest.raises(error, match=words) as caught:
        bt.minimize(bt.Sum([distance, oracle]), np.zeros(3))
    assert caught.value.partial_result.fun < 2 * distance(np.zeros(3))[0]


def test_on_demand_is_checked():
    with pytest.raises(TypeError, match="fun has no keyword 'accuracy'"):
        bt.Oracle(distance, on_demand=True)
    with pytest.raises(TypeError, match=r"on_demand is .*; expected True or False"):
        bt.Oracle(distance, on_demand="yes")
    pytest.importorskip("torch")
    with pytest.raises(ValueError, match="on_demand needs a fun that returns an Answer"):
        bt.Oracle(lambda x, accuracy: x.sum(), "torch", on_demand=True)


def test_args_come_before_the_accuracy_and_x_keeps_its_shape():
    def oracle(x, target, *, accuracy):
        value, slope = np.abs(x - target).sum(), np.sign(x - target)
        return bt.Answer(value - accuracy, slope, upper=value, cuts=((0, 0 * x) for _ in range(1)))

    result = bt.minimize(bt.Oracle(oracle, on_demand=True), np.zeros((2, 2)), args=(np.eye(2),))
    assert_optimal(result, 0)
    assert result.x == pytest.approx(np.eye(2), abs=1e-6)


def test_a_subtracted_term_must_be_exact():
    with pytest.raises(ValueError, match="a subtracted term returned an Answer"):
        bt.minimize(bt.Quadratic(1) - partial(lowered, distance, accuracy=0.1), np.ones(3))


def test_calling_a_term_gives_a_pair():
    value, slope = (bt.Oracle(partial(lowered, distance), on_demand=True) + 1)(np.zeros(3))
    assert (value, slope.tolist()) == (pytest.approx(8), [-1, 1, -1])


@pytest.mark.parametrize("as_a_term", [False, True])
def test_check_oracle_holds_cuts_against_upper_values(as_a_term):
    def honest(x):
        return lowered(distance, x, 0.1)

    def boastful(x):
        return bt.Answer(honest(x).value, honest(x).subgradient, upper=honest(x).value + 1e-3)

    wrap = bt.Oracle if as_a_term else lambda oracle: oracle
    assert bt.check_oracle(wrap(honest), np.zeros(3)).ok
    assert not bt.check_oracle(wrap(boastful), np.zeros(3)).ok


def test_check_oracle_tests_further_cuts():
    def oracle(x):
        return bt.Answer(*distance(x), cuts=[(distance(x)[0], 2 * distance(x)[1])])

    assert not bt.check_oracle(oracle, np.zeros(3)).ok


@pytest.mark.parametrize("method", ["bfgs", "sqp"])
def test_a_smooth_method_claims_no_success_across_a_gap(method):
    def oracle(x, accuracy):
        return bt.Answer(x @ x + 1, 2 * x, upper=x @ x + 1 + accuracy)

    result = bt.minimize(partial(oracle, accuracy=0.1), [1.0, 2.0], method=method)
    assert (result.status, result.fun) == (bt.Status.STALLED, pytest.approx(1.1))
    assert "a gap of 1.0e-01" in result.message
    result = bt.minimize(bt.Oracle(oracle, on_demand=True), [1.0, 2.0], method=method)
    assert (result.success, result.fun) == (True, pytest.approx(1))


def test_through_scipy():
    oracle = partial(lowered, distance, accuracy=1e-8)
    for jac in (None, True):
        result = scipy.optimize.minimize(
            oracle, np.zeros(3), jac=jac, method=bt.BundleTrustRegion()
        )
        assert_optimal(result, 1)
