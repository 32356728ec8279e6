"""Operators and grids, beside the plain first-order method that each is usually given to.

The peers stop on the same duality gap as we do. If scikit-image is installed, the isotropic form is
timed to the value that its steps reach.
"""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import count
from typing import Any

import numpy as np
from banded import timed
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import bundletr as bt

STEPS_A_TEST, WEIGHT = 10, 0.1


def accelerated(step: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> Iterator[np.ndarray]:
    """FISTA with restarts on this proximal gradient step. It yields the points to test."""
    ahead, age = x, 0
    for number in count(1):
        x, before = step(ahead), x
        stride = x - before
        age = 0 if np.vdot(ahead - x, stride) > 0 else age + 1
        ahead = x + age / (age + 3) * stride
        if number % STEPS_A_TEST == 0:
            yield x


def sampled_cosines(n: int) -> tuple[LinearOperator, np.ndarray]:
    """A quarter of the rows of a cosine transform, and their noisy values for a sparse signal."""
    rng = np.random.default_rng(0)
    rows = rng.permutation(n)[: n // 4]

    def transposed(y: np.ndarray) -> np.ndarray:
        spectrum = np.zeros(n)
        spectrum[rows] = y.ravel()
        return fft.idct(spectrum, norm="ortho")

    a = LinearOperator((n // 4, n), lambda x: fft.dct(x.ravel(), norm="ortho")[rows], transposed)
    signal = rng.normal(size=n) * (rng.random(n) < 1 / 64)
    return a, a @ signal + rng.normal(0, 0.01, n // 4)


def lasso_by_fista(a: LinearOperator, b: np.ndarray, weight: float, tol: float) -> float:
    def step(x: np.ndarray) -> np.ndarray:
        x = x - a.T @ (a @ x - b)
        return x - x.clip(-weight, weight)

    for x in accelerated(step, np.zeros(a.shape[1])):
        residual = b - a @ x
        value = residual @ residual / 2 + weight * abs(x).sum()
        dual = residual * min(1, weight / abs(a.T @ residual).max())
        if value - dual @ (b - dual / 2) <= tol * value:
            break
    return value


def noisy_blocks(shape: tuple[int, ...]) -> np.ndarray:
    rng = np.random.default_rng(0)
    levels = rng.random([-(-side // 8) for side in shape])
    return levels[tuple(np.indices(shape) // 8)] + rng.normal(0, 0.1, shape)


def denoising_by_fista(image: np.ndarray, tol: float) -> float:
    """The slopes have an array for each axis, whose last layer stays 0."""
    axes = range(image.ndim)
    heads = [(slice(None),) * k + (slice(1, None),) for k in axes]
    tails = [(slice(None),) * k + (slice(-1),) for k in axes]

    def primal(slopes: np.ndarray) -> np.ndarray:
        x = image + slopes.sum(axis=0)
        for k in axes:
            x[heads[k]] -= slopes[k][tails[k]]
        return x

    def step(slopes: np.ndarray) -> np.ndarray:
        x, slopes = primal(slopes) / (4 * image.ndim), slopes.copy()
        for k in axes:
            slopes[k][tails[k]] += np.diff(x, axis=k)
        return slopes.clip(-WEIGHT, WEIGHT, out=slopes)

    for slopes in accelerated(step, np.zeros((image.ndim, *image.shape))):
        x = primal(slopes)
        variation = sum(abs(np.diff(x, axis=k)).sum() for k in axes)
        value = np.sum((x - image) ** 2) / 2 + WEIGHT * variation
        if value - np.sum(image**2 - x**2) / 2 <= tol * value:
            break
    return value


def compare(name: str, objective: bt.Term, x0: np.ndarray, tol: float, peer: Any) -> None:
    ours, result = timed(partial(bt.minimize, objective, x0, tol=tol, progress=False), repeats=1)
    theirs, value = timed(partial(peer, tol), repeats=1)
    cells = [f"{tol:.0e}", result.status.name, f"{result.fun / value - 1:.0e}", f"{ours:.2f}"]
    print("| " + " | ".join([name, *cells, f"{theirs:.2f}", f"{ours / theirs:.2f} |"]), flush=True)


def isotropic(image: np.ndarray, steps: int) -> None:
    """Ours runs until it has the value that scikit-image has after these steps."""
    from skimage.restoration import denoise_tv_chambolle

    objective = bt.SquaredLoss(1, image) + bt.TotalVariation(WEIGHT, isotropic=True)
    peer = partial(denoise_tv_chambolle, image, WEIGHT, eps=0, max_num_iter=steps)
    theirs, x = timed(peer, repeats=1)
    value = objective(x)[0]

    def stop_there(step: bt.Step) -> None:
        if step.fun <= value:
            raise StopIteration

    run = partial(bt.minimize, objective, image, callback=stop_there, progress=False)
    ours, _ = timed(run, repeats=1)
    name = f"isotropic, {image.shape}, beside {steps} steps of scikit-image"
    print(f"| {name} | | | | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} |", flush=True)


def main() -> None:
    print("| problem | tol | status | our value over the peer's, less 1 | ours | peer | ratio |")
    a, b = sampled_cosines(2**16)
    lasso = bt.SquaredLoss(a, b) + bt.L1(0.02)
    compare("LASSO", lasso, np.zeros(2**16), 1e-6, partial(lasso_by_fista, a, b, 0.02))
    for image in map(noisy_blocks, [(512, 512), (48, 64, 64)]):
        objective = bt.SquaredLoss(1, image) + bt.TotalVariation(WEIGHT)
        for tol in (1e-3, 1e-6):
            compare(str(image.shape), objective, image, tol, partial(denoising_by_fista, image))
        for steps in (20, 200) if find_spec("skimage") else ():
            isotropic(image, steps)


if __name__ == "__main__":
    main()
