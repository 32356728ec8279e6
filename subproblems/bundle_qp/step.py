"""The regularized cutting-plane subproblem, Aguila Fumey (1991), equation (IV.1.8)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from subproblems.backends import Backend, as_backend
from subproblems.linalg import Array, Indices, transformed
from subproblems.polyhedron import Polyhedron

from .routes import Multipliers, ScaledQP
from .standard import Accuracy, Models


@dataclass(frozen=True)
class BundleStep:
    """The solution of the subproblem.

    For every allowed step p the model is at least ``subgradient @ p - error``. This follows from
    the multipliers alone, so it holds even where `converged` is false.

    Attributes
    ----------
    d : ndarray
        The step. It never violates a bound.
    multipliers : Multipliers
    subgradient : ndarray
        ``cuts.T @ μ + rows.T @ σ + bound multipliers``.
    error : float
        ``errors @ μ`` plus each other multiplier times the limit that it presses on.
    decrease : float
        The predicted decrease -v of (IV.1.13).
    converged : bool
        Whether d meets the rows and the duality gap is as small as was asked.
    """

    d: Array
    multipliers: Multipliers
    subgradient: Array
    error: float
    decrease: float
    converged: bool


def solve_bundle_qp(
    cuts: Array,
    errors: Array,
    t: float,
    region: Polyhedron | None = None,
    *,
    owners: Indices | None = None,
    scaling: Array | None = None,
    backend: str | Backend = "auto",
    start: Multipliers | None = None,
    rtol: float = 1e-8,
    atol: float = 0.0,
    leeway: Array | float = 0.0,
) -> BundleStep:
    """Minimize ``max(cuts @ d - errors) + |d|**2 / (2 t)`` over the steps d in `region`.

    Parameters
    ----------
    cuts : ndarray, shape (k, n)
        Subgradients, one a row.
    errors : ndarray, shape (k,)
        Their linearization errors α (IV.1.3).
    t : float
        The step parameter.
    region : Polyhedron, optional
        The allowed steps. The equalities of (IV.1.8) have both limits at ``-β h(x)``.
    owners : ndarray of int, shape (k,), optional
        For a sum with a model for each term, the model that each cut belongs to, numbered from 0
        without gaps. The maximum is then taken within each model, and the maxima are added.
    scaling : ndarray, shape (n,) or (n, n), optional
        The matrix W, or its diagonal, of the metric ``|d| = norm(solve(W, d))``.
    backend : {"auto", "daqp", "osqp", "cvxpy"} or Backend
    start : Multipliers, optional
        Those of a nearby subproblem.
    rtol, atol : float
        The duality gap accepted: relative to the predicted decrease, and absolute.
    leeway : float or ndarray of shape (m,)
        By how much d may miss each row, beyond rounding.
    """
    cuts, errors = np.asarray(cuts, dtype=float), np.asarray(errors, dtype=float)
    _check_input(cuts, errors, t, region)
    k, n = cuts.shape
    region = region or Polyhedron.whole_space(n)
    m = len(region.row_lower)
    start = start or Multipliers(np.zeros(k), np.zeros(m), np.zeros(n))
    factor = t**0.5 * (np.ones(n) if scaling is None else scaling)
    models, accuracy = _models(owners, k), Accuracy(rtol, atol)
    scaled = ScaledQP(cuts, errors, models, region, factor, np.zeros(m) + leeway, accuracy)
    return step_from(scaled, start, as_backend(backend))


def step_from(qp: ScaledQP, start: Multipliers, backend: Backend) -> BundleStep:
    """Solve it, and derive the aggregate cut from the multipliers."""
    qp = qp.folded() if qp.kept is None else qp
    region = qp.region
    z, multipliers, converged, subgradient = qp.solve(start, backend)
    d = np.minimum(np.maximum(transformed(z, qp.factor.T), region.lower), region.upper)
    if subgradient is None:
        subgradient = multipliers.cuts @ qp.cuts + multipliers.bounds
        if len(multipliers.rows):
            subgradient += region.rows.T @ multipliers.rows
        if qp.linear is not None:
            subgradient += qp.linear
    error = float(multipliers.cuts @ qp.errors)
    error += region.support(multipliers.rows, multipliers.bounds)
    pull = transformed(subgradient, qp.factor)
    return BundleStep(d, multipliers, subgradient, error, float(pull @ pull) + error, converged)


def _models(owners: Indices | None, k: int) -> Models:
    if owners is None:
        return Models(np.zeros(k, dtype=np.intp))
    owners = np.asarray(owners)
    fits = owners.shape == (k,) and owners.dtype.kind in "iu"
    if not fits or (np.count_nonzero(owners) and (owners.min() or not np.bincount(owners).all())):
        raise ValueError(f"owners is {owners}; expected {k} integers from 0 up, without gaps")
    return Models(owners.astype(np.intp))


def _check_input(cuts: Array, errors: Array, t: float, region: Polyhedron | None) -> None:
    if cuts.ndim != 2 or not cuts.size or errors.shape != cuts.shape[:1]:
        shapes = f"cuts has shape {cuts.shape} and errors {errors.shape}"
        raise ValueError(f"{shapes}; expected (k, n) and (k,) with k, n >= 1")
    if not 0 < t < np.inf:
        raise ValueError(f"t is {t}; expected a positive finite number")
    if region is not None and region.rows.shape[1] != cuts.shape[1]:
        raise ValueError(f"region has {region.rows.shape[1]} variables, cuts has {cuts.shape[1]}")
