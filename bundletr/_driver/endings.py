"""The ways that runs end, each with its reason and what to try."""

import math

from .status import Status, Stop

BY_THE_GAP = Stop(
    Status.OPTIMAL, "The duality gap shows the value to be within tol of the optimum."
)
OPTIMAL = Stop(Status.OPTIMAL, "The certificate shows the value to be within tol of the optimum.")
SMALL_REGION = Stop(
    Status.OPTIMAL,
    "The certificate shows that no point in a region of about the size of x is better by more than "
    "tol. A proof for a larger region would take many more calls.",
)
NO_PROOF = Stop(
    Status.STALLED,
    "The value stopped decreasing long ago, so x may well be optimal, but the cuts have not "
    "proved it. Raise tol or max_cuts, or pass this result as warm_start to continue.",
)
STATIONARY = Stop(
    Status.STATIONARY,
    "No further decrease is predicted, but finite differences cannot prove that x is optimal. For "
    "a proof, supply subgradients of fun and of the constraints.",
)
INFEASIBLE = Stop(
    Status.INFEASIBLE,
    "The constraints are infeasible: no point within the bounds meets them all. Check the "
    "constraints that x violates.",
)
EMPTY_DOMAIN = Stop(
    Status.INFEASIBLE,
    "The problem is infeasible: no point that meets the bounds and constraints lies in the domain "
    "of the objective, as defined by OutsideDomain or a CvxpyTerm.",
)
UNBOUNDED = Stop(
    Status.UNBOUNDED,
    "The objective is unbounded below: it falls without limit along feasible points. "
    "Check its sign, or add bounds or constraints.",
)
UNPROVEN_FALL = Stop(
    Status.STALLED,
    "The oracle's values decrease without limit, so the objective may be unbounded below. This is "
    "not proven, because the oracle is inexact and gives no upper value. Check the sign of the "
    "objective, or add bounds or constraints.",
)
FEASIBILITY_UNKNOWN = Stop(
    Status.STALLED,
    "No feasible point was found, but the constraints were not proven infeasible either. Rescale "
    "the constraints, or start from a feasible point.",
)
ROUNDING = Stop(
    Status.STALLED,
    "Rounding or noise in the values is too large for tol to be met; x is as good as their "
    "accuracy allows. Raise tol, or rescale the problem.",
)
NO_PROGRESS = Stop(
    Status.STALLED,
    "Rounding prevents further progress before tol is met. Raise tol, or rescale the variables.",
)
NOT_FINITE = Stop(
    Status.STALLED,
    "Every step that should decrease the objective failed: fun returned inf or NaN in its value "
    "or subgradient, or raised an OutsideDomain whose half-space does not exclude the point. Add "
    "bounds or constraints that keep x inside the domain, where the value and the subgradient are "
    "finite.",
)
CRITICAL = Stop(
    Status.STATIONARY,
    "x is a critical point: the added terms and the subtracted terms have a subgradient in common "
    "there. There may be lower points elsewhere.",
)
CUTS_INFEASIBLE = Stop(
    Status.INFEASIBLE,
    "The constraints are infeasible if the nonlinear ones are convex, as they seem to be: no "
    "point meets all their linearizations. x is the least infeasible point found.",
)
LOCALLY_INFEASIBLE = Stop(
    Status.INFEASIBLE,
    "The constraints are locally infeasible: no step from near x reduces their violation. They are "
    "not known to be convex, so another start may find a feasible point.",
)
LOST_FEASIBILITY = Stop(
    Status.STALLED,
    "The run left the feasible set and found no way back. x is the best feasible point, and may "
    "not be a minimum. Try another start, or bounds that keep the search near it.",
)
RUN_AWAY = Stop(
    Status.STALLED,
    "The objective falls without limit along points that violate the constraints. The problem may "
    "be unbounded or infeasible; add bounds.",
)
AT_A_JUMP = Stop(
    Status.STALLED,
    "No step decreases the value any more, but tol may not be met.",
)
REFUTED = Stop(
    Status.STALLED,
    "The cuts show no lower point than x, but the oracle's answers contradict each other, so "
    "nothing is proven.",
)
WRONG_SUBGRADIENT = Stop(
    Status.STALLED, "No further progress is possible, and x may not be a minimum."
)


