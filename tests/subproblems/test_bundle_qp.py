"""The QP (IV.1.8) on random bundles: the thesis's lemmas, Clarabel's answers, and the repair."""

import tracemalloc
from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from helpers import Failing
from scipy import sparse

from subproblems import DAQP, OSQP, Cvxpy, Polyhedron, QPSolution, QuadraticProgram, solve_bundle_qp

BACKENDS = ["daqp", "osqp", "cvxpy"]


def random_bundle(rng, n, k):
    cuts, errors = rng.normal(size=(k, n)), rng.exponential(size=k)
    errors[0] = 0
    cuts[-1] = cuts[0]
    return cuts, errors


def equalities(rows, right_side):
    free = np.full(rows.shape[1], np.inf)
    return Polyhedron(rows, right_side, right_side, -free, free)


def random_region(rng, n, m, is_sparse=False):
    """Dependent equalities, one- and two-sided rows, bounds and a fixed variable."""
    rows = rng.normal(size=(m, n)) * (rng.random((m, n)) < (4 / n if is_sparse else 1))
    rows[1:2] = 2 * rows[:1]
    inside = rng.normal(size=n)
    values, is_equality = rows @ inside, np.arange(m) < max(2, m // 4)
    below = np.where(is_equality, 0, rng.choice([1, np.inf], m))
    lower, upper = inside - rng.choice([0, 1, np.inf], n), inside + rng.choice([1, np.inf], n)
    lower[0] = upper[0] = inside[0]
    rows = sparse.csr_array(rows) if is_sparse else rows
    return Polyhedron(rows, values - below, values + rng.random(m) * ~is_equality, lower, upper)


def clarabel_step(cuts, errors, t, region, inverse_scaling, owners=0):
    d, constraints = cp.Variable(cuts.shape[1]), []
    limits = [(d, region.lower, region.upper)]
    if len(region.row_lower):
        limits.append((region.rows @ d, region.row_lower, region.row_upper))
    for values, lower, upper in limits:
        equal = lower == upper
        above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
        constraints += [values[equal] == lower[equal]] if equal.any() else []
        constraints += [values[above] <= upper[above]] if above.any() else []
        constraints += [values[below] >= lower[below]] if below.any() else []
    owners = np.broadcast_to(owners, len(cuts))
    models = (cp.max((cuts @ d - errors)[owners == i]) for i in np.unique(owners))
    cost = sum(models) + cp.sum_squares(inverse_scaling @ d) / (2 * t)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(solver="CLARABEL", tol_gap_rel=1e-10, tol_gap_abs=1e-10)
    assert problem.status == "optimal"
    return d.value


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("seed", range(8))
def test_dual_formulas(backend, seed):
    rng = np.random.default_rng(seed)
    cuts, errors = random_bundle(rng, 6, 9)
    rows, h, beta, t = rng.normal(size=(2, 6)), rng.normal(size=2), rng.random(), 10 ** rng.normal()
    step = solve_bundle_qp(cuts, errors, t, equalities(rows, -beta * h), backend=backend)
    mu, sigma, _ = step.multipliers
    aggregate = mu @ cuts + sigma @ rows
    v = np.max(cuts @ step.d - errors)

    assert step.converged
    assert mu.min() >= 0
    assert mu.sum() == pytest.approx(1)
    assert rows @ step.d == pytest.approx(-beta * h, abs=1e-11)
    assert step.d == pytest.approx(-t * aggregate, abs=1e-8)  # (IV.1.12)
    dual_v = -t * aggregate @ aggregate - mu @ errors + beta * sigma @ h  # (IV.1.13)
    assert v == pytest.approx(dual_v, rel=1e-6, abs=1e-8)
    assert step.decrease == pytest.approx(-dual_v)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("n", "m", "is_sparse"), [(8, 0, False), (8, 10, False), (300, 4, False), (500, 250, True)]
)
def test_a_model_for_each_term(backend, n, m, is_sparse):
    rng = np.random.default_rng(n + m)
    (cuts, errors), region = random_bundle(rng, n, 16), random_region(rng, n, m, is_sparse)
    owners = rng.permutation(np.r_[np.arange(15) % 4, 4])
    step = solve_bundle_qp(cuts, errors, 0.5, region, owners=owners, backend=backend)
    assert step.converged
    assert np.bincount(owners, step.multipliers.cuts) == pytest.approx(1)
    expected = clarabel_step(cuts, errors, 0.5, region, sparse.eye_array(n), owners)
    assert step.d == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("owners", [[0, 2, 2], [1, 1, 2], [0, 1], [0.0, 1.0, 1.0], [-1, 0, 1]])
