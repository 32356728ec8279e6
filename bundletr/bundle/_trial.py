"""Try a step: call the oracle, keep what it shows, and move if the step is serious."""

import math

from subproblems import BundleStep

from ..model._objective import Evaluation
from ..run._method import Iteration
from ._bisection import Kind, Trial
from ._entrance import keep_walls
from ._state import State
from ._watch import FAILED_CALL, INEXACT, REPEATED_POINT

_USEFUL = 0.3  # the share of the predicted decrease that new cuts must refute


def try_step(state: State, step: BundleStep, beta: float) -> Iteration:
    merit, t = state.merit, state.bisection.t
    merit.cover(step, beta)
    share = state.share.of(t, step)
    predicted = share * (step.decrease + merit.predicted_gain(beta))
    x = state.model.trial_point(step, share, not merit.of_linear or share * beta == 1)
    point = state.problem.evaluate(merit.corrected(x, share))
    kind = _judge(state, point, step, share, predicted)
    if merit.adapt(kind, point, step, t, share * beta):
        state.bisection.jump(t)
    if kind == "serious":
        state.move_to(point)
    state.stopping.note_trial()
    return state.iteration(kind, predicted, share * beta, t)


def _judge(
    state: State, point: Evaluation, step: BundleStep, share: float, predicted: float
) -> Kind:
    if (beyond := keep_walls(state.model, point, has_centre=True)) >= -1:
        state.share.refusals += 1
        state.watch.note_setback(FAILED_CALL * (beyond < 1 or not step.converged))
        return "outside"
    if not point.is_finite:
        state.share.failures += 1
        state.watch.note_setback(FAILED_CALL)
        return "failed"
    trial = _absorb(state, point, step, share, predicted)
    was_refused, state.share.refusals = state.share.refusals, 0
    if state.share.failures:
        state.share.failures = 0
        state.bisection.retreat(share)
    elif was_refused:
        state.bisection.upper = state.bisection.t
    elif share < 1:
        state.share.adapt(trial, share)
        return "probe"
    return state.bisection.judge(trial)


def _absorb(
    state: State, point: Evaluation, step: BundleStep, share: float, predicted: float
) -> Trial:
    """Keep the cuts, and say what the trial showed."""
    model, merit, watch = state.model, state.merit, state.watch
    is_repeated, merges = model.knows(point.x), model.bundle.merges
    may_be_useless = state.guard.is_nonconvex or model.nonlinear is not None
    before = (model.height(step.d), merit.modelled(step.d)) if may_be_useless else (0.0, 0.0)
    is_suspect = state.learn(point)
    watch.note_setback(INEXACT * ((is_suspect and state.guard.is_wrong) or not step.converged))
    watch.note_setback(REPEATED_POINT * is_repeated)
    watch.note_setback(INEXACT * (predicted < 5 * state.tolerance.scatter))
    watch.note_setback(INEXACT * state.problem.oracle.has_coarse_differences)
    actual, of_penalty = model.bundle.value - point.value + merit.actual_gain(point), 0.0
    actual -= max(point.doubt - state.centre.doubt, 0.0)
    actual = min(actual, -predicted) if merit.rejects(point) else actual
    watch.note_progress(actual if model.nonlinear is not None else 0.0)
    if may_be_useless:
        of_penalty = merit.modelled(step.d) - before[1]
        refuted = model.height(step.d) - before[0] + of_penalty
        is_suspect = share == 1 and refuted < _USEFUL * predicted
    return Trial(
        predicted=max(1e-300, predicted),  # in this order, NaN gives way
        actual=actual,
        slope=share * (model.slope_along(step, point) + of_penalty) if merit.is_feasible else 0.0,
        # Cuts that may not change the model must shorten the step.
        error=math.inf if is_suspect else model.error_of(point),
        proximity=share**2 * (step.decrease - step.error) / 2,
        merged=model.bundle.merges > merges,
        negligible=0.1 * state.tolerance.target,
        bonus=model.bonus_of(point),
        is_rough=may_be_useless,
    )
