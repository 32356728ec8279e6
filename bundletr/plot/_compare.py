"""Several runs on one pair of axes."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

from bundletr import Result

from . import _history
from ._canvas import COLOURS, Axes, given_or_new, legend_beside

_MARKERS = "os^Dv<P>"  # one more than there are colours, so that their pairs do not repeat soon


def compare(
    results: Mapping[Any, Result] | Iterable[Result],
    *,
    f_star: float | None = None,
    against: str = "calls",
    ax: Axes | None = None,
) -> Axes:
    """Draw the values of several runs on one problem, each up to a marker at its result.

    Parameters
    ----------
    results : mapping or iterable of Result
        A mapping's keys are the labels; else the methods' names are. The label of a run that
        did not succeed names its status.
    f_star, against
        As for `convergence`.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    labels, runs = _labelled(results)
    _history.check_options(f_star, against)
    ax = given_or_new(ax)
    curves = [_history.curve_of(run, f_star, against) for run in runs]
    for label, run, curve, colour, marker in zip(
        labels, runs, curves, cycle(COLOURS), cycle(_MARKERS)
    ):
        text = label if run.success else f"{label} ({run.status.name})"
        _history.draw_curve(ax, curve, color=colour)
        ax.plot(curve.spent[-1:], curve.heights[-1:], color=colour, marker=marker, label=text)
    _history.explain_dots(ax, curves)
    _history.label_abscissa(ax, against)
    _history.label_values(ax, runs, f_star)
    _history.scale_values(ax, curves, f_star)
    legend_beside(ax)
    return ax


def _labelled(results: Any) -> tuple[list[str], list[Result]]:
    if isinstance(results, Result) or not isinstance(results, Iterable):
        expected = "a list of results, or a dict of them by label"
        raise TypeError(f"results is of type {type(results).__name__}; expected {expected}")
    runs = dict(results if isinstance(results, Mapping) else enumerate(results))
    if not runs:
        raise ValueError("results is empty; expected at least one result")
    for key, run in runs.items():
        _history.check_result(run, f"results[{key!r}]")
    if isinstance(results, Mapping):
        return [str(key) for key in runs], list(runs.values())
    names = [run.method for run in runs.values()]
    labels = [name if names.count(name) == 1 else f"{name} [{i}]" for i, name in enumerate(names)]
    return labels, list(runs.values())
