"""The sets of runs whose calls `test_calls.py` compares with the table in `calls.json`.

A set yields the name and the calls of each run. A run must end rightly, since a false stop is
cheap. One whose data are missing is left out. A set needs enough runs for its geometric mean to
move by only a few percent under other roundings.
"""

from functools import partial
from itertools import product

import applications
import banded
import duals
import field_problems
import fits
import generalized_assignment
import lasso
import least_squares as nist
import nonlinear_problems
import numpy as np
import random_eigenvalues
import random_mixes
import random_problems
import random_terms
import term_problems
from helpers import Recorder
from inexact_oracles import KINDS, Adversary
from random_blocks import BlockLP
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess

import bundletr as bt
from bundletr import problems

QUICK = {}
SLOW = {}


def quick(runs):
    QUICK[runs.__name__] = runs
    return runs


def slow(runs):
    SLOW[runs.__name__] = runs
    return runs


def calls(result, f_star=None):
    """Of a success. The other tests check the value more closely."""
    assert result.success, result
    assert f_star is None or abs(result.fun - f_star) <= 1e-4 * (1 + abs(f_star)), result
    return result.nfev


def calls_to_come_near(value, oracle, x0, **keywords):
    def stop_there(step):
        if step.fun <= value:
            raise StopIteration

    result = bt.minimize(oracle, x0, callback=stop_there, **keywords)
    assert result.fun <= value, result
    return result.nfev


def available(names, n=None):
    return [problems.get(name, n) for name in names if problems.is_available(name)]


def on_each(standard_problems, **keywords):
    for problem in standard_problems:
        result = bt.minimize(problem.oracle, problem.x0, **keywords)
        yield f"{problem.name}, n = {problem.n}", calls(result, problem.f_star)


def on_random_problems(seeds, largest, **keywords):
    for seed in seeds:
        case = random_problems.case(seed, largest=largest)
        result = bt.minimize(case.oracle, case.x0, **case.feasible_set, **keywords)
        yield f"seed {seed}", calls(result, case.f_star)


def on_applications(versions, **keywords):
    for problem, constraints in applications.tasks(versions):
        result = bt.minimize(problem.oracle, problem.x0, **constraints, **keywords)
        yield problem.name, calls(result, problem.f_star)


def on_mixes(every_names, seeds):
    for names, seed in product(every_names, seeds):
        mix = random_mixes.mix(names, seed)
        result = bt.minimize(mix.objective, mix.x0, **mix.feasible_set)
        yield f"{names}, seed {seed}", calls(result, mix.f_star)


def in_units(oracle, units, x):
    value, slope = oracle(x / units)
    return value, slope / units


# The default method on black boxes


@quick
def classic():
    yield from on_each(available(problems.CLASSIC))


@slow
def classic_in_other_units():
    for problem, order in product(available(problems.CLASSIC), (1, -1)):
        units = np.logspace(-3, 3, problem.n)[::order]
        result = bt.minimize(partial(in_units, problem.oracle, units), problem.x0 * units)
        yield f"{problem.name}, order {order}", calls(result, problem.f_star)


@slow
def classic_with_other_options():
    methods = {
        "osqp": bt.BundleTrustRegion("osqp"),
        "small t0": bt.BundleTrustRegion(t0=1e-12),
        "large t0": bt.BundleTrustRegion(t0=1e9),
    }
    for option, method in methods.items():
        for name, count in on_each(available(problems.CLASSIC), method=method):
            yield f"{name}, {option}", count


@slow
def maxima_of_quadratics():
    for seed in range(16):
        oracle, _ = random_problems.objective("quadratics", np.random.default_rng(seed), 6)
        scaled = partial(in_units, oracle, np.logspace(-1, 1, 6))
        yield f"seed {seed}", calls(bt.minimize(scaled, np.ones(6)))


@slow
def luksan_vlcek():
    yield from on_each(available(problems.LUKSAN_VLCEK))
    for problem, shift in product(available(problems.LUKSAN_VLCEK), (1e-3, -1e-3)):
        result = bt.minimize(problem.oracle, problem.x0 + shift)
        yield f"{problem.name}, moved by {shift}", calls(result)


