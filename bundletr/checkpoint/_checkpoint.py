"""When a run is saved, and how it resumes.

A run's state is whole only between steps, and a step may take many calls. So the file has the
state after some step, and a journal of the calls since. That resumes bit for bit with the same code
and settings. For any other, it also has what a warm start takes.
"""

import json
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from ..model._inputs import describe
from ..model._oracle import warn
from ..model._problem import Problem
from ..run._driver import Driver
from ..run._method import Search
from . import _file, _graph, _identity, _lasting
from ._identity import Witness
from ._journal import Journal

_INTERVAL = 0.5  # seconds between saves; with calls this long or shorter, no gap exceeds one
_SLOW_CALL = 1.0  # seconds; after such a call, a save is made whatever it costs
_OVERHEAD = 0.1  # otherwise, the share of the time that saving may take


class Checkpoint:
    """The file of one run. Create it before the method, which may rearrange the problem."""

    def __init__(self, path: Any, problem: Problem, settings: str) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint is {describe(path)}; expected a path")
        self._path, self._problem = Path(path).absolute(), problem
        self._description, self._signature = (
            _identity.description(problem),
            _identity.signature(problem),
        )
        self._exact_for = [_graph.code_signature(), settings, _identity.digest(problem.x0)]
        self._stored = _file.read(self._path) if self._path.exists() else None
        if self._stored is not None:
            self._check_statement(self._stored)
        self._oracles = problem.oracles
        self._journal = Journal(self._oracles, self._after_round)
        self._saved_at = self._called_at = time.perf_counter()
        self._cost, self._has_failed, self._is_stale = 0.0, False, True

    # Resuming

    def memory(self, otherwise: Any) -> Any:
        """What the method is to start from."""
        if self._stored is None or self._is_exact:
            return otherwise
        return _lasting.to_memory(self._stored.arrays)

    @property
    def _is_exact(self) -> bool:
        return self._stored is not None and self._stored.header["exact_for"] == self._exact_for

    def attach(self, driver: Driver, search: Search) -> Search:
        """Return the search to run: the stored one, if that is possible."""
        self._driver, self._search, self._given = driver, search, _graph.given_objects(search)
        if (stored := self._stored) is not None:
            self._check_black_boxes(stored)
            self._resume(stored)
        if not self._is_exact:
            self._snapshot = self._state()
        self._stored = None
        return self._search

    def _resume(self, stored: _file.Contents) -> None:
        history = {
            name[8:]: one for name, one in stored.arrays.items() if name.startswith("history/")
        }
        if not self._is_exact:
            self._problem.oracle.calls = stored.header["calls"]
            self._driver.resume(history, stored.header["iterations"], has_started=False)
            return
        self._snapshot = _encoded(stored.arrays, "state")
        self._search, progress, iterations, has_started = self._decode(self._snapshot)
        self._problem.resume(progress)
        self._driver.resume(history, iterations, has_started)
        self._journal.restart(self._decode(_encoded(stored.arrays, "journal")))

    def _decode(self, encoded: dict[str, Any]) -> Any:
        tree = json.loads(encoded["tree"].tobytes())
        return _graph.decode(_graph.Encoded(tree, encoded["blob"]), self._given)

    def _check_statement(self, stored: _file.Contents) -> None:
        for what, fresh in self._description.items():
            if stored.header["problem"].get(what) != fresh:
                raise self._of_another_problem(f"it differs in the {what}")
        if not _identity.have_same_data(stored.arrays["signature"], self._signature):
            raise self._of_another_problem(
                "it differs in the known terms or the linear constraints or limits"
            )
        nonlinear, arrays = self._problem.nonlinear, stored.arrays
        if nonlinear is not None and not nonlinear.repeats(
            arrays["nonlinear/x"], arrays["nonlinear/values"]
        ):
            raise self._of_another_problem("it differs in the nonlinear constraints")

    def _check_black_boxes(self, stored: _file.Contents) -> None:
        for index, oracle in enumerate(self._oracles):
            if (x := stored.arrays.get(f"witness{index}/x")) is not None:
                witness = Witness(x, *stored.arrays[f"witness{index}/total"].tolist())
                if not witness.is_repeated_by(oracle):
                    raise self._of_another_problem(
                        "the objective has another value at the stored point"
                    )
                self._journal.witnesses[index] = witness

    def _of_another_problem(self, why: str) -> ValueError:
        return _file.refusal(self._path, f"is that of another problem: {why}")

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

    def _state(self) -> dict[str, Any]:
        driver = self._driver
        return self._encode(
            (self._search, self._problem.progress(), driver.iterations, driver.has_started)
        )

    def _encode(self, root: Any) -> dict[str, Any]:
        tree, blob = _graph.encode(root, self._given)
        return {"tree": np.frombuffer(json.dumps(tree).encode(), dtype=np.uint8), "blob": blob}

    def _save(self, started: float) -> None:
        try:
            _file.write(self._path, self._contents())
            self._has_failed = False
        except OSError as error:
            if not self._has_failed:
                self._has_failed = True
                message = f"checkpoint {str(self._path)!r} could not be written ({error})."
                warn(f"{message} The run goes on, and keeps trying.", RuntimeWarning)
        self._saved_at = time.perf_counter()
        self._cost = self._saved_at - started

    def _witnesses(self) -> dict[int, Witness]:
        """That of p is the best point, since a change there would make the result false."""
        witnesses, best = dict(self._journal.witnesses), self._problem.best
        if 0 in witnesses and np.isfinite(best.of_boxes):
            witnesses[0] = Witness(best.x, best.of_boxes, witnesses[0].size + abs(best.of_boxes))
        return witnesses

    def _contents(self) -> _file.Contents:
        problem, driver = self._problem, self._driver
        header = {
            "problem": self._description,
            "calls": problem.oracle.calls,
            "iterations": driver.iterations,
            "exact_for": self._exact_for,
        }
        groups = {
            "history": driver.history(self._search),
            "state": self._snapshot,
            "journal": self._encode(self._journal.entries),
        }
        for index, (x, *total) in self._witnesses().items():
            groups[f"witness{index}"] = {"x": x, "total": total}
        if problem.nonlinear is not None:
            groups["nonlinear"] = dict(zip(("x", "values"), problem.nonlinear.latest, strict=True))
        arrays = {
            f"{group}/{name}": one for group, named in groups.items() for name, one in named.items()
        }
        lasting = _lasting.to_arrays(problem.best, self._search.memory())
        return _file.Contents(header, {"signature": self._signature, **lasting, **arrays})


def _encoded(arrays: dict[str, Any], group: str) -> dict[str, Any]:
    return {name: arrays[f"{group}/{name}"] for name in ("tree", "blob")}
