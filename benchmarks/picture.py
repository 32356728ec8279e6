"""Draw docs/profile.png: performance profiles in oracle calls.

The problems are the classic 16 and the held-out applications without constraints. SciPy's own
stopping tests are turned off, so that each solver gets as far as it can in 3,000 calls.
"""

from functools import partial
from pathlib import Path

import numpy as np
import scipy.optimize
from compare import task_sets
from matplotlib.figure import Figure
from measuring import trace

import bundletr as bt

BUDGET, ERRORS, WIDEST = 3000, (1e-3, 1e-6), 32
_scipy = partial(scipy.optimize.minimize, jac=True)
SOLVERS = {
    "bundletr": partial(bt.minimize, maxfev=BUDGET),
    "the 1991 method": partial(bt.minimize, method=bt.BundleTrustRegion.published(), maxfev=BUDGET),
    "SciPy BFGS": partial(_scipy, method="BFGS", options={"gtol": 0, "maxiter": BUDGET}),
    "SciPy L-BFGS-B": partial(
        _scipy, method="L-BFGS-B", options={"ftol": 0, "gtol": 0, "maxfun": BUDGET}
    ),
}


def draw(axes, calls: np.ndarray) -> None:
    """`calls` has a row for each problem and a column for each solver."""
    factors = np.geomspace(1, WIDEST, 400)
    is_within = calls[..., None] <= factors * calls.min(axis=1)[:, None, None]
    shares = (is_within & (calls <= BUDGET)[..., None]).mean(axis=0)
    for name, share, style in zip(SOLVERS, shares, ("-", "--", "-.", ":"), strict=True):
        axes.step(factors, share, style, where="post", label=name, linewidth=2)
    axes.set(xscale="log", xlim=(1, WIDEST), ylim=(0, 1.03))
    axes.set_xticks(2 ** np.arange(6), map(str, 2 ** np.arange(6)))
    axes.set_xlabel("oracle calls, as a multiple of the best solver's")
    axes.minorticks_off()
    axes.grid(alpha=0.3)


def main() -> None:
    sets = task_sets(0)
    tasks = [task for task in sets["classic"]() + sets["held-out"]() if not task[1]]
    runs = [[trace(solve, task, min(ERRORS)) for solve in SOLVERS.values()] for task in tasks]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, error in zip(figure.subplots(1, 2, sharey=True), ERRORS, strict=True):
        calls = np.array([[run.calls_to(error) for run in row] for row in runs])
        draw(axes, calls)
        axes.set_title(f"to a relative error of 1e{np.log10(error):.0f}")
        for task, row in zip(tasks, calls, strict=True):
            if row[2:].min() < row[0]:
                print(f"SciPy is first to {error:g} on {task[0].name}: {row[2:].min()} < {row[0]}")
    figure.axes[0].set_ylabel(f"share of {len(tasks)} problems")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(Path(__file__).parents[1] / "docs" / "profile.png", dpi=100)


if __name__ == "__main__":
    main()
