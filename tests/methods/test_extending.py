"""A method and a rule for t that the user wrote."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
import scipy.optimize
from helpers import TARGET, Recorder, assert_optimal, distance, standard
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bundletr as bt

X0 = np.zeros(3)


@dataclass(frozen=True)
class Polyak(bt.CustomMethod):
    f_star: float = 1.0

    def steps(self, task):
        x = task.x0
        value, slope = task.evaluate(x)
        while value - self.f_star > task.tol:
            t = (value - self.f_star) / (slope @ slope)
            value, slope = task.evaluate(x := x - t * slope)
            yield {"t": t}
        return bt.Status.OPTIMAL


@dataclass(frozen=True)
class Script(bt.CustomMethod):
    act: Any = lambda task: None
    status: Any = None
    rounds: int = 1

    def steps(self, task):
        for _ in range(self.rounds):
            yield self.act(task)
        return self.status


def test_a_method_gets_the_whole_driver():
    oracle, seen = Recorder(distance), []
    result = bt.minimize(oracle, X0, method=Polyak(), callback=seen.append)
    assert_optimal(result, 1)
    assert (result.method, result.nfev, len(seen)) == ("Polyak", len(oracle.points), result.nit)
    assert result.nfev == result.nit + 1
    assert list(result.history) == ["value", "violation", "t", "calls", "seconds"]
    through_scipy = scipy.optimize.minimize(
        distance, X0, method=Polyak(0.0), options={"f_star": 1.0}
    )
    assert np.array_equal(through_scipy.x, result.x)


def test_budgets_warm_starts_and_partial_results():
    early = bt.minimize(distance, X0, method=Polyak(), maxfev=2)
    assert (early.status, early.nfev) == (bt.Status.EVALUATION_LIMIT, 2)
    assert bt.minimize(distance, X0, method=Script(), warm_start=early).fun == early.fun < 7
    idle = bt.minimize(distance, X0, method=Script(rounds=10**9), maxiter=5)
    assert (idle.status, idle.nit) == (bt.Status.ITERATION_LIMIT, 5)
    with pytest.raises(ZeroDivisionError) as caught:
        bt.minimize(distance, X0, method=Script(lambda task: task.evaluate(TARGET)[0] / 0))
    assert caught.value.partial_result.fun == 1


def test_a_claim_of_success_is_checked():
    claim = Script(status=bt.Status.OPTIMAL)
    off = bt.minimize(distance, X0, method=claim, constraints=LinearConstraint([1, 1, 1], 1))
    assert (off.status, off.maxcv) == (bt.Status.STALLED, 1)
    with pytest.warns(UserWarning, match="finite differences"):
        assert bt.minimize(lambda x: x @ x, X0, method=claim).status is bt.Status.STATIONARY
    assert bt.minimize(distance, X0, method=Script()).status is bt.Status.STOPPED


@pytest.mark.parametrize(
    ("method", "keywords", "message"),
    [
        (Script(lambda task: task.evaluate([5, 0, 0])), {"bounds": (0, 1)}, "within the bounds"),
        (Script(lambda task: task.evaluate([np.nan, 0, 0])), {}, "not finite"),
        (Script(lambda task: task.evaluate([0, 0])), {}, r"evaluate has shape \(2,\)"),
        (Script(lambda task: 3), {}, "steps yielded"),
        (Script(lambda task: {"value": 3}), {}, "steps yielded"),
        (Script(status="done"), {}, "expected a Status"),
        (Script(), {"constraints": NonlinearConstraint(np.sum, 0, 1)}, "bundle-tr can"),
        (bt.BundleTrustRegion(rule=lambda trial: -1.0), {}, "the t from rule is -1"),
        (bt.ProximalPoint(inner=bt.BundleTrustRegion(rule=id)), {}, "inner has a rule"),
    ],
)
def test_mistakes_are_named(method, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bt.minimize(distance, X0, method=method, **keywords)


def test_the_rule_chooses_t_and_sees_the_trial():
    trials = []

    def halve(trial):
        trials.append(trial)
        return trial.t / 2

    problem = standard("Maxquad")
    method = bt.BundleTrustRegion(rule=halve)
    history = bt.minimize(problem.oracle, problem.x0, method=method, maxfev=9).history
    assert history["t"] == pytest.approx(history["t"][0] / 2 ** np.arange(8))
    assert [trial.is_serious for trial in trials] == list(history["kind"] == "serious")
    gains = -np.diff(history["value"], prepend=problem.oracle(problem.x0)[0])
    assert [trial.actual * trial.is_serious for trial in trials] == pytest.approx(gains)


@pytest.mark.parametrize("rule", [lambda _: 1e-12, lambda _: 1e6, lambda trial: trial.t / 10])
@pytest.mark.parametrize("name", ["CB2", "DEM", "Rosen-Suzuki"])
def test_a_poor_rule_gives_no_false_success(name, rule):
    problem = standard(name)
    result = bt.minimize(
        problem.oracle, problem.x0, method=bt.BundleTrustRegion(rule=rule), maxfev=200
    )
    assert not result.success or result.fun - problem.f_star <= 1e-6 * (1 + abs(problem.f_star))


def test_a_run_with_a_rule_resumes(tmp_path):
    problem, method = standard("Maxquad"), bt.BundleTrustRegion(rule=lambda trial: 0.05)
    bt.minimize(problem.oracle, problem.x0, method=method, maxfev=9, checkpoint=tmp_path / "run")
    resumed = bt.minimize(problem.oracle, problem.x0, method=method, checkpoint=tmp_path / "run")
    assert_optimal(resumed, problem.f_star)
    assert np.array_equal(resumed.x, bt.minimize(problem.oracle, problem.x0, method=method).x)
