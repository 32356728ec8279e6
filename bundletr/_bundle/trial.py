"""Try a step: call the oracle, keep what it shows, and move if the step is serious."""

import math

from bundletr._driver.solver import Record
from bundletr._problem.objective import Evaluation
from subproblems import BundleStep

from .bisection import Kind, Trial
from .entrance import keep_walls
from .state import State
from .watch import FAILED_CALL, INEXACT, REPEATED_POINT

_USEFUL = 0.3  # the fraction of the predicted decrease that new cuts must refute


def try_step(state: State, step: BundleStep, beta: float) -> Record:
    merit, t = state.merit, state.bisection.t
    merit.cover(step, beta)
    fraction = state.fraction.of(t, step)
    predicted = fraction * (step.decrease + merit.predicted_gain(beta))
    x = state.model.trial_point(step, fraction, not merit.of_linear or fraction * beta == 1)
    point = state.problem.evaluate(merit.corrected(x, fraction))
    kind = _judge(state, point, step, fraction, predicted)
    if merit.adapt(kind, point, step, t, fraction * beta):
        state.bisection.jump(t)
    if kind == "serious":
        state.move_to(point)
    state.stopping.note_trial()
    return state.iteration(kind, predicted, fraction * beta, t)


def _judge(
    state: State, point: Evaluation, step: BundleStep, fraction: float, predicted: float
) -> Kind:
    if (beyond := keep_walls(state.model, point, has_centre=True)) >= -1:
        state.fraction.refusals += 1
        state.watch.note_setback(FAILED_CALL * (beyond < 1 or not step.converged))
        return "outside"
    if not point.is_finite:
        state.fraction.failures += 1
        state.watch.note_setback(FAILED_CALL)
        return "failed"
    trial = _absorb(state, point, step, fraction, predicted)
    was_refused, state.fraction.refusals = state.fraction.refusals, 0
    if state.fraction.failures:
        state.fraction.failures = 0
        state.bisection.retreat(fraction)
    elif was_refused:
        state.bisection.upper = state.bisection.t
    elif fraction < 1:
        state.fraction.adapt(trial, fraction)
        return "probe"
    return state.bisection.judge(trial)


def _absorb(
    state: State, point: Evaluation, step: BundleStep, fraction: float, predicted: float
) -> Trial:
    """Keep the cuts, and say what the trial showed."""
    model, merit, watch = state.model, state.merit, state.watch
    is_repeated, merges = model.knows(point.x), model.bundle.merges
    may_be_useless = state.guard.is_nonconvex or model.nonlinear is not None
    before = (model.height(step.d), merit.modelled(step.d)) if may_be_useless else (0.0, 0.0)
    is_suspect = state.learn(point)
    watch.note_setback(INEXACT * ((is_suspect and state.guard.is_wrong) or not step.converged))
    watch.note_setback(REPEATED_POINT * is_repeated)
    watch.note_setback(INEXACT * (predicted < 5 * state.tolerance.noise_level))
    watch.note_setback(INEXACT * state.problem.oracle.has_coarse_differences)
    actual, of_penalty = model.bundle.value - point.value + merit.actual_gain(point), 0.0
    actual -= max(point.rounding_bound - state.centre.rounding_bound, 0.0)
    actual = min(actual, -predicted) if merit.rejects(point) else actual
    watch.note_progress(actual if model.nonlinear is not None else 0.0)
    if may_be_useless:
        of_penalty = merit.modelled(step.d) - before[1]
        refuted = model.height(step.d) - before[0] + of_penalty
        is_suspect = fraction == 1 and refuted < _USEFUL * predicted
    return Trial(
        predicted=max(1e-300, predicted),  # in this order, NaN gives way
        actual=actual,
        slope=fraction * (model.slope_along(step, point) + of_penalty)
        if merit.is_feasible
        else 0.0,
        # Cuts that may not change the model must shorten the step.
        error=math.inf if is_suspect else model.error_of(point),
        proximity=fraction**2 * (step.decrease - step.error) / 2,
        merged=model.bundle.merges > merges,
        negligible=0.1 * state.tolerance.absolute,
        bonus=model.bonus_of(point),
        is_rough=may_be_useless,
    )
