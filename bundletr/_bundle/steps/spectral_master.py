"""The master problem for largest eigenvalues, whose models hold infinitely many cuts.

Two solvers alternate. A small semidefinite program (SDP) has the full spectral models, but replaces
the bounds and the known terms by a quadratic around the last step. It gives one cut for each
eigenvalue term. The usual master problem has only those cuts, but treats everything else exactly.
Where the quadratic is exact, one turn is enough. Otherwise this is the alternating scheme of
Helmberg and Kiwiel (2002).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bundletr._problem.tolerance import Tolerance
from subproblems import Backend, Polyhedron
from subproblems.bundle_qp import Accuracy, Models
from subproblems.composite import Known
from subproblems.linalg import Array, Mask, excess
from subproblems.spectral import Block, Rest, solve_with_blocks

from ..interfaces import MasterStep, Planes, ProximalTerm, Subproblem
from ..models.model import Model
from .master import MasterProblem
from .metric import Metric

OnTheCuts = Callable[[], MasterStep]

# No semidefinite program is solved for a step that predicts less than this fraction of the
# tolerance, as more cuts could only lower that prediction.
_WORTH_AN_SDP = 0.5
# The duality gap of that program, as a fraction of the predicted decrease.
_SDP_GAP = 1e-3
# It takes up to _MOST_TURNS with the usual master problem. They end once their gap is
# _GAP_OF_THE_TURNS of the decrease, or once a turn gains less than _LEAST_GAIN_OF_A_TURN of it.
_MOST_TURNS, _GAP_OF_THE_TURNS, _LEAST_GAIN_OF_A_TURN = 10, 0.05, 1e-3
# A step whose gap is then this multiple of its decrease counts as not converged.
_USELESS_GAP = 10.0
# Up to so many variables the program gets a full Hessian of the known terms, and else a diagonal.
_LEARNT_HESSIAN_UP_TO = 300
# With more linear rows than this, they would take most of that program's time.
_MOST_SDP_ROWS = 500


class SpectralMaster(MasterProblem):
    """Alternates the two solvers, and learns the known terms' Hessian if it is not diagonal."""

    def __init__(self, known: Known | None, backend: Backend, gap: float, n: int) -> None:
        super().__init__(known, backend, gap, None)
        self._hessian = np.zeros(n) if known is None else known.smooth.diagonal
        is_coupled = known is not None and (
            known.has_others or known.norms.has_groups or not known.smooth.is_diagonal
        )
        if is_coupled and n <= _LEARNT_HESSIAN_UP_TO:
            self._hessian = np.diag(self._hessian)

    def solve(
        self, model: Model, proximal: ProximalTerm, metric: Metric, tolerance: Tolerance
    ) -> MasterStep:
        on_the_cuts = partial(super().solve, model, proximal, metric, tolerance)
        step = on_the_cuts()
        if proximal.centre is not None:  # an ellipsoid's steps rest on the cuts alone
            return step
        if step.decrease > _WORTH_AN_SDP * tolerance.absolute:
            factor = math.sqrt(proximal.t) * metric.in_use
            step = self._in_turns(model, step, on_the_cuts, factor, tolerance.absolute)
        if step.decrease > tolerance.absolute:
            return step
        # The run is about to end. One more cut, which nearly cancels the aggregate subgradient, may
        # save the oracle calls that a certificate would otherwise need.
        left = step.subgradient
        for term in model.spectral:
            left = term.cancel(left)
        return on_the_cuts()._replace(d=step.d)

    def _in_turns(
        self,
        model: Model,
        step: MasterStep,
        on_the_cuts: OnTheCuts,
        factor: Array,
        tolerance: float,
    ) -> MasterStep:
        """Alternate the solvers. Return the cuts' multipliers, with the best d of either solver.

        The proximal term is ``|z|**2 / 2`` for ``d = factor @ z``.
        """
        blocks = [term.block() for term in model.spectral]
        accuracy = Accuracy(_SDP_GAP, _SDP_GAP * tolerance)
        steps, has_gained = [step.d], True
        for turns_left in range(_MOST_TURNS, -1, -1):
            subproblem = model.subproblem()
            gaps = [self._gap(subproblem, factor, step, d, blocks) for d in steps]
            d, gap = steps[np.argmin(gaps)], min(gaps)
            if gap <= _GAP_OF_THE_TURNS * step.decrease or not (has_gained and turns_left):
                break
            planes, (region, rest) = subproblem.planes, self._around(subproblem, step)
            cuts = (planes.slopes, planes.errors, planes.components)
            found, solutions = solve_with_blocks(*cuts, blocks, region, factor, rest, accuracy)
            for term, solution, block in zip(model.spectral, solutions, blocks, strict=True):
                term.take_solution(solution, block)
            before, step = step, on_the_cuts()
            self._learn(subproblem.x, before, step)
            hoped = (1 - _LEAST_GAIN_OF_A_TURN) * _dual_cost(before)
            has_gained = _dual_cost(step) < hoped
            steps = [d, step.d, *_allowed(subproblem, found, step)]
        is_of_use = gap <= _USELESS_GAP * step.decrease
        return step._replace(d=d, converged=step.converged and is_of_use)

    def _gap(
        self, subproblem: Subproblem, factor: Array, step: MasterStep, d: Array, blocks: list[Block]
    ) -> float:
        """The cost of d with the semidefinite blocks, less the optimal cost without them."""
        planes = subproblem.planes
        gap = _cost(planes, blocks, factor, d) - _cost(planes, [], factor, step.d)
        if self._known is None or d is step.d:
            return gap
        x = subproblem.x
        gap += self._known.fresh_value(x + d) - self._known.fresh_value(x + step.d)
        return gap if math.isfinite(gap) else math.inf

    def _around(self, subproblem: Subproblem, step: MasterStep) -> tuple[Polyhedron, Rest]:
        """The constraint rows for the SDP, and the quadratic that replaces the other terms.

        If there are many rows, they enter only through their multipliers, in the linear term.
        """
        region, subtracted = subproblem.region, subproblem.planes.subtracted
        slope = step.known.slope if subtracted is None else step.known.slope - subtracted
        value = float(slope @ step.d) - step.known.error
        if len(region.row_lower) > _MOST_SDP_ROWS:
            slope = slope + subproblem.start.rows @ region.rows
            region = Polyhedron.whole_space(len(slope))
        return region, Rest(step.d, value, slope, self._hessian, self._is_free(subproblem.x, step))

    def _is_free(self, x: Array, step: MasterStep) -> Mask:
        """The variables that the step holds on no bound and no kink."""
        is_free = step.multipliers.bounds == 0
        return (
            is_free if self._known is None else is_free & self._known.norms.is_smooth_at(x + step.d)
        )

    def _learn(self, x: Array, before: MasterStep, after: MasterStep) -> None:
        """Update the known terms' Hessian by BFGS from two steps, ignoring the jumps of L1."""
        if self._known is None or self._hessian.ndim == 1:
            return
        is_free = self._is_free(x, before) & self._is_free(x, after)
        jumps = self._known.norms.weights * (np.sign(x + after.d) - np.sign(x + before.d))
        s = (after.d - before.d) * is_free
        y = (after.known.slope - before.known.slope - jumps) * is_free
        product = self._hessian @ s
        if s @ y > 1e-8 * (np.abs(s) @ np.abs(y)):
            removed = np.outer(product, product) / (s @ product) if s @ product > 0 else 0.0
            self._hessian = self._hessian - removed + np.outer(y, y) / (s @ y)


