"""Whether a checkpoint belongs to the problem at hand.

Files hold these numbers, so what they mean must never change: see `formats`.
"""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np

from bundletr._problem.objective import Objective
from bundletr._problem.oracle import CountedOracle, Sample
from bundletr._problem.problem import Problem
from bundletr._problem.terms.prox_term import UsersProx
from subproblems.composite import Known
from subproblems.linalg import Array
from subproblems.spectral import Pencil

_SAME_DATA, _SAME_ANSWER = 1e-11, 1e-7  # relative differences that rounding or a solver explain
_SECOND_PROBE = -100.0  # the second test point is this multiple of the first


class Facts(NamedTuple):
    """The properties of a problem that must match exactly."""

    shape: list[int]
    bounds: str
    row_limits: str
    nonlinear_rows: int
    black_boxes: list[int]  # how many are added (p), and how many are subtracted (q)

    @classmethod
    def of(cls, problem: Problem) -> "Facts":
        region, nonlinear = problem.constraints.stated, problem.nonlinear
        return cls(
            list(problem.shape),
            digest(region.lower, region.upper),
            digest(region.row_lower, region.row_upper),
            0 if nonlinear is None else len(nonlinear),
            [
                sum(not black_box.is_ours for black_box in one.oracle.black_boxes)
                for one in _objectives(problem)
            ],
        )

    def difference(self, other: "Facts") -> str:
        words = (
            "shape of x",
            "bounds",
            "linear constraints",
            "number of nonlinear constraints",
            "number of black boxes",
        )
        return next((word for word, a, b in zip(words, self, other, strict=True) if a != b), "")


class Fingerprint(NamedTuple):
    """The problem's values at fixed generic points, which identify its data up to rounding."""

    rows: Array  # each linear row's value, and the size of its terms
    terms: Array  # the constant; for p and for q, the quadratic terms and the norms
    proxes: Array  # the sum of the points that the proxes give, and of the values there
    cones: Array  # each cvxpy expression, and the excess of each of its constraints
    limits: Array  # of the nonlinear constraints
    pencils: Array | None  # each eigenvalue's matrix times a vector, and the size of its terms

    @classmethod
    def of(cls, problem: Problem) -> "Fingerprint":
        x, rows, nonlinear = _probe(problem.n), problem.constraints.stated.rows, problem.nonlinear
        known = problem.objective.known or Known.zero(problem.n)
        terms = [value for one in _objectives(problem) for value in _term_values(one.known, x)]
        of_cones = [
            part
            for cone in known.cones
            for y in (x, _SECOND_PROBE * x)
            for part in cone.fingerprint(y)
        ]
        pencils = [pencil for oracle in problem.oracles for pencil in oracle.pencils.values()]
        return cls(
            np.array([rows @ x, abs(rows) @ x]),
            np.array([problem.objective.constant, *terms]),
            np.concatenate(
                [_prox_values(known, x, 0.1), _prox_values(known, _SECOND_PROBE * x, 10.0)]
            ),
            np.concatenate([np.zeros(0), *of_cones], axis=None).real,
            np.zeros((2, 0)) if nonlinear is None else nonlinear.stated_limits,
            np.hstack([np.zeros((2, 0)), *(_images(pencil, x) for pencil in pencils)]),
        )

    def difference(self, fresh: "Fingerprint") -> str:
        of_proxes = _SAME_ANSWER * np.abs(np.nan_to_num(fresh.proxes, posinf=0.0)).mean(
            keepdims=True
        )
        agreements = {
            "linear constraints": _agree(self.rows, fresh.rows, 0.0, _SAME_DATA * fresh.rows[1]),
            "known terms": _agree(self.terms, fresh.terms, _SAME_DATA),
            "known terms (a ProxTerm)": _agree(self.proxes, fresh.proxes, _SAME_ANSWER, of_proxes),
            "known terms (a CvxpyTerm)": _agree(self.cones, fresh.cones, _SAME_ANSWER, 1e-13),
            "limits of the nonlinear constraints": _agree(self.limits, fresh.limits, _SAME_DATA),
        }
        if self.pencils is not None and fresh.pencils is not None:  # older files lack them
            agreements["matrices of a MaxEigenvalue"] = _agree(
                self.pencils, fresh.pencils, 0.0, _SAME_DATA * fresh.pencils[1]
            )
        return next((what for what, agrees in agreements.items() if not agrees), "")


