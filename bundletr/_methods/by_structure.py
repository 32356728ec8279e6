"""Which proximal methods suit an objective of known terms alone."""

import numpy as np
from scipy import sparse

from bundletr._problem.problem import Problem
from subproblems.fill import cost_of_a_band, factor_costs_at_most
from subproblems.splitting import (
    AcceleratedGradient,
    AlternatingDirections,
    DualGradient,
    Engine,
    InteriorPoint,
    ProximalMultipliers,
    Split,
)

from .lasso.proximal_newton import ProximalNewton

# Up to this many, the bundle method handles a user's prox, whatever the scaling.
_FEW_VARIABLES = 100
# Above this many variables, interior-point steps need far fewer linear systems than semismooth
# Newton steps.
_FOR_INTERIOR_POINTS = 200
# Above this many, one sparse factorization beats a new one for each Newton step.
_MANY_VARIABLES = 4000
# A run on factors takes the time of _FACTORS_A_RUN of them. A gradient step takes that of
# _A_STEP_AN_ENTRY operations of a factor for each entry of the matrices, plus _A_STEP. Estimated
# from total variation on images.
_FACTORS_A_RUN, _A_STEP_AN_ENTRY, _A_STEP = 30, 17, 2e5
FEW_STEPS = 1000  # of a gradient method; on a well-conditioned problem it needs no more


def takes_splitting(problem: Problem) -> bool:
    """Whether there are terms with a prox that the LASSO solver does not know, and no black box."""
    known, objective = problem.objective.known, problem.objective
    if known is None or not known.atoms or known.cones or problem.oracle.black_boxes:
        return False
    if problem.nonlinear is not None or objective.concave is not None:
        return False
    return problem.n > _FEW_VARIABLES or not known.has_domain


def engines_for(split: Split, problem: Problem) -> list[tuple[str, Engine]]:
    """The methods to try, in order. Each takes over when the one before stops making progress."""
    if not all(term.atom.has("stiffness") for term in split.terms):
        first = [("gradient", AcceleratedGradient())] * AcceleratedGradient.takes(split)
        return [*first, ("admm", AlternatingDirections())]
    engines: list[tuple[str, Engine]] = [("multipliers", ProximalMultipliers())]
    if ProximalNewton.takes(split):
        return [("newton", ProximalNewton(problem.constraints)), *engines]
    if InteriorPoint.takes(split):
        is_first = split.n > _FOR_INTERIOR_POINTS
        engines.insert(0 if is_first else 1, ("interior", InteriorPoint()))
    if split.n > _MANY_VARIABLES and _is_denoising_on_a_grid(split):
        engines.insert(0, ("admm", AlternatingDirections()))
    if DualGradient.takes(split) and _is_costly_to_factor(split):
        engines.insert(0, ("dual", DualGradient()))
    if AcceleratedGradient.takes(split) and not all(term.map.is_explicit for term in split.terms):
        engines.insert(0, ("gradient", AcceleratedGradient()))
    return engines


def has_had_its_share(kind: str, split: Split, steps: int) -> bool:
    """Whether so many steps without a factor have cost what the next method is likely to."""
    if kind == "dual":
        rows = abs(sparse.vstack([term.map.matrix for term in split.terms], format="csr"))
        return factor_costs_at_most(rows.T @ rows, _a_fair_share(split, steps))
    return kind == "gradient" and all(term.atom.has("stiffness") for term in split.terms)


def _a_fair_share(split: Split, steps: int) -> float:
    """The cost of a factor at which a run on factors takes as long as these steps."""
    entries = sum(term.map.matrix.nnz for term in split.terms)
    return steps * (_A_STEP_AN_ENTRY * entries + _A_STEP) / _FACTORS_A_RUN


def _is_costly_to_factor(split: Split) -> bool:
    """By the matrix's band, which is quick to find. `has_had_its_share` looks more closely."""
    band = 0
    for rows in (term.map.matrix.tocsr() for term in split.terms if term.map.matrix.nnz):
        firsts = np.repeat(rows.indices.take(rows.indptr[:-1], mode="clip"), np.diff(rows.indptr))
        band = max(band, np.ptp(rows.indices - firsts))
    return cost_of_a_band(split.n, float(band)) > _a_fair_share(split, FEW_STEPS)


def _is_denoising_on_a_grid(split: Split) -> bool:
    is_sparse = split.smooth.is_sparse and all(sparse.issparse(t.map.matrix) for t in split.terms)
    has_a_grid = any(term.map.shape[0] > 1.5 * split.n for term in split.costs)
    return bool(is_sparse and has_a_grid and split.convexity.all() and not split.has_rows)
