"""Time per oracle call and peak memory as n grows, beside L-BFGS-B with bounds.

Each case runs in a process of its own, for enough calls to fill the bundle.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint

import bundletr as bt

CALLS, CASES = 150, ("free", "bounds", "3 equalities")


class Cost(NamedTuple):
    milliseconds: float  # per call
    interpreter: float  # megabytes, after a small problem
    peak: float
    cuts: float


def solve(n: int, case: str) -> scipy.optimize.OptimizeResult:
    rng = np.random.default_rng(0)
    target, minimize = rng.normal(size=n), partial(bt.minimize, maxfev=CALLS)
    keywords = {} if case in ("free", "3 equalities") else {"bounds": Bounds(-1, 1)}
    if case == "3 equalities":
        keywords["constraints"] = LinearConstraint(rng.normal(size=(3, n)), 1, 1)
    if case == "L-BFGS-B":
        minimize = partial(scipy.optimize.minimize, jac=True, method=case, options={"maxfun": 50})
    return minimize(
        lambda x: (np.abs(x - target).sum(), np.sign(x - target)), np.zeros(n), **keywords
    )


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6  # Linux gives KiB


def cost(n: int, case: str) -> Cost:
    solve(600, case)
    interpreter, started = peak_megabytes(), time.perf_counter()
    result = solve(n, case)
    milliseconds = 1e3 * (time.perf_counter() - started) / result.nfev
    cuts = result.history["cuts"].max() if case in CASES else 0
    return Cost(milliseconds, interpreter, peak_megabytes(), 8 * n * cuts / 1e6)


def row(n: int) -> str:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        *ours, peer = pool.map(partial(cost, n), (*CASES, "L-BFGS-B"))
    cells = [
        f"{one.milliseconds:.1f}, {one.peak:.0f} ({(one.peak - one.interpreter) / one.cuts:.1f})"
        for one in ours
    ]
    return f"| {n:,} | {ours[0].cuts:.0f} | {' | '.join(cells)} | {peer.milliseconds:.1f} |"


if __name__ == "__main__":
    print("Milliseconds per call, peak MB (and that less the interpreter's, over the cuts' size)")
    print(f"| n | cuts, MB | {' | '.join(CASES)} | L-BFGS-B, ms |")
    for size in (10_000, 100_000, 1_000_000):
        print(row(size), flush=True)