def test_owners_must_number_the_models(owners):
    with pytest.raises(ValueError, match="owners is"):
        solve_bundle_qp(np.eye(3), np.zeros(3), 1.0, owners=owners)


@pytest.mark.parametrize("seed", range(5))
def test_step_is_continuous_and_its_length_nondecreasing_in_t(seed):
    rng = np.random.default_rng(seed)
    cuts, errors = random_bundle(rng, 5, 12)
    region = equalities(rng.normal(size=(2, 5)), rng.normal(size=2))
    ts = np.geomspace(1e-3, 1e3, 120)
    steps = [solve_bundle_qp(cuts, errors, t, region, rtol=1e-12).d for t in ts]
    for (t, d), (next_t, next_d) in pairwise(zip(ts, steps, strict=True)):
        assert np.linalg.norm(next_d) >= np.linalg.norm(d) - 1e-9  # theorem IV.1.11
        # Theorem IV.1.8, with the modulus that the resolvent identity gives.
        assert np.linalg.norm(next_d - d) <= (next_t / t - 1) * np.linalg.norm(d) + 1e-9
    assert np.linalg.norm(steps[-1]) > np.linalg.norm(steps[0])


@pytest.mark.parametrize("backend", [*BACKENDS, "auto"])
@pytest.mark.parametrize(
    ("n", "m", "is_sparse"), [(8, 10, False), (300, 0, False), (300, 4, False), (500, 250, True)]
)
def test_every_route_agrees_with_clarabel(backend, n, m, is_sparse):
    rng = np.random.default_rng(n + m)
    (cuts, errors), region = random_bundle(rng, n, 7), random_region(rng, n, m, is_sparse)
    scaling = np.exp(rng.normal(size=n))
    step = solve_bundle_qp(cuts, errors, 0.5, region, scaling=scaling, backend=backend)
    assert step.converged
    expected = clarabel_step(cuts, errors, 0.5, region, sparse.diags_array(1 / scaling))
    assert step.d == pytest.approx(expected, abs=1e-4)
    assert step.d == pytest.approx(-0.5 * scaling**2 * step.subgradient, abs=1e-5)
    assert np.all((region.lower <= step.d) & (step.d <= region.upper))


def test_full_metric_agrees_with_clarabel():
    rng = np.random.default_rng(0)
    (cuts, errors), region = random_bundle(rng, 8, 7), random_region(rng, 8, 5)
    scaling = np.eye(8) + 0.2 * rng.normal(size=(8, 8))
    step = solve_bundle_qp(cuts, errors, 2.0, region, scaling=scaling)
    expected = clarabel_step(cuts, errors, 2.0, region, np.linalg.inv(scaling))
    assert step.d == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("f_unit", "x_unit"), [(1e-12, 1), (1e12, 1), (1, 1e-8), (1e-6, 1e8)])
def test_units_do_not_matter(f_unit, x_unit):
    cuts, errors = random_bundle(np.random.default_rng(1), 5, 12)
    scaled = solve_bundle_qp(cuts * f_unit / x_unit, errors * f_unit, x_unit**2 / f_unit)
    assert scaled.d / x_unit == pytest.approx(solve_bundle_qp(cuts, errors, 1.0).d, abs=1e-7)


class Lying:
    def solve(self, qp):
        multipliers = np.random.default_rng(0).normal(size=len(qp.upper))
        multipliers[1::5] = np.nan
        return QPSolution(np.zeros(len(qp.linear)), multipliers)