@slow
def scalable():
    names = [name for name in problems.SCALABLE if name != "Chained Mifflin 2"]
    for n in (5, 10, 20):
        yield from on_each(available(names, n))


@slow
def held_out_applications():
    yield from on_applications(applications.HELD_OUT)


@slow
def large():
    for name, n in product(["Chained LQ", "Chained CB3 I"], range(30, 101, 10)):
        yield from on_each([problems.get(name, n)])
    yield from on_each(available(["Chained CB3 II", "Chained Crescent I"], 1000))
    makers = {"svm-1000": field_problems.GENERATED["svm-1000"]}
    if field_problems.has_data():
        makers |= {name: field_problems.FROM_FILES[name] for name in ("SiouxFalls-bpr", "theta1")}
    for name, make in makers.items():
        problem = make(0)
        objective = bt.Sum(problem.oracles + problem.known)
        yield name, calls(bt.minimize(objective, problem.x0, bounds=problem.bounds))
    for name in ["berlin52", "pcb442", "scp41", "scp61", "scpa1"] * duals.has_data():
        problem, constraints = duals.dual(name)
        result = bt.minimize(problem.oracle, problem.x0, **constraints)
        assert result.status is bt.Status.OPTIMAL
        assert abs(result.fun - problem.f_star) <= 1e-6 * (1 + abs(problem.f_star))
        yield name, result.nfev


@slow
def first_digits_in_many_variables():
    for name, n in product(["Chained LQ", "Chained CB3 I"], range(600, 1300, 100)):
        problem = problems.get(name, n)
        near = problem.f_star + 1e-4 * abs(problem.f_star)
        yield f"{name}, n = {n}", calls_to_come_near(near, problem.oracle, problem.x0)
    problem = problems.get("MAXQ", 600)
    yield "MAXQ, n = 600", calls_to_come_near(100, problem.oracle, problem.x0)


@slow
def weak_cuts_on_the_bounds():
    for seed in range(12):
        oracle, f_star = random_problems.with_a_penalty_below_zero(40, seed)
        near = f_star * (1 + 1e-4)
        yield f"seed {seed}", calls_to_come_near(near, oracle, np.ones(40), bounds=(0, None))


@quick
def linear_constraints():
    yield from on_random_problems(range(24), largest=20)


@slow
def nonlinear_constraints():
    for seed in range(16):
        case = nonlinear_problems.case(seed)
        result = bt.minimize(case.fun, case.x0, **case.feasible_set)
        yield f"seed {seed}", calls(result, case.f_star)
    for (number, statement), with_jac in product(nonlinear_problems.SMOOTH.items(), (True, False)):
        arguments, f_star = nonlinear_problems.smooth(statement, with_jac)
        yield f"HS{number}, jac {with_jac}", calls(bt.minimize(**arguments), f_star)


