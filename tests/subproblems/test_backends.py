"""The OSQP and cvxpy backends alone: right answers, whatever they have solved before."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from subproblems import DAQP, OSQP, Cvxpy, QPSolution, QuadraticProgram
from subproblems.backends import _cvxpy, _osqp
from subproblems.backends._crossover import on_few_rows
from subproblems.backends._manners import without_warnings
from subproblems.backends._separable import solve_separable
from subproblems.backends._shelf import Shelf
from subproblems.clock import OutOfTime, time_limit

SOLVERS = [name for name in ("CLARABEL", "SCS", "OSQP", "HIGHS") if name in cp.installed_solvers()]
each_backend = pytest.mark.parametrize("backend", [OSQP(), *map(Cvxpy, SOLVERS)], ids=repr)
both_backends = pytest.mark.parametrize("backend", [OSQP(), Cvxpy()], ids=repr)


def planted(seed, m, n, active):
    """A QP built around a solution, with one flat variable and all kinds of limits."""
    rng = np.random.default_rng(seed)
    rows, x, y = rng.normal(size=(m, n)), rng.normal(size=n), np.zeros(m)
    pressed = rng.choice(m, active, replace=False)
    y[pressed] = rng.uniform(0.5, 2, active) * rng.choice([-1, 1], active)
    below, above = np.where(rng.random((2, m)) < 0.4, np.inf, rng.uniform(0.5, 2, (2, m)))
    below[y < 0], above[y > 0] = 0.0, 0.0
    below[pressed[0]] = above[pressed[0]] = 0.0
    curvatures = rng.uniform(0.5, 4, n) * (np.arange(n) != n // 2)
    linear = -curvatures * x - y @ rows
    lower, upper = rows @ x - below, rows @ x + above
    qp = QuadraticProgram(np.diag(curvatures), linear, rows, lower, upper, np.zeros(m))
    return qp, QPSolution(x, y)


def assert_solves(found, expected):
    assert_allclose(found.x, expected.x, atol=2e-3)
    assert_allclose(found.multipliers, expected.multipliers, atol=5e-3)


def bits(found):
    return found.x.tobytes() + found.multipliers.tobytes()


@pytest.fixture
def forget(monkeypatch):
    def empty_the_shelves():
        monkeypatch.setattr(_osqp, "_WORKSPACES", Shelf(10**6))
        monkeypatch.setattr(_cvxpy, "_COMPILED", Shelf(10**6))

    empty_the_shelves()
    return empty_the_shelves


@each_backend
@pytest.mark.parametrize("size", [(1, 1, 1), (8, 9, 3), (9, 10, 4), (60, 12, 6), (130, 90, 70)])
def test_finds_a_planted_solution_from_any_guess(backend, size, capfd):
    qp, expected = planted(0, *size)
    for guess in (qp.guess, expected.multipliers, np.roll(expected.multipliers, 1)):
        assert_solves(backend.solve(replace(qp, guess=guess)), expected)
    assert capfd.readouterr() == ("", "")


@both_backends
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_full_hessian(backend, form):
    qp, expected = planted(1, 20, 6, 3)
    hessian, linear = qp.hessian + 1.0, qp.linear - expected.x.sum()
    qp = replace(qp, hessian=form(hessian), linear=linear, rows=form(qp.rows))
    assert_solves(backend.solve(qp), expected)


@both_backends
def test_the_units_of_rows_and_curved_variables_do_not_matter(backend):
    qp, expected = planted(2, 12, 6, 3)
    units, sizes = np.array([1e-3, 1e2, 10, 1, 1e3, 0.1]), np.geomspace(1e-2, 1e2, 12)
    rows, limits = qp.rows * units * sizes[:, None], (qp.lower * sizes, qp.upper * sizes)
    found = backend.solve(
        QuadraticProgram(qp.hessian * units**2, qp.linear * units, rows, *limits, qp.guess)
    )
    assert_solves(QPSolution(found.x * units, found.multipliers * sizes), expected)


def without_solution(qp):
    """Infeasible by two rows, infeasible by one row's limits, and unbounded."""
    rows, lower, upper = qp.rows.copy(), qp.lower.copy(), qp.upper.copy()
    rows[1], lower[:2], upper[:2] = rows[0], (1, -2), (2, -1)
    yield replace(qp, rows=rows, lower=lower, upper=upper)
    yield replace(qp, lower=upper + 1, upper=upper.clip(max=9))
    yield replace(qp, rows=qp.rows * qp.hessian.diagonal())


