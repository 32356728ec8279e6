"""What the driver does for every method: the final check, the end of idle runs, the time limit."""

import time
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import seams
from helpers import TARGET, distance, slow
from scipy.linalg import eig
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bundletr as bt


@dataclass(frozen=True)
class Forging(bt.CustomMethod):
    """Stands for a method with a fault: it claims success for a best point of its own making."""

    x: tuple
    value: float

    def steps(self, task):
        yield
        x = np.array(self.x, dtype=float)
        seams.forge_the_best_point(task, x, self.value, of_oracles=distance(x)[0])
        return bt.Status.OPTIMAL


@pytest.mark.parametrize(
    ("x", "value", "limits", "flaw"),
    [
        ((1, -2, 3), 1.0, {}, "the objective at x is 4, where the run had 1"),
        ((1, -2, 3), 4.0, {"bounds": (-9, 2.5)}, "violates the bounds"),
        (
            (1, -2, 3),
            4.0,
            {"constraints": LinearConstraint([[1e9, 0, 0], [0, 0, 1e-9]], ub=[1e9, 2e-9])},
            "linear",
        ),
    ],
)
def test_a_false_claim_is_no_success(x, value, limits, flaw):
    result = bt.minimize(distance + bt.L1(0.5), np.zeros(3), method=Forging(x, value), **limits)
    assert (result.status, result.success, result.fun) == (bt.Status.STALLED, False, 4)
    assert flaw in result.message


def test_a_true_claim_stands():
    assert bt.minimize(distance + bt.L1(0.5), np.zeros(3), method=Forging((1, -2, 3), 4)).success


@pytest.mark.parametrize("method", ["bundle-tr", "proximal-point", "sqp"])
def test_a_constraint_that_changes_at_the_end_is_noticed(method):
    def solve(callback):
        disc = NonlinearConstraint(lambda x: x @ x - limit[0], -np.inf, 0, jac=lambda x: 2 * x)
        options = {"constraints": disc, "method": method, "callback": callback}
        return bt.minimize(lambda x: (x.sum(), np.ones(2)), [0, 0], **options)

    def tighten(step):
        limit[0] -= step.nit == last

    limit = [2.0]
    last = solve(None).nit
    result = solve(tighten)
    assert not result.success or result.x @ result.x <= 1 + 1e-7
    assert result.success or result.maxcv == pytest.approx(result.x @ result.x - 1)


def test_a_cvxpy_term_is_evaluated_afresh():
    def solve(callback):
        term = bt.CvxpyTerm(lambda x: 0.5 * cp.norm(x) + offset)
        return bt.minimize(distance + term, np.zeros(3), callback=callback)

    def shift(step):
        offset.value += step.nit == last

    offset = cp.Parameter(value=0.0)
    last = solve(None).nit
    result = solve(shift)
    assert not result.success
    assert result.certificate is None


def test_a_loss_whose_matrix_changes_is_noticed():
    matrix = np.eye(3)

    def change(step):
        matrix[0, 0] = 2

    result = bt.minimize(bt.SquaredLoss(matrix, TARGET) + bt.L1(0.1), np.zeros(3), callback=change)
    assert "failed the final check" in result.message
    assert (result.success, result.lower_bound) == (False, -np.inf)
    assert result.fun == pytest.approx(np.sum((matrix @ result.x - TARGET) ** 2) / 2 + 0.57)


def first_piece_within(gap, centre):
    slopes = np.vstack([np.eye(len(centre)), -np.eye(len(centre))])

    def oracle(x):
        pieces = 1 + slopes @ (x - centre)
        chosen = np.argmax(pieces >= pieces.max() - gap)
        return pieces[chosen], slopes[chosen]

    return oracle


@pytest.mark.parametrize("gap", [1e-3, slow(1e-2)])
def test_an_inexact_oracle_ends_by_itself_and_is_named(gap):
    centre = np.random.default_rng(0).normal(size=6)
    result = bt.minimize(first_piece_within(gap, centre), np.zeros(6))
    assert result.status is bt.Status.STALLED
    assert "seem inexact" in result.message or "are inexact" in result.message
    assert np.abs(result.x - centre).max() <= 2 * gap


@pytest.mark.parametrize(("fixed", "upper", "least"), [(1000, 3, 1000.25), (800, 2.5, 800.375)])
def test_an_inexact_block_ends_by_itself_and_is_named(fixed, upper, least):
    costs, usages = fixed + np.array([0, 0.5, 2]), np.array([4.0, 2, 1])

    def block(prices):
        totals = costs + prices[0] * usages
        chosen = np.argmax(totals <= 1.001 * totals.min())
        return np.eye(3)[chosen], costs[chosen], [usages[chosen]]

    result = bt.decompose([block], upper=[upper])
    assert (result.status, result.lower_bound) == (bt.Status.STALLED, -np.inf)
    assert "inexact" in result.message
    assert result.fun == pytest.approx(least, abs=1e-3 * fixed)
    assert result.maxcv < 1e-6


