"""The ways a bundle run ends, each with its reason and what to try."""

from ..run._status import Status, Stop

OPTIMAL = Stop(Status.OPTIMAL, "The certificate shows the value to be within tol of the optimum.")
STATIONARY = Stop(
    Status.STATIONARY,
    "No further decrease is predicted. Finite differences cannot prove that this is the optimum; "
    "return a subgradient from fun for that.",
)
INFEASIBLE = Stop(
    Status.INFEASIBLE,
    "The constraints are infeasible: no point within the bounds meets them all. "
    "Check the rows that x violates.",
)
EMPTY_DOMAIN = Stop(
    Status.INFEASIBLE,
    "The problem is infeasible: no point that meets the bounds and constraints lies in the domain "
    "of the objective, as OutsideDomain or a CvxpyTerm gives it.",
)
UNBOUNDED = Stop(
    Status.UNBOUNDED,
    "The objective is unbounded below: it falls without limit along feasible points. "
    "Check its sign, or add bounds or constraints.",
)
FEASIBILITY_UNKNOWN = Stop(
    Status.STALLED,
    "No feasible point was found, and none was ruled out. Rescale the constraints, or start from "
    "a feasible point.",
)
ROUNDING = Stop(
    Status.STALLED,
    "Rounding or noise in the values puts tol out of reach; x is as good as they allow. "
    "Raise tol, or rescale the problem.",
)
NO_PROGRESS = Stop(
    Status.STALLED,
    "Rounding prevents further progress before tol is met. Raise tol, or rescale the variables.",
)
NOT_FINITE = Stop(
    Status.STALLED,
    "fun returns inf or NaN wherever a decrease is predicted. Keep the search inside its domain "
    "with bounds or constraints, on which the value and the subgradient are still finite.",
)
CONTRADICTED = Stop(Status.STALLED, "No further progress is possible, and x may not be a minimum.")

NONCONVEX = (
    "The cuts contradict convexity: f is nonconvex or the subgradient is wrong, so there is no "
    "certificate. bundletr.check_oracle can find the points that disagree."
)
OTHER_OBJECTIVE = "The cuts of warm_start do not fit this objective, and were not used."