def has_signature(problem: Problem, signature: Array) -> bool:
    """The weaker test that version 1 allows: of the rows, the quadratic terms and the norms."""
    x = _probe(problem.n)
    products = problem.constraints.stated.rows @ x
    of_rows = np.abs(products) @ (2 + np.cos(np.arange(len(products))))
    numbers = [of_rows, problem.objective.constant]
    for one in _objectives(problem):
        known = one.known or Known.zero(problem.n)
        numbers += [known.smooth.evaluate(x)[0], known.norms.value(x)]
    return _agree(signature, np.array(numbers), _SAME_DATA)


def has_value(problem: Problem, x: Array, value: float, of_oracles: float) -> bool:
    """Whether the known terms add up to the stored value. A point may have left their domain."""
    fresh, size = problem.objective.fresh_value(x, of_oracles)
    return not (math.isfinite(fresh) and abs(fresh - value) > 10 * _SAME_ANSWER * size)


def digest(*arrays: Any) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update((np.asarray(array, dtype="<f8") + 0.0).tobytes())
    return hashed.hexdigest()


class Witness(NamedTuple):
    """A point at which the black boxes were called, and the total that they gave."""

    x: Array
    total: float
    size: float  # of the terms in it
    gap: float = 0.0  # of an inexact oracle

    @classmethod
    def of(cls, x: Array, sample: Sample) -> "Witness":
        size = np.abs(sample.component_values).sum() + np.abs(sample.slopes).sum(axis=0) @ np.abs(x)
        return cls(x, float(sample.component_values.sum()), float(size), sample.gap)

    def is_repeated_by(self, oracle: CountedOracle) -> bool:
        """Call the oracle there, and once more to allow for noise if it gives another total."""
        sample = oracle.ask(self.x, None)
        first = float(sample.component_values.sum())
        if abs(first - self.total) <= _SAME_ANSWER * self.size + self.gap + sample.gap:
            return True
        second = float(oracle.ask(self.x, None).component_values.sum())
        return abs(first - self.total) <= 1e3 * abs(first - second) < np.inf


def _objectives(problem: Problem) -> list[Objective]:
    """The added terms p, and the subtracted terms q if there are any."""
    return [one for one in (problem.objective, problem.objective.concave) if one is not None]


def _probe(n: int) -> Array:
    return 1 + np.cos(1.0 + 2 * np.arange(n)) / 2


def _images(pencil: Pencil, x: Array) -> Array:
    """Two points tell a change in the constant matrix from one in the others."""
    vector = _probe(pencil.order)
    matrices = (pencil.at(x), pencil.at(_SECOND_PROBE * x))
    return np.hstack([[matrix @ vector, abs(matrix) @ vector] for matrix in matrices])


def _term_values(known: Known | None, x: Array) -> list[float]:
    if known is None:
        return [0.0, 0.0]
    of_atoms = sum(term.value(x) for term in known.atoms if not isinstance(term.atom, UsersProx))
    return [known.smooth.value(x), known.norms.value(x) + of_atoms]


def _prox_values(known: Known, x: Array, step: float) -> Array:
    total = np.zeros(1)
    for term in known.atoms:
        if isinstance(term.atom, UsersProx):
            point = term.prox(term.map(x), step)
            total = total + np.append(term.map.pull(point), term.at(point))
    return total


def _agree(stored: Array, fresh: Array, rtol: float, atol: Array | float = 0.0) -> bool:
    is_alike = stored.shape == fresh.shape
    return is_alike and bool(np.isclose(stored, fresh, rtol, atol, equal_nan=True).all())
