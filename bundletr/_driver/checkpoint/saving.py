"""When a run is saved, and how it resumes.

A run's state is complete only between steps, and a step may take many calls. So the file holds the
state after some step, and a journal of the calls since. With the same code and settings, the run
resumes from these bit for bit. The file also holds a warm start, which is used otherwise.
"""

import time
from typing import Any

import numpy as np

from bundletr._driver.loop import Driver
from bundletr._driver.resumption import WarmStart
from bundletr._driver.solver import Solver
from bundletr._problem.oracle import warn
from bundletr._problem.problem import Problem

from . import exact_state, files, identity
from .formats import Saved
from .identity import Facts, Fingerprint, Witness
from .journal import Journal

_INTERVAL = 0.5  # seconds between saves; with calls this long or shorter, no gap exceeds one
_SLOW_CALL = 1.0  # seconds; after such a call, a save is made whatever it costs
_OVERHEAD = 0.1  # otherwise, the fraction of the time that saving may take


class Checkpoint:
    """The file of one run, on a problem as the user stated it and as the method works on it."""

    def __init__(self, path: Any, stated: Problem, problem: Problem, settings: str) -> None:
        self._path, self._problem = files.locate(path), problem
        self._facts, self._fingerprint = Facts.of(stated), Fingerprint.of(stated)
        self._exact_for = [exact_state.code_signature(), settings, identity.digest(problem.x0)]
        self._stored = files.read(self._path) if self._path.exists() else None
        if self._stored is not None:
            self._check_statement(self._stored, stated)
        files.remove_drafts(self._path)
        self._oracles = problem.oracles
        self._journal = Journal(self._oracles, self._after_round)
        self._saved_at = self._called_at = time.perf_counter()
        self._cost, self._has_failed, self._is_stale = 0.0, False, True

    # Resuming

    def warm_start(self, otherwise: Any) -> Any:
        """What the method is to start from."""
        if self._stored is None or self._is_exact:
            return otherwise
        return self._stored.warm_start

    @property
    def _is_exact(self) -> bool:
        return self._stored is not None and self._stored.exact_for == self._exact_for

    def attach(self, driver: Driver, solver: Solver) -> Solver:
        """Return the solver to run: the stored one, if that is possible."""
        self._driver, self._solver = driver, solver
        self._given = exact_state.given_objects(solver, self._problem)
        if (stored := self._stored) is not None:
            self._check_values(stored)
            self._resume(stored)
        if not self._is_exact:
            self._snapshot = self._state()
        self._stored = None
        return self._solver

    def _resume(self, stored: Saved) -> None:
        if not self._is_exact:
            self._problem.oracle.calls = stored.calls
            bookmark = self._driver.bookmark()._replace(iterations=stored.iterations)
            self._driver.resume(stored.history, bookmark)
            return
        try:
            self._solver, of_problem, of_driver = exact_state.decode(stored.state, self._given)
            entries = exact_state.decode(stored.journal, self._given)
        except Exception as error:
            raise files.refusal(self._path, "is damaged") from error
        self._snapshot = stored.state
        self._problem.resume(of_problem)
        self._driver.resume(stored.history, of_driver)
        self._journal.restart(entries)

    def _check_statement(self, stored: Saved, stated: Problem) -> None:
        if what := self._difference(stored, stated):
            raise self._of_another_problem(f"it differs in the {what}")

    def _difference(self, stored: Saved, problem: Problem) -> str:
        if what := stored.facts.difference(self._facts):
            return what
        if stored.fingerprint and (what := stored.fingerprint.difference(self._fingerprint)):
            return what
        if stored.signature is not None and not identity.has_signature(problem, stored.signature):
            return "known terms or the linear constraints or limits"
        if (
            stored.nonlinear
            and problem.nonlinear
            and not problem.nonlinear.repeats(*stored.nonlinear)
        ):
            return "nonlinear constraints"
        return ""

    def _check_values(self, stored: Saved) -> None:
        """Check the black boxes' stored values, and the objective's if that costs no more calls."""
        problem = self._problem
        for index, witness in stored.witnesses.items():
            if not witness.is_repeated_by(self._oracles[index]):
                raise self._of_another_problem(
                    "the objective has another value at the stored point"
                )
            self._journal.witnesses[index] = witness
        best = (
            stored.witnesses.get(0) if problem.oracle.black_boxes else Witness(stored.x, 0.0, 0.0)
        )
        if best is None or not stored.iterations or problem.objective.concave is not None:
            return
        is_at_x = np.array_equal(best.x, stored.x)
        if is_at_x and not identity.has_value(problem, stored.x, stored.fun, best.total):
            raise self._of_another_problem("it differs in the known terms")

    def _of_another_problem(self, why: str) -> ValueError:
        return files.refusal(self._path, f"is that of another problem: {why}")

    # Saving

    @property
    def is_replaying(self) -> bool:
        return self._journal.is_replaying

    def after_step(self, is_last: bool) -> None:
        is_due = self._is_due()
        if self.is_replaying or not (is_due or is_last or self._is_stale):
            return
        started = time.perf_counter()
        self._snapshot = self._state()
        self._journal.restart([])
        if is_due:
            self._save(started)
        self._is_stale = False

    def close(self) -> None:
        if (self._journal.entries or self._driver.has_started) and not self.is_replaying:
            self._save(time.perf_counter())

    def _after_round(self) -> None:
        now = time.perf_counter()
        if self._is_due() or now - self._called_at >= _SLOW_CALL:
            self._save(now)
            self._is_stale = True  # the journal may be cut short at the end of this step
        self._called_at = time.perf_counter()

    def _is_due(self) -> bool:
        return time.perf_counter() - self._saved_at >= max(_INTERVAL, self._cost / _OVERHEAD)

    def _state(self) -> exact_state.Encoded:
        whole = (self._solver, self._problem.progress(), self._driver.bookmark())
        return exact_state.encode(whole, self._given)

    def _save(self, started: float) -> None:
        try:
            files.write(self._path, self._contents())
            self._has_failed = False
        except OSError as error:
            if not self._has_failed:
                self._has_failed = True
                message = f"checkpoint {str(self._path)!r} could not be written ({error})."
                warn(f"{message} The run goes on, and keeps trying.", RuntimeWarning)
        self._saved_at = time.perf_counter()
        self._cost = self._saved_at - started

    def _witnesses(self) -> dict[int, Witness]:
        """The points to check on resuming. For the added terms it is the best point.

        A change there would make the result false.
        """
        witnesses, best = dict(self._journal.witnesses), self._problem.best
        if 0 in witnesses and np.isfinite(best.of_oracles):
            witnesses[0] = Witness(
                best.x, best.of_oracles, witnesses[0].size + abs(best.of_oracles), best.gap
            )
        return witnesses

    def _contents(self) -> Saved:
        problem, warm_start = self._problem, self._solver.warm_start()
        best = warm_start.best if isinstance(warm_start, WarmStart) else problem.best
        return Saved(
            facts=self._facts,
            fingerprint=self._fingerprint,
            signature=None,
            witnesses=self._witnesses(),
            nonlinear=None if problem.nonlinear is None else problem.nonlinear.latest,
            x=best.x if warm_start is None else warm_start.x,
            fun=best.value,
            warm_start=warm_start,
            calls=problem.oracle.calls,
            iterations=self._driver.iterations,
            history=self._driver.history(self._solver),
            exact_for=self._exact_for,
            state=self._snapshot,
            journal=exact_state.encode(self._journal.entries, self._given),
        )
