"""Every direction with every search, and the conditions of the searches."""

import numpy as np
import pytest
from helpers import slow
from numpy.linalg import norm
from scipy import sparse
from scipy.optimize import minimize as scipy_minimize, rosen, rosen_der, rosen_hess

import bundletr as bt
from bundletr import searches

DIRECTIONS = ["gradient", "newton", "modified-newton", "dfp", "bfgs", "oss", "cg-fr", "cg-pr"]
SEARCHES = ["armijo", "wolfe", "bisection", "grippo", "zhang-hager", "zhang-hager-wolfe"]
ROSENBROCK = {"fun": rosen, "x0": [-1.2, 1], "jac": rosen_der, "hess": rosen_hess}
LIMAS = [([[0.6, 0.916], [0.916, 2]], [-0.05, 0.01]), ([[2.6, 1.4], [1.4, 0.8]], [0.01, -0.3])]
ELLIPSE = bt.Quadratic(np.diag([1.0, 5.0]))


def path_of(fun, x0, **options):
    points = [np.array(x0, dtype=float)]
    return bt.minimize(fun, x0, callback=lambda step: points.append(step.x), **options), points


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("direction", [slow("gradient"), *DIRECTIONS[1:]])
def test_limas_quadratics_and_rosenbrock(direction, search):
    method = bt.LineSearch(direction, search)
    for q, c in LIMAS:
        result = bt.minimize(bt.Quadratic(q, c), [100, 100], method=method)
        assert (result.status, result.method) == (bt.Status.STATIONARY, direction)
        assert result.x == pytest.approx(-np.linalg.solve(q, c), abs=1e-4)
    result = bt.minimize(**ROSENBROCK, method=method)
    assert result.success
    assert norm(rosen_der(result.x)) <= 1e-6
    assert result.x == pytest.approx([1, 1], abs=1e-5)


def test_newton_takes_one_step_and_conjugate_gradients_two():
    assert bt.minimize(ELLIPSE, [5, 1], method="newton").nit == 1
    for direction in ("cg-fr", "cg-pr", "dfp", "bfgs", "oss"):
        method = bt.LineSearch(direction, searches.Bisection(flatness=1e-10))
        points = path_of(ELLIPSE, [5, 1], method=method)[1]
        assert np.array(points[1:]) == pytest.approx(np.array([[10, -2], [0, 0]]) / 3, abs=1e-8)


def test_a_fixed_step_gives_the_gradient_method_of_the_textbook():
    result, points = path_of(ELLIPSE, [5, 1], method=bt.LineSearch("gradient", searches.Fixed(0.3)))
    assert result.success
    assert points[7] == pytest.approx([5 * 0.7**7, (-0.5) ** 7])


@pytest.mark.usefixtures("unrounded")
def test_a_fixed_step_that_diverges_is_no_success():
    result = bt.minimize(ELLIPSE, [5, 1], method=bt.LineSearch("gradient", searches.Fixed(3)))
    assert (result.status, result.fun) == (bt.Status.STALLED, 15)


def bumpy(seed):
    rng = np.random.default_rng(seed)
    a, unit = rng.normal(size=(8, 4)), 10 ** rng.uniform(-3, 3)

    def fun(x):
        value = np.sin(a @ x).sum() + (x**4).sum() / 8
        return unit * value, unit * (np.cos(a @ x) @ a + x**3 / 2)

    return fun, 3 * rng.normal(size=4)


