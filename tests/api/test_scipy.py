"""Method objects as methods of scipy.optimize.minimize."""

import re

import numpy as np
import pytest
from helpers import TARGET, Recorder, distance
from rounding import moved
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    basinhopping,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import bundletr as bt

X0, BUNDLE = np.zeros(3), bt.BundleTrustRegion()
CONSTRAINED = [bt.SQP, bt.TrustRegionSQP, bt.Penalty, bt.AugmentedLagrangian, bt.Barrier]
DIRECTIONS = ["gradient", "newton", "modified-newton", "dfp", "bfgs", "oss", "cg-fr", "cg-pr"]
METHODS = {
    "bundle-tr": BUNDLE,
    "proximal-point": bt.ProximalPoint(),
    "proximal-dc": bt.ProximalDC(),
    "level": bt.LevelBundle(),
    "ellipsoid": bt.EllipsoidBundle(),
    **{name: bt.LineSearch(name) for name in DIRECTIONS},
    "trust-exact": bt.TrustRegion("exact"),
    "dogleg": bt.TrustRegion("dogleg"),
    "double-dogleg": bt.TrustRegion("double-dogleg"),
    "trust-box": bt.TrustRegion("box"),
    "trust-linear": bt.TrustRegion("linear"),
    "trust-composite": bt.TrustRegion("composite"),
    "penalty": bt.Penalty(),
    "augmented-lagrangian": bt.AugmentedLagrangian(),
    "barrier": bt.Barrier(),
    "sqp": bt.SQP(),
    "trust-sqp": bt.TrustRegionSQP(),
}


def bowl(x, centre):
    return np.cosh(x - centre).sum(), np.sinh(x - centre)


def test_no_method_is_left_out_here():
    with pytest.raises(ValueError, match="unknown method") as caught:
        bt.minimize(bowl, X0, method="?")
    assert set(re.findall(r"'([a-z-]+)'", str(caught.value))) == set(METHODS)


@pytest.mark.parametrize("name", METHODS)
def test_every_method(name):
    result = minimize(bowl, X0, args=(TARGET,), jac=True, method=METHODS[name], tol=1e-8)
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.method) == (True, name)
    assert bt.minimize(bowl, X0, args=(TARGET,), method=name).method == name
    assert result.x == pytest.approx(TARGET, abs=1e-3)


