"""The bundle subproblem with terms that are known exactly, and so need no cuts. Internal."""

from subproblems.polyhedron import Box as Box

from .atoms import (
    Atom as Atom,
    Groups as Groups,
    HuberLoss as HuberLoss,
    Kinked as Kinked,
    LargestSize as LargestSize,
    LogisticLoss as LogisticLoss,
    NuclearNorm as NuclearNorm,
    Steps as Steps,
    Stiffness as Stiffness,
    Within as Within,
)
from .conic import has_a_ray as has_a_ray, has_no_step as has_no_step, solve_conic as solve_conic
from .dispatch import (
    solve_composite as solve_composite,
    solve_without_newton as solve_without_newton,
)
from .known import Known as Known
from .mapped import Mapped as Mapped
from .maps import AffineMap as AffineMap, written_out as written_out
from .newton import DualNewton as DualNewton
from .newton_systems import Face as Face, hessian_pays as hessian_pays
from .norms import Norms as Norms, shrink as shrink
from .one_prox import takes_one_prox as takes_one_prox
from .scaled_cvxpy import CONIC_PRECISION as CONIC_PRECISION, run as run
from .smooth import (
    Form as Form,
    Loss as Loss,
    Smooth as Smooth,
    column_squares as column_squares,
    columns_of as columns_of,
)
from .statement import (
    CompositeQP as CompositeQP,
    CompositeStep as CompositeStep,
    Duals as Duals,
    Minorant as Minorant,
)