def references(values, search):
    """What each step's decrease is measured from, by the definitions."""
    for k in range(len(values) - 1):
        if isinstance(search, searches.ZhangHager):
            yield np.average(values[: k + 1], weights=search.eta ** np.arange(k, -1, -1))
        else:
            yield max(values[max(k + 1 - getattr(search, "memory", 1), 0) : k + 1])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("search", "flatness"),
    [
        (searches.Armijo(decrease=0.3), None),
        (searches.Wolfe(decrease=0.1, flatness=0.2), 0.2),
        (searches.Bisection(flatness=0.01), 0.01),
        (searches.GrippoLamparielloLucidi(decrease=0.3, memory=3), None),
        (searches.ZhangHager(decrease=0.3, eta=0.5), None),
        (searches.ZhangHager(decrease=0.3, wolfe=True), 0.9),
    ],
    ids=repr,
)
def test_the_conditions_of_each_search_hold(search, flatness, seed):
    fun, x0 = bumpy(seed)
    method = bt.LineSearch(("gradient", "bfgs")[seed % 2], search)
    points = path_of(fun, x0, method=method, maxiter=10)[1]
    values, gradients = zip(*map(fun, points), strict=True)
    assert len(points) > 5
    for k, reference in enumerate(references(values, search)):
        before, after = (g @ (points[k + 1] - points[k]) for g in gradients[k : k + 2])
        assert before < 0
        ceiling = reference + getattr(search, "decrease", 0) * before
        assert values[k + 1] <= ceiling + 1e-13 * abs(reference)
        assert flatness is None or abs(after) <= -flatness * before * (1 + 1e-6)


def test_rules_of_your_own_get_a_fresh_copy_at_each_run_and_restart():
    counts = []

    class Counting:
        steps = 0

        def __call__(self, point):
            self.steps += 1
            counts.append(self.steps)
            return -point.gradient

    def exact(line):
        return line.slope(0) / (line.slope(0) - line.slope(1))

    method = bt.LineSearch(Counting(), exact, restart=2)
    for _ in range(2):
        points = path_of(ELLIPSE, [5, 1], method=method, maxiter=3)[1]
    assert points[1] == pytest.approx([10 / 3, -2 / 3])
    assert (counts[:3], counts.count(3)) == ([1, 2, 1], 0)


@pytest.mark.parametrize("factor", [1, 0, np.nan, -1e-40])
def test_the_safeguard_mends_a_bad_direction(factor):
    method = bt.LineSearch(lambda point: factor * point.gradient)
    assert bt.minimize(ELLIPSE, [5, 1], method=method).x == pytest.approx([0, 0], abs=1e-6)


def test_the_angle_condition():
    def sideways(point):
        return point.gradient[::-1] * [1, -1] - 0.1 * point.gradient

    points = path_of(ELLIPSE, [5, 1], method=bt.LineSearch(sideways, angle=0.5), maxiter=1)[1]
    assert np.ptp(points[1] - points[0]) == pytest.approx(0, abs=1e-12)  # along -(5, 5)


def test_modified_newton_leaves_the_way_to_a_saddle():
    def fun(x):
        return x[0] ** 2 + np.cos(x[1]), np.array([2 * x[0], -np.sin(x[1])])

    assert bt.minimize(fun, [1, 0.01], method="modified-newton").fun == pytest.approx(-1)


@pytest.mark.parametrize("method", ["bfgs", "cg-pr", "newton"])
@pytest.mark.parametrize("units", [slow([1, 1]), [1e-5, 1e-5], [1e-2, 1e2]])
def test_differences_follow_the_scale_of_each_variable(method, units):
    result = bt.minimize(lambda x: rosen(x / units), np.multiply([-1.2, 1], units), method=method)
    assert result.success
    assert result.x == pytest.approx(units, rel=1e-3)


@pytest.mark.parametrize("search", SEARCHES)
def test_slopes_that_disagree_with_the_values_do_not_make_a_search_creep(search):
    """The values rise along the slopes, so only steps that rounding hides can pass."""
    method = bt.LineSearch("bfgs", search)
    result = bt.minimize(lambda x: (1 + x @ x, -x), [3, 2], method=method)
    assert (result.status, result.nit) == (bt.Status.STALLED, 0)


@pytest.mark.parametrize("with_jac", [True, False])
@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize(("s", "x0"), [(1e-6, [2e-6, 2]), (1e-6, [0, 0]), (1e-10, [2e-10, 2])])
def test_each_variable_is_judged_in_its_own_scale(s, x0, direction, with_jac):
    def fun(x):
        return (x[0] - s) ** 2 + s**2 * (x[1] - 1) ** 2

    jac = (lambda x: 2 * (x - [s, 1]) * [1, s**2]) if with_jac else None
    result = bt.minimize(fun, x0, jac=jac, method=direction)
    assert result.success
    assert result.x[1] == pytest.approx(1, abs=1e-4)
    assert result.x[0] == pytest.approx(s, rel=1e-2)