@quick
def inexact():
    for seed in range(12):
        case = random_problems.case(seed, largest=12)
        gaps = {"on demand": None, "fixed gap": 1e-3 * (abs(case.f_star) + case.f_unit)}
        for name, gap in gaps.items():
            oracle = Adversary(case.oracle, KINDS[seed // 2], gap, seed)
            result = bt.minimize(oracle.term, case.x0, **case.feasible_set)
            assert result.success or (gap and result.fun <= case.f_star + 2 * gap), result
            yield f"{name}, seed {seed}", result.nfev


@slow
def without_success():
    """Runs that end by themselves, on a problem without an answer or with a faulty oracle."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        oracle, _ = random_problems.objective("quadratics", rng, 4)
        cost = rng.normal(size=4)
        ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
        apart = [ball, LinearConstraint(np.ones(4), 5)]
        faults = {
            "unbounded": ({"fun": bt.Oracle(bt.Quadratic(0, cost).__call__)}, "UNBOUNDED"),
            "infeasible": ({"fun": oracle, "constraints": apart}, "INFEASIBLE"),
            "noise": ({"fun": partial(with_noise, oracle, rng)}, "STALLED"),
            "wrong slope": ({"fun": partial(with_half_the_slope, oracle)}, "STALLED"),
        }
        for name, (arguments, status) in faults.items():
            result = bt.minimize(**arguments, x0=np.ones(4))
            assert result.status.name == status, (name, result)
            yield f"{name}, seed {seed}", result.nfev


def with_noise(oracle, rng, x):
    value, slope = oracle(x)
    return value + 1e-3 * rng.normal(), slope


def with_half_the_slope(oracle, x):
    value, slope = oracle(x)
    return value, slope / 2


@quick
def warm_starts():
    for problem in available(problems.CLASSIC):
        solve = partial(bt.minimize, problem.oracle, problem.x0)
        earlier = {"early": solve(maxfev=2 + problem.n), "finished": solve()}
        for name, result in earlier.items():
            yield f"{problem.name}, {name}", calls(solve(warm_start=result), problem.f_star)


# The other bundle methods


@quick
def level():
    yield from on_each(available(problems.CLASSIC), method="level")


@slow
def level_on_applications():
    yield from on_applications(applications.TUNING, method="level")


@quick
def ellipsoid():
    small = [problem for problem in available(problems.CLASSIC) if problem.n <= 10]
    yield from on_each(small, method="ellipsoid")
    yield from on_random_problems(range(12), largest=8, method="ellipsoid")


@slow
def proximal_point():
    yield from on_each(available(problems.CLASSIC), method="proximal-point")


@slow
def published_scheme():
    yield from on_each(available(problems.CLASSIC), method=bt.BundleTrustRegion.published())


@slow
def differences_of_convex_functions():
    yield from on_each(available(problems.DC))
    for seed in range(40):
        yield f"seed {seed}", calls(bt.minimize(*random_mixes.random_difference(seed)))


@quick
def decomposition():
    for seed in range(12):
        yield f"block LP, seed {seed}", calls(BlockLP(seed).solve())
    for agents, jobs in product((3, 4), (10, 15)):
        blocks = generalized_assignment.agents_of(
            generalized_assignment.random_instance(agents, jobs)
        )
        result = bt.decompose(blocks, lower=np.ones(jobs), upper=np.ones(jobs))
        yield f"{agents} agents, {jobs} jobs", calls(result)


# Terms


@slow
def sums_with_black_boxes():
    yield from on_mixes(random_mixes.WITH_BLACK_BOXES, range(3))


@slow
def sums_of_known_terms():
    yield from on_mixes(random_mixes.OF_KNOWN_TERMS, range(3))


@slow
def losses_and_penalties():
    for seed in range(64):
        case = random_terms.case(seed)
        result = bt.minimize(case.objective, case.x0, **case.keywords)
        yield f"seed {seed}", calls(result, case.f_star)


@quick
def lassos():
    for correlation, share in product((0, 0.6, 0.99), (0.1, 0.01)):
        a, b = lasso.dense_problem(80, 1200, correlation)
        weight = share * np.abs(b @ a).max()
        for bounds in (None, (0, None)):
            objective = bt.SquaredLoss(a, b) + bt.L1(weight)
            result = bt.minimize(objective, np.zeros(1200), bounds=bounds, tol=1e-9)
            yield f"correlation {correlation}, share {share}, bounds {bounds}", calls(result)


@slow
def calls_of_a_users_prox():
    for seed in range(6):
        matrix, seen = term_problems.completion(20, seed=seed)
        fit = bt.Quadratic(1.0).of(np.eye(seen.sum()), matrix[seen]).on(np.flatnonzero(seen))
        prox = Recorder(random_terms.shrunk)
        nuclear = bt.ProxTerm(lambda x: np.linalg.svdvals(x).sum(), prox)
        calls(bt.minimize(fit + 2 * nuclear, np.zeros((20, 20))))
        yield f"completion, seed {seed}", len(prox.points)


@slow
def eigenvalues():
    extras = [extra for extra in random_eigenvalues.EXTRAS if extra != "ball"]
    for seed, extra in enumerate(extras * 2):
        case = random_eigenvalues.case(seed, (extra,), decades=4)
        result = bt.minimize(case.objective, case.x0, **case.keywords)
        yield f"{extra}, seed {seed}", calls(result, case.f_star)
    for order in (80, 100, 120):
        objective, x0 = random_eigenvalues.max_cut(random_eigenvalues.graph(order))
        yield f"max-cut, order {order}", calls(bt.minimize(objective, x0))


# Smooth problems

ROSENBROCK = {"fun": rosen, "x0": [-1.2, 1], "jac": rosen_der, "hess": rosen_hess}
SEARCHES = ["armijo", "wolfe", "bisection", "grippo", "zhang-hager", "zhang-hager-wolfe"]


@quick
def line_searches():
    directions = ["newton", "modified-newton", "dfp", "bfgs", "oss", "cg-fr", "cg-pr"]
    for direction, search in product(directions, SEARCHES):
        result = bt.minimize(**ROSENBROCK, method=bt.LineSearch(direction, search))
        yield f"{direction}, {search}", calls(result, 0)


@slow
def steepest_descent():
    for search, seed in product(SEARCHES, range(6)):
        rng = np.random.default_rng(seed)
        bowl = bt.Quadratic(np.diag(np.geomspace(1, 30, 5)), rng.normal(size=5))
        result = bt.minimize(bowl, rng.normal(size=5), method=bt.LineSearch("gradient", search))
        yield f"{search}, seed {seed}", calls(result)


@slow
def finite_differences():
    methods = ["bfgs", "dfp", "cg-pr", "newton", "trust-exact", "sqp"]
    every_units = [[1, 1], [1e-5, 1e-5], [1e-2, 1e2]]
    for method, units, start in product(methods, every_units, ([-1.2, 1], [2, 2], [-1, -1])):
        x0 = np.multiply(start, units)
        result = bt.minimize(lambda x, u: rosen(x / u), x0, args=(units,), method=method)
        yield f"{method}, units {units}, from {start}", calls(result, 0)


@quick
def trust_regions():
    steps = ["exact", "dogleg", "double-dogleg", "box", "linear", "active-set", "composite"]
    for step, hessian in product(steps, ["exact", "bfgs", "psb"]):
        result = bt.minimize(**ROSENBROCK, method=bt.TrustRegion(step, hessian))
        yield f"{step}, {hessian}", calls(result, 0)
    for outer in ("l1", "linf"):
        term = bt.Composite(outer, fits.rosenbrock)
        yield outer, calls(bt.minimize(term, [-1.2, 1], method="trust-composite"), 0)
    for inner in ("newton", "cg"):
        result = bt.minimize(**ROSENBROCK, method=bt.ProximalPoint(inner=inner))
        yield f"proximal, {inner}", calls(result, 0)


@slow
def smooth_constraints():
    methods = ["sqp", "trust-sqp", "penalty", "augmented-lagrangian", "barrier"]
    for (number, statement), method in product(nonlinear_problems.SMOOTH.items(), methods):
        arguments, f_star = nonlinear_problems.smooth(statement)
        yield f"HS{number}, {method}", calls(bt.minimize(**arguments, method=method), f_star)


@quick
def least_squares():
    for method in ("lm", "gauss-newton"):
        for name, (residuals, x0, _) in fits.KNOWN.items():
            yield f"{name}, {method}", calls(bt.least_squares(residuals, x0, method=method))


@quick
def sparse_least_squares():
    for (name, make), method in product(banded.CASES.items(), ("lm", "gauss-newton")):
        yield f"{name}, {method}", calls(banded.ours(make(400), method))


@slow
def nist_fits():
    for name in nist.MODELS if nist.FOLDER.is_dir() else ():
        for start, case in enumerate(nist.read(name), 1):
            outcome = nist.solve(bt.least_squares, case)
            assert outcome.success, name
            yield f"{name}, start {start}", outcome.calls