@pytest.mark.parametrize("method", [bt.BundleTrustRegion, *CONSTRAINED])
@pytest.mark.parametrize(
    ("bounds", "constraints"),
    [
        ([(None, 0.6), (0, None)], {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (1,)}),
        (Bounds([-5, 0], [0.6, 5]), [NonlinearConstraint(lambda x: x @ x, -np.inf, 1)]),
        ([(0, 0.6), (0, 9)], LinearConstraint([3, 4], ub=5)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*finite differences")
def test_bounds_and_constraints(method, bounds, constraints):
    limits = {"bounds": bounds, "constraints": constraints}
    result = minimize(
        lambda x: -x.sum(), [0.1, 0.1], jac=lambda x: -np.ones(2), method=method(), **limits
    )
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8], abs=1e-4)


def test_it_is_the_same_run_with_one_call_a_point():
    oracle = Recorder(distance)
    theirs, ours = minimize(oracle, X0, jac=True, method=BUNDLE), bt.minimize(distance, X0)
    assert np.array_equal(theirs.x, ours.x)
    assert theirs.nfev == ours.nfev == len(oracle.points)


@pytest.mark.parametrize("jac", [None, True])
def test_terms_keep_their_structure(jac):
    lasso = bt.SquaredLoss(np.eye(3), TARGET) + bt.L1(1.5)
    result = minimize(lasso, X0, jac=jac, method=bt.ProximalPoint())
    assert result.x[0] == 0
    assert result.x == pytest.approx([0, -0.5, 1.5])
    assert result.lower_bound == pytest.approx(result.fun)


def test_tol_and_options(capsys):
    problem = bt.problems.get("Maxquad")

    def solve(tol=None, **options):
        return minimize(
            problem.oracle, problem.x0, jac=True, method=BUNDLE, tol=tol, options=options
        )

    assert solve(1e-2).nfev < solve().nfev
    assert solve(maxiter=3).status is bt.Status.ITERATION_LIMIT
    assert solve(maxfev=4).nfev == solve(maxfun=4).nfev == 4
    assert solve(max_cuts=5, maxfev=30, disp=False).history["cuts"].max() == 5
    assert capsys.readouterr().out == ""
    solve(disp=True)
    assert "status: OPTIMAL" in capsys.readouterr().out
    with pytest.raises(TypeError, match="no option 'maxitre'; did you mean 'maxiter'"):
        solve(maxitre=3)


def test_hessp():
    products = []

    def hessp(x, p):
        products.append(p)
        return rosen_hess_prod(x, p)

    result = minimize(rosen, [-1.2, 1], jac=rosen_der, hessp=hessp, method=METHODS["trust-exact"])
    assert result.x == pytest.approx([1, 1], abs=1e-5)
    assert products


def test_the_callback_that_takes_x():
    points = []
    result = minimize(distance, X0, jac=True, method=BUNDLE, callback=points.append)
    assert len(points) == result.nit
    assert np.array_equal(points[-1], result.x)


def test_the_callback_that_takes_a_result():
    def stop_below_four(intermediate_result):
        assert isinstance(intermediate_result, OptimizeResult)
        assert intermediate_result.fun == moved(distance(intermediate_result.x)[0])
        if intermediate_result.fun < 4:
            raise StopIteration

    result = minimize(distance, X0, jac=True, method=BUNDLE, callback=stop_below_four)
    assert (result.status, result.success) == (bt.Status.STOPPED, False)
    assert result.fun < 4


def test_basinhopping():
    def two_wells(x):
        return min(
            (abs(x[0] - 2) + 1, np.sign(x - 2)),
            (abs(x[0] + 1), np.sign(x + 1)),
            key=lambda pair: pair[0],
        )

    local = {"method": BUNDLE, "jac": True}
    result = basinhopping(two_wells, [2.1], niter=10, stepsize=3, minimizer_kwargs=local, rng=0)
    assert result.x == pytest.approx([-1], abs=1e-5)


def test_a_newcomers_mistakes_are_named():
    with pytest.raises(TypeError, match=r"expected BundleTrustRegion\(\)"):
        minimize(distance, X0, jac=True, method=bt.BundleTrustRegion)
    with pytest.raises(TypeError, match=r"method=BundleTrustRegion\(max_cuts="):
        bt.minimize(distance, X0, max_cuts=20)
    with pytest.raises(TypeError, match="the point is its attribute x"):
        bt.minimize(distance, X0, callback=lambda x: x - 1)


def as_products(x):
    return LinearOperator((2, 2), lambda p: rosen_hess_prod(x, p), dtype=float)


@pytest.mark.parametrize("hess", [as_products, BFGS(), SR1(), "2-point", "3-point", "cs"])
@pytest.mark.parametrize("name", ["trust-exact", "modified-newton", "sqp"])
def test_the_forms_of_hess(hess, name):
    result = minimize(rosen, [-1.2, 1], jac=rosen_der, hess=hess, method=METHODS[name])
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("hess", [as_products, "2-point"])
def test_the_forms_of_hess_give_the_hessian(hess):
    report = bt.check_kkt(rosen, [1, 1], jac=rosen_der, hess=hess)
    assert report.curvature == pytest.approx(np.linalg.eigvalsh(rosen_hess(np.ones(2)))[0], 1e-3)
    method = bt.ProximalPoint(inner="newton")
    result = bt.minimize(rosen, [-1.2, 1], jac=rosen_der, hess=hess, method=method)
    assert result.x == pytest.approx([1, 1], abs=1e-4)


def test_an_operator_as_hess_is_the_hessian_everywhere():
    q = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]])

    def solve(matrix):
        given = {"hess": aslinearoperator(matrix), "method": "newton", "maxiter": 1}
        return bt.minimize(lambda x: (x @ q @ x / 2 - TARGET @ x, q @ x - TARGET), X0, **given)

    assert solve(q).x == pytest.approx(np.linalg.solve(q, TARGET))
    with pytest.raises(ValueError, match=r"hess has shape \(2, 2\); expected \(3, 3\)"):
        solve(np.eye(2))