@pytest.mark.parametrize("backend", [Failing(), Lying()])
@pytest.mark.parametrize("seed", range(15))
def test_repair_mends_any_answer(backend, seed):
    rng = np.random.default_rng(seed)
    (cuts, errors), region = random_bundle(rng, 6, 10), random_region(rng, 6, 8)
    step = solve_bundle_qp(cuts, errors, 3.0, region, backend=backend, leeway=1e-13)
    assert step.converged
    assert step.d == pytest.approx(clarabel_step(cuts, errors, 3.0, region, np.eye(6)), abs=1e-4)


@pytest.mark.parametrize("backend", [DAQP(), OSQP(), Cvxpy()])
def test_backends_solve_without_the_repair(backend, monkeypatch):
    monkeypatch.delattr("subproblems.bundle_qp.dense.repair")
    cuts, errors = random_bundle(np.random.default_rng(2), 5, 8)
    step = solve_bundle_qp(cuts, errors, 1.0, backend=backend, rtol=1e-3)
    expected = clarabel_step(cuts, errors, 1.0, Polyhedron.whole_space(5), np.eye(5))
    assert step.d == pytest.approx(expected, abs=1e-3)


def test_degenerate_vertex_at_a_huge_t():
    """Here the multipliers of most active cuts are smaller than rounding."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        cuts = np.vstack([np.eye(6), -np.eye(6)]) @ (np.eye(6) + 0.3 * rng.normal(size=(6, 6)))
        offsets = 1e-6 * rng.normal(size=6)
        errors = 3e-6 + np.r_[offsets, -offsets] + np.tile(1e-9 * rng.random(6), 2)
        step = solve_bundle_qp(cuts, errors, 1e12, rtol=1e-2)
        assert step.converged
        assert np.max(cuts @ step.d - errors) == pytest.approx(-3e-6, rel=2e-2)


def test_contradictory_rows_do_not_converge():
    region = equalities(np.ones((2, 3)), np.array([0.0, 1.0]))
    assert not solve_bundle_qp(np.ones((1, 3)), np.zeros(1), 1.0, region).converged


def test_backend_work_does_not_grow_with_n():
    sizes = []

    class Spy(DAQP):
        def solve(self, qp):
            sizes.append(max(qp.rows.shape))
            return super().solve(qp)

    rng = np.random.default_rng(0)
    (cuts, errors), region = random_bundle(rng, 20_000, 6), random_region(rng, 20_000, 3)
    assert solve_bundle_qp(cuts, errors, 1.0, region, backend=Spy()).converged
    assert 0 < max(sizes) <= 2 * (6 + 3) + 1


def test_sparse_rows_stay_sparse():
    n, rng = 20_000, np.random.default_rng(0)
    rows = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")[::2]
    cut = rng.normal(size=n)
    tracemalloc.start()
    step = solve_bundle_qp(cut[None], np.zeros(1), 1.0, equalities(rows, np.zeros(n // 2)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert step.d == pytest.approx(-np.repeat(cut.reshape(-1, 2).mean(axis=1), 2))
    assert peak < 0.05 * 8 * rows.shape[0] * n


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"errors": np.zeros(3)}, "cuts has shape"),
        ({"t": 0.0}, "t is 0"),
        ({"region": Polyhedron.whole_space(5)}, "region has 5"),
        ({"backend": "gurobi"}, "backend is 'gurobi'"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        solve_bundle_qp(**{"cuts": np.eye(2), "errors": np.zeros(2), "t": 1.0, **changes})


def strided(array):
    return np.stack([array, -array], axis=-1)[..., 0]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("backend", [DAQP(), OSQP(), Cvxpy()])
@pytest.mark.parametrize(
    "form", [strided, read_only, np.asfortranarray, np.float32, lambda array: array.astype(int)]
)
def test_backends_take_any_layout_and_type(backend, form):
    """The minimum is (2, 1), where the gradient (-1, -1) is held by the first row."""
    parts = ([[2, 1], [1, 3]], [-6, -6], [[1, 1], [0, 1]], [-9, -9], [3, 9], [0, 0])
    arrays = [form(np.array(part, dtype=float)) for part in parts]
    solution = backend.solve(QuadraticProgram(*arrays))
    assert solution.x == pytest.approx([2, 1], abs=1e-4)
    assert solution.multipliers == pytest.approx([1, 0], abs=1e-4)
    assert all(map(np.array_equal, arrays, parts))
