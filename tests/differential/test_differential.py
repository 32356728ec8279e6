"""Whatever a run claims on a random sum of terms must hold for Clarabel's answer too.

``pytest tests/differential --seeds 3000`` runs that many problems.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
from random_sums import Case, Limits, Summand, case
from scipy.optimize import LinearConstraint
from seams import save_checkpoints_every

import bundletr as bt

QUICK, USUAL = 16, 150  # the seeds of the quick suite, and of the whole one
TOL = 1e-6
OF_CLARABEL = 2e-7  # the error allowed to the reference, relative to the size of its value


class Reference(NamedTuple):
    status: str  # "optimal", "infeasible" or "unbounded"; any other says nothing
    value: float
    u: np.ndarray


def solved(cost, constraints, u):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
    for settings in (tight, {}, {"max_step_fraction": 0.8}, {"equilibrate_enable": False}):
        with warnings.catch_warnings(action="ignore"):
            try:
                problem.solve(solver="CLARABEL", warm_start=False, max_threads=1, **settings)
            except cp.SolverError:
                continue
        if problem.status in ("optimal", "infeasible", "unbounded"):
            return Reference(problem.status, problem.solution.opt_val, u.value)
    return Reference("unknown", np.nan, None)


def reference(problem):
    u = cp.Variable(problem.x0.size)
    cost, constraints = problem.in_cvxpy(u)
    for function, lower, upper, _ in problem.limits:
        if (equal := lower == upper).any():
            constraints.append(function(u)[equal] == upper[equal])
        if (above := np.isfinite(upper) & ~equal).any():
            constraints.append(function(u)[above] <= upper[above])
        if (below := np.isfinite(lower) & ~equal).any():
            constraints.append(function(u)[below] >= lower[below])
    if solved(0 * cp.sum(u), constraints, u).status == "infeasible":  # it may be unbounded as well
        return Reference("infeasible", np.inf, None)
    return solved(cost, constraints, u)


def least_lagrangian(problem, result, near):
    """Multipliers need not be unique, but right ones leave no gain from dropping constraints."""
    u = cp.Variable(len(near))
    cost, domain = problem.in_cvxpy(u)
    given = [*result.multipliers, result.bound_multipliers.ravel()]
    for (function, lower, upper, scale), multipliers in zip(problem.limits, given, strict=True):
        multipliers = multipliers * scale / problem.f_unit
        pressed = np.select([multipliers > 0, multipliers < 0], [upper, lower])
        assert np.isfinite(multipliers).all()
        assert np.isfinite(pressed).all(), "a multiplier has the sign of a limit that is absent"
        cost += multipliers @ (function(u) - pressed)
    return solved(cost, [*domain, cp.abs(u - near) <= 0.1], u)


def run(problem, best, path):
    x0 = problem.x0
    if problem.starts_at_the_optimum and best.status == "optimal":
        x0 = (best.u * problem.units).reshape(x0.shape)
    given = {"fun": problem.objective, "x0": x0, "tol": TOL, "time_limit": 3, **problem.keywords}
    if not problem.takes_checkpoints:
        return bt.minimize(**given)
    bt.minimize(**given, checkpoint=path, maxiter=2)
    return bt.minimize(**given, checkpoint=path)


def allowed_error(problem, result):
    """What `tol` promises. Its floor follows the scale of f, and grows if the start is far."""
    with warnings.catch_warnings(action="ignore"):
        at_x0 = problem.in_cvxpy(cp.Constant(problem.x0.ravel() / problem.units))[0].value
    decrease = np.nan_to_num(problem.f_unit * at_x0 - result.fun, posinf=0.0)
    return TOL * (abs(result.fun) + min(1, max(problem.f_unit, decrease / 100)))


def check_the_point(problem, result, allowed):
    """It is feasible, and has the value that the result gives."""
    u = cp.Constant(result.x.ravel() / problem.units)
    cost, domain = problem.in_cvxpy(u)
    for function, lower, upper, _ in problem.limits:
        values = function(u).value
        assert np.all((lower - 1e-6 <= values) & (values <= upper + 1e-6)), "x is infeasible"
    assert all(np.max(one.violation()) <= 1e-6 for one in domain), "x is outside the domain"
    assert abs(result.fun - problem.f_unit * cost.value) <= allowed, "fun is not the value at x"


def check(problem, best, result):
    if best.status in ("infeasible", "unbounded"):
        assert not result.success, f"the problem is {best.status}"
    if result.status in (bt.Status.INFEASIBLE, bt.Status.UNBOUNDED):
        assert best.status in (result.status.name.lower(), "unknown")
    if best.status == "unbounded":
        assert result.lower_bound == -np.inf
    if best.status != "optimal":
        return
    size = abs(best.value) + 1
    highest = problem.f_unit * (best.value + OF_CLARABEL * size)
    assert result.lower_bound <= highest, "the bound is too high"
    if result.certificate is not None:
        move = best.u * problem.units - result.x.ravel()
        slope, error = result.certificate.subgradient.ravel(), result.certificate.error
        assert result.fun + slope @ move - error <= highest, "the certificate is false"
    if not result.success:
        return
    assert result.status is bt.Status.OPTIMAL, "the problem is convex"
    allowed = allowed_error(problem, result)
    check_the_point(problem, result, allowed)
    assert result.fun <= highest + allowed, "f is too high"
    relaxed = least_lagrangian(problem, result, best.u)
    lost = best.value - relaxed.value
    assert not lost > 10 * max(TOL * size, allowed / problem.f_unit), "the multipliers are wrong"


def pytest_generate_tests(metafunc):
    if "seed" not in metafunc.fixturenames:
        return
    count = metafunc.config.getoption("seeds")
    slow = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(QUICK, USUAL)]
    metafunc.parametrize("seed", [*range(QUICK), *slow] if count is None else range(count))


def test_a_random_sum_beside_clarabel(seed, tmp_path, monkeypatch):
    """A run that claims nothing is reported as an expected failure, once its bounds are checked."""
    save_checkpoints_every(0, monkeypatch)
    problem = case(seed)
    best = reference(problem)
    result = run(problem, best, tmp_path / "run")
    check(problem, best, result)
    if result.status in (bt.Status.STALLED, bt.Status.TIME_LIMIT):
        pytest.xfail(f"{result.status} on {problem.label}")


@pytest.mark.parametrize(
    ("name", "factor", "complaint"),
    [
        ("multipliers", 1.01, "multipliers"),
        ("lower_bound", 1.001, "bound"),
        ("x", 1.01, "x is inf"),
    ],
)
def test_a_spoilt_result_would_be_noticed(name, factor, complaint):
    """The least L1 norm under the row ``u[0] + 2 * u[1] == 2`` is 1."""
    row = Limits(lambda u: np.array([[1.0, 2.0]]) @ u, *np.full((2, 1), 2.0), np.ones(1))
    box = Limits(lambda u: u, np.full(2, -5.0), np.full(2, 5.0), np.ones(2))
    keywords = {"constraints": LinearConstraint([1, 2], 2, 2), "bounds": (-5, 5)}
    summands, units = [Summand(bt.L1(), cp.norm1, "")], np.ones(2)
    problem = Case(bt.L1(), 0 * units, keywords, summands, [row, box], units, 1.0, False, False, "")
    best = reference(problem)
    result = run(problem, best, None)
    check(problem, best, result)
    result[name] = factor * np.array(result[name])
    result.certificate = None
    with pytest.raises(AssertionError, match=complaint):
        check(problem, best, result)
