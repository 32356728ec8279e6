"""Send a subproblem with known terms to the solver that suits them."""

from dataclasses import replace

from subproblems.backends import reaches_cvxpy
from subproblems.bundle_qp.routes import FEW_VARIABLES, keeps_sparse

from .conic import solve_conic
from .envelopes import EnvelopeNewton
from .norms import Norms
from .one_prox import is_one_prox, solve_with_one_prox
from .polyhedral import solve_polyhedral
from .separable import is_separable, solve_separable
from .statement import CompositeQP, CompositeStep, Duals
from .working_set import solve_on_a_working_set


def solve_composite(qp: CompositeQP, start: Duals) -> CompositeStep:
    """Solve by the best route, and through cvxpy should that fail."""
    may_use_cvxpy = reaches_cvxpy(qp.backend)
    if qp.known.atoms:
        is_conic = may_use_cvxpy and all(term.atom.has("conic") for term in qp.known.atoms)
        if is_conic and qp.known.cones:
            return solve_conic(qp, start)
        if is_one_prox(qp) and (step := solve_with_one_prox(qp, start)).converged:
            return step
        step = EnvelopeNewton(_with_groups_as_prox(qp), solve_composite).solve(start)
        if step.converged or not is_conic:
            return step
        return other if (other := solve_conic(qp, start)).converged else step
    if qp.known.cones or (may_use_cvxpy and keeps_sparse(qp.region.rows)):
        return solve_conic(qp, start)
    step = _solve_directly(qp, start)
    if step.converged or not may_use_cvxpy:
        return step
    return other if (other := solve_conic(qp, start)).converged else step


def solve_without_newton(qp: CompositeQP, start: Duals) -> CompositeStep:
    """For quadratics and norms under rows that Newton's method on the dual cannot cope with."""
    is_small_qp = len(qp.x) <= 2 * FEW_VARIABLES and not qp.known.norms.has_groups
    return solve_polyhedral(qp, start) if is_small_qp else solve_conic(qp, start)


def _solve_directly(qp: CompositeQP, start: Duals) -> CompositeStep:
    if len(qp.x) > FEW_VARIABLES and is_separable(qp):
        return solve_separable(qp, start)
    if qp.factor.ndim == 1 and (len(qp.x) > FEW_VARIABLES or qp.known.norms.has_groups):
        return solve_on_a_working_set(qp, start)
    if qp.known.norms.has_groups:
        return EnvelopeNewton(_with_groups_as_prox(qp), solve_polyhedral).solve(start)
    return solve_polyhedral(qp, start)


def _with_groups_as_prox(qp: CompositeQP) -> CompositeQP:
    known, norms = qp.known, qp.known.norms
    if not norms.has_groups:
        return qp
    known = replace(known, norms=Norms.l1(norms.weights)).with_prox_for_groups(norms)
    return replace(qp, known=known)
