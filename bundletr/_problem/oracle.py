"""Call the user's black boxes in rounds (all at one point), check the answers, and count them."""

import inspect
import math
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from subproblems.linalg import EPS, Array

from .batch import Batch, BlackBox, FeasibilityCut, Only, Request, add_rows, caller
from .derivatives.autodiff import require_library
from .derivatives.differences import central_differences
from .executors import Workers, workers_for
from .inputs import describe
from .primal import Primal, combination

ORACLE_ROUNDING = 64  # units of precision that an oracle may lose in its own sums
_FIRST_ACCURACY = 1e-9  # where there is no tol, as when the user calls a term
_MOST_BATCHES = 100  # about; more would cost an executor more than they balance its load
_MOST_NUMBERS = 10**7  # in the slopes of all batches


class Sample(NamedTuple):
    """One round over the black boxes, added up for each model."""

    component_values: Array
    slopes: Array
    bare: dict[int, float]  # the values of the black boxes that gave no subgradient
    feasibility_cuts: list[FeasibilityCut]
    primals: list[Primal | None]
    value_eps: float
    eps: float
    uppers: Array | None = None  # of the components, unless their values are exact
    more: Sequence[list[Array]] = ()  # for each component, its further cuts as in `Total`
    eigenvectors: Mapping[int, Array] = {}  # by their component

    @property
    def gap(self) -> float:
        return 0.0 if self.uppers is None else float((self.uppers - self.component_values).sum())


Round = Callable[[Array, Only], Sample]


def check_callables(fun: Any, jac: Any, name: str = "fun") -> None:
    if not callable(fun):
        raise TypeError(f"{name} is {describe(fun)}; expected a callable")
    if isinstance(fun, type) and hasattr(fun, "_parts"):
        raise TypeError(f"{name} is {describe(fun)}; expected a term such as {fun.__name__}(...)")
    if isinstance(jac, str):
        require_library(jac)
    elif not (jac is None or isinstance(jac, bool | np.bool_) or callable(jac)):
        raise TypeError(
            f"jac is {describe(jac)}; expected None, True, a callable, 'jax' or 'torch'"
        )


def takes_accuracy(fun: Callable[..., Any], on_demand: Any, name: str) -> bool:
    """Validate `on_demand`, and check that `fun` then has the keyword ``accuracy``."""
    if not isinstance(on_demand, bool | np.bool_):
        raise TypeError(f"on_demand is {describe(on_demand)}; expected True or False")
    try:
        if on_demand:
            inspect.signature(fun).bind_partial(accuracy=1.0)
    except ValueError:  # it has no signature to look at
        pass
    except TypeError:
        raise TypeError(f"{name} has no keyword 'accuracy'; on_demand=True needs one") from None
    return bool(on_demand)


