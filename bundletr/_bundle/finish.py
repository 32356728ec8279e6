"""How a run ends, and the last calls that may show that it should not."""

import numpy as np

from bundletr._driver import endings
from bundletr._driver.solver import Record
from bundletr._driver.status import Status, Stop

from .diagnosis import faulty_row
from .state import State

_STEPS_PER_CHECK = 100
_NEAR_ITS_LIMIT = 1e-3  # of a row's terms


class Finish:
    """Words the end of a run, after a last look."""

    def __init__(self, state: State) -> None:
        self._state, self._problem = state, state.problem
        self._has_landed = self._has_looked_around = False
        self._steps = 0

    def convergence(self) -> Stop:
        """The ending once no step promises anything."""
        state = self._state
        if state.guard.is_wrong or not state.tolerance.is_within_reach:
            return self.stall(endings.ROUNDING)
        if state.guard.jump:
            return endings.AT_A_JUMP
        if self._problem.uses_differences:
            return endings.STATIONARY
        if self._problem.objective.concave is not None:
            return endings.CRITICAL
        return endings.OPTIMAL if state.is_convex else endings.LOCAL

    def stall(self, otherwise: Stop) -> Stop:
        state = self._state
        if state.guard.is_wrong:
            return endings.WRONG_SUBGRADIENT
        return (
            endings.noisy(state.tolerance.noise_level) if state.tolerance.noise_level else otherwise
        )

    def infeasibility(self) -> Stop:
        nonlinear = self._state.model.nonlinear
        assert nonlinear is not None
        if self._problem.best.infeasibility == 0:
            return endings.LOST_FEASIBILITY
        is_local = nonlinear.is_curved.any() or nonlinear.constraints.uses_differences
        return endings.LOCALLY_INFEASIBLE if is_local else endings.CUTS_INFEASIBLE

    def reconsider(self, stop: Stop) -> Record | Stop:
        state = self._state
        if stop.status is Status.STALLED and state.watch.is_unbounded(has_stalled=True):
            return endings.UNBOUNDED
        is_success = stop.is_success
        if stop.status is not Status.UNBOUNDED and (fault := self._fault(is_success)):
            return fault
        if stop.status is Status.INFEASIBLE or stop is endings.LOST_FEASIBILITY:
            return self._look_around() or stop
        if not (is_success or state.tolerance.noise_level):
            return stop
        outcome = self._go_to_the_best() or self._land() or self._audit() or stop
        if outcome is stop and is_success and state.model.nonlinear is not None:
            self._problem.settle_on(state.centre)  # others may owe their value to a violation
        return outcome

    def check_up(self) -> Stop | None:
        """Now and then, see whether a faulty constraint is why the run goes on."""
        self._steps += 1
        return None if self._steps % _STEPS_PER_CHECK else self._fault(forgives_noise=False)

    def _fault(self, forgives_noise: bool) -> Stop | None:
        """Of a nonlinear constraint that is violated, near its limit, or has a multiplier."""
        nonlinear = self._state.model.nonlinear
        if nonlinear is None:
            return None
        is_near = nonlinear.centre.values >= -_NEAR_ITS_LIMIT * nonlinear.centre.terms
        is_near[nonlinear.sides :] = True
        rows = np.flatnonzero(is_near | (nonlinear.multipliers != 0))
        if (found := faulty_row(self._problem, self._state.centre.x, rows)) is None:
            return None
        (row, (noise, is_wrong)), constraints = found, nonlinear.constraints
        if is_wrong:
            return endings.wrong_jacobian(constraints.name_of(row))
        harmless = max(0.1 * constraints.allowed[row], 0.01 * nonlinear.centre.violations[row])
        if forgives_noise or noise <= harmless:
            return None
        self._problem.settle_on(self._state.centre)  # others are more feasible by luck alone
        return endings.noisy_constraint(constraints.name_of(row), noise)

    def _go_to_the_best(self) -> Record | None:
        """A local test speaks for the centre only, and the result is the best point."""
        state, best = self._state, self._problem.best
        owed = 0.0 if state.model.nonlinear is None else state.model.nonlinear.worth(best.violation)
        if state.is_convex or best.value + owed >= state.centre.value - state.tolerance.absolute:
            return None
        if best.infeasibility or state.tolerance.noise_level:
            return None
        if state.bisection.is_fixed:  # the user has asked for that sequence of steps
            self._problem.settle_on(state.centre)
            return None
        return self._jump_to(best.x)

    def _jump_to(self, x: np.ndarray) -> Record:
        point = self._problem.evaluate(x)
        if point.is_finite:
            self._problem.settle_on(point)
            self._state.learn(point)
            self._state.move_to(point)
        return self._state.iteration("jump")

    def _land(self) -> Record | None:
        """Take the last step too if it costs no black box a call, or if it gives exact zeros."""
        state, best = self._state, self._problem.best
        if self._has_landed or state.model.known is None:
            return None
        self._has_landed, x = True, state.model.last_point()
        if state.model.has_cuts and not np.any((x == 0) & (best.x != 0)):
            return None
        point = self._problem.evaluate(x)
        is_as_good = point.is_finite and point.value <= best.value + state.tolerance.resolution
        if is_as_good and not self._problem.infeasibility(point):
            self._problem.settle_on(point)
        return state.iteration("landing")

    def _audit(self) -> Record | None:
        state = self._state
        if self._constraints_bend() or state.guard.has_second_thoughts():
            return state.iteration("audit")
        x = state.guard.audit_point(state.centre)
        if x is None:
            return None
        point = self._problem.evaluate(x)
        if point.is_finite:
            state.learn(point)
        return state.iteration("audit")

    def _constraints_bend(self) -> bool:
        """Test the convexity of the nonlinear constraints, which takes no call of the objective."""
        nonlinear, problem = self._state.model.nonlinear, self._problem
        if nonlinear is None:
            return False
        beside, has_bent = problem.neighbour(self._state.centre.x), False
        for x in nonlinear.audit_points() + ([] if beside is None else [beside]):
            x = problem.constraints.clip(x)
            if (limits := nonlinear.constraints.evaluate(x)).is_finite:
                has_bent |= nonlinear.examine(x, limits)
        return has_bent

    def _look_around(self) -> Record | None:
        """Before giving up on feasibility: go back to a feasible point, or off a flat spot."""
        state, best = self._state, self._problem.best
        if self._has_looked_around or state.model.nonlinear is None:
            return None
        self._has_looked_around = True
        x = best.x if best.infeasibility == 0 else self._problem.neighbour(state.centre.x)
        if x is None:
            return None
        outcome = self._jump_to(x)
        if best.infeasibility and best.infeasibility < self._problem.best.infeasibility:
            self._problem.best = best
        state.merit.forget_hopelessness()
        return outcome
