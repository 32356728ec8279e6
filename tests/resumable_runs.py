"""One run of each kind that takes a checkpoint. As a script: kill one again and again."""

import json
import os
import signal
import sys
import time
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import rounding
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from seams import save_checkpoints_every

import bundletr as bt

RNG = np.random.default_rng(0)
A, B, WIDE = RNG.normal(size=(40, 6)), RNG.normal(size=40), RNG.normal(size=(40, 1200))


def fit(rows, x):
    residuals = A[rows] @ x - B[rows]
    return np.abs(residuals).sum(), np.sign(residuals) @ A[rows]


def walled(x):
    if np.linalg.norm(x) > 0.2:
        raise bt.OutsideDomain(x / np.linalg.norm(x), 0.2)
    return fit(slice(None), x)


def choice(block, prices):
    """One of five plans."""
    usages, costs = A[5 * block : 5 * block + 5], B[5 * block : 5 * block + 5]
    best = np.argmin(costs + usages @ prices)
    return np.eye(5)[best], costs[best], usages[best]


def wide_fit(x):
    residuals = WIDE[:3, :350] @ x - B[:3]
    return np.abs(residuals).sum(), np.sign(residuals) @ WIDE[:3, :350]


def rough(x, accuracy=1e-4):
    """The fit, to within a gap."""
    value, slope = fit(slice(None), x)
    return bt.Answer(value - accuracy / 2, slope, upper=value + accuracy / 2)


def symmetric_matrices():
    matrices = WIDE[:8, :56].T.reshape(7, 8, 8)
    return matrices + matrices.transpose(0, 2, 1)


def largest_eigenvalue():
    constant, *matrices = symmetric_matrices()
    return bt.MaxEigenvalue(constant, matrices)


def run(kind, watch=lambda fun: fun, **options):
    """`watch` wraps one function that is called in each round."""
    whole, zero = watch(partial(fit, slice(None))), np.zeros(6)
    solve, crescent = partial(bt.minimize, **options), bt.problems.get("Chained Crescent I", 4)
    blocks = [watch(partial(choice, 0)), *(partial(choice, i) for i in range(1, 8))]
    limits = {"lower": [-1, 0, 0, 0, -np.inf, 1], "upper": [1, 0, 9, 0, 0, 2]}
    pairs, loss = [partial(fit, [i, i + 1]) for i in range(9)], bt.SquaredLoss(A, B)
    budget = LinearConstraint(np.ones(6), 1, 1)
    rising = LinearConstraint(sparse.eye_array(349, 350, k=1) - sparse.eye_array(349, 350), 0)
    curved = NonlinearConstraint(lambda x: [x @ x, x[0] * x[1]], [1, 0.1], [1, np.inf])
    ball = bt.CvxpyTerm(lambda x: (0.5 * cp.norm(x), [cp.norm(x, 1) <= 0.5]))
    hinge = bt.ProxTerm(lambda x: 2 * x.clip(0).sum(), lambda x, step: x - x.clip(0, 2 * step))
    overlapping = bt.GroupL2([[0, 1, 2], [3, 4]], 2) + bt.GroupL2([[2, 3], [4, 5]], 1)
    mapped = bt.Huber(1).of(A, B) + bt.TotalVariation(2).on([0, 1, 2]) + bt.Norm(2).of(A[:3], 1)
    in_a_ball = NonlinearConstraint(bt.L1() + bt.Norm(2).of(A[:3]), -np.inf, 0.3)
    runs = {
        "decompose": lambda: bt.decompose(blocks, **limits, **options),
        "bundle": lambda: solve(whole, zero, bounds=(-0.1, 1), constraints=budget),
        "level": lambda: solve(whole, zero, method="level"),
        "sum": lambda: solve(bt.Sum([whole, *pairs]) + bt.L1(3), zero),
        "known terms": lambda: solve(whole + loss + bt.Quadratic(A.T @ A, B[:6]) + 7, zero),
        "groups": lambda: solve(whole + overlapping, zero),
        "cvxpy": lambda: solve(whole + ball, zero),
        "prox": lambda: solve(whole + hinge, zero),
        "sparse rows": lambda: solve(watch(wide_fit), np.zeros(350), constraints=rising),
        "nonlinear": lambda: solve(whole, np.ones(6), constraints=curved),
        "walls": lambda: solve(watch(walled), np.ones(6), tol=1e-3),
        "nonconvex": lambda: solve(watch(crescent.oracle), crescent.x0),
        "dc": lambda: solve(bt.Oracle(whole) + bt.Quadratic(9) - partial(fit, slice(20)), zero),
        "proximal": lambda: solve(whole, zero, method=bt.ProximalPoint(step=0.5)),
        "smooth": lambda: solve(watch(loss.__call__), zero, method=bt.ProximalPoint(inner="cg")),
        "lasso": lambda: solve(bt.SquaredLoss(WIDE, B) + bt.L1(0.5), np.zeros(1200)),
        "inexact": lambda: solve(watch(rough), zero, tol=1e-4),
        "on demand": lambda: solve(bt.Oracle(watch(rough), on_demand=True), zero),
        "eigenvalue": lambda: solve(largest_eigenvalue() + bt.Quadratic(0, B[:6]), zero),
        "eigenvalue sum": lambda: solve(largest_eigenvalue().of(A[:6], B[:6]) + whole, zero),
        "mapped": lambda: solve(bt.Oracle(whole).on(np.arange(6)[::-1]) + mapped, zero),
        "mapped alone": lambda: solve(mapped + bt.Hinge().of(A[3:9]).on(slice(6)), zero),
        "term constraint": lambda: solve(whole, zero, constraints=in_a_ball),
    }
    return runs[kind]()


def _doomed(kind, path, rng):
    """Go on with the run until a timer kills it, or it kills itself in the middle of a write."""

    def slow(fun):
        return lambda x, **keywords: (time.sleep(0.002), fun(x, **keywords))[1]

    def die(*_):
        os.kill(os.getpid(), signal.SIGKILL)

    def save(*arguments, **keywords):
        if next(countdown) == 0:
            die()
        real_save(*arguments, **keywords)

    real_save, countdown = np.save, iter(range(rng.integers(20, 400), -(10**9), -1))
    np.save = save
    save_checkpoints_every(0.003, pytest.MonkeyPatch())
    signal.signal(signal.SIGALRM, die)
    signal.setitimer(signal.ITIMER_REAL, rng.uniform(0.02, 0.12))
    run(kind, slow, checkpoint=path, callback=lambda step: time.sleep(0.01 * (kind == "lasso")))


def main(kind, path, rounding_seed="null"):
    rounding.seed = json.loads(rounding_seed)
    deaths = in_writes = 0
    for attempt in range(12):
        if not (child := os.fork()):
            _doomed(kind, path, np.random.default_rng(attempt))
            os._exit(0)
        status = os.waitpid(child, 0)[1]
        if not os.WIFSIGNALED(status):
            assert status == 0
            break
        deaths, in_writes = deaths + 1, in_writes + (len(os.listdir(os.path.dirname(path))) > 1)
    print(deaths, in_writes)


if __name__ == "__main__":
    main(*sys.argv[1:])