class CountedOracle:
    """Calls the black boxes on private copies in the shape of x0, in sums of a fixed order.

    Attributes
    ----------
    calls : int
        The number of rounds so far. A round evaluates all black boxes at one point.
    models : int
        The number of components: groups of consecutive black boxes, and one per `MaxEigenvalue`.
    pencils : dict
        The affine matrix of each `MaxEigenvalue`, by its component.
    starts : dict
        Starting guesses of their eigenvectors, by component.
    accuracy : float
        The total gap that the on-demand black boxes are allowed.
    value_eps, eps : float
        The coarsest floating-point precision seen in the values, and in values or subgradients.
    uses_differences : bool
        Whether any subgradient has come from finite differences.
    shapes : dict
        The shapes of the blocks' solutions, by the first block of each batch.
    before_call : callable
        Run before each round; it may raise to prevent it.
    call_user : callable
        ``call_user(function, *args)`` runs under the user's own handling of floating-point errors.
    round : callable
        Makes a round. A checkpoint replaces it, to record and replay the answers.
    """

    def __init__(
        self, black_boxes: Sequence[BlackBox], args: Any, shape: tuple[int, ...], models: int = 1
    ) -> None:
        self.black_boxes, self._shape = black_boxes, shape
        self._args = args if isinstance(args, tuple) else (args,)
        self._users_error_state: Any = np.geterr()
        self.call_user = caller(**self._users_error_state)
        self.calls = 0
        pencils = {i: pencil for i, one in enumerate(black_boxes) if (pencil := one.pencil)}
        self._plain = [i for i in range(len(black_boxes)) if i not in pencils]
        shared = min(len(self._plain), models)
        self._model_of = {i: k * shared // len(self._plain) for k, i in enumerate(self._plain)}
        self._model_of |= {i: shared + k for k, i in enumerate(pencils)}
        self.models = shared + len(pencils)
        self.pencils = {self._model_of[i]: pencil for i, pencil in pencils.items()}
        self.starts: dict[int, Array] = {}
        self.on_demand = sum(black_box.on_demand for black_box in black_boxes)
        self.accuracy = _FIRST_ACCURACY
        self.value_eps = self.eps = EPS
        self.uses_differences = False
        self.shapes: dict[int, list[tuple[int, ...]]] = {}
        self.before_call: Callable[[], None] = lambda: None
        self.round: Round = self.ask
        self.executor: Any = None
        self.differences: Callable[..., Array] = central_differences
        self._batches: list[Batch] | None = None  # formed in the first round
        self._workers: Workers | None = None

    def with_black_boxes(self, black_boxes: Sequence[BlackBox], models: int) -> "CountedOracle":
        return CountedOracle(black_boxes, self._args, self._shape, models)

    @property
    def has_coarse_differences(self) -> bool:
        """Whether subgradients come from values in single precision, and so are mostly noise."""
        return self.uses_differences and self.value_eps > EPS

    @property
    def is_spectral(self) -> bool:
        """Whether there are black boxes, and they are all largest eigenvalues."""
        return 0 < len(self.pencils) == len(self.black_boxes)

    @property
    def cut_numbers(self) -> int:
        """The most nonzero entries in the subgradients of all black boxes."""
        return sum(black_box.cut_length(math.prod(self._shape)) for black_box in self.black_boxes)

    def count(self) -> None:
        self.before_call()
        self.calls += 1

    def sample(self, x: Array, only: Only = None) -> Sample:
        """The values at x, and the subgradients that come with them. The caller counts it."""
        sample = self.round(x, only) if self.black_boxes else self.ask(x, only)
        self.value_eps = max(self.value_eps, sample.value_eps)
        self.eps = max(self.eps, sample.eps, self.value_eps)
        return sample

    def slopes(self, x: Array, sample: Sample, lower: Array, upper: Array) -> Array:
        """The sample's slopes, with finite differences for the black boxes that gave none."""
        if not sample.bare:
            return sample.slopes
        self._start_differences(self.black_boxes[min(sample.bare)])

        def values_at(y: Array) -> Array:
            self.count()
            return self.sample(y, frozenset(sample.bare)).component_values

        models = [self._model_of[index] for index in sample.bare]
        here = np.bincount(models, list(sample.bare.values()), self.models).astype(float)
        return sample.slopes + self.differences(values_at, x, here, lower, upper, self.value_eps)

    def ask(self, x: Array, only: Only) -> Sample:
        """Make a round, whatever the budget or a checkpoint says."""
        if self._batches is None:
            self._batches = self._in_batches()
            self._workers = workers_for(self._batches, self.executor)
        starts = self._starts_by_index() if self.starts else self.starts
        request = Request(x, only, self.accuracy / (self.on_demand or 1), starts)
        of_workers = self._workers.answers(request) if self._workers else None

        values = [0.0] * self.models
        uppers = [0.0] * self.models
        slopes = np.zeros((self.models, x.size if only is None else 0))
        primals: list[Primal | None] = [None] * self.models
        bare: dict[int, float] = {}
        cuts: list[FeasibilityCut] = []
        more: list[list[Array]] = []
        eigenvectors = {}
        value_eps = eps = EPS
        for k, batch in enumerate(self._batches):
            model = self._model_of[batch.first]
            answer = of_workers[k] if of_workers else batch(request)
            values[model] += answer.value
            uppers[model] += answer.upper
            slopes[model] += answer.slope
            bare |= answer.bare
            if answer.more:
                more = more or [[] for _ in range(self.models)]
                add_rows(more[model], answer.more)
            if answer.feasibility_cuts:
                cuts += answer.feasibility_cuts[: self.models - len(cuts)]  # as many as cuts
            elif answer.primal is not None:
                self._check_shapes(batch.first, answer.shapes)
                primals[model] = combination([(1, primals[model]), (1, answer.primal)])
            if answer.vectors is not None:
                eigenvectors[model] = answer.vectors
            if answer.value_eps > value_eps:
                value_eps = answer.value_eps
            if answer.eps > eps:
                eps = answer.eps

        proven = np.maximum(uppers, values) if any(map(operator.gt, uppers, values)) else None
        return Sample(
            np.array(values),
            slopes,
            bare,
            cuts,
            primals,
            value_eps,
            eps,
            proven,
            more,
            eigenvectors,
        )

    def close(self) -> None:
        if self._workers is not None:
            self._workers.close()

    def call_at(self, function: Callable[..., Any], x: Array) -> Any:
        return self.call_user(function, x.reshape(self._shape).copy(), *self._args)

    def _starts_by_index(self) -> dict[int, Array]:
        pairs = self._model_of.items()
        return {index: self.starts[model] for index, model in pairs if model in self.starts}

    def _in_batches(self) -> list[Batch]:
        """Group the black boxes. The groups ignore the executor, so it cannot change rounding."""
        most = min(_MOST_BATCHES, _MOST_NUMBERS // math.prod(self._shape))
        shared, count = self.models - len(self.pencils), len(self._plain)
        parts = shared * max(1, most // max(shared, 1))
        keys = {
            i: (k * parts // count, self.black_boxes[i].is_ours) for k, i in enumerate(self._plain)
        }
        runs = groupby(range(len(self.black_boxes)), lambda i: keys.get(i, i))
        settings = (self._args, self._shape, self._users_error_state)
        return [Batch({i: self.black_boxes[i] for i in run}, *settings) for _, run in runs]

    def _check_shapes(self, first: int, shapes: list[tuple[int, ...]]) -> None:
        earlier = self.shapes.setdefault(first, shapes)
        if shapes != earlier:
            i = next(i for i, shape in enumerate(shapes) if shape != earlier[i])
            raise ValueError(
                f"block {first + i} returned an x of shape {shapes[i]}; expected {earlier[i]} as "
                "before, since its answers are averaged. Return None for x if you do not need it"
            )

    def _start_differences(self, black_box: BlackBox) -> None:
        is_first, self.uses_differences = not self.uses_differences, True
        if is_first and self.differences is central_differences:
            warn(
                f"{black_box.name} returned no subgradient, so finite differences are used. They "
                "are unreliable at kinks and the result is never OPTIMAL. Return (value, "
                "subgradient), or pass jac. For a JAX or PyTorch function, wrap it as "
                "Oracle(fun, jac='jax') or Oracle(fun, jac='torch'): SciPy's minimize drops such a "
                "jac."
            )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn in the name of the first frame outside this package."""
    package, frame, depth = Path(__file__).parents[1], inspect.currentframe(), 1
    while frame is not None and package in Path(frame.f_code.co_filename).parents:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