@both_backends
def test_no_solution_gives_none_and_not_the_last_answer(backend):
    qp, expected = planted(3, 7, 8, 3)
    for other in without_solution(qp):
        assert_solves(backend.solve(qp), expected)
        assert backend.solve(other) is None


@each_backend
def test_an_answer_does_not_depend_on_earlier_ones(backend, forget):
    programs = [planted(seed, 7, 8, 1 + seed)[0] for seed in range(6)]
    programs[1::2] = [replace(qp, linear=1e3 * qp.linear) for qp in programs[1::2]]  # moves rho
    alone = []
    for qp in programs:
        forget()
        alone.append(backend.solve(qp))
    for qp, expected in zip(programs, alone, strict=True):
        found = backend.solve(qp)
        assert found is expected is None or bits(found) == bits(expected)
        backend.solve(next(without_solution(qp)))


@pytest.mark.parametrize("field", ["linear", "rows", "upper"])
def test_nan_leaves_no_trace_in_osqp(field):
    qp = planted(4, 7, 8, 3)[0]
    expected = bits(OSQP().solve(qp))
    OSQP().solve(replace(qp, **{field: getattr(qp, field) * np.nan}))
    assert bits(OSQP().solve(qp)) == expected


@both_backends
def test_threads_share_a_backend_that_stays_a_plain_value(backend):
    programs, before = [planted(seed, 7, 8, 3)[0] for seed in range(24)], pickle.dumps(backend)
    expected = [bits(backend.solve(qp)) for qp in programs]
    with ThreadPoolExecutor(4) as pool:
        assert list(map(bits, pool.map(backend.solve, programs))) == expected
    assert pickle.dumps(backend) == before
    assert {pickle.loads(before)} == {backend}


def test_cvxpy_compiles_once_for_nearby_sizes(forget, monkeypatch):
    built, build = [], _cvxpy._Compiled
    monkeypatch.setattr(_cvxpy, "_Compiled", lambda shape: built.append(shape) or build(shape))
    for n in range(3, 9):
        qp, expected = planted(n, 4, n, 2)
        assert_solves(Cvxpy().solve(qp), expected)
    assert len(built) == 1


def test_cvxpy_keeps_the_time_limit_for_that_solve_only():
    qp = planted(5, 7, 8, 3)[0]
    expected = bits(Cvxpy().solve(qp))
    with time_limit(-1.0), pytest.raises(OutOfTime):
        Cvxpy().solve(qp)
    assert bits(Cvxpy().solve(qp)) == expected


def test_a_good_guess_leaves_most_rows_out():
    (qp, expected), sizes = planted(6, 200, 10, 5), []

    def solve(part):
        sizes.append(len(part.rows))
        return DAQP().solve(part)

    assert_solves(solve_separable(replace(qp, guess=expected.multipliers), solve), expected)
    assert sum(sizes) < 20


def test_spread_multipliers_move_to_few_rows():
    rng = np.random.default_rng(7)
    rows, x = rng.normal(size=(40, 5)), rng.normal(size=5)
    y = rng.uniform(1, 2, 40) * rng.choice([-1, 1], 40)
    lower, upper = np.where(y < 0, rows @ x, -np.inf), np.where(y > 0, rows @ x, np.inf)
    qp = QuadraticProgram(np.eye(5), -x - y @ rows, rows, lower, upper, y)
    found = on_few_rows(qp, QPSolution(x, y))
    assert np.count_nonzero(found.multipliers) <= 6
    assert np.all(found.multipliers * y >= 0)
    assert_allclose(found.multipliers @ rows, y @ rows)
    assert_array_equal(found.x, x)


def test_a_shelf_lends_to_one_user_and_drops_the_oldest():
    shelf = Shelf(100)

    def borrowed(key):
        with shelf.borrow(key, 40, object) as item:
            return item

    with shelf.borrow("a", 40, object) as first:
        assert borrowed("a") is not first
    second = borrowed("b")
    assert borrowed("a") is first
    borrowed("c")
    assert borrowed("a") is first
    assert borrowed("b") is not second
    with pytest.raises(KeyboardInterrupt), shelf.borrow("a", 40, object):
        raise KeyboardInterrupt
    assert borrowed("a") is not first


def test_the_warnings_of_other_threads_are_not_silenced():
    def warn():
        warnings.warn("yours", UserWarning, stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as caught, without_warnings():
        warn()
        assert not caught
        (thread := threading.Thread(target=warn)).start()
        thread.join()
    assert len(caught) == 1