def _cost(planes: Planes, blocks: list[Block], factor: Array, d: Array) -> float:
    """The subproblem's objective at d, without the known terms."""
    heights = Models(planes.components).maxima(planes.slopes @ d - planes.errors)
    for block in blocks:
        heights[block.component] = max(heights[block.component], block.height(d))
    z = d / factor if factor.ndim == 1 else np.linalg.solve(factor, d)
    of_subtracted = 0.0 if planes.subtracted is None else float(planes.subtracted @ d)
    return float(heights.sum() + z @ z / 2) - of_subtracted


def _dual_cost(step: MasterStep) -> float:
    """Twice the decrease that the step's multipliers still allow, by the dual bound."""
    return step.decrease + step.error


def _allowed(subproblem: Subproblem, d: Array, step: MasterStep) -> list[Array]:
    """A list with d clipped to the bounds, or an empty list if that violates a constraint row.

    Variables with a nonzero bound multiplier take their values from `step`.
    """
    region = subproblem.region
    d = np.where(step.multipliers.bounds != 0, step.d, d.clip(region.lower, region.upper))
    misses = np.abs(excess(region.rows @ d, region.row_lower, region.row_upper))
    return (
        [d] if np.all(misses <= subproblem.feasibility_tolerance) and np.isfinite(d).all() else []
    )
