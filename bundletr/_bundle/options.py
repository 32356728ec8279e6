"""The bundle trust-region method as users choose it: its options, and its stabilization."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from bundletr._driver.solver import Method
from bundletr._problem.inputs import (
    describe,
    reject_unknown_keywords,
    require_backend,
    require_choice,
    require_count,
    require_number,
)
from bundletr._problem.problem import Problem
from subproblems import Backend

from .assembly import MANY_VARIABLES, assemble
from .cuts.table import CUTS_A_MODEL
from .safeguards.run import SafeguardedRun
from .steps.bisection import Bisection
from .steps.metric import BFGSMetric, Metric
from .steps.published import PublishedBisection, PublishedScheme
from .steps.users_rule import Rule, UsersRule

# The models of largest eigenvalues have the kinks but not their curvature, which may be this many
# times that of the proximal term. Tuned.
_HIDDEN_CURVATURE = 10.0
# The most models for a sum, and the most numbers in one round's cuts. More models save rounds, but
# the QP's time grows faster.
_MOST_MODELS, _MOST_NUMBERS_A_ROUND = 50, 10**5
# Where the black boxes see few variables each, the most numbers in those cuts with their zeros.
_MOST_NUMBERS_WITH_ZEROS = 2 * 10**6


@dataclass(frozen=True)
class BundleTrustRegion(Method):
    """The bundle trust-region method, for nonsmooth problems with or without constraints.

    Each iteration minimizes the cutting-plane model plus ``norm(d)**2 / (2 * t)`` over the steps d
    from the centre, and calls the oracle at the trial point. If the objective falls enough, the
    centre moves there (a serious step). Otherwise the new cut improves the model (a null step).

    The method is that of Aguila Fumey (1991), chapter IV. It departs from that thesis in its choice
    of t and of the weight β, its stopping test, its variable metric and its bounded bundle.
    ``docs/algorithm.md`` gives the reasons.

    Parameters
    ----------
    qp : {"auto", "daqp", "osqp", "cvxpy"} or subproblems.Backend, default "auto"
        The solver for the quadratic subproblems. With "auto", the library chooses by the structure
        of the subproblem.
    metric : {"auto", "full", "diagonal", "none"}, default "auto"
        The form of the variable metric, which is the norm that steps are measured in. "none" keeps
        the Euclidean norm. As a rule, "auto" is full up to 500 variables and diagonal beyond that.
        The limit is 100 variables with known terms, nonlinear constraints, or many bounds or linear
        constraints. Some structures get a diagonal metric or none below those limits.
    max_cuts : int, optional
        The largest number of cuts to keep, at least 2. The default for n variables is ``2 n + 50``,
        plus 6 for each further model. Beyond 500 cuts or a million stored numbers, the default
        bundle grows only as more cuts have a positive multiplier, to at most 1,500 cuts or 160 MB.
        It can always hold 50 cuts.
    max_models : int, optional
        The largest number of cutting-plane models for a sum of black boxes. If there are more black
        boxes, neighbours in the sum share a model. The default is 50. It is lower if `max_cuts` is
        small, or if the cuts from one point would hold over 100,000 numbers. Each `MaxEigenvalue`
        has a further model of its own.
    t0 : float, optional
        The first value of the step parameter t, with steps measured in the metric. By default it is
        chosen so that the first step has about the size of x0.
    descent : float, optional
        The fraction of the predicted decrease that a step must achieve to be serious, between 0
        and 1. The default is 0.1.
    convex : bool, optional
        What you know about convexity. By default it is assumed, and tested before the run ends
        ``OPTIMAL``. True declares the problem convex, so no oracle call is spent on that test.
        Answers of the oracle that contradict convexity still rule out ``OPTIMAL``. False uses the
        safeguards for nonconvex functions from the start, and the best status is ``STATIONARY``.
    rule : callable, optional
        Your own rule for t. ``rule(trial)`` receives a `TrialStep` and returns the next t, a
        positive number. By default t is adapted by bisection.
    scheme : object, optional
        The constants that `published` sets. Do not pass it yourself.

    Examples
    --------
    >>> import numpy as np
    >>> import bundletr as bt
    >>> def oracle(x):
    ...     return abs(x - 1).sum(), np.sign(x - 1)
    >>> res = bt.minimize(oracle, [4.0, -2.0], method=bt.BundleTrustRegion(max_cuts=20))
    >>> print(res.status, res.x.round(3))
    OPTIMAL [1. 1.]
    """

    name: ClassVar[str] = "bundle-tr"
    _takes_checkpoint: ClassVar[bool] = True

    qp: str | Backend = "auto"
    metric: str = "auto"
    max_cuts: int | None = None
    _: KW_ONLY
    max_models: int | None = None
    t0: float | None = None
    descent: float | None = None
    convex: bool | None = None
    rule: Rule | None = None
    scheme: PublishedScheme | None = None

    def __post_init__(self) -> None:
        require_backend(self.qp)
        require_choice(self.metric, "metric", ("auto", "full", "diagonal", "none"))
        if self.max_cuts is not None:
            require_count(self.max_cuts, "max_cuts", 2)
        if self.max_models is not None:
            require_count(self.max_models, "max_models", 1)
        if self.t0 is not None:
            require_number(self.t0, "t0")
        if self.descent is not None:
            require_number(self.descent, "descent", below=1.0)
        if not isinstance(self.convex, bool | np.bool_ | None):
            raise TypeError(f"convex is {describe(self.convex)}; expected True, False or None")
        if not (self.rule is None or callable(self.rule)):
            raise TypeError(f"rule is {describe(self.rule)}; expected a callable or None")
        if not isinstance(self.scheme, PublishedScheme | None):
            raise TypeError(f"scheme is {describe(self.scheme)}; only published() sets it")

    @classmethod
    def published(cls, **options: Any) -> BundleTrustRegion:
        """Return the method with the parameter rules of Aguila Fumey (1991).

        It has the thesis's fixed interval for t, bisection at the midpoint, the weight (IV.0.1) and
        the q rule, and no variable metric. It is not the method exactly as printed: it has the
        repairs that correctness needs, which ``docs/algorithm.md`` lists. The thesis gives no
        values for its constants, so the defaults are our own choice. The constants depend on the
        units of the problem, so this variant suits well-scaled problems only.

        Parameters
        ----------
        t_min : float, default 0.1
            The lower end of the interval for t. It must be below 1.
        t_max : float, default 100
            The upper end of that interval. The stopping test, or a value that is not finite, can
            still cause a trial outside the interval.
        descent : float, default 0.1
            The fraction of the predicted decrease that a serious step needs: M in (IV.2.7.a).
        theta : float, default 0.01
            The bisection ends once t is this close to the end of the bracket that it would move
            toward: θ in (IV.2.7.b) and (IV.2.8.b).
        xi : float, default 0.1
            A trial that gains too little is a null step if the linearization error of its cut is
            at most this: ξ in (IV.2.8.b).
        q : int, default 5
            After q null steps in a row the weight β is 1, so that a step removes the whole
            violation of the linear constraints.
        k0 : int, default 50
            After k0 serious or null steps in all, β stays at 1.
        qp, metric, max_cuts, max_models, t0, convex
            As for `BundleTrustRegion`, except that `metric` is "none" by default.

        Returns
        -------
        BundleTrustRegion
            The object to pass as ``method`` to `minimize`.
        """
        of_the_scheme = [field.name for field in fields(PublishedScheme)]
        known = [*of_the_scheme, "qp", "metric", "max_cuts", "max_models", "t0", "convex"]
        reject_unknown_keywords(options, known, "published")
        given = {name: options.pop(name) for name in of_the_scheme if name in options}
        options.setdefault("metric", "none")
        return cls(**options, scheme=PublishedScheme(**given))

    def _prepared(self, problem: Problem) -> Problem:
        """Return the problem with its black boxes grouped into components.

        The curvature of nonlinear equalities is modelled by the objective's cuts. So with such
        equalities, the objective is given a black box if it has none.
        """
        objective = problem.objective
        if problem.nonlinear is not None and problem.nonlinear.has_equalities:
            objective = objective.with_a_black_box()
        most = self.max_models or _most_models(problem)
        if self.max_cuts is not None:
            most = min(most, self.max_cuts // (2 if self.max_models else CUTS_A_MODEL))
        black_boxes = objective.oracle.black_boxes
        return problem.with_objective(objective.with_black_boxes(black_boxes, max(int(most), 1)))

    def _solver(self, problem: Problem, tol: float, warm_start: Any) -> SafeguardedRun:
        bisection: Bisection
        metric: type[Metric] = Metric  # a BFGS update would rescale a t that is not ours to change
        if self.rule is not None:
            bisection = UsersRule(self.rule, self.t0, self.descent)
        elif self.scheme is not None:
            scheme = replace(self.scheme, descent=self.descent or self.scheme.descent)
            bisection = PublishedBisection(scheme, self.t0)
        else:
            is_spectral = problem.oracle.is_spectral
            is_impatient = is_spectral or problem.n > MANY_VARIABLES
            most_curvature = _HIDDEN_CURVATURE if is_spectral else np.inf
            bisection = Bisection(self.t0, self.descent, is_impatient, most_curvature)
            metric = BFGSMetric
        is_ours = self.scheme is None
        return assemble(self, problem, tol, warm_start, bisection, metric, with_minorants=is_ours)


def _most_models(problem: Problem) -> int:
    """The default `max_models`. It is higher for black boxes that each use only a few variables."""
    are_short = problem.oracle.cut_numbers <= _MOST_NUMBERS_A_ROUND
    numbers = _MOST_NUMBERS_WITH_ZEROS if are_short else _MOST_NUMBERS_A_ROUND
    return min(_MOST_MODELS, numbers // problem.n)
