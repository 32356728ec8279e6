"""The objective in two parts: black boxes, which cuts will model, and terms that are known."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from subproblems.composite import Known
from subproblems.linalg import Array, largest

from .batch import BlackBox, FeasibilityCut
from .nonlinear_constraints import Limits
from .oracle import CountedOracle, Sample
from .primal import Primal

_HUGE = 1e150  # the square of anything larger overflows


def total(parts: Array) -> Any:
    """The sum over the components, of which there is often only one."""
    return parts[0] if len(parts) == 1 else parts.sum(axis=0)


class KnownTerm(Protocol):
    def _known(self, weight: float, shape: tuple[int, ...]) -> Known:
        """This multiple of the term, for variables of this shape."""

    def _as_subtracted(self) -> "BlackBox | KnownTerm":
        """The term in a form that gives its whole subgradient."""


class Part(NamedTuple):
    """One term of a sum."""

    weight: float
    term: BlackBox | KnownTerm | float


class Linearization(NamedTuple):
    """The value and a subgradient of q, the part that is subtracted."""

    value: float
    slope: Array
    of_oracles: float = 0.0  # the part of the value that q's black boxes gave


class Evaluation(NamedTuple):
    """A flat point with the value and a subgradient there, in total and for each component.

    The subgradient leaves out the terms that are known by a prox or through cvxpy. If the oracle is
    inexact, the values are those of its cuts, and so lie below the true ones.
    """

    x: Array
    value: float
    subgradient: Array
    component_values: Array
    slopes: Array
    feasibility_cuts: Sequence[FeasibilityCut] = ()
    is_refused: bool = False  # by an oracle with a feasibility cut, or by a known term
    concave: Linearization | None = None
    limits: Limits | None = None  # the nonlinear constraints
    primals: Sequence[Primal | None] = ()  # for each component of a dual problem
    uppers: Array | None = None  # proven bounds on the components' values, unless those are exact
    more: Sequence[list[Array]] = ()  # for each component, further cuts less its first one
    accuracy: float = math.inf  # that was asked for, if any black box is on demand
    eigenvectors: Mapping[int, Array] = {}  # the leading ones, by their component
    errors: Array | float = 0.0  # how far its cuts lie below its component values
    rounding_bound: float = 0.0  # of p - q, which far from the origin can look like a decrease
    violation: float = 0.0  # the largest of the nonlinear constraints

    @property
    def cut_values(self) -> Array:
        """The height of each component's cut at this point."""
        is_raised = isinstance(self.errors, np.ndarray)
        return self.component_values - self.errors if is_raised else self.component_values

    @property
    def gaps(self) -> Array | float:
        """For each component, by how much its true value may be higher."""
        return 0.0 if self.uppers is None else self.uppers - self.component_values

    @property
    def gap(self) -> float:
        return 0.0 if self.uppers is None else float(np.sum(self.gaps))

    def without_uppers(self) -> "Evaluation":
        return self._replace(uppers=np.full(len(self.component_values), np.inf))

    def raised(self, rises: Array) -> "Evaluation":
        """The same point and cuts, with each component's value higher, but not above its upper."""
        values = self.component_values + rises
        if self.uppers is not None:
            values = np.minimum(values, self.uppers)
        rises = values - self.component_values
        value = self.value + float(rises.sum())
        return self._replace(value=value, component_values=values, errors=self.errors + rises)

    @property
    def reported(self) -> tuple[float, float]:
        """The proven upper value, or else the value; and the part of it from the black boxes."""
        of_oracles = float(total(self.component_values))
        if self.uppers is None or self.gap == math.inf:
            return self.value, of_oracles
        upper = float(self.uppers.sum())
        return self.value - of_oracles + upper, upper

    @property
    def is_finite(self) -> bool:
        is_finite = math.isfinite(self.value) and largest(self.subgradient) < _HUGE
        return is_finite and (self.limits is None or self.limits.is_finite)

    @property
    def slope(self) -> Array:
        """The subgradient of the sum of the black boxes."""
        slope: Array = total(self.slopes)
        return slope


