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
    """The solution of a bundle subproblem, as `solve_bundle_qp` returns it.

    It includes the aggregate cut: at every allowed step p, the cutting-plane model is at least
    ``subgradient @ p - error``. This follows from the multipliers alone, so it holds even if
    `converged` is false.

    Attributes
    ----------
    d : ndarray, shape (n,)
        The step. It never violates a bound.
    multipliers : Multipliers
        The multipliers μ of the cuts, σ of the rows, and those of the bounds.
    subgradient : ndarray, shape (n,)
        The aggregate subgradient: ``cuts.T @ μ + rows.T @ σ`` plus the multipliers of the bounds.
    error : float
        The aggregate linearization error: ``errors @ μ``, plus each multiplier of a row or bound
        times its active limit.
    decrease : float
        The decrease that the model predicts for the step: -v in Aguila Fumey (1991), (IV.1.13).
    converged : bool
        Whether d meets the linear constraints, and the duality gap is as small as was asked.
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
    """Solve the quadratic subproblem of a proximal bundle method.

    It minimizes ``max(cuts @ d - errors) + norm(d)**2 / (2 * t)`` over the steps d in `region`.
    This is problem (IV.1.8) of Aguila Fumey (1991).

    Parameters
    ----------
    cuts : ndarray, shape (k, n)
        The subgradients, one in each row.
    errors : ndarray, shape (k,)
        The linearization errors of the cuts at the centre, α in (IV.1.3).
    t : float
        The step parameter, a positive number. A larger t allows a longer step.
    region : Polyhedron, optional
        The allowed steps. By default all steps are allowed. For the equalities of (IV.1.8), set
        both limits to ``-β h(x)``.
    owners : ndarray of int, shape (k,), optional
        For a sum with one model for each term: the model that each cut belongs to, numbered from 0
        without gaps. The maximum is then taken within each model, and the maxima are added. By
        default all cuts belong to one model.
    scaling : ndarray, shape (n,) or (n, n), optional
        A matrix W, or its diagonal, that replaces ``norm(d)`` by ``norm(solve(W, d))``. The default
        is the identity.
    backend : {"auto", "daqp", "osqp", "cvxpy"} or Backend, default "auto"
        The QP solver.
    start : Multipliers, optional
        The multipliers of a similar subproblem, to start from. By default there is no warm start.
    rtol : float, default 1e-8
        The duality gap to accept, relative to the predicted decrease.
    atol : float, default 0
        The duality gap to accept, in absolute terms.
    leeway : float or ndarray of shape (m,), default 0
        The feasibility tolerance: by how much d may violate each row of `region`, beyond rounding.

    Returns
    -------
    BundleStep
        The step, its multipliers, the aggregate cut and the predicted decrease.

    Examples
    --------
    The function ``abs(x)`` has two cuts. At the centre x = 1 their errors are 0 and 2, and the step
    goes to the kink.

    >>> from subproblems import solve_bundle_qp
    >>> step = solve_bundle_qp([[1.0], [-1.0]], [0.0, 2.0], t=4.0)
    >>> print(step.d.round(4), round(step.decrease, 4), step.converged)
    [-1.] 1.0 True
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
    """Solve the QP, and derive the aggregate cut from the multipliers."""
    region = qp.region
    z, multipliers, converged, aggregate = qp.solve(start, backend)
    d = np.minimum(np.maximum(transformed(z, qp.factor.T), region.lower), region.upper)

    weights, on_rows, on_bounds = multipliers
    is_held = len(on_rows) or len(on_bounds.nonzero()[0])
    if aggregate is None:
        aggregate = weights @ qp.cuts
        if is_held:
            aggregate += on_bounds + region.rows.T @ on_rows
        if qp.linear is not None:
            aggregate += qp.linear
    error = float(weights.dot(qp.errors))
    if is_held:
        error += region.support(on_rows, on_bounds)
    pull = transformed(aggregate, qp.factor)
    return BundleStep(d, multipliers, aggregate, error, float(pull.dot(pull)) + error, converged)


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
