"""The first t and the descent test: as options, and changed in the source."""

from collections import deque

import numpy as np
import pytest
from helpers import Recorder, assert_optimal, distance, standard
from scipy.optimize import NonlinearConstraint

import bundletr as bt
from bundletr._bundle.bisection import AdaptiveBisection

MAKERS = [bt.BundleTrustRegion, bt.BundleTrustRegion.published]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("t0", [0.125, 4.0])
def test_the_first_step_is_t0_times_the_subgradient(t0, make):
    oracle = Recorder(distance)
    result = bt.minimize(oracle, np.zeros(3), method=make(t0=t0, metric="none"))
    assert oracle.points[1] == pytest.approx(-t0 * distance(np.zeros(3))[1])
    assert result.history["t"][0] == t0
    assert_optimal(result, 1)


@pytest.mark.parametrize("t0", [1e-12, 1e9])
def test_a_poor_t0_only_costs_calls(t0):
    problem = standard("Maxquad")
    result = bt.minimize(problem.oracle, problem.x0, method=bt.BundleTrustRegion(t0=t0), maxfev=200)
    assert_optimal(result, problem.f_star)


@pytest.mark.parametrize("descent", [0.001, 0.7])
def test_descent_divides_serious_from_null_steps(descent):
    problem = standard("Maxquad")
    oracle = Recorder(problem.oracle)
    result = bt.minimize(oracle, problem.x0, method=bt.BundleTrustRegion(descent=descent))
    assert_optimal(result, problem.f_star)
    history, values = result.history, np.array([problem.oracle(x)[0] for x in oracle.points])
    steps = min(result.nit, 30)
    centres = np.append(values[0], history["value"])[:steps]
    gained = (centres - values[1 : steps + 1]) / history["predicted"][:steps]
    kinds = history["kind"][:steps]
    assert gained[kinds == "serious"].min() >= descent > gained[kinds == "null"].max()


@pytest.mark.parametrize(
    "options", [{"t0": 0}, {"t0": np.inf}, {"t0": "1"}, {"descent": 0}, {"descent": 1.0}]
)
def test_bad_values_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        bt.BundleTrustRegion(**options)


def test_a_descent_test_with_a_memory_changes_one_class(monkeypatch, tmp_path):
    """A nonmonotone one. It sees every centre, cannot accept a rejected point, and is stored."""
    begin, rejected = AdaptiveBisection.__init__, []

    def start(self, *options):
        begin(self, *options)
        self.centres = deque(maxlen=5)

    def note_new_centre(self, merit):
        self.stop_probing()
        self.centres.append(merit)

    def decreases_enough(self, trial):
        rejected.append(trial.is_rejected)
        c = trial.merit.penalty
        *earlier, now = (one.objective + c * one.violation for one in [*self.centres, trial.merit])
        return trial.is_rejected or max(earlier) - now >= 0.1 * trial.predicted

    monkeypatch.setattr(AdaptiveBisection, "__init__", start)
    monkeypatch.setattr(AdaptiveBisection, "note_new_centre", note_new_centre)
    monkeypatch.setattr(AdaptiveBisection, "decreases_enough", decreases_enough)
    problem = standard("Maxquad")
    whole = bt.minimize(problem.oracle, problem.x0)
    assert_optimal(whole, problem.f_star)
    assert np.diff(whole.history["value"]).max() > 0
    bt.minimize(problem.oracle, problem.x0, maxfev=20, checkpoint=tmp_path / "run")
    resumed = bt.minimize(problem.oracle, problem.x0, checkpoint=tmp_path / "run")
    assert np.array_equal(resumed.x, whole.x)

    problem, rejected[:] = standard("Rosen-Suzuki"), []
    sphere = NonlinearConstraint(lambda x: np.sum(x**4), 1, 1, jac=lambda x: 4 * x**3)
    kinds = bt.minimize(problem.oracle, problem.x0 + 0.1, constraints=sphere).history["kind"]
    judged = kinds[np.isin(kinds, ["serious", "null", "longer", "shorter"])]
    assert set(judged[rejected]) in ({"null"}, {"shorter"}, {"null", "shorter"})
