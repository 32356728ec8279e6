"""Trust-region steps: Aguila Fumey (1991), chapter II. Internal."""

from .ball import (
    dogleg_step as dogleg_step,
    double_dogleg_step as double_dogleg_step,
    exact_step as exact_step,
    on_unit_ball as on_unit_ball,
)
from .piecewise import (
    Cuts as Cuts,
    composite_step as composite_step,
    solve_on_cuts as solve_on_cuts,
)
from .polytope import active_set_step as active_set_step, box_step as box_step, qp_step as qp_step
from .quadratic import TrustStep as TrustStep, convexified as convexified
