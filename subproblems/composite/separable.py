"""A ridge and a linear term, in a diagonal metric: the ridge joins the proximal term."""

import numpy as np

from subproblems.bundle_qp.routes import ScaledQP
from subproblems.bundle_qp.step import step_from

from .statement import CompositeQP, CompositeStep, Duals, Minorant


def is_separable(qp: CompositeQP) -> bool:
    return qp.known.is_diagonal_quadratic and len(qp.errors) > 0 and qp.factor.ndim == 1


def solve_separable(qp: CompositeQP, start: Duals) -> CompositeStep:
    ridge, stiffness = qp.known.smooth.ridge, qp.factor**-2
    if qp.kept is not None:
        stiffness = qp.kept.products.affordable(stiffness, ridge)
    factor = (stiffness + ridge) ** -0.5
    limits = (qp.region, factor, qp.leeway, qp.accuracy)
    plain = ScaledQP(qp.cuts, qp.errors, qp.models, *limits, qp.gradient, qp.kept)
    step = step_from(plain, start.multipliers, qp.backend)

    bent = ridge * step.d
    known = Minorant(qp.gradient + bent, float(bent @ step.d) / 2)
    subgradient = step.subgradient + bent
    error = step.error + known.error
    decrease = float(subgradient @ (subgradient / stiffness)) + error
    duals = Duals(step.multipliers, np.zeros(len(bent)))
    solution = (step.d, step.multipliers, subgradient, error, decrease, step.converged)
    return CompositeStep(*solution, known, step.d, duals)
