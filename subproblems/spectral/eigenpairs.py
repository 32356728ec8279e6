"""The leading eigenpairs of a symmetric matrix, and a bound on the largest eigenvalue."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import lobpcg

from subproblems.backends import without_warnings
from subproblems.clock import OutOfTime, check_time, has_time
from subproblems.linalg import EPS, Array, Matrix, dense, length

_SMALL = 1000  # up to this order LAPACK is faster than an iterative solver, and exact
_ITERATIONS, _ROUNDS = 40, 12  # LOBPCG iterations in a round, and the most rounds
_GUARDS = 4  # extra random vectors, which find eigenvectors that the start is orthogonal to
_RISK = 1e-10  # the probability that a bound is wrong
_MOST_LANCZOS_STEPS = 30_000
_LAPACK = 6  # its time, as operations of a matrix product, over the cube of the order


class Spectrum(NamedTuple):
    """Orthonormal vectors with their Rayleigh quotients, largest first. No eigenvalue is above
    `upper`."""

    values: Array
    vectors: Array
    upper: float


def is_small(order: int) -> bool:
    return order <= _SMALL


def leading(matrix: Matrix, count: int, accuracy: float, start: Array | None = None) -> Spectrum:
    """About `count` leading eigenpairs.

    An iterative solver aims to bring `upper` within `accuracy` of the largest value. When the
    time is up it stops short of that, and `upper` is still a bound.
    """
    order = matrix.shape[0]
    if is_small(order):
        return _by_lapack(dense(matrix), min(count, order))
    rng = np.random.default_rng(0 if start is None else abs(hash(float(start[0, 0]))))
    vectors = np.zeros((order, 0)) if start is None else start[:, :count]
    radii = abs(matrix).sum(axis=1) - np.abs(matrix.diagonal())
    lowest, highest = (matrix.diagonal() - radii).min(), (matrix.diagonal() + radii).max()
    accuracy = max(accuracy, 64 * EPS * max(abs(lowest), abs(highest)))
    for rounds in range(1, _ROUNDS + 1):
        guards = rng.normal(size=(order, count + _GUARDS - vectors.shape[1]))
        values, vectors = _iterated(matrix, np.hstack([vectors, guards]), accuracy)
        values, vectors = values[:count], vectors[:, :count]
        residuals = matrix @ vectors - vectors * values
        hoped = _bound(values, residuals, (values[0] + values[-1]) / 2) - values[0]
        is_last = rounds == _ROUNDS or not has_time()
        if hoped > accuracy and not is_last:
            continue
        margin = hoped + accuracy if is_last else max(values[0] - values[-1], accuracy) / 2
        steps = _lanczos_steps(order, values[0] - lowest, margin)
        if 2 * steps * matrix.size > order**3 and has_time(_LAPACK * order**3):
            return _by_lapack(dense(matrix), count)  # exact, and sooner than those steps
        beyond = _bound_beside(matrix, vectors, lowest, values[0], steps, rng)
        upper = _bound(values, residuals, beyond)
        if is_last or upper - values[0] <= accuracy:
            break
    return Spectrum(values, vectors, max(min(upper, highest), values[0]))


def _by_lapack(matrix: Array, count: int) -> Spectrum:
    order = len(matrix)
    try:
        values, vectors = linalg.eigh(matrix, subset_by_index=(order - count, order - 1))
    except linalg.LinAlgError:
        values = np.zeros(0)
    if len(values) < count:  # that driver can fail inside a tight cluster
        values, vectors = np.linalg.eigh(matrix)
    top = slice(None, -count - 1, -1)
    return Spectrum(values[top], vectors[:, top].copy(), float(values[-1]))


def _iterated(matrix: Matrix, start: Array, accuracy: float) -> tuple[Array, Array]:
    """Ritz pairs from LOBPCG, largest first. They are recomputed, as a bound will rest on them."""

    def times(block: Array) -> Array:
        check_time()
        return matrix @ block

    found = np.linalg.qr(start)[0]
    with without_warnings(), suppress(OutOfTime):  # LOBPCG warns if it has not converged
        found = lobpcg(times, found, tol=accuracy, maxiter=_ITERATIONS)[1]
    basis = np.linalg.qr(found)[0]
    values, rotation = np.linalg.eigh(basis.T @ (matrix @ basis))
    return values[::-1], basis @ rotation[:, ::-1]


def _bound(values: Array, residuals: Array, beyond: float) -> float:
    """An upper bound on all eigenvalues.

    It holds if no vector orthogonal to the Ritz vectors has a Rayleigh quotient above `beyond`.
    """
    coupling = np.asarray(np.linalg.qr(residuals, mode="r"))
    blocks = [[np.diag(values), coupling.T], [coupling, beyond * np.eye(len(values))]]
    return float(np.linalg.eigvalsh(np.block(blocks))[-1])


def _exponent(order: int) -> float:
    return math.log(1.648 * math.sqrt(order) / _RISK)


def _lanczos_steps(order: int, width: float, margin: float) -> int:
    """The steps that bring `_bound_beside` within about `margin`, in a spectrum of this width."""
    wanted = _exponent(order) * math.sqrt(width / (margin or 1.0)) / 2
    return int(np.clip(wanted + 2, _exponent(order), _MOST_LANCZOS_STEPS))


def _bound_beside(
    matrix: Matrix,
    vectors: Array,
    lowest: float,
    top: float,
    steps: int,
    rng: np.random.Generator,
) -> float:
    """Bound the Rayleigh quotients orthogonal to `vectors` from above, by Lanczos steps.

    From a random start, k Lanczos steps miss the largest by over ε of the spectrum's width with a
    probability of at most ``1.648 sqrt(n) exp(-sqrt(ε) (2 k - 1))`` (Kuczyński and Woźniakowski
    1992, theorem 4.2).
    """
    exponent = _exponent(len(vectors))
    v, before, beta = rng.normal(size=len(vectors)), np.zeros(len(vectors)), 0.0
    v -= vectors @ (v @ vectors)
    v /= length(v)
    alphas, betas = [], []
    for done in range(steps):
        if done > exponent and not has_time():
            steps = done
            break
        w = matrix @ v - lowest * v
        alphas.append(float(w @ v))
        w -= alphas[-1] * v + beta * before
        w -= vectors @ (w @ vectors)
        beta = length(w)
        if beta <= EPS * (top - lowest):  # the start lies in an invariant subspace
            break
        betas.append(beta)
        v, before = w / beta, v
    last = (len(alphas) - 1,) * 2
    found = linalg.eigvalsh_tridiagonal(alphas, betas[: last[0]], select="i", select_range=last)[0]
    return lowest + float(found) / (1 - (exponent / (2 * steps - 1)) ** 2)
