"""The values of the losses and norms, and `.of` and `.on` under every kind of term."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from helpers import assert_optimal, clarabel
from scipy import sparse, special
from scipy.sparse.linalg import aslinearoperator

import bundletr as bt

RNG = np.random.default_rng(0)
A, B, P = RNG.normal(size=(6, 4)), RNG.normal(size=6), np.eye(6) + 0.1
TERMS = {
    "logistic": (bt.Logistic(), lambda z: np.log1p(np.exp(-z)).sum()),
    "hinge": (bt.Hinge(), lambda z: np.maximum(1 - z, 0).sum()),
    "pinball": (bt.Pinball(0.9), lambda z: np.maximum(0.9 * z, -0.1 * z).sum()),
    "huber": (bt.Huber(0.5), lambda z: special.huber(0.5, z).sum()),
    "length": (bt.Norm(2, 3), lambda z: 3 * np.linalg.norm(z)),
    "largest": (bt.Norm(np.inf), lambda z: np.abs(z).max()),
    "variation": (bt.TotalVariation(2), lambda z: 2 * np.abs(np.diff(z)).sum()),
    "l1": (bt.L1(np.arange(6)), lambda z: np.arange(6) @ np.abs(z)),
    "groups": (bt.GroupL2([[0, 1], [4]]), lambda z: np.hypot(z[0], z[1]) + abs(z[4])),
    "squares": (bt.SquaredLoss(P, B), lambda z: np.sum((P @ z - B) ** 2) / 2),
    "quadratic": (bt.Quadratic(P, B), lambda z: z @ P @ z / 2 + B @ z),
    "oracle": (bt.Oracle(lambda z: (z.max(), z == z.max())), np.max),
    "prox": (
        bt.ProxTerm(lambda z: np.abs(z).sum(), lambda z, t: z - z.clip(-t, t)),
        lambda z: np.abs(z).sum(),
    ),
    "sum": (2 * bt.Hinge() + 3, lambda z: 2 * np.maximum(1 - z, 0).sum() + 3),
}
ARGUMENTS = {
    "dense": (lambda term: term.of(A, B), lambda x: A @ x - B),
    "sparse": (lambda term: term.of(sparse.coo_matrix(A)), lambda x: A @ x),
    "operator": (lambda term: term.of(aslinearoperator(A), 2), lambda x: A @ x - 2),
    "repeats": (lambda term: term.on([3, 0, 1, -1, 2, 0]), lambda x: x[[3, 0, 1, 3, 2, 0]]),
    "both": (
        lambda term: term.of(A[:, :3], B).on(slice(1, None)),
        lambda x: A[:, :3] @ x[1:] - B,
    ),
}


@pytest.mark.parametrize("argument", ARGUMENTS)
@pytest.mark.parametrize("name", TERMS)
def test_values_and_subgradients(name, argument):
    (term, formula), (apply, inner) = TERMS[name], ARGUMENTS[argument]
    x, *others = np.random.default_rng(1).normal(size=(20, 4))
    value, slope = apply(term)(x)
    assert value == pytest.approx(formula(inner(x)))
    for y in (*others, *(x + 1e-3 * np.array(others))):
        assert formula(inner(y)) >= value + slope @ (y - x) - 1e-6


def test_terms_of_a_matrix():
    x = np.random.default_rng(2).normal(size=(3, 5))
    assert bt.Norm("nuc", 2)(x)[0] == pytest.approx(2 * np.linalg.norm(x, "nuc"))
    jumps = np.abs(np.diff(x, axis=0)).sum() + np.abs(np.diff(x, axis=1)).sum()
    assert bt.TotalVariation()(x)[0] == pytest.approx(jumps)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_black_box_gets_only_its_own_variables(workers):
    sizes, owns, x = set(), [slice(0, 4), [2, 3, 4, 5], slice(4, 8)], cp.Variable(8)

    def fit(z):
        sizes.add(z.shape)
        return np.abs(A @ z - B).sum(), np.sign(A @ z - B) @ A

    objective = bt.Sum(bt.Oracle(fit).on(own) for own in owns)
    with ThreadPoolExecutor(2) as pool:
        result = bt.minimize(objective, np.zeros(8), executor=pool if workers else None)
    assert_optimal(result, clarabel(sum(cp.norm1(A @ x[own] - B) for own in owns)))
    assert sizes == {(4,)}


@pytest.mark.parametrize("method", [None, "bundle-tr"])
@pytest.mark.parametrize(("slope", "offset"), [(1, 1e4), (1, 1e8), (1e-6, 10)])
@pytest.mark.parametrize(
    "name", ["logistic", "hinge", "pinball", "huber", "length", "largest", "prox"]
)
def test_a_minimum_far_from_the_start_is_found(name, slope, offset, method):
    objective = TERMS[name][0].of(slope * np.eye(3), offset)
    result = bt.minimize(objective, np.zeros(3), method=method)
    assert result.lower_bound <= 1e-9 * offset
    assert result.fun <= 1e-6 + 1e-12 * offset


def test_a_composite_keeps_its_pieces():
    def misfit(a, b):
        return bt.Composite("l1", lambda z: a @ z - b, lambda z: a)

    x = cp.Variable(5)
    objective = misfit(np.eye(6), 0).of(A, B).on(slice(1, None)) + misfit(np.ones((1, 5)), 2)
    result = bt.minimize(objective, np.zeros(5), method="trust-composite")
    assert result.success
    assert result.fun == pytest.approx(clarabel(cp.norm1(A @ x[1:] - B) + cp.abs(cp.sum(x) - 2)))


def test_a_domain_is_carried_through_a_map():
    def fun(z):
        if z[0] < 1:
            raise bt.OutsideDomain([-1.0], -1.0)
        return z[0], [1.0]

    result = bt.minimize(bt.Oracle(fun).of([[1.0, 2.0]], 3) + bt.Quadratic(1.0), [9.0, 9.0])
    assert_optimal(result, 1 + 16 / 10)


@pytest.mark.parametrize("method", ["bfgs", "sqp", "bundle-tr", "level", "proximal-dc"])
def test_other_methods_take_a_smooth_loss(method):
    result, x = (
        bt.minimize(bt.Logistic().of(A) + bt.Quadratic(1.0), np.zeros(4), method=method),
        cp.Variable(4),
    )
    assert result.success
    assert result.fun == pytest.approx(
        clarabel(cp.sum(cp.logistic(-A @ x)) + cp.sum_squares(x) / 2)
    )


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: bt.L1().of(A.T), ValueError, r"shape \(4, 6\); expected 4 columns"),
        (lambda: bt.L1().of(A, B[:3]), ValueError, "b has"),
        (lambda: bt.L1().of(A * np.nan), ValueError, "A contains"),
        (lambda: bt.L1().on([4]), ValueError, "does not fit 4 variables"),
        (lambda: bt.L1().on([0.5]), TypeError, "integer indices"),
        (lambda: bt.L1().on(slice(0)), ValueError, "picks none"),
        (lambda: bt.L1().on([]), ValueError, "index is empty"),
        (lambda: bt.L1([1, 2, 3]).on([0, 1]), ValueError, "2 entries takes the place of x0"),
        (lambda: bt.Norm(1), ValueError, "use L1"),
        (lambda: bt.Norm("nuc"), ValueError, "expected a matrix"),
        (lambda: bt.Pinball(1), ValueError, "quantile"),
        (lambda: bt.Huber(0), ValueError, "delta"),
        (lambda: bt.TotalVariation(-1), ValueError, "negative"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        bt.minimize(make(), np.zeros(4))