def gill(x):
    """Problem 3.19 of Lukšan and Vlček's collection, whose least value is 9.7857721."""
    powers = (np.arange(1, 30) / 29)[:, None] ** np.arange(10)
    slopes = np.c_[np.zeros(29), powers[:, :-1]] * np.arange(10)
    first, misses = x[1] - x[0] ** 2 - 1, slopes @ x - (powers @ x) ** 2 - 1
    valley = x[1:] - x[:-1] ** 2
    of_watson = 2 * misses @ (slopes - 2 * (powers @ x)[:, None] * powers)
    of_watson[:2] += [2 * x[0] - 4 * x[0] * first, 2 * first]
    of_valley = np.r_[0, 200 * valley + 2 * (x[1:] - 1)] - np.r_[400 * valley * x[:-1], 0]
    pieces = [
        (
            np.sum((x - 1) ** 2) + 1e-3 * (x @ x - 0.25) ** 2,
            2 * (x - 1) + 4e-3 * (x @ x - 0.25) * x,
        ),
        (x[0] ** 2 + first**2 + misses @ misses, of_watson),
        (100 * valley @ valley + np.sum((1 - x[1:]) ** 2), of_valley),
    ]
    return max(pieces, key=lambda piece: piece[0])


def test_a_nonconvex_run_that_cannot_confirm_its_minimum_ends_by_itself():
    result = bt.minimize(gill, np.full(10, -0.1))
    assert result.status in (bt.Status.STATIONARY, bt.Status.STALLED)
    assert result.fun == pytest.approx(9.7857721, rel=1e-4)


@pytest.mark.parametrize(("seed", "order", "inputs", "outputs"), [slow(2, 12, 3, 4), (0, 5, 1, 2)])
def test_a_spectral_radius_ends_by_itself(seed, order, inputs, outputs):
    """Static output feedback. At the minimum the function is not even Lipschitz."""
    rng = np.random.default_rng(seed)
    a, b, c = (rng.normal(size=s) for s in ((order, order), (order, inputs), (outputs, order)))
    a /= np.sqrt(order) / 1.2

    def radius(x):
        values, left, right = eig(a + b @ x @ c, left=True)
        k = np.abs(values).argmax()
        u, v, turn = left[:, k].conj(), right[:, k], values[k].conj() / abs(values[k])
        return abs(values[k]), (turn * np.outer(u @ b, c @ v) / (u @ v)).real

    result = bt.minimize(radius, np.zeros((inputs, outputs)))
    assert result.status in (bt.Status.STATIONARY, bt.Status.STALLED)
    assert result.fun < 0.9 * radius(0 * result.x)[0]


@pytest.mark.parametrize("calls", [0, 3])
def test_a_method_of_the_user_that_gains_nothing_is_ended(calls):
    @dataclass(frozen=True)
    class Circling(bt.CustomMethod):
        def steps(self, task):
            while True:
                for k in range(calls):
                    task.evaluate(task.x0 - k - 1)
                yield

    result = bt.minimize(distance, np.zeros(3), method=Circling())
    assert result.status is bt.Status.STALLED
    assert f"The last {(result.nit - 1) * calls} calls gained nothing" in result.message


def test_slow_gains_are_not_cut_short():
    @dataclass(frozen=True)
    class Creeping(bt.CustomMethod):
        def steps(self, task):
            for k in range(2000):
                task.evaluate(k * 1e-9 * TARGET)
                yield

    assert bt.minimize(distance, np.zeros(3), method=Creeping()).nit == 2000


@pytest.fixture
def clock(monkeypatch):
    """One that moves only when a test moves it, on a computer of 1e10 operations a second."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    seams.compute_at(1e10, monkeypatch)
    return now


@pytest.mark.parametrize(("method", "seconds"), [("bundle-tr", 0.01), (None, 0.1)])
def test_the_time_limit_holds_between_the_calls_of_a_prox(clock, method, seconds):
    def shrink(x, step):
        clock[0] += seconds
        left, values, right = np.linalg.svd(x)
        return left * np.maximum(values - step, 0) @ right

    nuclear = bt.ProxTerm(lambda x: np.linalg.norm(x, "nuc"), shrink)
    loss = bt.SquaredLoss(np.eye(400), np.random.default_rng(0).normal(size=400))
    result = bt.minimize(loss + nuclear, np.zeros((20, 20)), method=method, time_limit=2)
    assert result.status is bt.Status.TIME_LIMIT
    assert 2 < clock[0] < 2.6
    assert result.fun == pytest.approx(loss(result.x)[0] + np.linalg.norm(result.x, "nuc"))


def test_a_factorization_that_cannot_end_in_time_is_not_begun(clock):
    options = {"jac": lambda x: np.eye(2000), "time_limit": 1}
    result = bt.least_squares(lambda x: x - 1, np.zeros(2000), **options)
    assert (result.status, result.nit, result.fun) == (bt.Status.TIME_LIMIT, 0, pytest.approx(1000))


def test_the_time_limit_holds_between_the_qps_of_a_step(clock):
    class Slow:
        def solve(self, qp):
            clock[0] += 1

    rng = np.random.default_rng(0)
    a, b, method = rng.normal(size=(9, 300)), rng.normal(size=9), bt.BundleTrustRegion(qp=Slow())

    def fit(x):
        return np.abs(a @ x - b).sum(), np.sign(a @ x - b) @ a

    result = bt.minimize(fit, np.zeros(300), bounds=(0, 0.01), method=method, time_limit=3.2)
    assert (result.status, clock[0]) == (bt.Status.TIME_LIMIT, 4)


def test_a_limit_ends_with_its_run(clock):
    """Neither an oracle's own runs nor later ones inherit it."""

    def oracle(x):
        clock[0] += 5
        inner.append(bt.minimize(distance, np.zeros(3)).status)
        return distance(x)

    inner = []
    assert bt.minimize(oracle, np.zeros(3), time_limit=1).status is bt.Status.TIME_LIMIT
    assert inner == [bt.Status.OPTIMAL]
    assert bt.minimize(distance + bt.CvxpyTerm(cp.norm), np.zeros(3)).status is bt.Status.OPTIMAL
