"""Choose the parts of a bundle method that suit a problem."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bundletr._problem.inputs import describe, require_memory
from bundletr._problem.problem import Problem
from bundletr._problem.terms.prox_term import check_proxes
from bundletr._problem.tolerance import Tolerance
from subproblems import Backend
from subproblems.backends import as_backend, is_automatic, reaches_cvxpy
from subproblems.bundle_qp import FEW_VARIABLES, KeptProducts, keeps_sparse
from subproblems.composite import CONIC_PRECISION, takes_one_prox

from .constraints.merit import Merit
from .constraints.model import MOST_CONSTRAINT_CUTS, ConstraintModel
from .constraints.nonlinear_merit import NonlinearMerit
from .cuts.rows import SPARSE_FILL, DenseRows, SparseRows
from .cuts.store import Bundle
from .cuts.table import BundleSize
from .iteration import BundleIteration
from .models.minorants import QuadraticMinorants
from .models.model import Model
from .safeguards.core_point import CorePoint
from .safeguards.long_descent import can_be_searched
from .safeguards.oracle_checks import OracleChecks
from .safeguards.run import SafeguardedRun
from .steps.bisection import Bisection
from .steps.master import QP_GAP, MasterProblem
from .steps.metric import BFGSMetric, CurvatureMetric, Metric, RidgeMetric
from .steps.spectral_master import SpectralMaster
from .stopping.certificate import StoppingTest
from .stopping.small_region import SmallRegionTest
from .stopping.strong_convexity import StrongConvexity

if TYPE_CHECKING:
    from .options import BundleTrustRegion

# The fraction of the allowed error to aim for, where a concave part or an equality is linearized.
# That shortens the steps, so more is left to gain than one step shows.
_AIM_IF_LINEARIZED = 0.05
# The metric is a full matrix up to _FULL_METRIC_UP_TO variables, or up to MANY_VARIABLES without
# known terms, many bounds or rows. Those cost a dense row each in a full metric. Beyond that limit
# a cut for each kink costs too much, which changes the rule for t and the certified region.
_FULL_METRIC_UP_TO, MANY_VARIABLES = 100, 500
# The duality gap of a QP on kept products. Each pivot costs time there, and any multipliers give a
# valid aggregate cut, which the next QP goes on from.
_ROUGH_QP_GAP = 0.1
# With more linear rows than this, comparing them with the last ones would cost more than it saves.
_MOST_KEPT_ROWS = 50
# The radius of the certified region, in lengths of each variable: the first if rounding lets the QP
# decide, and else the second. A long radius sees through nearly collinear data, but takes values of
# t that only a plain QP in few variables resolves.
_LONG_RADII, _SHORT_RADII = (1e6, 1e3), (1e3, 1.0)
# The most that the stopping test multiplies t by at once. Newton's method on known terms is slow
# from the answer for a far smaller t.
_MOST_RAISE, _MOST_RAISE_BY_NEWTON = 1e3, 20.0
# Cuts with fewer variables are faster dense.
_SPARSE_FROM = 5000
# Beyond this many variables, the QPs of quadratic minorants cost ten times the time, and save few
# calls.
_MINORANTS_UP_TO = 100


def assemble(
    options: BundleTrustRegion,
    problem: Problem,
    tol: float,
    warm_start: Any,
    bisection: Bisection,
    metric_type: type[Metric] = BFGSMetric,
    *,
    schedule: str | None = None,
    qp_gap: float | None = None,
    with_minorants: bool = False,
) -> SafeguardedRun:
    """Choose the parts of a run, for a problem from ``options._prepared``. It calls no oracle."""
    n, known, backend = problem.n, problem.objective.known, as_backend(options.qp)
    _check_known_terms(options, problem, backend)
    components, kind = problem.oracle.models, _metric_kind(options, problem)
    storage = SparseRows if kind != "full" and _takes_sparse_cuts(problem) else DenseRows
    size = _bundle_size(
        options, n, components, _cut_length(problem) if storage is SparseRows else n
    )
    bundle = Bundle(problem.x0, size, components, storage)
    keeps_products = kind != "full" and is_automatic(backend) and _can_keep_products(problem)
    if metric_type is BFGSMetric:
        metric_type = _own_metric(problem, kind, keeps_products)
    metric = metric_type(kind, n, schedule or ("seldom" if keeps_products else "always"))
    is_convex_for_certain = options.convex is None and problem.oracle.is_spectral
    checks = OracleChecks(is_convex_for_certain or options.convex)
    rows = _constraint_model(options, problem, bundle, not checks.may_be_convex)
    model = Model(problem, bundle, rows, backend, not checks.may_be_convex)
    qp_gap = qp_gap or (_ROUGH_QP_GAP if keeps_products else QP_GAP)
    master = MasterProblem(known, backend, qp_gap, KeptProducts() if keeps_products else None)
    merit = NonlinearMerit(problem.constraints, rows) if rows else Merit(problem.constraints)
    is_one_small_model = components == 1 and n <= _MINORANTS_UP_TO and kind == "full"
    iteration = BundleIteration(
        model=model,
        master=SpectralMaster(known, backend, qp_gap, n) if model.spectral else master,
        metric=metric,
        bisection=bisection,
        merit=merit,
        minorants=QuadraticMinorants(with_minorants and is_one_small_model),
        stopping=_stopping_test(problem, metric, bisection),
        tolerance=_tolerance(problem, tol),
    )
    has_a_core = _gains_from_a_core_point(problem) and not bisection.is_prescribed
    return SafeguardedRun(
        problem, iteration, checks, CorePoint() if has_a_core else None, warm_start
    )


def _check_known_terms(options: BundleTrustRegion, problem: Problem, backend: Backend) -> None:
    n, known = problem.n, problem.objective.known
    if known is not None and known.cones and not reaches_cvxpy(backend):
        raise ValueError(f"qp is {describe(options.qp)}; a CvxpyTerm needs 'auto' or 'cvxpy'")
    if known is None:
        return
    check_proxes(known, problem.x0)
    for term in () if _has_one_large_prox(problem) else known.atoms:
        if not (term.atom.has("stiffness") and term.map.is_explicit):
            m = term.map.shape[0]
            advice = "use Oracle or CvxpyTerm"
            require_memory(
                8 * m * max(m, n), f"a ProxTerm or an operator with {n} variables", advice
            )


def _has_one_large_prox(problem: Problem) -> bool:
    """Whether to keep the Euclidean norm, in which prox calls grow with the cuts, not with n."""
    known, is_free = problem.objective.known, not _bounded_variables(problem)
    is_large = problem.n > FEW_VARIABLES and bool(problem.oracle.black_boxes)
    return known is not None and takes_one_prox(known) and is_free and is_large


def _cut_length(problem: Problem) -> int:
    """How many numbers an average cut takes to store."""
    length = problem.oracle.cut_numbers // max(problem.oracle.models, 1)
    return length if 0 < length <= SPARSE_FILL * problem.n else problem.n


def _bundle_size(options: BundleTrustRegion, n: int, components: int, length: int) -> BundleSize:
    size = BundleSize.default(length, components)
    if options.max_cuts is not None:
        size = size._replace(most=int(options.max_cuts), usual=int(options.max_cuts))
    in_use = min(size.most, (10 * n + 100) * components)  # idle cuts leave long before this
    require_memory(in_use * length, f"max_cuts={size.most} with {n} variables", "lower max_cuts")
    return size


def _takes_sparse_cuts(problem: Problem) -> bool:
    """Whether the cuts are long, and the master problem would not make a dense copy of them."""
    known, region = problem.objective.known, problem.constraints.region
    is_plain = problem.nonlinear is None and not keeps_sparse(region.rows)
    is_a_plain_qp = (known is None or known.is_linear) and problem.objective.concave is None
    is_suited = is_plain and (is_a_plain_qp or _can_keep_products(problem))
    return problem.n >= _SPARSE_FROM and is_suited


def _constraint_model(
    options: BundleTrustRegion, problem: Problem, of_f: Bundle, is_local: bool
) -> ConstraintModel | None:
    constraints, n, most = problem.nonlinear, problem.n, MOST_CONSTRAINT_CUTS
    if constraints is None:
        return None
    at_once = min(constraints.sides, most + n)
    size = _bundle_size(options, n, min(at_once, most), n)
    cuts = max(size.usual, 2 * at_once + 2)
    bundle = Bundle(problem.x0, size._replace(most=cuts, usual=cuts), constraints.sides)
    return ConstraintModel(constraints, bundle, of_f, is_local)


def _metric_kind(options: BundleTrustRegion, problem: Problem) -> str:
    n, rows = problem.n, problem.constraints.region.rows
    if options.metric == "auto" and _has_one_large_prox(problem):
        return "none"
    if options.metric == "auto" and _knows_its_curvature(problem):
        return "diagonal"
    if options.metric == "auto":
        most = MANY_VARIABLES if _is_plain(problem) else _FULL_METRIC_UP_TO
        has_cuts = problem.oracle.black_boxes or problem.nonlinear
        return "full" if has_cuts and n <= most and not keeps_sparse(rows) else "diagonal"
    if options.metric == "full":
        entries = (3 * n + 2 * rows.shape[0]) * n  # with the copies that a step makes
        require_memory(entries, f"metric='full' with {n} variables", "use metric='diagonal'")
    return options.metric


def _own_metric(problem: Problem, kind: str, keeps_products: bool) -> type[Metric]:
    """The metric of a method that is free to choose one."""
    known = problem.objective.known
    if kind == "diagonal" and _knows_its_curvature(problem):
        return CurvatureMetric
    return RidgeMetric if keeps_products and known and known.smooth.ridge.any() else BFGSMetric


def _knows_its_curvature(problem: Problem) -> bool:
    if not problem.oracle.is_spectral or problem.nonlinear is not None:
        return False
    return bool(np.all(sum(pencil.slope_sizes for pencil in problem.oracle.pencils.values())))


def _bounded_variables(problem: Problem) -> int:
    region = problem.constraints.region
    return int(np.count_nonzero(np.isfinite(region.lower) | np.isfinite(region.upper)))


def _is_plain(problem: Problem) -> bool:
    rows = _bounded_variables(problem) + len(problem.constraints.region.row_lower)
    has_few_rows = rows <= _FULL_METRIC_UP_TO
    return has_few_rows and problem.objective.known is None and problem.nonlinear is None


def _can_keep_products(problem: Problem) -> bool:
    """Whether the products of the cuts can be kept: no known kink may hold a variable."""
    region, known = problem.constraints.region, problem.objective.known
    is_separable = known is None or known.is_diagonal_quadratic
    has_few_rows = len(region.row_lower) <= _MOST_KEPT_ROWS and problem.nonlinear is None
    is_wide = problem.n > FEW_VARIABLES and not problem.oracle.pencils
    return is_wide and is_separable and has_few_rows


def _gains_from_a_core_point(problem: Problem) -> bool:
    """It helps with black boxes and bounds. Kinks of known terms and nonlinear rows rule it out."""
    known = problem.objective.known
    is_plain = problem.nonlinear is None and (known is None or known.is_smooth)
    return bool(_bounded_variables(problem) and is_plain and problem.oracle.black_boxes)


def _stopping_test(problem: Problem, metric: Metric, bisection: Bisection) -> StoppingTest:
    """Set up the stopping test. The largest t that it may use depends on the subproblem solver."""
    known = problem.objective.known
    is_a_qp = known is None or not (known.has_others or known.norms.has_groups)
    is_a_qp &= not problem.oracle.pencils
    is_small = problem.n <= FEW_VARIABLES
    resolves_long_steps = is_a_qp and is_small and problem.objective.concave is None
    is_by_newton = known is not None and metric.kind != "full" and not problem.oracle.pencils
    curvature = StrongConvexity(known)
    is_large = problem.n > MANY_VARIABLES and not bisection.is_prescribed
    takes_a_small_region = is_large and can_be_searched(problem) and not curvature.is_definite
    return (SmallRegionTest if takes_a_small_region else StoppingTest)(
        problem.x0,
        _LONG_RADII if resolves_long_steps else _SHORT_RADII,
        _MOST_RAISE_BY_NEWTON if is_by_newton else _MOST_RAISE,
        curvature,
    )


def _tolerance(problem: Problem, tol: float) -> Tolerance:
    tolerance, known, nonlinear = Tolerance(tol), problem.objective.known, problem.nonlinear
    if problem.objective.concave is not None or (nonlinear and nonlinear.has_equalities):
        tolerance = replace(tolerance, aim=_AIM_IF_LINEARIZED)
    if known is not None and known.cones:
        tolerance = replace(tolerance, precision=CONIC_PRECISION)
    return tolerance
