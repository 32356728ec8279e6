"""Budgets, callback, history, warm starts and interrupted runs."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import Recorder, assert_optimal, distance, slow, standard
from rounding import moved
from scipy.optimize import LinearConstraint, OptimizeResult

import bundletr as bt
import subproblems

MAXQUAD = standard("Maxquad")


def solve(oracle=MAXQUAD.oracle, x0=MAXQUAD.x0, **options):
    return bt.minimize(oracle, x0, **options)


@pytest.mark.parametrize("maxfev", [1, 2, 17])
def test_maxfev(maxfev):
    oracle = Recorder(MAXQUAD.oracle)
    result = solve(oracle, maxfev=maxfev)
    assert (result.status, result.success) == (bt.Status.EVALUATION_LIMIT, False)
    assert result.nfev == len(oracle.points) == maxfev
    assert result.fun == min(moved(MAXQUAD.oracle(x)[0]) for x in oracle.points)
    assert "maxfev" in result.message


def test_a_budget_that_just_suffices_ends_optimal():
    free = solve()
    assert solve(maxfev=free.nfev).success
    assert solve(maxiter=free.nit).success


@pytest.mark.parametrize("maxiter", [0, 4])
def test_maxiter(maxiter):
    result = solve(maxiter=maxiter)
    assert (result.status, result.nit) == (bt.Status.ITERATION_LIMIT, maxiter)
    assert len(pd.DataFrame(result.history)) == maxiter


def test_time_limit(monkeypatch):
    oracle = Recorder(MAXQUAD.oracle)
    monkeypatch.setattr("time.perf_counter", lambda: len(oracle.points))
    result = solve(oracle, time_limit=4.5)
    assert (result.status, result.nfev) == (bt.Status.TIME_LIMIT, 5)


def test_callback_sees_each_iteration_and_can_stop():
    seen = []

    def callback(step):
        assert step.fun == moved(MAXQUAD.oracle(step.x)[0])
        seen.append((step.nit, step.nfev))
        step.x[:] = np.nan
        if step.nit == 3:
            raise StopIteration

    result = solve(callback=callback)
    assert seen == [(1, 2), (2, 3), (3, 4)]
    assert (result.status, result.success, result.nit) == (bt.Status.STOPPED, False, 3)
    assert result.fun == moved(MAXQUAD.oracle(result.x)[0])


def test_result_and_history():
    result = solve()
    history = pd.DataFrame(result.history)
    assert isinstance(result, OptimizeResult)
    assert (result.method, result.multipliers, result.maxcv) == ("bundle-tr", [], 0)
    assert history["value"].is_monotonic_decreasing
    assert history["seconds"].is_monotonic_increasing
    assert history["calls"].tolist() == list(range(2, result.nfev + 1))
    assert {"serious", "null"} <= set(history["kind"])
    assert "OPTIMAL" in repr(result)
    assert len(repr(result).splitlines()) < 12


def test_a_pickled_result_is_a_warm_start():
    early = solve(maxfev=30)
    resumed = solve(warm_start=pickle.loads(pickle.dumps(early)))
    assert_optimal(resumed, MAXQUAD.f_star)
    assert np.array_equal(resumed.x, solve(warm_start=early).x)


def test_warm_start_can_be_used_twice():
    early = solve(maxfev=10)
    assert np.array_equal(solve(warm_start=early).x, solve(warm_start=early).x)


@pytest.mark.parametrize(
    "change",
    [
        slow({"tol": 1e-9}),
        slow({"bounds": (0, 1)}),
        {"constraints": LinearConstraint(np.ones(10), 1, 1)},
        {"method": bt.BundleTrustRegion(metric="diagonal", max_cuts=14)},
    ],
)
def test_warm_start_under_other_settings(change):
    earlier = solve(bounds=(-0.1, 2))
    assert_optimal(solve(warm_start=earlier, **change), solve(**change).fun)


def test_warm_start_from_another_objective_is_set_aside():
    earlier = bt.minimize(distance, [0, 0, 0])
    result = bt.minimize(lambda x: distance(x - 1), earlier.x, warm_start=earlier)
    assert_optimal(result, 1.0)
    assert "warm_start" in result.message


def test_warm_start_along_a_path_that_agrees_at_the_start():
    def penalized(x):
        return distance(x)[0] + 2 * np.abs(x).sum(), distance(x)[1] + 2 * np.where(x < 0, -1, 1)

    at_zero = bt.minimize(penalized, [0, 0, 0])
    assert at_zero.fun == 7
    assert_optimal(bt.minimize(distance, [0, 0, 0], warm_start=at_zero), 1.0)


def test_the_two_starts_of_a_warm_run_are_held_against_each_other():
    def two_wells(x):
        return min((abs(x[0]), np.sign(x[0])), (abs(x[0] - 10) + 1, np.sign(x[0] - 10)))

    earlier = bt.minimize(lambda x: (abs(x) + 3, np.sign(x)), [0])
    result = bt.minimize(two_wells, [10], warm_start=earlier)
    assert (result.status, result.certificate, result.fun) == (bt.Status.STATIONARY, None, 0)


@pytest.mark.parametrize("error", [RuntimeError("lost"), KeyboardInterrupt(), StopIteration()])
@pytest.mark.parametrize("calls", [0, 30])
def test_an_exception_keeps_the_work(error, calls):
    done = Recorder(MAXQUAD.oracle)

    def oracle(x):
        if len(done.points) == calls:
            raise error
        return done(x)

    with pytest.raises(type(error)) as caught:
        solve(oracle)
    partial = caught.value.partial_result
    assert caught.value is error
    assert "partial_result" in error.__notes__[-1]
    assert not partial.success
    resumed = solve(warm_start=partial)
    assert_optimal(resumed, MAXQUAD.f_star)
    if calls:
        assert np.array_equal(resumed.x, solve(warm_start=solve(maxfev=calls)).x)


def test_an_exception_in_the_callback_keeps_the_work():
    with pytest.raises(ZeroDivisionError) as caught:
        solve(callback=lambda step: 1 / (step.nit - 5))
    assert caught.value.partial_result.nit == 5


@pytest.mark.parametrize("name", ["daqp", "osqp", "cvxpy"])
def test_the_named_backend_is_the_one_that_solves(name, monkeypatch):
    used = set()
    for kind in (subproblems.DAQP, subproblems.OSQP, subproblems.Cvxpy):

        def spy(self, qp, original=kind.solve):
            used.add(type(self).__name__.lower())
            return original(self, qp)

        monkeypatch.setattr(kind, "solve", spy)
    row = LinearConstraint([1, 1, 1], 1, 1)
    assert bt.minimize(
        distance, [0, 0, 0], constraints=row, method=bt.BundleTrustRegion(name)
    ).success
    assert used == {name}


def test_progress_only_when_asked(capfd):
    solve()
    assert capfd.readouterr() == ("", "")
    solve(progress=True)
    out, err = capfd.readouterr()
    assert out == ""
    assert all(f"{name}=" in err for name in ("value", "predicted", "violation", "calls"))


@pytest.mark.parametrize("method", ["bundle-tr", "bfgs", "trust-sqp"])
def test_the_iteration_table_is_logged(method, caplog):
    solve(method=method, maxiter=5)
    assert not caplog.records
    with caplog.at_level("INFO", "bundletr"):
        result = solve(method=method, maxiter=5)
    header, *rows, ending = (record.getMessage() for record in caplog.records)
    assert header.split() == ["iteration", *result.history]
    assert [float(row.split()[1]) for row in rows] == pytest.approx(result.history["value"])
    assert {len(row) for row in rows} == {len(header)}
    assert f"ITERATION_LIMIT after {result.nfev} calls" in ending


def test_global_state_is_left_alone():
    def oracle(x):
        assert np.geterr()["divide"] == "raise"
        return MAXQUAD.oracle(x)

    filters = list(warnings.filters)
    with np.errstate(all="raise"):
        first = solve(oracle)
        assert set(np.geterr().values()) == {"raise"}
    assert warnings.filters == filters
    assert np.array_equal(first.x, solve().x)
