"""Whether a checkpoint belongs to the problem at hand."""

import hashlib
from typing import Any, NamedTuple

import numpy as np

from subproblems._arrays import Array

from ..model._objective import Objective
from ..model._oracle import CountedOracle, Sample
from ..model._problem import Problem

_SAME_DATA, _SAME_ANSWER = 1e-11, 1e-7  # relative differences that rounding or a solver explain


def objectives(problem: Problem) -> list[Objective]:
    """p, and q if there is one."""
    return [one for one in (problem.objective, problem.objective.concave) if one is not None]


def description(problem: Problem) -> dict[str, Any]:
    """What can be told of a problem without calling it. Each key is worded for a message."""
    region, nonlinear = problem.constraints.stated, problem.nonlinear
    boxes = [sum(not box.is_ours for box in one.oracle.boxes) for one in objectives(problem)]
    return {
        "shape of x": list(problem.shape),
        "bounds": digest(region.lower, region.upper),
        "linear constraints": digest(region.row_lower, region.row_upper),
        "number of nonlinear constraints": 0 if nonlinear is None else len(nonlinear),
        "number of black boxes": boxes,
    }


def digest(*arrays: Any) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update((np.asarray(array, dtype="<f8") + 0.0).tobytes())
    return hashed.hexdigest()


def signature(problem: Problem) -> Array:
    """The rows and the known terms at a point in no special place, which stands for their data."""
    x = 1 + np.cos(1.0 + 2 * np.arange(problem.n)) / 2
    products = problem.constraints.stated.rows @ x
    numbers = [
        np.abs(products) @ (2 + np.cos(np.arange(len(products)))),
        problem.objective.constant,
    ]
    for one in objectives(problem):
        known = one.known
        numbers += (
            [0.0, 0.0] if known is None else [known.smooth.evaluate(x)[0], known.norms.value(x)]
        )
    return np.array(numbers)


def have_same_data(stored: Array, fresh: Array) -> bool:
    return stored.shape == fresh.shape and np.allclose(stored, fresh, rtol=_SAME_DATA, atol=0)


class Witness(NamedTuple):
    """A point at which the black boxes were called, and the total that they gave."""

    x: Array
    total: float
    size: float  # of the terms in it

    @classmethod
    def of(cls, x: Array, sample: Sample) -> "Witness":
        size = np.abs(sample.levels).sum() + np.abs(sample.slopes).sum(axis=0) @ np.abs(x)
        return cls(x, float(sample.levels.sum()), float(size))

    def is_repeated_by(self, oracle: CountedOracle) -> bool:
        """Call the boxes there, and once more to allow for noise if they give another total."""
        first = float(oracle.ask(self.x, None).levels.sum())
        if abs(first - self.total) <= _SAME_ANSWER * self.size:
            return True
        second = float(oracle.ask(self.x, None).levels.sum())
        return abs(first - self.total) <= 1e3 * abs(first - second) < np.inf