@pytest.mark.parametrize("method", ["bfgs", "newton", "oss"])
@pytest.mark.parametrize(("units", "factor"), [([1e-6, 1], 1e-12), ([1, 1e6], 1)])
def test_a_valley_along_a_variable_with_small_slopes(units, factor, method):
    def fun(x):
        return factor * rosen(x / units), factor * rosen_der(x / units) / units

    result = bt.minimize(fun, np.multiply([-1.2, 1], units), method=method)
    assert result.success
    assert result.x == pytest.approx(units, rel=1e-2)


def test_a_variable_with_small_slopes_and_a_wrong_one_is_no_success():
    def fun(x):
        return x[0] ** 2 + 1e-12 * x[1] ** 2, np.array([2, -2e-12]) * x

    result = bt.minimize(fun, [1, 2], method="bfgs")
    assert result.status == bt.Status.STALLED
    assert "the scale of every variable" in result.message


def test_a_sparse_hessian():
    q = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(20_000, 20_000))
    term = bt.Quadratic(q, -q @ np.ones(20_000))
    result = bt.minimize(term.__call__, np.zeros(20_000), hess=lambda x: q, method="newton")
    assert (result.nit, result.x.min()) == (1, pytest.approx(1))


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x: (x[0], np.array([1.0, 0])), "UNBOUNDED"),
        (lambda x: (x @ x, -2 * x), "STALLED"),
        (lambda x: (abs(x - 0.3).sum(), np.where(x > 0.3, 1.0, -1.0)), "STALLED"),
        (lambda x: (1e-12 * rosen(x), 1e-12 * rosen_der(x)), "STATIONARY"),
        (lambda x: (1e9 + rosen(x), rosen_der(x)), "STATIONARY"),
        (lambda x: (rosen(x) + 1e4 - 1e4, rosen_der(x)), "STATIONARY"),
        (lambda x: (rosen(x) if x.min() > 0 else np.nan, rosen_der(x)), "STATIONARY"),
    ],
    ids=["linear", "wrong gradient", "kinks", "small", "offset", "cancelling", "domain"],
)
def test_endings(fun, status, search):
    result = bt.minimize(fun, [3, 2], method=bt.LineSearch("bfgs", search))
    assert result.status.name == status
    assert not result.success or result.x == pytest.approx([1, 1], abs=1e-2)


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"direction": "bgfs"}, {}, "did you mean 'bfgs'"),
        ({"search": searches.Wolfe}, {}, "search is the class Wolfe"),
        ({"restart": 0}, {}, "restart is 0"),
        ({"direction": lambda point: [1.0]}, {}, "the direction has 1 entries; expected 2"),
        ({"search": lambda line: None}, {}, "the search returned None"),
        ({}, {"bounds": (0, 9)}, "bfgs cannot take bounds; 'sqp'"),
        ({}, {"checkpoint": "unused"}, "bfgs cannot take a checkpoint"),
    ],
)
def test_mistakes_are_named(options, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bt.minimize(ELLIPSE, [5, 1], method=bt.LineSearch(**options), **given)


def test_differences_that_rounding_blinds_bring_no_success():
    result = bt.minimize(lambda x: rosen(x) + 1e12, [-1.2, 1], method="bfgs")
    assert result.status == bt.Status.STALLED
    assert "remove a large constant" in result.message


@pytest.mark.parametrize("method", ["bfgs", "sqp", "trust-exact"])
def test_differences_find_the_scale_of_a_variable_that_starts_at_zero(method):
    rng = np.random.default_rng(0)
    standard, labels = 1 + rng.normal(size=(200, 3)) / 3, rng.choice([-1, 1], 200)

    def loss(units):
        return lambda w: np.logaddexp(0, labels * (standard @ (units * w))).sum()

    least = scipy_minimize(loss(1.0), np.zeros(3)).fun
    result = bt.minimize(loss(np.array([1, 45, 6e5])), np.zeros(3), method=method)
    assert result.fun == pytest.approx(least, rel=1e-8)
