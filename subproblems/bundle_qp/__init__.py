"""The regularized cutting-plane subproblem, and the routes that solve it. Internal."""

from .curved import CurvedQP as CurvedQP, Quadratics as Quadratics
from .gram import Kept as Kept, KeptProducts as KeptProducts
from .routes import (
    FEW_VARIABLES as FEW_VARIABLES,
    ScaledQP as ScaledQP,
    keeps_sparse as keeps_sparse,
)
from .standard import Accuracy as Accuracy, Models as Models
from .step import step_from as step_from
