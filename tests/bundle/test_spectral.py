"""Largest eigenvalues, beside Clarabel, closed forms and published values."""

import itertools
import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import seams
from helpers import assert_optimal, slow, sweep
from random_eigenvalues import EXTRAS, case, graph, max_cut, pencil
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from scipy.sparse.csgraph import laplacian

import bundletr as bt


@pytest.fixture
def on_a_subspace(monkeypatch):
    """Small matrices take the way of large ones."""
    seams.model_eigenvalues_on_a_subspace(monkeypatch)


@pytest.fixture
def iteratively(monkeypatch):
    seams.find_eigenvalues_iteratively(monkeypatch)


def cycle(n):
    """A quarter of the Laplacian of an odd cycle, and its max-cut bound."""
    edges = sparse.csr_array(np.roll(np.eye(n), 1, axis=0))
    return laplacian(edges + edges.T) / 4, n * (1 + np.cos(np.pi / n)) / 2


def assert_solves_max_cut(result, matrix):
    """The primal factor, with rows of unit length, is feasible. So its value is a lower bound."""
    (factor,) = result.eigenspaces
    lengths = np.linalg.norm(factor, axis=1, keepdims=True)
    assert len(factor) * lengths**2 == pytest.approx(1, abs=1e-5)
    assert_optimal(result, np.vdot(factor / lengths, matrix @ (factor / lengths)))
    top = np.linalg.eigvalsh(matrix.toarray() + np.diag(result.x))[-1]
    assert result.fun >= len(factor) * top - result.x.sum() - 1e-12 * result.fun


def assert_agrees(result, stated):
    assert result.status is bt.Status.OPTIMAL, result
    assert result.fun == pytest.approx(stated.f_star, rel=2e-6)
    for factor, matrix in zip(result.eigenspaces, stated.matrices, strict=True):
        assert np.linalg.norm(factor) == pytest.approx(1)
        assert factor @ factor.T == pytest.approx(matrix, abs=5e-3)


MIXES = [(), *((one,) for one in EXTRAS), *itertools.combinations(EXTRAS[:4] + EXTRAS[7:9], 2)]


@pytest.mark.parametrize(
    "seed", sweep(range(len(MIXES)), quick=5), ids=["+".join(mix) for mix in MIXES]
)
def test_value_and_primal_matrix_agree_with_clarabel(seed):
    stated = case(seed, MIXES[seed], decades=0 if "ball" in MIXES[seed] else 6)
    result = bt.minimize(stated.objective, stated.x0, **stated.keywords)
    assert_agrees(result, stated)


@pytest.mark.usefixtures("on_a_subspace")
@pytest.mark.parametrize(
    "mix", [(), ("bounds",), ("rows", "L1"), slow(("second", "oracle"))], ids=str
)
def test_the_same_on_a_subspace(mix):
    stated = case(1, mix, order=30, n=20, decades=4)
    result = bt.minimize(stated.objective, stated.x0, **stated.keywords)
    assert_agrees(result, stated)


@pytest.mark.parametrize("method", ["level", "proximal-point", bt.BundleTrustRegion(qp="osqp")])
def test_the_other_bundle_methods_use_the_model_too(method):
    stated = case(2, ("rows",))
    result = bt.minimize(stated.objective, stated.x0, method=method, **stated.keywords)
    assert_agrees(result, stated)


def test_the_lovasz_number_of_the_pentagon():
    ends = [np.array([i, (i + 1) % 5]) for i in range(5)]
    edges = [sparse.coo_array(([1, 1], (pair, pair[::-1])), (5, 5)) for pair in ends]
    assert_optimal(bt.minimize(bt.MaxEigenvalue(np.ones((5, 5)), edges), np.zeros(5)), 5**0.5)


def test_the_max_cut_bound_of_an_odd_cycle():
    matrix, bound = cycle(21)
    objective, x0 = max_cut(matrix)
    assert_optimal(bt.minimize(objective, np.cos(np.arange(21))), bound)
    assert_optimal(bt.minimize(objective, x0), bound)


def test_a_max_cut_bound_comes_with_its_primal_matrix():
    result = bt.minimize(*max_cut(graph(120)))
    assert_solves_max_cut(result, graph(120))


@pytest.mark.slow
@pytest.mark.usefixtures("iteratively")
def test_an_iterative_solver_gives_a_true_upper_value():
    result = bt.minimize(*max_cut(graph(150)))
    assert_solves_max_cut(result, graph(150))


@pytest.mark.slow
def test_sdplib_mcp100():
    path = Path(os.environ.get("BUNDLETR_DATA", ""), "sdplib", "mcp100.dat-s")
    if not path.exists():
        pytest.skip("it needs SDPLIB, and BUNDLETR_DATA does not give it")
    entries = np.loadtxt(path, skiprows=4)
    costs = entries[entries[:, 0] == 0]
    upper = sparse.coo_array((costs[:, 4], costs[:, 2:4].T.astype(int) - 1), (100, 100))
    result = bt.minimize(*max_cut(upper + sparse.triu(upper, 1).T))
    assert_optimal(result, 226.1574)


