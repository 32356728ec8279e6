"""Seeded problems of the LASSO family, each as terms and as a cvxpy expression."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

import bundletr as bt


class TermProblem(NamedTuple):
    objective: bt.Term
    x0: Any
    conic: Callable[[Any], Any]  # of the flat variable


def differences(n: int) -> Any:
    return sparse.csr_array(sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)))


def denoising(side: int, seed: int) -> TermProblem:
    """A noisy crop of scikit-learn's china.jpg."""
    from sklearn.datasets import load_sample_image

    crop = slice(100, 356, 256 // side)
    image = load_sample_image("china.jpg").mean(axis=2)[crop, crop] / 255
    noisy = image + 0.1 * np.random.default_rng(seed).normal(size=image.shape)
    one, b = sparse.eye_array(side), noisy.ravel()
    jumps = sparse.vstack(
        [sparse.kron(one, differences(side)), sparse.kron(differences(side), one)]
    )
    objective = bt.SquaredLoss(sparse.eye_array(side**2), b) + bt.TotalVariation(0.1)
    return TermProblem(
        objective, noisy, lambda x: cp.sum_squares(x - b) / 2 + 0.1 * cp.norm1(jumps @ x)
    )


def regression(kind: str, rows: int, n: int, seed: int) -> TermProblem:
    """Correlated columns, a few runs of equal coefficients, and noise with heavy tails."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(rows, n)) + 0.7 * rng.normal(size=(rows, 1))
    truth = np.repeat(rng.normal(size=20) * (np.arange(20) % 4 == 0), n // 20)
    b, root = a @ truth + rng.standard_t(3, rows), rows**0.5
    signed, jumps = np.sign(b)[:, None] * a, differences(n)
    loss, weight, conic = {
        "fused LASSO": (
            bt.SquaredLoss(a, b) + bt.TotalVariation(2 * root),
            root,
            lambda x: cp.sum_squares(a @ x - b) / 2 + 2 * root * cp.norm1(jumps @ x),
        ),
        "Huber": (bt.Huber(1.0).of(a, b), root, lambda x: cp.sum(cp.huber(a @ x - b)) / 2),
        "square-root LASSO": (bt.Norm(2).of(a, b), 2.0, lambda x: cp.norm(a @ x - b)),
        "L1-SVM": (bt.Hinge().of(signed), root / 4, lambda x: cp.sum(cp.pos(1 - signed @ x))),
    }[kind]
    return TermProblem(loss + bt.L1(weight), np.zeros(n), lambda x: conic(x) + weight * cp.norm1(x))


def completion(side: int, seed: int) -> tuple[Any, Any]:
    """A matrix of rank 3 with noise, and which of its entries are seen."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(side, 3)) @ rng.normal(size=(3, side))
    return matrix + 0.1 * rng.normal(size=matrix.shape), rng.random(matrix.shape) < 0.4
