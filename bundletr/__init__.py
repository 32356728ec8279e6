"""Nonsmooth constrained optimization from a value and one subgradient."""

# ruff: noqa: E402  (the imports of the package need the check that comes before them)

import importlib
from types import ModuleType

from .model._shadowing import require_our_subproblems as _require_our_subproblems

_require_our_subproblems()

from . import _scipy, problems, searches  # noqa: F401  (_scipy completes the method objects)
from ._check_kkt import KKTReport, check_kkt
from ._check_oracle import OracleReport, check_oracle
from ._decompose import Decomposition, decompose
from ._lasso_path import LassoPath, lasso_path
from ._least_squares import least_squares
from ._minimize import minimize
from .bundle._options import BundleTrustRegion
from .bundle._users_rule import TrialStep
from .constrained._options import SQP, AugmentedLagrangian, Barrier, Penalty, TrustRegionSQP
from .custom._method import CustomMethod
from .custom._task import Task
from .dc._options import ProximalDC
from .dual._blocks import UnboundedBlock
from .ellipsoid._options import EllipsoidBundle
from .model._domain import OutsideDomain
from .model.terms._algebra import Oracle, Sum, Term
from .model.terms._composite import Composite
from .model.terms._cvxpy import CvxpyTerm
from .model.terms._folded import MCP, SCAD
from .model.terms._norms import L1, GroupL2
from .model.terms._prox import ProxTerm
from .model.terms._quadratics import Quadratic, SquaredLoss
from .proximal._options import ProximalPoint
from .run._driver import Step
from .run._result import Certificate, Result
from .run._status import Status
from .smooth._line_search import LineSearch
from .smooth._trust_options import TrustRegion

__version__ = "0.1.0"

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "SQP",
    "AugmentedLagrangian",
    "Barrier",
    "BundleTrustRegion",
    "Certificate",
    "Composite",
    "CustomMethod",
    "CvxpyTerm",
    "Decomposition",
    "EllipsoidBundle",
    "GroupL2",
    "KKTReport",
    "LassoPath",
    "LineSearch",
    "Oracle",
    "OracleReport",
    "OutsideDomain",
    "Penalty",
    "ProxTerm",
    "ProximalDC",
    "ProximalPoint",
    "Quadratic",
    "Result",
    "SquaredLoss",
    "Status",
    "Step",
    "Sum",
    "Task",
    "Term",
    "TrialStep",
    "TrustRegion",
    "TrustRegionSQP",
    "UnboundedBlock",
    "check_kkt",
    "check_oracle",
    "decompose",
    "lasso_path",
    "least_squares",
    "minimize",
    "problems",
    "searches",
]


def __getattr__(name: str) -> ModuleType:
    """Load the modules that need an extra when they are first used."""
    if name not in ("estimators", "plot"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f".{name}", __name__)
