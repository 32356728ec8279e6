"""Nonsmooth constrained optimization from function values and subgradients.

To use it, begin with `minimize`. To read the algorithm, begin with ``_bundle/iteration.py``.
"""

# ruff: noqa: E402  (the imports of the package need the check that comes before them)

import importlib
from types import ModuleType

from ._problem.dependencies import require_our_subproblems as _require_our_subproblems

_require_our_subproblems()

from . import problems, searches
from ._api import scipy_adapter  # noqa: F401  (it completes the method objects)
from ._api.check_kkt import KKTReport, check_kkt
from ._api.check_oracle import OracleReport, check_oracle
from ._api.decompose import Decomposition, decompose
from ._api.lasso_path import LassoPath, lasso_path
from ._api.least_squares import least_squares
from ._api.minimize import minimize
from ._bundle.options import BundleTrustRegion
from ._bundle.steps.ellipsoid import EllipsoidBundle
from ._bundle.steps.level import LevelBundle
from ._bundle.steps.users_rule import TrialStep
from ._driver.loop import Step
from ._driver.result import Certificate, Result
from ._driver.status import Status
from ._methods.constrained.constrained_options import (
    SQP,
    AugmentedLagrangian,
    Barrier,
    Penalty,
    TrustRegionSQP,
)
from ._methods.custom import CustomMethod, Task
from ._methods.dc import ProximalDC
from ._methods.lagrangian import UnboundedBlock
from ._methods.proximal_point import ProximalPoint
from ._methods.smooth.descent import LineSearch
from ._methods.smooth.trust_options import TrustRegion
from ._problem.answer import Answer
from ._problem.domain import OutsideDomain
from ._problem.terms.algebra import Oracle, Sum, Term
from ._problem.terms.composite import Composite
from ._problem.terms.cvxpy_term import CvxpyTerm
from ._problem.terms.eigenvalues import MaxEigenvalue
from ._problem.terms.folded import MCP, SCAD
from ._problem.terms.losses import Hinge, Huber, Logistic, Pinball
from ._problem.terms.norms import L1, GroupL2, Norm
from ._problem.terms.prox_term import ProxTerm
from ._problem.terms.quadratics import Quadratic, SquaredLoss
from ._problem.terms.total_variation import TotalVariation

__version__ = "0.2.0"

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "SQP",
    "Answer",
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
    "Hinge",
    "Huber",
    "KKTReport",
    "LassoPath",
    "LevelBundle",
    "LineSearch",
    "Logistic",
    "MaxEigenvalue",
    "Norm",
    "Oracle",
    "OracleReport",
    "OutsideDomain",
    "Penalty",
    "Pinball",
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
    "TotalVariation",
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