def test_a_large_sparse_matrix_stays_sparse():
    objective, x0 = max_cut(graph(6000))
    tracemalloc.start()
    result = bt.minimize(objective, x0, maxfev=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000**2 / 3
    assert result.eigenspaces[0].shape[0] == 6000


def test_under_a_matrix_and_on_some_variables():
    rng = np.random.default_rng(0)
    constant, matrices = pencil(rng, 6, 3)
    a, b = rng.normal(size=(3, 4)), rng.normal(size=3)
    written_out = bt.MaxEigenvalue(
        constant - np.tensordot(b, matrices, 1), [0 * constant, *np.tensordot(a.T, matrices, 1)]
    )
    mapped = bt.MaxEigenvalue(constant, matrices).of(a, b).on(slice(1, None))
    x = rng.normal(size=5)
    assert mapped(x)[0] == pytest.approx(written_out(x)[0])
    assert mapped(x)[1] == pytest.approx(written_out(x)[1])
    one, other = (bt.minimize(f + bt.Quadratic(0.1), x) for f in (mapped, written_out))
    assert_optimal(one, other.fun)


def test_a_nonlinear_constraint():
    rng = np.random.default_rng(3)
    term = bt.MaxEigenvalue(*pencil(rng, 8, 4))
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 0.01, jac=lambda x: 2 * x)
    result = bt.minimize(term, np.zeros(4), constraints=ball)
    conic = bt.CvxpyTerm(lambda x: (0, [sum(x**2) <= 0.01]))
    assert_optimal(result, bt.minimize(term + conic, np.zeros(4)).fun, 2e-6)


def test_a_subtracted_eigenvalue_has_its_place_among_the_eigenspaces():
    small, large = (
        bt.MaxEigenvalue(np.diag([0, 1]), "diagonal"),
        bt.MaxEigenvalue(np.eye(3), np.zeros((2, 3, 3))),
    )
    result = bt.minimize(bt.Quadratic(1.0) - small + large, [0.0, 0.1])
    assert result.success
    assert result.fun == pytest.approx(-0.5)
    assert np.abs(result.eigenspaces[0]) == pytest.approx(np.array([[0], [1]]))
    assert len(result.eigenspaces[1]) == 3


def test_an_unbounded_problem_is_reported():
    assert (
        bt.minimize(bt.MaxEigenvalue(np.ones((4, 4)), "diagonal"), np.zeros(4)).status
        is bt.Status.UNBOUNDED
    )


def test_an_executor_changes_nothing():
    stated = case(4, ("oracle", "second"))
    objective = stated.objective + (lambda x: (x @ x, 2 * x))
    with ThreadPoolExecutor(2) as pool:
        result = bt.minimize(objective, stated.x0, executor=pool)
    assert np.array_equal(result.x, bt.minimize(objective, stated.x0).x)


@pytest.mark.slow
def test_a_warm_start_keeps_the_subspace():
    objective, x0 = max_cut(graph(120))
    cold = bt.minimize(objective, x0)
    warm = bt.minimize(objective, x0, warm_start=cold)
    assert_solves_max_cut(warm, graph(120))
    assert "were not used" not in warm.message


def test_a_warm_start_from_the_same_function_in_another_form():
    stated = case(5, ())
    as_a_black_box = bt.minimize(lambda x: stated.objective(x), stated.x0)
    assert_agrees(bt.minimize(stated.objective, stated.x0, warm_start=as_a_black_box), stated)
    constant, matrices = pencil(np.random.default_rng(0), 6, 3)
    once = bt.minimize(bt.MaxEigenvalue(constant, matrices), np.zeros(3))
    constant, *matrices = (np.kron(np.eye(2), one) for one in (constant, *matrices))
    twice = bt.minimize(bt.MaxEigenvalue(constant, matrices), np.zeros(3), warm_start=once)
    assert_optimal(twice, once.fun)


@pytest.mark.usefixtures("iteratively")
@pytest.mark.parametrize("order", [slow(80), 110])
def test_a_checkpoint_resumes_bit_for_bit(order, tmp_path):
    whole = bt.minimize(*max_cut(graph(order)), maxfev=14)
    for calls in (7, 14):
        resumed = bt.minimize(*max_cut(graph(order)), maxfev=calls, checkpoint=tmp_path / "run")
    assert np.array_equal(resumed.history["value"], whole.history["value"])
    assert np.array_equal(resumed.eigenspaces[0], whole.eigenspaces[0])


@pytest.mark.slow
def test_another_release_resumes_with_the_primal_factors(tmp_path, monkeypatch):
    first = bt.minimize(*max_cut(graph(80)), checkpoint=tmp_path / "run")
    seams.be_another_release(monkeypatch)
    resumed = bt.minimize(*max_cut(graph(80)), checkpoint=tmp_path / "run")
    assert_solves_max_cut(resumed, graph(80))
    assert resumed.nfev > first.nfev
    assert "were not used" not in resumed.message
    with pytest.raises(ValueError, match="another problem"):
        bt.minimize(*max_cut(graph(80, seed=1)), checkpoint=tmp_path / "run")


EYE = np.eye(2)


@pytest.mark.parametrize(
    ("constant", "matrices", "message"),
    [
        (np.ones((2, 3)), "diagonal", r"C has shape \(2, 3\); expected a square"),
        ([[0, 1], [0, 0]], "diagonal", r"C is not symmetric: its entry \[0, 1\] is 1"),
        (EYE, [EYE, sparse.csr_array(np.tri(2))], r"As\[1\] is not symmetric"),
        (EYE, [EYE * np.nan], r"As\[0\] contains NaN"),
        (sparse.diags_array([1, np.inf]), [EYE], "C contains inf"),
        (EYE, [EYE, np.eye(3)], r"As\[1\] has shape \(3, 3\); expected \(2, 2\)"),
        (EYE, EYE, "As is one matrix"),
        (EYE, sparse.eye_array(2), "As is .*a sequence of matrices"),
        (EYE * 1j, "diagonal", "C is complex"),
        (EYE, "diag", "As is 'diag'; expected 'diagonal'"),
        (EYE, [], "As is empty"),
        (EYE, [EYE] * 3, "gets 2 variables, but its argument As is for 3"),
    ],
)
def test_bad_matrices_are_named(constant, matrices, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bt.minimize(bt.MaxEigenvalue(constant, matrices), np.zeros(2))