class Objective:
    """p - q: the parts with positive weights, less those with negative ones.

    Attributes
    ----------
    oracle : CountedOracle
        The black boxes of p. It counts the calls of q as well.
    known : Known or None
        The other terms of p.
    concave : Objective or None
        The subtracted terms q, as an objective of their own.
    constant : float
        The sum of the constant terms.
    """

    def __init__(self, parts: Sequence[Part], args: Any, shape: tuple[int, ...]) -> None:
        black_boxes: list[BlackBox] = []
        self.known: Known | None = None
        self.constant, subtracted = 0.0, []
        for index, (weight, term) in enumerate(parts):
            if isinstance(term, BlackBox) and len(parts) > 1 and term.name == "fun":
                term = term._replace(name=f"the fun of term {index}")
            if isinstance(term, float):
                self.constant += weight * term
            elif weight < 0:
                subtracted.append(
                    Part(-weight, term if isinstance(term, BlackBox) else term._as_subtracted())
                )
            elif isinstance(term, BlackBox):
                black_boxes.append(term._replace(weight=weight))
            else:
                known = term._known(weight, shape)
                self.constant += known.constant
                self.known = known if self.known is None else self.known + known
        if not black_boxes and self.known is None:
            self.known = Known.zero(math.prod(shape))
        self.oracle = CountedOracle(black_boxes, args, shape)
        self.concave = Objective(subtracted, args, shape) if subtracted else None
        if self.concave is not None:
            self.concave.oracle.before_call = self.oracle.count

    @property
    def is_smooth(self) -> bool:
        has_kinks = self.known is not None and not self.known.is_smooth
        return not has_kinks and all(black_box.is_smooth for black_box in self.oracle.black_boxes)

    def sample(self, x: Array, is_counted: bool = True) -> tuple[Evaluation, Sample | None]:
        """The evaluation at x, and the sample if `complete` has yet to add its subgradients.

        That is so if they need finite differences, or if q is to be subtracted first. No oracle is
        asked outside the domain.
        """
        oracle = self.oracle
        value, slope = (0.0, np.zeros(x.size)) if self.known is None else self.known.evaluate(x)
        is_refused = False
        if not math.isfinite(value):
            is_refused = self._refuses(x)
            if oracle.black_boxes:
                oracle.before_call()
                return Evaluation(x, value, slope, x[:0], x[:0], is_refused=is_refused), None
        if is_counted:
            oracle.count()
        sample = oracle.sample(x)
        value += self.constant + float(total(sample.component_values))
        has_value = math.isfinite(value)
        is_complete = has_value and not sample.bare and self.concave is None
        point = Evaluation(
            x,
            value,
            slope + total(sample.slopes) if is_complete else slope,
            sample.component_values,
            sample.slopes,
            sample.feasibility_cuts,
            is_refused or bool(sample.feasibility_cuts),
            primals=sample.primals if has_value else (),
            uppers=sample.uppers,
            more=sample.more,
            accuracy=oracle.accuracy if oracle.on_demand else math.inf,
            eigenvectors=sample.eigenvectors,
        )
        return point, None if is_complete else sample

    def complete(
        self, point: Evaluation, sample: Sample | None, lower: Array, upper: Array
    ) -> Evaluation:
        """Add the subgradients of the black boxes, unless the point has them."""
        if sample is None or not math.isfinite(point.value):
            return point
        slopes = self.oracle.slopes(point.x, sample, lower, upper)
        return point._replace(subgradient=point.subgradient + total(slopes), slopes=slopes)

    def with_black_boxes(self, black_boxes: Sequence[BlackBox], models: int = 1) -> "Objective":
        """An objective with these black boxes, in at most so many models, and a new count."""
        other = copy(self)
        other.oracle = self.oracle.with_black_boxes(black_boxes, models)
        if self.concave is not None:
            other.concave = self.concave.with_black_boxes(self.concave.oracle.black_boxes)
            other.concave.oracle.before_call = other.oracle.count
        return other

    def with_a_black_box(self) -> "Objective":
        """The same function, with its quadratic terms as a black box if it has no other."""
        objective = self.with_smooth_atoms_as_black_boxes()
        if objective.oracle.black_boxes or objective.known is None:
            return objective
        known = objective.known
        smooth, zero = known.smooth, Known.zero(len(known.smooth.ridge))
        quadratics = BlackBox(lambda x, *_: smooth.evaluate(x.ravel()), True, is_ours=True)
        other = objective.with_black_boxes([quadratics])
        other.known = None if known.is_smooth else replace(known, smooth=zero.smooth)
        return other

    def with_smooth_atoms_as_black_boxes(self) -> "Objective":
        """The same function, for a method that knows no smooth term but the quadratic ones."""
        known = self.known
        smooth = tuple(term for term in (known.atoms if known else ()) if term.is_smooth)
        if known is None or not smooth:
            return self
        part = replace(Known.zero(len(known.smooth.ridge)), atoms=smooth)
        black_box = BlackBox(
            lambda x, *_: part.evaluate(x.ravel()), True, is_smooth=True, is_ours=True
        )
        other = self.with_black_boxes([*self.oracle.black_boxes, black_box])
        other.known = replace(known, atoms=tuple(one for one in known.atoms if not one.is_smooth))
        return other

    def linearize_concave(self, x: Array, lower: Array, upper: Array) -> Linearization:
        """Evaluate q, in a round that the caller counts."""
        assert self.concave is not None
        point = self.concave.complete(*self.concave.sample(x, is_counted=False), lower, upper)
        if point.gap:
            raise ValueError(
                "a subtracted term returned an Answer with upper above its value; expected exact "
                "values there, since only the terms that are added may be inexact"
            )
        self.oracle.value_eps = max(self.oracle.value_eps, self.concave.oracle.value_eps)
        return Linearization(point.value, point.subgradient, float(point.component_values.sum()))

    def value_size(self, point: Evaluation) -> float:
        """The size of the terms that were added up in the value, which rounding acts on."""
        of_oracles = np.abs(point.component_values) + np.abs(point.slopes).dot(np.abs(point.x))
        size = float(total(of_oracles)) + abs(self.constant)
        if self.known is None and point.concave is None:
            return size
        of_known = point.value - self.constant - float(point.component_values.sum())
        if point.concave is not None:
            of_known += point.concave.value
            size += abs(point.concave.value) + float(np.abs(point.concave.slope) @ np.abs(point.x))
        if self.known is None:
            return size
        return size + self.known.value_size(point.x, of_known)

    def fresh_value(
        self, x: Array, of_oracles: float, of_concave_oracles: float = 0.0
    ) -> tuple[float, float]:
        """The value at x from what the black boxes gave there, and the size of its terms."""
        value, size = self.constant + of_oracles, abs(self.constant) + abs(of_oracles)
        if self.known is not None:
            of_known = self.known.fresh_value(x)
            value += of_known
            size += self.known.value_size(x, of_known)
        if self.concave is None:
            return value, size
        subtracted, its_size = self.concave.fresh_value(x, of_concave_oracles)
        return value - subtracted, size + its_size

    def _refuses(self, x: Array) -> bool:
        return self.known is not None and not math.isfinite(self.known.others_value(x))
