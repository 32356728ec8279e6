"""Time per oracle call as n grows, beside L-BFGS-B on the same function without equalities."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint

import bundletr as bt

CALLS = 50


def milliseconds_per_call(solve: Callable[[], Any]) -> float:
    started = time.perf_counter()
    calls = solve().nfev
    return 1e3 * (time.perf_counter() - started) / calls


def row(n: int) -> str:
    rng = np.random.default_rng(0)
    target, x0, box = rng.normal(size=n), np.zeros(n), Bounds(-1, 1)
    equalities = LinearConstraint(rng.normal(size=(3, n)), 1, 1)

    def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
        return np.abs(x - target).sum(), np.sign(x - target)

    ours = partial(bt.minimize, oracle, x0, maxfev=CALLS)
    options = {"jac": True, "method": "L-BFGS-B", "options": {"maxfun": CALLS}}
    peer = milliseconds_per_call(
        partial(scipy.optimize.minimize, oracle, x0, bounds=box, **options)
    )
    cases = ({}, {"bounds": box}, {"constraints": equalities})
    times = [milliseconds_per_call(partial(ours, **case)) for case in cases]
    return f"{n:9,}" + "".join(f"{ms:9.1f} ({ms / peer:4.1f})" for ms in times) + f"{peer:12.1f}"


if __name__ == "__main__":
    print("Milliseconds per call (and the ratio to L-BFGS-B)")
    print(f"{'n':>9}{'free':>16}{'bounds':>16}{'3 equalities':>16}{'L-BFGS-B':>12}")
    for size in (1_000, 10_000, 100_000):
        print(row(size), flush=True)
