"""Nonsmooth constrained optimization from a value and one subgradient."""

from . import problems
from ._check_oracle import OracleReport, check_oracle
from ._minimize import minimize
from .bundle._options import BundleTrustRegion
from .run._driver import Step
from .run._result import Certificate, Result
from .run._status import Status

__version__ = "0.1.0"

__all__ = [
    "BundleTrustRegion",
    "Certificate",
    "OracleReport",
    "Result",
    "Status",
    "Step",
    "check_oracle",
    "minimize",
    "problems",
]
