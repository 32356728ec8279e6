"""The standard problems, and the solver on them."""

import numpy as np
import pytest
from helpers import assert_optimal, slow, standard, sweep

import bundletr as bt
from bundletr import problems

SMALL_STARTS = [5.41, 20, 6, 56, 1, -0.8, 4.75, 60.207973, 0, 80, 5337.0664, 400, 20, -464816]
SMALL_STARTS += [1225, 4.4992053, 68.817218, 4.25]
SCALABLE_STARTS = [2500, 4.4992053, 49, 980, 980, 3.9318256, 98, 232.75, 292.25, 292.25]
EVERY_PROBLEM = [
    *((name, None, value) for name, value in zip(problems.SMALL, SMALL_STARTS, strict=True)),
    *((name, 50, value) for name, value in zip(problems.SCALABLE, SCALABLE_STARTS, strict=True)),
]


@pytest.mark.parametrize(("name", "n", "published"), EVERY_PROBLEM)
def test_definition(name, n, published):
    problem, rng = standard(name, n), np.random.default_rng(0)
    assert problem.oracle(problem.x0)[0] == pytest.approx(published, rel=1e-7)
    for x, direction in rng.normal(size=(10, 2, problem.n)):
        rise = problem.oracle(x + 1e-6 * direction)[0] - problem.oracle(x - 1e-6 * direction)[0]
        assert problem.oracle(x)[1] @ direction == pytest.approx(rise / 2e-6, rel=1e-4, abs=1e-4)


def test_unknown_problems_and_missing_tables(monkeypatch):
    with pytest.raises(ValueError, match="did you mean 'Maxquad'"):
        problems.get("Maxqud")
    with pytest.raises(ValueError, match="is scalable"):
        problems.get("Brown 2")
    monkeypatch.delenv("BUNDLETR_DATA", raising=False)
    with pytest.raises(FileNotFoundError, match="BUNDLETR_DATA"):
        problems.get("TR48")


@pytest.mark.parametrize("qp", ["daqp", slow("osqp"), slow("cvxpy")])
@pytest.mark.parametrize("name", [*problems.CLASSIC, "Wolfe"])
def test_classic_on_each_backend(name, qp, capfd):
    problem = standard(name)
    result = bt.minimize(problem.oracle, problem.x0, method=bt.BundleTrustRegion(qp))
    assert_optimal(result, problem.f_star)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", sweep(problems.CLASSIC, quick=10))
def test_published_scheme(name):
    problem = standard(name)
    method = bt.BundleTrustRegion.published()
    assert_optimal(bt.minimize(problem.oracle, problem.x0, method=method), problem.f_star)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
@pytest.mark.parametrize("name", sweep(problems.CLASSIC, quick=10))
def test_scaled_values(name, factor):
    problem = standard(name)
    result = bt.minimize(lambda x: [factor * part for part in problem.oracle(x)], problem.x0)
    decrease = problem.oracle(problem.x0)[0] - problem.f_star
    assert result.fun / factor - problem.f_star <= 1e-6 * decrease
    if not (factor > 1 and problem.f_star == 0 and result.status is bt.Status.STALLED):
        assert_optimal(result, factor * problem.f_star)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("name", ["Shor", "Rosen-Suzuki", "TR48"])
def test_scaled_variables(name, order):
    problem = standard(name)
    units = np.logspace(-3, 3, problem.n)[::order]

    def oracle(x):
        value, subgradient = problem.oracle(x / units)
        return value, subgradient / units

    assert_optimal(bt.minimize(oracle, problem.x0 * units), problem.f_star)


@pytest.mark.parametrize("max_cuts", [2, 4])
@pytest.mark.parametrize("name", ["CB2", "DEM", "QL", "Rosen-Suzuki", slow("Maxquad")])
def test_few_cuts_converge(name, max_cuts):
    problem = standard(name)
    method = bt.BundleTrustRegion(max_cuts=max_cuts)
    result = bt.minimize(problem.oracle, problem.x0, method=method)
    assert result.fun == pytest.approx(problem.f_star, rel=2e-6)
    # Four pieces meet at Maxquad's minimum, so its certificate takes luck with so few cuts.
    assert result.status.name == "OPTIMAL" or (name, result.status.name) == ("Maxquad", "STALLED")
    assert result.history["cuts"].max() == max_cuts
