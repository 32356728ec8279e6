"""The terms on their own: values, subgradients, algebra and bad input."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_optimal, distance
from scipy import sparse

import bundletr as bt

RNG = np.random.default_rng(0)
A, B, X = RNG.normal(size=(5, 3)), RNG.normal(size=5), np.array([0.5, -2.0, 1.5])
Q = A.T @ A


def euclidean_norm():
    return bt.ProxTerm(
        np.linalg.norm, lambda x, step: x * (1 - step / max(step, np.linalg.norm(x)))
    )


def tail_mean(x):
    """The mean of the two largest entries, with a variable of its own."""
    level = cp.Variable()
    return level + cp.sum(cp.pos(x - level)) / 2


CASES = {
    "oracle": (bt.Oracle(distance), *distance(X)),
    "jac": (bt.Oracle(lambda x: x @ x, lambda x: 2 * x), X @ X, 2 * X),
    "l1": (bt.L1(2), 8, [2, -2, 2]),
    "weights": (bt.L1([0, 1, 3]), 6.5, [0, -1, 3]),
    "groups": (bt.GroupL2([[1, 2]], 2), 5, [0, -1.6, 1.2]),
    "group weights": (bt.GroupL2([{2, 1}, [], range(1)], [1, 5, 4]), 4.5, [4, -0.8, 0.6]),
    "loss": (bt.SquaredLoss(A, B), np.sum((A @ X - B) ** 2) / 2, (A @ X - B) @ A),
    "quadratic": (bt.Quadratic(Q, B[:3]), X @ Q @ X / 2 + B[:3] @ X, Q @ X + B[:3]),
    "triangle": (bt.Quadratic(np.triu(Q) + np.triu(Q, 1)), X @ Q @ X / 2, Q @ X),
    "sparse": (bt.Quadratic(sparse.coo_array(Q)), X @ Q @ X / 2, Q @ X),
    "ridge": (bt.Quadratic(3), 1.5 * X @ X, 3 * X),
    "cvxpy": (bt.CvxpyTerm(lambda x: (cp.norm(x, "inf"), [x <= 9])), 2, [0, -1, 0]),
    "own variable": (bt.CvxpyTerm(tail_mean), 1, [0.5, 0, 0.5]),
    "prox": (euclidean_norm(), np.linalg.norm(X), X / np.linalg.norm(X)),
}


@pytest.mark.parametrize("name", CASES)
def test_value_and_subgradient(name):
    term, value, subgradient = CASES[name]
    assert term(X)[0] == pytest.approx(value, rel=1e-8)
    assert term(X)[1] == pytest.approx(subgradient, abs=1e-6)


@pytest.mark.parametrize("name", ["weights", "group weights", "loss", "quadratic", "prox"])
def test_subgradient_inequality(name):
    assert bt.check_oracle(CASES[name][0] + bt.Oracle(distance), np.zeros(3), samples=40).ok


@pytest.mark.parametrize(
    ("combine", "weights", "constant"),
    [
        (lambda p, q: p + q, (1, 1), 0),
        (lambda p, q: 2 * p + q * np.float32(0.5), (2, 0.5), 0),
        (lambda p, q: np.float64(3) * (p - q) / 2, (1.5, -1.5), 0),
        (lambda p, q: sum([p, q, p]), (2, 1), 0),
        (lambda p, q: bt.Sum([p, bt.Sum([q, q.__call__]), 4]), (1, 2), 4),
        (lambda p, q: p.__call__ - q + 1, (1, -1), 1),
        (lambda p, q: 0 * p - (2 - q), (0, 1), -2),
    ],
)
def test_algebra(combine, weights, constant):
    (p, *of_p), (q, *of_q) = CASES["loss"], CASES["oracle"]
    value, subgradient = combine(p, q)(X)
    assert value == pytest.approx(weights[0] * of_p[0] + weights[1] * of_q[0] + constant)
    assert subgradient == pytest.approx(weights[0] * of_p[1] + weights[1] * of_q[1])


def test_terms_print_and_pickle():
    term = 2 * bt.SquaredLoss(A, B) + bt.L1(0.1) - distance
    assert repr(term) == "2 * SquaredLoss(5 x 3) + L1(0.1) - Oracle(distance)"
    assert pickle.loads(pickle.dumps(term))(X)[0] == term(X)[0]


def test_outside_a_set_the_value_is_infinite():
    assert bt.CvxpyTerm(lambda x: (0, [cp.norm(x) <= 1]))(X)[0] == np.inf
    assert bt.CvxpyTerm(lambda x: cp.sum(cp.inv_pos(x)))(X)[0] == np.inf


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        pd.DataFrame,
        lambda a: a.astype(np.int32),
        lambda a: a.astype(np.float32),
        lambda a: np.repeat(np.repeat(a, 2, 0), 2, 1)[::2, ::2],
        lambda a: sparse.csr_matrix(a.astype(int)),
        sparse.csc_array,
        sparse.coo_matrix,
        sparse.lil_array,
    ],
)
def test_forms_of_a_matrix(form):
    whole = np.round(5 * A)
    expected = bt.minimize(bt.SquaredLoss(whole, B) + bt.L1(3), np.zeros(3))
    result = bt.minimize(bt.SquaredLoss(form(whole), B[:, None]) + bt.L1(3), [0, 0, 0])
    assert result.x == pytest.approx(expected.x, abs=1e-9)


def test_a_sparse_matrix_with_repeated_entries_is_left_as_it_is():
    matrix = sparse.csr_array(([1.0, 2.0, 1.0, 4.0], [1, 0, 1, 1], [0, 3, 4]), (2, 2))
    result = bt.minimize(bt.SquaredLoss(matrix, [4, 4]), [0, 0])
    assert result.x == pytest.approx([1, 1], abs=1e-6)
    assert (matrix.indices.tolist(), matrix.data.tolist()) == ([1, 0, 1, 1], [1, 2, 1, 4])


def test_matrix_variables_and_args():
    target, seen = np.array([[3.0, -0.5, 1.0], [0.2, -4.0, 2.0]]), set()

    def squares(x, centre):
        seen.add(x.shape)
        return np.sum((x - centre) ** 2) / 2, x - centre

    def first_column(x):
        seen.add(x.shape)
        return 0, [x[:, 0] <= 1]

    objective = squares + bt.L1(np.ones((2, 3))) + bt.CvxpyTerm(first_column)
    result = bt.minimize(objective, np.zeros((2, 3)), args=(target,))
    assert result.x == pytest.approx(np.array([[1, 0, 0], [0, -3, 1]]), abs=5e-3)
    assert seen == {(2, 3)}


def test_constants_count_in_the_value():
    assert_optimal(bt.minimize(bt.Oracle(distance) + 10, np.zeros(3)), 11)
    assert_optimal(bt.minimize(bt.SquaredLoss(np.eye(1), [3]) + bt.L1(1) - 10, [0]), -7.5)


def solve(term, **options):
    return bt.minimize(term, np.zeros(3), **options)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: bt.L1(-1), "weight of L1 contains -1"),
        (lambda: bt.L1([1, np.nan]), "weight of L1 contains NaN"),
        (lambda: solve(bt.L1([1, 2])), r"weight of L1 has shape \(2,\); expected \(3,\)"),
        (lambda: bt.GroupL2([[0, 1], [1, 2]]), "index 1 twice"),
        (lambda: bt.GroupL2([0, 0, 1]), r"groups\[0\] is 0; expected a list"),
        (lambda: bt.GroupL2([[0.5]]), "integer indices"),
        (lambda: bt.GroupL2([[-1]]), "index -1"),
        (lambda: bt.GroupL2([[0], [1]], [1, 2, 3]), "3 entries; expected 1 or 2"),
        (lambda: solve(bt.GroupL2([[3]])), "index 3; expected indices below 3"),
        (lambda: bt.SquaredLoss(A, B[:4]), "b has shape .* expected 5 values"),
        (lambda: bt.SquaredLoss(B, B), "A has shape .* expected a matrix"),
        (lambda: bt.SquaredLoss(A * np.nan, B), "A contains NaN"),
        (lambda: bt.SquaredLoss(sparse.csr_array(A) * np.inf, B), "A contains -?inf"),
        (lambda: bt.SquaredLoss(A * 1j, B), "A is complex"),
        (lambda: bt.SquaredLoss(A * 1e200, B), "overflow"),
        (lambda: solve(bt.SquaredLoss(A.T, X)), "A has shape .* expected 3 columns"),
        (lambda: bt.Quadratic(A), "square matrix"),
        (lambda: bt.Quadratic([[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda: bt.Quadratic([[0, 1], [1, 5]]), "positive semidefinite"),
        (lambda: bt.Quadratic(sparse.csr_array([[1, 2], [2, 1]])), "positive semidefinite"),
        (lambda: bt.Quadratic(-1), "positive semidefinite"),
        (lambda: bt.Quadratic(Q, B), "c has shape"),
        (lambda: solve(bt.Quadratic(0, B)), "c has shape"),
        (lambda: -2 * bt.L1(), "scaled by -2"),
        (lambda: bt.L1() * bt.L1(), "expected one number"),
        (lambda: X * bt.L1(), "expected one number"),
        (lambda: bt.L1() + "x", "expected a term, a callable or a number"),
        (lambda: bt.L1() + bt.L1, "the class L1 itself"),
        (lambda: bt.Sum([]), "terms is empty"),
        (lambda: bt.Sum(distance), "expected a list"),
        (lambda: bt.Sum([distance, None]), r"terms\[1\] is None"),
        (lambda: bt.Oracle(3), "fun is 3"),
        (lambda: solve(bt.L1(), jac=np.sign), r"Oracle\(fun, jac\)"),
        (lambda: solve(bt.L1() + distance + (lambda x: (0, B))), "fun of term 2 has shape"),
        (lambda: solve(bt.CvxpyTerm(lambda x: -cp.norm(x))), "not convex"),
        (lambda: solve(bt.CvxpyTerm(cp.abs)), "expected a scalar"),
        (lambda: solve(bt.CvxpyTerm(lambda x: [x >= 0])), r"\(expression, constraints\)"),
        (lambda: solve(bt.CvxpyTerm(cp.norm), method=bt.BundleTrustRegion("daqp")), "'cvxpy'"),
        (
            lambda: solve(bt.ProxTerm(lambda x: 3 * x.sum(), lambda x, t: x - t)),
            "not fit its value",
        ),
        (lambda: solve(bt.ProxTerm(np.sum, lambda x, t: x - 1)), "not fit its value"),
        (lambda: bt.SquaredLoss(object(), B), "dense or sparse matrix"),
        (lambda: bt.SquaredLoss(A, np.ma.masked_less(B, 0)), "b has masked entries"),
        (lambda: bt.ProxTerm(np.sum, None), "prox is None"),
        (lambda: solve(distance + bt.ProxTerm(np.sum, lambda x, step: x[:2])), "point from prox"),
        (lambda: solve(bt.ProxTerm(lambda x: np.inf, lambda x, step: x)), "allow for rounding"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


@pytest.mark.parametrize("penalty", [bt.L1, bt.SCAD, bt.MCP])
def test_weights_of_the_wrong_shape_name_their_term(penalty):
    with pytest.raises(ValueError, match=f"the weight of {penalty.__name__} has shape"):
        bt.minimize(bt.Quadratic(1.0, np.ones(3)) + penalty([1, 2]), np.zeros(3))


class Distance(bt.Term):
    def __init__(self, centre):
        self.centre = centre

    def __call__(self, x):
        return np.abs(x - self.centre).sum(), np.sign(x - self.centre)


def test_a_subclass_that_can_be_called_is_a_black_box():
    assert_optimal(bt.minimize(Distance(X), np.zeros(3)), 0)
    assert_optimal(bt.minimize(2 * Distance(X) + bt.L1(1), np.zeros(3)), np.abs(X).sum())
    assert bt.check_oracle(Distance(X), np.zeros(3)).ok
    difference = bt.minimize(bt.Quadratic(2.0, np.zeros(3)) - Distance(0), X)
    assert difference.x == pytest.approx(np.sign(X) / 2, abs=1e-3)


class Empty(bt.Term):
    pass


class Deferring(bt.Term):
    def __call__(self, x):
        return super().__call__(x)


@pytest.mark.parametrize("term", [bt.Term(), Empty(), Deferring()])
def test_a_subclass_with_no_value(term):
    for use in (term, lambda x: bt.minimize(term, x), lambda x: bt.minimize(term + bt.L1(), x)):
        with pytest.raises(TypeError, match=f"{type(term).__name__} is a Term.*Oracle.*ProxTerm"):
            use(X)
