"""A method and a rule for t that the user wrote."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
import scipy.optimize
from helpers import TARGET, Recorder, assert_optimal, distance, standard, sweep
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


@dataclass(frozen=True)
class Proximal(bt.CustomMethod):
    t: float = 1.0

    def steps(self, task):
        x, value = task.x0, task.evaluate(task.x0)[0]
        bundle = task.bundle(x)
        while (step := bundle.step(self.t)).decrease > 1e-3 * task.tol:
            new_value, slope = task.evaluate(y := x + step.d)
            bundle.add(y, new_value, slope)
            if value - new_value >= 0.1 * step.decrease:
                bundle.move_to(y, new_value)
                x, value = y, new_value
            yield {"cuts": len(bundle)}
        return bt.Status.STATIONARY


@pytest.mark.parametrize("name", ["CB2", "DEM", "Rosen-Suzuki", "Maxquad"])
def test_a_bundle_method_on_the_librarys_store(name):
    problem = standard(name)
    result = bt.minimize(problem.oracle, problem.x0, method=Proximal(0.3))
    assert result.status is bt.Status.STATIONARY
    assert result.fun == pytest.approx(problem.f_star, abs=1e-6 * (1 + abs(problem.f_star)))
    assert result.nfev == result.nit + 1
    assert result.history["cuts"].max() <= 2 * problem.n + 50


def test_the_stores_steps_keep_to_the_constraints():
    oracle, plane = Recorder(distance), LinearConstraint([1, 1, 1], 0, 0)
    result = bt.minimize(oracle, X0, method=Proximal(), bounds=(-1, 5), constraints=plane)
    assert result.fun == pytest.approx(5)
    assert np.abs(np.sum(oracle.points, axis=1)).max() < 1e-12


def test_the_store_takes_its_errors_to_a_new_centre():
    def act(task):
        y = np.array([2.0, -2, 3])
        bundle = task.bundle(y)  # one call
        bundle.add(X0, *task.evaluate(X0))
        task.evaluate(y)  # another, which the next line needs no more than
        assert len(task.bundle(y)) == 1
        bundle.move_to([1, 0, 3], 3.0)
        y[:] = np.nan
        step = bundle.step(1e3)  # the cuts are x[0] and 7 - x[0] + x[1] - x[2]
        assert step.multipliers.cuts @ [2, 0] == pytest.approx(step.error)
        assert step.decrease == pytest.approx(3 - (1 + step.d[0]))

    assert bt.minimize(distance, X0, method=Script(act)).nfev == 3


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
        (Script(lambda task: task.bundle([5, 0, 0])), {"bounds": (0, 1)}, "x for bundle is not"),
        (Script(lambda task: task.bundle(X0).add(X0, np.inf, X0)), {}, "value for add is inf"),
        (Script(lambda task: task.bundle(X0).add(X0, 1, [0, 0])), {}, "subgradient for add has"),
        (Script(lambda task: task.bundle(X0).move_to(X0 + np.nan, 1)), {}, "y for move_to"),
        (Script(lambda task: task.bundle(X0).step(0)), {}, "t is 0"),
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


@pytest.mark.usefixtures("unrounded")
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
@pytest.mark.parametrize("name", sweep(["CB2", "DEM", "Rosen-Suzuki"], quick=1))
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
