"""What the pictures draw, against values worked out apart from them."""

import copy
import importlib
import sys
from functools import partial

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import bundletr as bt
from bundletr import plot


@pytest.fixture(autouse=True)
def _no_window_and_no_trace(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show() was called"))
    before = dict(mpl.rcParams)
    yield
    plt.close("all")
    assert dict(mpl.rcParams) == before


@pytest.fixture
def ax():
    return Figure().subplots()


def bowl(x):
    return (x[0] - 1) ** 2 + 4 * x[1] ** 2 + 2, np.array([2 * (x[0] - 1), 8 * x[1]])


def parabola(x):
    return x**2, 2 * x


def plant(cost, prices):
    made = 2.0 * (cost + prices[0] < 0)
    return made, cost * made, [made]


def drawn(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def with_history(result, **columns):
    """The result with these columns, and one call for each of their feasible iterations."""
    count = len(columns["value"])
    usual = {"calls": np.arange(2, count + 2), "violation": np.zeros(count), "t": np.ones(count)}
    changed = copy.copy(result)
    history = usual | {name: np.array(column) for name, column in columns.items()}
    changed.update(history=history, nit=count, nfev=count + 5, fun=history["value"][-1])
    return changed


@pytest.fixture(scope="module")
def result():
    return bt.minimize(bowl, [4, 3])


def test_each_kind_of_step_has_its_marker(result, ax):
    kinds = ["serious", "null", "shorter", "longer", "boost", "probe"]
    run = with_history(result, value=[9, 9, 9, 9, 3, 3], kind=kinds)
    assert plot.convergence(run, f_star=2, ax=ax) is ax
    assert_array_equal(drawn(ax, "serious step"), [[2, 7], [6, 1]])
    assert_array_equal(drawn(ax, "null step"), [[3, 7], [4, 7]])
    assert_array_equal(drawn(ax, "other trial"), [[5, 7], [7, 1]])
    assert_array_equal(drawn(ax, "end: OPTIMAL"), [[11, 1]])
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log", "oracle calls")
    assert not plt.get_fignums()


def test_an_infeasible_start_adds_a_panel_and_dots():
    far_line = LinearConstraint([1, 1], 50, 50)
    run = bt.minimize(bowl, [0, 0], constraints=far_line)
    values, steps, violations = plot.convergence(run, against="iterations")
    assert_array_equal(steps.lines[0].get_xydata().T, [np.arange(run.nit) + 1, run.history["t"]])
    assert_array_equal(violations.lines[0].get_ydata(), run.history["violation"])
    assert "infeasible" in legend(values)
    assert violations.get_xlabel() == "iterations"


def test_only_segments_that_touch_an_infeasible_point_are_dotted(result, ax):
    plot.compare([with_history(result, value=[1, 5, 4, 3], violation=[2, 0, 0, 0])], ax=ax)
    dotted, solid = ax.lines[:2]
    assert (dotted.get_linestyle(), solid.get_linestyle()) == (":", "-")
    assert_array_equal(dotted.get_ydata(), [1, 5, np.nan, np.nan, np.nan])
    assert_array_equal(solid.get_ydata(), [np.nan, 5, 4, 3, 3])


RUNS = {
    **{
        method: (partial(bt.minimize, bowl, [4, 3], method=method), 2, step)
        for method, step in [
            *((name, "t") for name in ("ellipsoid", "proximal-point", "bfgs", "sqp", "barrier")),
            *((name, "radius") for name in ("dogleg", "trust-sqp")),
        ]
    },
    "dc": (partial(bt.minimize, bowl - bt.L1([2, 0]), [4, 3]), -1, "t"),
    "lasso": (partial(bt.minimize, bt.SquaredLoss([[1]], [3]) + bt.L1(1), [0]), 2.5, "t"),
    "fit": (
        partial(bt.least_squares, lambda x: [x[0], x[0] - 2], [5], method="gauss-newton"),
        1,
        "step",
    ),
    "dual": (partial(bt.decompose, [partial(plant, 1), partial(plant, 5)], lower=3), 7, "t"),
}


@pytest.mark.parametrize("name", RUNS)
def test_every_history_leads_to_the_optimum(name):
    solve, optimum, step = RUNS[name]
    run = solve()
    values, steps = plot.convergence(run, ax=Figure().subplots(2))
    assert_array_equal(values.lines[0].get_ydata()[:-1], run.history["value"])
    assert_allclose(values.lines[0].get_xydata()[-1], [run.nfev, optimum], rtol=1e-5)
    assert values.get_ylabel() == ("dual value" if name == "dual" else "value")
    assert steps.get_ylabel() == step


def test_an_unfinished_dual_run_ends_at_its_bound(ax):
    run = bt.decompose([partial(plant, 1), partial(plant, 5)], lower=3, prices0=-2, maxfev=1)
    plot.convergence(run, f_star=7, ax=ax)
    assert_allclose(drawn(ax, "end: EVALUATION_LIMIT"), [[1, 7 - (2 - 4 + 6)]])


@pytest.mark.usefixtures("unrounded")
@pytest.mark.parametrize(("against", "end"), [("calls", 1), ("iterations", 0), ("seconds", 0)])
def test_a_run_without_iterations(against, end):
    (ax,) = plot.convergence(bt.minimize(bowl, [1, 0], method="bfgs"), f_star=2, against=against)
    assert_array_equal(drawn(ax, "end: STATIONARY"), [[end, 0]])


def test_gaps_and_exact_zeros_stay_in_view(result):
    run = with_history(result, value=[np.inf, 1e3, np.nan, 1e-9, 0])
    ax = plot.convergence(run, f_star=0, columns=["value"])[0]
    ax.figure.draw_without_rendering()
    assert_array_equal(drawn(ax, "iteration")[:, 1], [np.nan, 1e3, np.nan, 1e-9, 0])
    top, small, zero = ax.transData.transform([[2, 1e3], [2, 1e-9], [2, 0]])[:, 1]
    assert ax.bbox.y0 < zero < small - 10 < top < ax.bbox.y1
    assert ax.bbox.x1 <= ax.get_legend().get_window_extent().x0 < ax.figure.bbox.x1


def test_negative_values_keep_a_linear_scale(result, ax):
    plot.convergence(with_history(result, value=[1e6, 1, -1]), ax=ax)
    assert ax.get_yscale() == "linear"


@pytest.mark.usefixtures("unrounded")
def test_compare_labels_and_ends(result, ax):
    short = bt.minimize(bowl, [4, 3], maxfev=1)
    smooth = bt.minimize(bowl, [4, 3], method="bfgs")
    assert plot.compare(iter([result, short, smooth]), f_star=2, ax=ax) is ax
    assert legend(ax) == ["bundle-tr [0]", "bundle-tr [1] (EVALUATION_LIMIT)", "bfgs"]
    assert_array_equal(drawn(ax, legend(ax)[1]), [[1, 9 + 36]])
    assert legend(plot.compare({"mine": result, 0.5: smooth})) == ["mine", "0.5"]


def contour_sets(ax):
    return [one for one in ax.collections if isinstance(one, ContourSet)]


def test_path_is_that_of_the_run_over_true_contours(ax):
    def tenth_of_the_descent(point):
        return -point.gradient / 10

    seen = []
    method = bt.LineSearch(tenth_of_the_descent, lambda line: 1.0)
    plot.path(bowl, [4, 3], method=method, maxiter=3, callback=seen.append, resolution=40, ax=ax)
    expected = [[1 + 3 * 0.8**k, 3 * 0.2**k] for k in range(4)]
    assert_allclose(ax.lines[1].get_xydata(), expected)
    assert_allclose(drawn(ax, "end: ITERATION_LIMIT"), expected[-1:])
    assert len(seen) == 3
    (contours,) = contour_sets(ax)
    for level, ring in zip(contours.levels, contours.get_paths(), strict=True):
        assert_allclose(bowl(ring.vertices.T)[0], level, rtol=0.02)


@pytest.mark.usefixtures("unrounded")
def test_path_marks_the_calls_that_it_does_not_join(ax):
    problem, calls = bt.problems.get("Crescent"), []
    bt.minimize(lambda x: calls.append(tuple(x)) or problem.oracle(x), problem.x0)
    plot.path(problem.oracle, problem.x0, resolution=5, ax=ax)
    joined, others = (set(map(tuple, drawn(ax, name))) for name in ("bundle-tr", "other calls"))
    assert joined | others == set(calls)
    assert not joined & others


def test_path_keeps_the_structure_of_terms(ax):
    plot.path(bt.SquaredLoss(np.eye(2), [3, 0.5]) + bt.L1(1), [4, 4], resolution=4, ax=ax)
    assert_allclose(drawn(ax, "proximal-point")[-1], [2, 0], atol=1e-6)


@pytest.mark.parametrize("bounds", [(2, None), [(2, None), (2, 9)], Bounds(2, np.inf)])
def test_nothing_is_evaluated_beyond_the_bounds(bounds, ax):
    def guarded(x, shift):
        assert x.shape == (2, 1)
        assert x.min() >= 2
        return bowl(x.ravel())[0] + shift

    options = {"jac": lambda x, _: bowl(x.ravel())[1], "args": 5, "bounds": bounds}
    plot.path(guarded, [[4], [1]], xlim=(0, 5), resolution=5, ax=ax, **options)
    assert_array_equal(drawn(ax, "bundle-tr")[:2], [[4, 1], [4, 2]])
    assert_allclose(drawn(ax, "end: OPTIMAL"), [[2, 2]], atol=1e-5)
    assert ax.get_xlim() == (0, 5)
    assert "infeasible" in legend(ax)


@pytest.mark.parametrize(
    "below_line",
    [
        LinearConstraint([1, 2], -np.inf, 0.5),
        NonlinearConstraint(lambda x: (x[0] + 2 * x[1], np.array([1, 2])), -np.inf, 0.5),
        {"type": "ineq", "fun": lambda x, top: top - x[0] - 2 * x[1], "args": (0.5,)},
    ],
)
def test_constraints_are_drawn_where_they_hold(below_line, ax):
    constraints = iter([below_line, LinearConstraint([1, -1], 1, 1)])
    view = {"xlim": (-3, 3), "ylim": (-3, 3), "resolution": 8}
    plot.path(bowl, [2, 2], constraints=constraints, ax=ax, **view)
    shade, equality, _ = (one.get_paths()[0] for one in contour_sets(ax))
    assert shade.contains_points([[0, 0.3], [0, 0.2]]).tolist() == [True, False]
    assert_allclose(equality.vertices @ [1, -1], 1)


@pytest.mark.usefixtures("unrounded")
def test_the_model_is_the_maximum_of_the_tangents(ax):
    assert plot.cutting_planes(parabola, 3, maxfev=2, ax=ax) is ax
    points, values = drawn(ax, "calls").T
    xs, model = drawn(ax, "model").T
    assert (len(points), points[0], ax.texts[0].get_text()) == (2, 3, "1")
    assert_allclose(values, points**2)
    assert_allclose(drawn(ax, "function")[:, 1], xs**2)
    assert_allclose(model, xs**2 - np.min((xs[:, None] - points) ** 2, axis=1), atol=1e-12)


def test_a_domain_leaves_a_gap_and_no_cut(ax):
    def positive_only(x):
        if x < 1:
            raise bt.OutsideDomain([-1], -1)
        return parabola(x)

    plot.cutting_planes(positive_only, 3, xlim=(-1, 4), ax=ax)
    xs, graph = drawn(ax, "function").T
    assert_array_equal(np.isnan(graph), xs < 1)
    assert drawn(ax, "calls")[:, 0].min() == pytest.approx(1, abs=1e-4)


def test_lasso_path_is_soft_thresholding(ax):
    b = np.array([0, 1, -2, 3, 4, 5, 6, 7, 8, -9])
    path = bt.lasso_path(np.eye(10), b, weights=[0.5, 4, 0, 2])
    assert plot.lasso_path(path, names=list("abcdefghij"), ax=ax) is ax
    assert legend(ax) == [*"jihgfed", "2 more"]
    assert_allclose(drawn(ax, "j"), [[4, -5], [2, -7], [0.5, -8.5], [0, -9]], atol=1e-5)
    assert ax.get_xlim()[0] > 4 > 0 > ax.get_xlim()[1]


def test_a_lasso_path_of_zeros_says_so(ax):
    plot.lasso_path(bt.lasso_path(np.eye(2), [1, 2], weights=[5, 9]), ax=ax)
    assert_array_equal(drawn(ax, "all zero"), [[9, 0], [5, 0]])


def test_lasso_path_tells_unfinished_solves(ax):
    path = bt.lasso_path(np.eye(1), [5], weights=[3, 2, 1])
    path.statuses[1:], path.fun[2] = [bt.Status.STALLED, bt.Status.STOPPED], np.nan
    plot.lasso_path(path, ax=ax)
    assert_allclose(drawn(ax, "x[0]"), [[3, 2], [2, 3]], atol=1e-5)
    assert [segment[0, 0] for segment in ax.collections[0].get_segments()] == [2]


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda r: plot.convergence(r.history), TypeError, "result is of type dict"),
        (lambda r: plot.convergence(r, f_star=-np.inf), ValueError, "f_star is -inf"),
        (lambda r: plot.convergence(r, f_star="0"), TypeError, "f_star"),
        (lambda r: plot.convergence(r, against="time"), ValueError, "against is 'time'"),
        (lambda r: plot.convergence(r, columns=["kind"]), ValueError, "columns is"),
        (lambda r: plot.convergence(r, ax=Figure()), TypeError, "ax is of type Figure"),
        (lambda r: plot.convergence(r, ax=Figure().subplots(4)), ValueError, "ax holds 4"),
        (plot.compare, TypeError, "expected a list of results"),
        (lambda r: plot.compare([]), ValueError, "results is empty"),
        (lambda r: plot.compare({"a": r, "b": 1}), TypeError, r"results\['b'\]"),
        (lambda r: plot.path(r, [0, 0]), TypeError, "a result holds no points"),
        (lambda r: plot.path(bowl, [0, 0, 0]), ValueError, "x0 has size 3; expected 2"),
        (lambda r: plot.path(bowl, [0, 0], ylim=(1, 0)), ValueError, "ylim"),
        (lambda r: plot.path(bowl, [0, 0], resolution=1), ValueError, "resolution"),
        (lambda r: plot.path(bowl, [0, 0], warm_start=r), TypeError, "warm_start"),
        (lambda r: plot.path(bowl, [0, 0], callback=1), TypeError, "callback"),
        (lambda r: plot.path(bowl, [0, 0], metod="bfgs"), TypeError, "did you mean 'method'"),
        (lambda r: plot.cutting_planes(bowl, [0, 0]), ValueError, "expected 1"),
        (lambda r: plot.cutting_planes(parabola, 1, ax=1), TypeError, "ax is of type int"),
        (plot.lasso_path, TypeError, "bundletr.lasso_path"),
        (lambda r: plot.lasso_path(bt.lasso_path([[1]], [1], 1), names=[]), ValueError, "names"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(call, error, cause, result):
    with pytest.raises(error, match=cause):
        call(result)
    assert not plt.get_fignums()


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("bundletr.plot")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"bundletr.plot needs matplotlib.*bundletr\[plot\]"):
        importlib.import_module("bundletr.plot")


def test_a_term_is_set_up_once_for_all_the_contours(monkeypatch):
    term = bt.Oracle(lambda x: (abs(x - 1).sum(), np.sign(x - 1)))
    monkeypatch.setattr(bt.Oracle, "__call__", lambda *_: pytest.fail("a direct call"))
    assert bt.plot.path(term, [3, 2], resolution=10).collections


def test_a_constraint_written_in_torch():
    pytest.importorskip("torch")
    disc = NonlinearConstraint(lambda x: x.norm(), 0, 1, jac="torch")
    ax = bt.plot.path(lambda x: -x.sum(), [0.1, 0], jac="torch", constraints=disc, resolution=9)
    assert ax.lines[-1].get_xydata()[0] == pytest.approx([0.5**0.5] * 2, abs=1e-2)
    assert "infeasible" in [text.get_text() for text in ax.get_legend().get_texts()]
