"""The `Composite` term: by its pieces in "trust-composite", and as a black box elsewhere."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import Recorder, assert_optimal
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog

import bundletr as bt
from bundletr import Composite, TrustRegion

METHOD = TrustRegion("composite")
SQUARES = np.array([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]])
LINEAR = np.array([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
MIX = np.c_[np.ones(4), 10 * np.eye(4)[:, 1:]]


def charalambous(powers):
    def inner(x):
        return [np.sum(x**powers), np.sum((2 - x) ** 2), 2 * np.exp(x[1] - x[0])]

    def jac(x):
        return [powers * x ** (powers - 1), 2 * x - 4, 2 * np.exp(x[1] - x[0]) * np.array([-1, 1])]

    return inner, jac


PIECES = {
    "CB2": charalambous(np.array([2, 4])),
    "CB3": charalambous(np.array([4, 2])),
    "Rosen-Suzuki": (
        lambda x: MIX @ (SQUARES @ x**2 + LINEAR @ x - [0, 8, 10, 5]),
        lambda x: MIX @ (2 * SQUARES * x + LINEAR),
    ),
}


def valley(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def valley_jac(x):
    return sparse.csr_array([[-20 * x[0], 10], [-1, 0]])


@pytest.mark.parametrize("hessian", ["exact", "bfgs", "psb"])
@pytest.mark.parametrize("name", PIECES)
def test_standard_problems(name, hessian):
    problem, (inner, jac) = bt.problems.get(name), PIECES[name]
    for given in (jac, None):
        seen = Recorder(inner)
        method = TrustRegion("composite", hessian)
        result = bt.minimize(Composite("max", seen, given), problem.x0, method=method)
        assert result.status == bt.Status.STATIONARY
        assert result.fun == pytest.approx(problem.f_star, rel=1e-7)
        assert result.nfev == len(seen.points)


@pytest.mark.parametrize("name", PIECES)
def test_as_a_black_box(name):
    problem, term = bt.problems.get(name), Composite("max", *PIECES[name])
    assert_optimal(bt.minimize(term, problem.x0), problem.f_star)
    assert_optimal(bt.minimize(bt.Sum([term, 2 * term]) + 1, problem.x0), 3 * problem.f_star + 1)
    with pytest.warns(UserWarning, match="finite differences"):
        result = bt.minimize(Composite("max", PIECES[name][0]), problem.x0)
    assert result.status != bt.Status.OPTIMAL
    assert result.fun == pytest.approx(problem.f_star, rel=1e-4)


@pytest.mark.parametrize(("outer", "value", "slope"), [("l1", 4, 1), ("linf", 3, 1), ("max", 1, 0)])
def test_value_and_subgradient(outer, value, slope):
    term = Composite(outer, lambda x, c: x - c, lambda *_: np.eye(2))
    got, subgradient = term([[1.0], [5.0]], 4)
    assert (got, subgradient.tolist()) == (value, [[-slope], [outer != "linf"]])


def test_repr_pickle_executor_and_checkpoint(tmp_path):
    term = pickle.loads(pickle.dumps(2 * Composite("l1", valley, valley_jac)))
    assert repr(term) == "2 * Composite('l1', valley)"
    with ThreadPoolExecutor(2) as pool:
        assert bt.minimize(term + term, [-1.2, 1], method=METHOD, executor=pool).fun < 1e-8
    term, path = Composite("max", *PIECES["CB3"]), tmp_path / "run"
    bt.minimize(term, [2, 2], checkpoint=path, maxiter=3)
    assert_optimal(bt.minimize(term, [2, 2], checkpoint=path), 2)


@pytest.mark.parametrize("factor", [1e-8, 1, 1e6])
@pytest.mark.parametrize("outer", ["l1", "linf"])
def test_a_curved_kink(outer, factor):
    result = bt.minimize(factor * Composite(outer, valley, valley_jac), [-1.2, 1], method=METHOD)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_a_constrained_sum_agrees_with_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(12, 4)), rng.normal(size=12), rng.normal(size=4)
    levels = np.c_[np.eye(12), np.zeros(12)], np.c_[np.zeros((12, 12)), np.ones(12)]
    reference = linprog(
        np.r_[c, np.ones(12), 3],
        np.vstack([np.c_[sign * a, -level] for level in levels for sign in (1, -1)]),
        np.r_[b, -b, b, -b],
        [np.r_[np.ones(4), np.zeros(13)]],
        [1],
        [(0, None)] * 17,
    )
    inner, jac = Recorder(lambda x: a @ x - b), (lambda _: a) if seed else None
    fun = Composite("l1", inner, jac) + 3 * Composite("linf", inner, jac) + (lambda x: (c @ x, c))
    row = LinearConstraint(np.ones(4), 1, 1)
    result = bt.minimize(fun, np.full(4, 3), bounds=(0, None), constraints=row, method=METHOD)
    assert result.success
    assert result.fun == pytest.approx(reference.fun)
    assert result.multipliers[0] == pytest.approx(-reference.eqlin.marginals, abs=1e-5)
    assert np.min(inner.points) >= 0


def test_trouble():
    def logs(x):
        return [-np.log(x[0]), x[0] - 1] if x[0] > 0 else np.nan

    assert bt.minimize(Composite("max", logs), [30], method=METHOD).x == pytest.approx(1)
    falling = Composite("max", lambda x: x, lambda _: np.eye(2))
    assert bt.minimize(falling, [1, 2], method=METHOD).status == bt.Status.UNBOUNDED
    wrong = Composite("l1", lambda x: x, lambda _: -np.eye(2))
    assert bt.minimize(wrong, [1, 2], method=METHOD).status == bt.Status.STALLED
    for maxfev in (1, 4, 12):
        seen = Recorder(valley)
        result = bt.minimize(Composite("l1", seen), [-1.2, 1], method=METHOD, maxfev=maxfev)
        assert (result.status.name, len(seen.points)) == ("EVALUATION_LIMIT", maxfev)
    assert bt.minimize(Composite("l1", valley), [0, 5], method=METHOD, warm_start=result).success


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        (("l2", valley), {}, "unknown outer 'l2'"),
        (("l1", 3), {}, "inner is 3"),
        (("l1", valley, True), {}, "jac is True"),
        (("l1", lambda _: []), {}, "no values"),
        (("l1", lambda x: (x, np.eye(2))), {}, "returned a pair"),
        (("l1", lambda x: np.ones(2 + (x[0] > 0))), {}, "returned 3 values; expected 2"),
        (("l1", valley, lambda _: np.eye(3)), {}, r"shape \(3, 3\); expected \(2, 2\)"),
        (("l1", valley, lambda _: np.full((2, 2), np.nan)), {}, "not finite at x0"),
        (("l1", valley), {"hess": np.diag}, "hess cannot describe"),
        (("l1", valley), {"method": TrustRegion()}, "'trust-composite' can"),
    ],
)
def test_bad_input(term, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bt.minimize(Composite(*term), [0, 0], **{"method": METHOD, **options})
