"""The bundle trust-region method as users choose it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar

import numpy as np

from bundletr._driver.solver import Method
from bundletr._problem.inputs import (
    describe,
    reject_unknown_keywords,
    require_backend,
    require_choice,
    require_count,
    require_memory,
)
from bundletr._problem.problem import Problem
from bundletr._problem.terms.prox_term import check_prox
from bundletr._problem.tolerance import Tolerance
from subproblems import Backend
from subproblems.backends import as_backend, reaches_cvxpy
from subproblems.bundle_qp import keeps_sparse
from subproblems.composite import CONIC_PRECISION

from .adaptive import AdaptiveBisection
from .bisection import Bisection, NewBisection
from .metric import Metric
from .model import CuttingPlaneModel
from .nonlinear import MOST_NEW_CUTS, NonlinearModel
from .pieces import Pieces, can_use_pieces
from .published import PublishedBisection, PublishedScheme
from .search import BundleSolver
from .state import State
from .store import Bundle
from .subproblem import GAP, Subproblem
from .users_rule import Rule, UsersBisection

# Variables. Bounds and known terms cost a row each in a full metric, and next to nothing otherwise.
_FULL_METRIC_UP_TO, _FULL_METRIC_IF_PLAIN = 100, 500
# A concave part that is linearized shortens the steps, so more is left to gain than one shows.
_SHARE_IF_LINEARIZED = 0.05
_MOST_MODELS, _CUTS_A_MODEL = 50, 6


@dataclass(frozen=True)
class BundleTrustRegion(Method):
    """The bundle trust-region method of Aguila Fumey (1991), chapter IV.

    It departs from the thesis in its choice of t and β, its stopping test, its variable metric
    and its bounded bundle; ``docs/algorithm.md`` gives the reasons.

    Parameters
    ----------
    qp : {"auto", "daqp", "osqp", "cvxpy"} or subproblems.Backend
        The QP solver.
    metric : {"auto", "full", "diagonal", "none"}
        The form of the variable metric. "auto" is full up to 500 variables, or up to 100 with
        known terms, nonlinear constraints, or many bounds or rows; it is diagonal beyond that.
    max_cuts : int, optional
        The most cuts kept, at least 2. By default ``2 n + 50``, but no more than 500, and fewer,
        down to 50, where they would hold over a million numbers; and 6 more for each further model.
    max_models : int, optional
        The most cutting-plane models for a sum of black boxes; neighbours share one. By default
        50, and fewer where a round's cuts would hold over 100,000 numbers or `max_cuts` is small.
    rule : callable, optional
        ``rule(trial)`` gets a `TrialStep` and returns the next t, in place of the bisection.
    scheme : optional
        Set by `published`.
    """

    name: ClassVar[str] = "bundle-tr"
    _takes_checkpoint: ClassVar[bool] = True

    qp: str | Backend = "auto"
    metric: str = "auto"
    max_cuts: int | None = None
    _: KW_ONLY
    max_models: int | None = None
    rule: Rule | None = None
    scheme: PublishedScheme | None = None

    def __post_init__(self) -> None:
        require_backend(self.qp)
        require_choice(self.metric, "metric", ("auto", "full", "diagonal", "none"))
        if self.max_cuts is not None:
            require_count(self.max_cuts, "max_cuts", 2)
        if self.max_models is not None:
            require_count(self.max_models, "max_models", 1)
        if not (self.rule is None or callable(self.rule)):
            raise TypeError(f"rule is {describe(self.rule)}; expected a callable or None")
        if not isinstance(self.scheme, PublishedScheme | None):
            raise TypeError(f"scheme is {describe(self.scheme)}; only published() sets it")

    @classmethod
    def published(cls, **options: Any) -> BundleTrustRegion:
        """The thesis's own parameter scheme, mended only where correctness needs it.

        It has a fixed interval for t, arithmetic bisection, the weight (IV.0.1), the q rule and
        no metric. Its constants have units, so it suits well-scaled problems only.

        Parameters
        ----------
        t_min, t_max : float
            The interval for t, with ``t_min < 1``. The stopping test and a non-finite value may
            ask for a trial outside it.
        descent : float
            M in (IV.2.7.a).
        theta, xi : float
            The thresholds in (IV.2.7.b) and (IV.2.8.b).
        q, k0 : int
            β is 1 after q null steps in a row, and after k0 outer steps.
        qp, metric, max_cuts, max_models
            As for the class.
        """
        constants = [field.name for field in fields(PublishedScheme)]
        reject_unknown_keywords(
            options, [*constants, "qp", "metric", "max_cuts", "max_models"], "published"
        )
        given = {name: options.pop(name) for name in constants if name in options}
        options.setdefault("metric", "none")
        return cls(**options, scheme=PublishedScheme(**given))

    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> BundleSolver:
        solver = self._bundle_search(problem, tol, warm_start, self._bisection, GAP)
        if self.scheme is None and can_use_pieces(problem, solver.state.model):
            solver.state.pieces = Pieces(solver.state.model)
        return solver

    def _bundle_search(
        self, problem: Problem, tol: float, warm_start: Any, rule: NewBisection, gap: float
    ) -> BundleSolver:
        """A run with this rule for t and for serious steps, and this relative gap in its QPs."""
        if self.rule is not None and rule != self._bisection:
            raise ValueError("inner has a rule for t; the proximal methods take `step` for that")
        if has_equalities := problem.nonlinear is not None and problem.nonlinear.has_equalities:
            problem.objective.model_the_quadratics()
        n, known, tolerance = problem.n, problem.objective.known, Tolerance(tol)
        backend = as_backend(self.qp)
        if problem.objective.concave is not None or has_equalities:
            tolerance.fraction = _SHARE_IF_LINEARIZED
        if known is not None and known.cones:
            tolerance.precision = CONIC_PRECISION
            if not reaches_cvxpy(backend):
                raise ValueError(f"qp is {describe(self.qp)}; a CvxpyTerm needs 'auto' or 'cvxpy'")
        if known is not None and known.proxes:
            require_memory(8 * n * n, f"a ProxTerm with {n} variables", "use Oracle or CvxpyTerm")
            for term in known.proxes:
                check_prox(term, problem.x0)
        model = self._model(problem, Subproblem(known, backend, tolerance, gap))
        return BundleSolver(State(problem, tolerance, model, rule), warm_start)

    def _model(self, problem: Problem, subproblem: Subproblem) -> CuttingPlaneModel:
        n = problem.n
        problem.oracle.models = models = self._models(n, len(problem.oracle.black_boxes))
        bundle = Bundle(problem.x0, self._capacity(n, models), _max_age(n), models)
        metric = Metric(self._metric_kind(problem), n)
        return CuttingPlaneModel(problem, bundle, metric, subproblem, self._nonlinear(problem))

    def _nonlinear(self, problem: Problem) -> NonlinearModel | None:
        constraints, n = problem.nonlinear, problem.n
        if constraints is None:
            return None
        at_once = min(constraints.sides, MOST_NEW_CUTS + n)
        capacity = max(self._capacity(n, min(at_once, MOST_NEW_CUTS)), 2 * at_once + 2)
        return NonlinearModel(
            constraints, Bundle(problem.x0, capacity, _max_age(n), constraints.sides)
        )

    def _bisection(self, t: float, radius: float) -> Bisection:
        if self.rule is not None:
            return UsersBisection(t, radius, self.rule)
        if self.scheme is None:
            return AdaptiveBisection(t, radius)
        return PublishedBisection(t, self.scheme)

    def _models(self, n: int, black_boxes: int) -> int:
        most = self.max_models or max(1, min(_MOST_MODELS, 10**5 // n))
        if self.max_cuts is not None:
            most = min(most, max(1, self.max_cuts // (2 if self.max_models else _CUTS_A_MODEL)))
        return min(int(most), black_boxes)

    def _capacity(self, n: int, models: int) -> int:
        for_more_models = _CUTS_A_MODEL * max(models - 1, 0)
        cuts = int(self.max_cuts or min(2 * n + 50, 500, max(50, 10**6 // n)) + for_more_models)
        in_use = min(cuts, (10 * n + 100) * models)  # idle cuts leave long before this
        require_memory(in_use * n, f"max_cuts={cuts} with {n} variables", "lower max_cuts")
        return cuts

    def _metric_kind(self, problem: Problem) -> str:
        n, rows = problem.n, problem.constraints.region.rows
        if self.metric == "auto":
            most = _FULL_METRIC_IF_PLAIN if _is_plain(problem) else _FULL_METRIC_UP_TO
            has_cuts = problem.oracle.black_boxes or problem.nonlinear
            return "full" if has_cuts and n <= most and not keeps_sparse(rows) else "diagonal"
        if self.metric == "full":
            entries = (3 * n + 2 * rows.shape[0]) * n  # with the copies that a step makes
            require_memory(entries, f"metric='full' with {n} variables", "use metric='diagonal'")
        return self.metric


def _is_plain(problem: Problem) -> bool:
    region, objective = problem.constraints.region, problem.objective
    bounds = int(np.sum(np.isfinite(region.lower) | np.isfinite(region.upper)))
    has_few_rows = bounds + len(region.row_lower) <= _FULL_METRIC_UP_TO
    return has_few_rows and objective.known is None and problem.nonlinear is None


def _max_age(n: int) -> int:
    return min(n + 20, 100)
