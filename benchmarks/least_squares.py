"""NIST's 27 nonlinear regressions from both of their starts, beside SciPy, with no Jacobians.

The files are read from nist_strd/ in the folder named by BUNDLETR_DATA. A run's digits are those
of its worst parameter against the certified values. Every call of the residuals is counted here.
"""

import argparse
import os
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from scipy import optimize

from bundletr import least_squares

DIGITS, CERTIFIED_DIGITS = 4, 11
FOLDER = Path(os.environ.get("BUNDLETR_DATA", ""), "nist_strd")


def rational(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    top, bottom = np.split(b, [len(b) // 2 + 1])
    return np.polyval(top[::-1], x) / (1 + x * np.polyval(bottom[::-1], x))


def decays(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return b[::2] @ exp(-np.outer(b[1::2], x))


def peaks(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return decays(b[:2], x) + sum(h * exp(-(((x - c) / w) ** 2)) for h, c, w in (b[2:5], b[5:]))


def cycles(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    waves = ((12, *b[1:3]), b[3:6], b[6:])
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in waves)


MODELS: dict[str, Callable[..., np.ndarray]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], peaks),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], rational),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], decays),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
SOLVERS: dict[str, Callable[..., Any]] = {
    "lm": least_squares,
    "gauss-newton": partial(least_squares, method="gauss-newton"),
    "SciPy trf": optimize.least_squares,
    "SciPy lm": partial(optimize.least_squares, method="lm"),
    "SciPy trf, 3-point": partial(optimize.least_squares, jac="3-point"),
    "SciPy trf, 3-point, tight": partial(optimize.least_squares, jac="3-point", **TIGHT),
}


class Case(NamedTuple):
    name: str
    residuals: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray
    certified: np.ndarray


class Outcome(NamedTuple):
    digits: float
    calls: int
    success: bool


def read(name: str) -> list[Case]:
    lines = (FOLDER / f"{name}.dat").read_text().splitlines()
    table = [line.split()[2:5] for line in lines if re.match(r"\s*b\d+ =", line)]
    *starts, certified = np.array(table, dtype=float).T
    y, *predictors = np.loadtxt(lines[60:]).T
    response = np.log(y) if name == "Nelson" else y

    def residuals(b: np.ndarray) -> np.ndarray:
        return MODELS[name](b, *predictors) - response

    return [Case(f"{name} {i}", residuals, x0, certified) for i, x0 in enumerate(starts, 1)]


def cases() -> list[Case]:
    return [case for name in sorted(MODELS) for case in read(name)]


def solve(solver: Callable[..., Any], case: Case) -> Outcome:
    calls = 0

    def counted(b: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return case.residuals(b)

    with np.errstate(all="ignore"):
        result = solver(counted, case.x0)
    error = max(np.abs(result.x / case.certified - 1).max(), 10.0**-CERTIFIED_DIGITS)
    return Outcome(-np.log10(error), calls, bool(result.success))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    if not FOLDER.is_dir():
        print("Skipped: nist_strd/ is not in a folder that BUNDLETR_DATA names.")
        return
    starts = cases()
    print(f"| solver | {DIGITS} digits | success with fewer | median calls | calls | s | missed |")
    print("|---" * 7 + "|")
    for label, solver in SOLVERS.items():
        began = time.perf_counter()
        runs = {case.name: solve(solver, case) for case in starts}
        seconds, calls = time.perf_counter() - began, [run.calls for run in runs.values()]
        missed = [name for name, run in runs.items() if not run.digits >= DIGITS]
        cells = [label, len(runs) - len(missed), sum(runs[name].success for name in missed)]
        cells += [f"{np.median(calls):.0f}", f"{sum(calls):,}", f"{seconds:.1f}", ", ".join(missed)]
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
