"""Work that cannot be interrupted is not begun unless it can end in time."""

import itertools
import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg._dsolve import _superlu

import bundletr as bt
from subproblems import Cvxpy
from subproblems.fill import factor_costs_at_most


@pytest.fixture
def ticking(monkeypatch):
    """A clock that gains a millisecond whenever it is read, on any computer."""
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks) / 1000)


@pytest.fixture
def no_factors(monkeypatch, ticking):
    """Fail if SuperLU or Clarabel begins."""

    def begin(*_, **__):
        pytest.fail("a factorization was begun")

    monkeypatch.setattr(_superlu, "gstrf", begin)
    monkeypatch.setattr("clarabel.DefaultSolver", begin)


def scattered(m, n, per_row):
    rng = np.random.default_rng(0)
    starts = np.arange(m + 1) * per_row
    entries = (rng.normal(size=starts[-1]), rng.integers(n, size=starts[-1]), starts)
    return sparse.csr_array(entries, shape=(m, n))


def denoising(*shape):
    noisy = np.random.default_rng(0).normal(size=shape)
    loss = bt.SquaredLoss(sparse.eye_array(noisy.size), noisy.ravel())
    return loss + bt.TotalVariation(0.1), np.zeros(shape)


def hinge():
    return bt.Hinge().of(scattered(16_000, 5000, 6)) + bt.L1(0.1), np.zeros(5000)


@pytest.mark.parametrize("make", [lambda: denoising(40, 40, 40), hinge], ids=["volume", "hinge"])
def test_a_run_makes_progress_without_a_factor_that_it_has_no_time_for(make, no_factors):
    fun, x0 = make()
    result = bt.minimize(fun, x0, time_limit=1, maxiter=2)
    assert result.fun < 0.9 * fun(x0)[0]


@pytest.mark.parametrize("shape", [(70, 70), (5000,)])
def test_a_time_limit_does_not_change_a_run_whose_factors_are_cheap(shape, ticking):
    free = bt.minimize(*denoising(*shape))
    limited = bt.minimize(*denoising(*shape), time_limit=2)
    assert limited.success
    assert np.array_equal(limited.x, free.x)


def under_rows():
    rows = LinearConstraint(scattered(6000, 12_000, 10), 1, 1)
    return bt.L1(), np.zeros(12_000), {"constraints": rows}


def conic():
    return bt.CvxpyTerm(cp.norm1).of(scattered(15_000, 5000, 8), 1.0), np.zeros(5000), {}


def newton():
    root = scattered(20_000, 5000, 5)
    hessian = root.T @ root + sparse.eye_array(5000)
    options = {"hess": lambda x: hessian, "method": bt.LineSearch(direction="newton")}
    return lambda x: (x @ (hessian @ x) / 2, hessian @ x), np.ones(5000), options


@pytest.mark.parametrize("make", [under_rows, conic, newton])
def test_a_run_ends_before_a_factor_that_it_needs_and_has_no_time_for(make, no_factors):
    fun, x0, options = make()
    assert bt.minimize(fun, x0, time_limit=1, **options).status is bt.Status.TIME_LIMIT


def test_highs_is_told_the_time_that_is_left(monkeypatch, ticking):
    highspy = pytest.importorskip("highspy")
    if "HIGHS" not in cp.installed_solvers():
        pytest.skip("this cvxpy has no HiGHS")
    limits = []
    original = highspy.Highs.run

    def run(self):
        limits.append(self.getOptions().time_limit)
        return original(self)

    monkeypatch.setattr(highspy.Highs, "run", run)
    fun = bt.CvxpyTerm(cp.norm1) + bt.Oracle(lambda x: ((x - 2) @ (x - 2), 2 * (x - 2)))
    method = bt.BundleTrustRegion(qp=Cvxpy("HIGHS"))
    bt.minimize(fun, np.zeros(3), method=method, time_limit=2, maxiter=3)
    assert 0 < max(limits) <= 2.5


def test_the_crowded_spectrum_of_a_star_is_bounded_exactly():
    n = 1100
    spokes = sparse.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    star = spokes + spokes.T
    x = np.random.default_rng(0).normal(size=n) / 1000
    result = bt.minimize(bt.MaxEigenvalue(-star @ star, "diagonal"), x, time_limit=60, maxfev=1)
    largest = np.linalg.eigvalsh(np.diag(x) - star @ star)[-1]
    assert result.fun == pytest.approx(largest, abs=1e-2)
    assert result.fun >= largest - 1e-9


def test_an_eigenvalue_that_runs_out_of_time_is_still_a_bound(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks) / 10)
    n = 5000
    path = sparse.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1])
    result = bt.minimize(bt.MaxEigenvalue(path, "diagonal"), np.zeros(n), time_limit=2)
    assert result.status is bt.Status.TIME_LIMIT
    assert 2 * np.cos(np.pi / (n + 1)) <= result.fun <= 2


def grid(*shape):
    total = sparse.csr_array((1, 1))
    for size in shape:
        line = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
        total = sparse.kronsum(total, line)
    return total


def gram(root):
    return root.T @ root + sparse.eye_array(root.shape[1])


def tree(n):
    children = np.arange(1, n)
    edges = sparse.coo_array((np.ones(n - 1), (children, (children - 1) // 2)), shape=(n, n))
    return edges + edges.T + 4 * sparse.eye_array(n)


def saddle(rows):
    m, n = rows.shape
    return sparse.block_array([[sparse.eye_array(n), rows.T], [rows, -sparse.eye_array(m)]])


@pytest.mark.parametrize(
    "make",
    [
        lambda: grid(100, 100),
        lambda: grid(16, 16, 16),
        lambda: tree(5000),
        lambda: gram(scattered(2000, 600, 6)),
        lambda: saddle(scattered(3000, 200, 5)),
    ],
    ids=["plane", "volume", "tree", "random", "tall"],
)
def test_the_estimate_is_near_the_cost_of_the_factor_in_any_order(make):
    matrix = sparse.csr_array(make())
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    matrix = sparse.csc_array(matrix[order][:, order])
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    factor = sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", **options).L
    operations = np.sum(np.diff(factor.indptr).astype(float) ** 2)
    assert factor_costs_at_most(matrix, 8 * operations)
    assert not factor_costs_at_most(matrix, operations / 8)


def test_the_linear_program_behind_the_lower_bound_is_told_of_the_limit(monkeypatch):
    def linprog(*arguments, options, **keywords):
        seconds.append(options["time_limit"])
        return scipy.optimize.linprog(*arguments, options=options, **keywords)

    seconds = []
    monkeypatch.setattr("subproblems.lp.linprog", linprog)
    triangle = LinearConstraint([[1, 1], [1, -1], [-1, 0]], ub=1)
    result = bt.minimize(
        lambda x: (x.sum(), np.ones(2)), np.zeros(2), constraints=triangle, maxfev=2, time_limit=50
    )
    assert result.lower_bound == pytest.approx(-3)
    assert 0 < max(seconds) <= 51