def local(radius: float, length: float) -> Stop:
    return Stop(
        Status.STATIONARY,
        "No direction of descent is left: a convex combination of subgradients from within "
        f"{radius:.1e} of x has length {length:.1e}, after allowing for any constraints. The "
        "problem is not convex, or not known to be, so there may be lower points elsewhere.",
    )


def creeping(trials: int, gain: float) -> Stop:
    return Stop(
        Status.STALLED,
        f"The last {trials} trials gained only {gain:.1e} in all, and x is not shown to be "
        "stationary. That is usual where the slopes grow without limit, as at a multiple "
        "eigenvalue. Raise tol, or pass this result as warm_start to go on.",
    )


def inexact(gap: float) -> Stop:
    if gap == math.inf:
        return Stop(
            Status.STALLED,
            "The oracle's answers are inexact and give no upper value, so their error is unknown. "
            "The cuts show nothing lower than the best value returned, and x is as good as they "
            "allow. For a proof, return an Answer with a finite upper.",
        )
    return Stop(
        Status.STALLED,
        f"The oracle's answers are inexact: they leave a gap of {gap:.1e} to the optimum, which is "
        "more than tol allows. The result is as good as that gap permits. Raise tol, or make the "
        "oracle more accurate.",
    )


def noisy(noise_level: float) -> Stop:
    return Stop(
        Status.STALLED,
        f"The oracle's answers are inexact: the values have noise of about {noise_level:.0e}, "
        "which is too much for tol to be met. x is as good as the noise allows. Raise tol, compute "
        "the values more accurately, or return a bundletr.Answer that bounds their error.",
    )


def wrong_jacobian(name: str) -> Stop:
    return Stop(
        Status.STALLED,
        f"The Jacobian of {name} is wrong: it does not match the change in the values over a short "
        "step. Correct it, or leave it out to use finite differences.",
    )


def noisy_constraint(name: str, noise: float) -> Stop:
    return Stop(
        Status.STALLED,
        f"There is noise of about {noise:.0e} in {name}, so it cannot be met any more closely. "
        "Compute it more accurately.",
    )


ASSUMES_CONVEXITY = "This assumes that the problem is convex, which no call has contradicted."
LONG_DESCENT = (
    "Subgradients from far away show a long shallow descent, so x may be far from a minimum. A "
    "lower tol follows such a descent more surely."
)
WRONG = (
    "The subgradient is wrong: it does not match the change in the values over a short step. "
    "bundletr.check_oracle can find the points that disagree."
)
NONCONVEX = (
    "The cuts contradict convexity, so there is no certificate. If f should be convex, "
    "bundletr.check_oracle can find the points that disagree. If the oracle is inexact, return a "
    "bundletr.Answer that bounds its error."
)
REFUTED_UPPER = (
    "A cut of one Answer passes above the upper value of another, by {:.1e}. Either an upper "
    "value is too low (as when an iterative solver misses the largest eigenvalue), or a cut is "
    "wrong, or f is not convex. If that amount is tiny, the oracle's rounding may be the cause."
)
JUMPS = (
    "The oracle's answers seem inexact: very close to x its value jumps by about {:.0e}, which is "
    "more than the subgradients explain. Compute the values more accurately, or return a "
    "bundletr.Answer that bounds their error."
)
OTHER_OBJECTIVE = "The cuts of warm_start do not fit this objective, and were not used."


def optimal_within(radius: float) -> Stop:
    region = f"within {radius:,.0f} times the size of x"
    message = f"The certificate shows that no point {region} is better by more than tol."
    return SMALL_REGION if radius <= 1 else Stop(Status.OPTIMAL, message)


def proven(tol: float, is_global: bool) -> str:
    """What a run that ends short of its own tol has shown, if anything."""
    if not 0 < tol < 1:
        return ""
    where = "" if is_global else " in a region of about the size of x"
    rounded_up = f"{1.05 * tol:.1e}"  # two digits must not claim more than is proven
    return f"The certificate proves tol={rounded_up}{where}."
