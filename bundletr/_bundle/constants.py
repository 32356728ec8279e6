"""The constants of the bundle method: what each one means, and why it has its value.

None has units, and none affects whether a certificate is valid. "Tuned" marks a value that was
chosen by its oracle calls on the benchmarks, without the held-out problems. A constant of a method
that is built on these parts stands in that method's file.
"""

import math

# Serious and null steps: algorithm IV.2.2 ---------------------------------------------------------

# M in (IV.2.7.a), the fraction of the predicted decrease that a serious step must gain. This is
# the usual value in bundle codes.
DESCENT = 0.1
# A good trial was too short if it keeps the fraction STEEP_SLOPE of the predicted slope (IV.2.7.b),
# and the proximal term exceeds HELD_BY_T of the predicted decrease, so that t is what limited the
# step. Tuned.
STEEP_SLOPE, HELD_BY_T = 0.8, 0.25
# A poor trial was too long if its cut's error is this many predicted decreases (IV.2.8.b). Such a
# cut says little about f near the centre. Tuned.
LARGE_ERROR = 3.0
# The ratio of t to an end of its bracket that ends the bisection: θ of the thesis, as a factor.
# Finding t any more precisely costs more calls than it saves.
CLOSED_BRACKET = 4.0
# Where cuts may never make the model exact, a trial is too long unless its cuts refute this
# fraction of the predicted decrease. Otherwise the same step would come again. Tuned.
USEFUL = 0.1
# For such "rough" trials, ROUGH_LARGE_ERROR replaces LARGE_ERROR, since a shorter step does not
# mend a curved kink. t grows only if the proximal term is at least ROUGH_HELD_BY_T of the predicted
# decrease, and to at most BEYOND_THE_TRIED times the last t at which it was. Tuned.
ROUGH_LARGE_ERROR, ROUGH_HELD_BY_T, BEYOND_THE_TRIED = 6.0, 0.1, 3.0

# The next t ---------------------------------------------------------------------------------------

# Limits on the factor from a parabola through the two values: the largest, the usual smallest, and
# the smallest after a huge rise. A parabola is a poor guide at a kink. Tuned.
MOST_GROWTH, USUAL_CUT, DEEPEST_CUT = 10.0, 0.25, 1e-3
# t doubles after MANY_SERIOUS_STEPS at one value, and may halve after MANY_NULL_STEPS. These move a
# t that the parabola would leave too small or too large for ever. Tuned.
MANY_SERIOUS_STEPS, MANY_NULL_STEPS = 4, 10
# Beyond MANY_VARIABLES, t may halve after only FEW_NULL_STEPS, during the first EARLY_TRIALS. Later
# on that would leave t too small for the last digits. Tuned.
MANY_VARIABLES, FEW_NULL_STEPS, EARLY_TRIALS = 500, 3, 60
# With that many variables, after LONG_WAIT null steps, the fraction LEAST_DESCENT of the predicted
# decrease makes a step serious. On a maximum of n pieces, lowering one piece gains only about 1 / n
# of the prediction. Tuned.
LONG_WAIT, LEAST_DESCENT = 20, 1e-4
# If the proximal term is below this fraction of the predicted decrease, the cuts alone limit the
# step, and a larger t would only make the QP harder.
IDLE_PROXIMAL_TERM = 1e-3
# The factor on t at a null step that merged cuts. Such a model cannot become exact, so it is
# trusted a little less each time. Tuned.
AFTER_A_MERGE = 0.92
# The fraction of a step to take, by the trials in a row that the domain has cut off. A curved
# domain ends before its feasibility cuts, so whole steps would never get inside.
FRACTIONS_NEAR_THE_EDGE = (1.0, 1.0, 0.9, 0.5)
# A step is probed only if it is LONG_STEP times as long as the probe. The probe grows by the factor
# PROBE_GROWTH while it fails to refute the step, so that a few calls span the decades between them.
LONG_STEP, PROBE_GROWTH = 3.0, 10.0

# The core point -----------------------------------------------------------------------------------

# It comes into use after SIGNS_OF_KINKS trials in a row whose slopes pull the variables off their
# bounds, by KINKED_PULL times the change in the other slopes. Ordinary functions seldom reach 1.
SIGNS_OF_KINKS, KINKED_PULL = 3, 2.0
# The fraction of the predicted decrease that the move toward the core point may cost.
INWARD_LOSS = 0.01
# The limits on the fraction of the way to it. A smaller move would be lost in the tolerance of the
# oracle's own solver.
LEAST_INWARD, MOST_INWARD = 1e-4, 1e-3

# The merit function (IV.0.2) ----------------------------------------------------------------------

# c over the multipliers in (IV.2.5). At 1 the violation would cancel out of the decrease.
PENALTY_MARGIN = 1.5
# With nonlinear constraints c can fall again. It stays within this factor of what the last step
# needed, since a huge c from far away would block all steps along a curved constraint.
MOST_EXCESS_PENALTY = 1e3
# While β is below this, t does not grow: a longer step would only chase the objective.
FAR_FROM_FEASIBLE = 0.3
# The violation counts as irreducible after STUCK_NORMAL_STEPS in a row that each remove at most the
# fraction FAINT_RESTORATION of it. One step is not enough, as new cuts can open a way.
STUCK_NORMAL_STEPS, FAINT_RESTORATION = 5, 1e-6
# The most QPs for a normal step, and the most second-order corrections of a trial point. Both
# converge in two or three where they converge at all.
MOST_NORMAL_SOLVES, MOST_CORRECTIONS = 8, 6
# A trial is refused if it violates the constraints by STRAYED times their change over the size of
# x, or if a violated row's gradient shrinks to the fraction COLLAPSED_GRADIENT. Out there the
# objective may fall faster than any penalty rises, and a flat row shows no way back.
STRAYED, COLLAPSED_GRADIENT = 0.2, 0.1
# A row is scaled by its longest gradient so far, up to this many times the present one. A steady
# scale keeps the merit function the same from step to step.
ROW_SCALE_MEMORY = 1e3

# The stopping test --------------------------------------------------------------------------------

# A step is tried if it predicts this fraction of the absolute tolerance. It is below 1 so that
# every model either proves the tolerance or offers a step. Tuned.
WORTH_A_CALL = 0.8
# The radius of the certified region, in lengths of each variable: the first if rounding lets the QP
# decide, and else the second. A long radius sees through nearly collinear data, but takes values
# of t that only a plain QP in few variables resolves.
LONG_RADII, SHORT_RADII, FEW_VARIABLES = (1e6, 1e3), (1e3, 1.0), 100
# A proof (an attempt at the certificate) may go without headway for NO_HEADWAY times the trials
# that found the value, or times n, plus FREE_TRIALS, which spares the runs that are short anyway.
# Then the ordinary steps resume, and their threshold on the predicted decrease is multiplied by
# BETTER_CENTRE. Tuned.
NO_HEADWAY, FREE_TRIALS, BETTER_CENTRE = 0.5, 40, 0.1
# Once the proof has cost PROOF_BUDGET times those trials, its radius is divided by SHRINKING, down
# to 1. At radius 1 it may take those trials once more, or CUTS_A_PROOF times n, as it can need a
# cut for each variable.
PROOF_BUDGET, SHRINKING, CUTS_A_PROOF = 2, 1e3, 2
# The steepest slope so far sets a variable's scale. But where that scale is below LEAST_SCALE, the
# slope counts only up to MOST_STEEPER times those of the cuts that the certificate uses.
LEAST_SCALE, MOST_STEEPER = 1e-3, 1e3
# A Hessian is definite if it stays so without this fraction of its diagonal, far beyond rounding.
DEFINITE = 1e-10
# A slope below this fraction of the terms that cancel in it is rounding, and counts as zero.
CANCELLED = 1e-12
# The test raises t by a factor between LEAST_RAISE and MOST_RAISE, in up to MOST_RAISES QPs, which
# span all the decades that float64 can resolve. Newton's method on known terms is slow from the
# answer for a far smaller t, so its limit is MOST_RAISE_BY_NEWTON.
LEAST_RAISE, MOST_RAISE, MOST_RAISE_BY_NEWTON, MOST_RAISES = 10.0, 1e3, 20.0, 25
# Safeguarded cuts certify a local region only. It shrinks to LEAST_LOCAL_RADIUS times the distance
# at which the strict locality measure uses up the tolerance. A radius below SHORT_LOCAL_RADIUS may
# only show that the metric is poor, so the metric is restarted.
LEAST_LOCAL_RADIUS, SHORT_LOCAL_RADIUS = 0.1, 1e-2
# The axes of that region follow the slopes at x. Each counts as at least this fraction of a typical
# slope.
FAINT_SLOPE = 1e-3
# That region shrinks by the factor e in LOCAL_TRIALS + LOCAL_TRIALS_A_VARIABLE * n trials. Tuned.
LOCAL_TRIALS, LOCAL_TRIALS_A_VARIABLE = 2, 0.1
# A nonconvex run "creeps" if it has not gained the fraction LARGE_GAIN of the size of f in
# CREEPING_TRIALS + CREEPING_TRIALS_A_VARIABLE * n trials. Linear convergence ends well within that.
# With a `tol` below USUAL_TOL, that fraction shrinks in proportion.
LARGE_GAIN, CREEPING_TRIALS, CREEPING_TRIALS_A_VARIABLE, USUAL_TOL = 0.03, 1500, 50, 1e-6
# The fraction of the allowed error to aim for, where a concave part or an equality is linearized.
# That shortens the steps, so more is left to gain than one step shows.
AIM_IF_LINEARIZED = 0.05
# A t that the user chose is kept until its steps gain only this fraction of the tolerance, so that
# a run follows the user's sequence for as long as that matters.
SPENT_STEP = 1e-4
# The duality gap accepted of a QP, as a fraction of the predicted decrease or the tolerance. The
# tests above have margins of a tenth or more, so they cannot tell.
QP_GAP = 0.01

# Stalls and unbounded problems --------------------------------------------------------------------

# A run is stuck once its setbacks since the last gain add up to PATIENCE. The others are the costs
# of a value that is not finite, an inexact answer or QP, and a repeated point. The surer a sign of
# a stall, the more it costs.
PATIENCE, FAILED_CALL, INEXACT_STEP, REPEATED_POINT = 40, 1, 2, 10
# So many failed calls among the setbacks put the blame on the domain.
MANY_FAILED_CALLS = 5
# A conic solver loses the domain long before a fall counts as unbounded. So after a fall and a move
# of this many times the first scales, it is asked for a ray along which the fall goes on.
WORTH_A_RAY = 1e4

# The bundle ---------------------------------------------------------------------------------------

# A bundle holds at most 2 n cuts plus this number. At most n + 1 are active, and the rest keeps
# those that may be again.
SPARE_CUTS = 50
# Beyond USUAL_CUTS cuts, or USUAL_NUMBERS_IN_CUTS numbers, a bundle grows only to CUTS_A_KINK times
# the cuts that have weight. Each cut costs time in every call. Tuned.
USUAL_CUTS, USUAL_NUMBERS_IN_CUTS, CUTS_A_KINK = 500, 10**6, 1.5
# The limits on that growth: the first for the QP's time, and the second for its memory, 160 MB.
MOST_CUTS, MOST_NUMBERS_IN_CUTS = 1500, 2 * 10**7
# From SPARSE_FROM variables, cuts are stored sparsely while at most the fraction SPARSE_FILL of
# their entries is nonzero, or those would fit in DENSE_CUTS rows. Shorter or fuller cuts are faster
# dense.
SPARSE_FROM, SPARSE_FILL, DENSE_CUTS = 5000, 0.1, 2
# A cut leaves after min(n + SPARE_AGE, MOST_AGE) calls without weight. Idle cuts slow the QP, but
# one that leaves too early costs a call to get back. Tuned.
SPARE_AGE, MOST_AGE = 20, 100
# The most models for a sum, the further cuts for each, and the most numbers in one round's cuts.
# More models save rounds, but the QP's time grows faster.
MOST_MODELS, CUTS_A_MODEL, MOST_NUMBERS_A_ROUND = 50, 6, 10**5
# Where the black boxes see few variables each, the most numbers in those cuts with their zeros.
MOST_NUMBERS_WITH_ZEROS = 2 * 10**6
# The rows of nonlinear constraints that get a cut from each point, beside those with a multiplier.
# Those far from their limits would only fill the bundle.
MOST_CONSTRAINT_CUTS = 50
# The recent points that are kept for tests of convexity: as many as fit in MOST_RECENT_NUMBERS,
# within the other two limits. That keeps the test cheaper than the QP.
FEWEST_RECENT_POINTS, MOST_RECENT_POINTS, MOST_RECENT_NUMBERS = 8, 500, 2 * 10**5
# γ of the locality measures is CURVATURE_MARGIN times the negative curvature seen, and at most
# MOST_CURVATURE / t, as a concave kink would show an infinite curvature. Each call multiplies γ by
# CURVATURE_MEMORY, since curvature varies from place to place. Tuned.
CURVATURE_MARGIN, MOST_CURVATURE, CURVATURE_MEMORY = 2.5, 2.0, 0.85
# A cut from the present centre needs no such measure within this many lengths of the last step.
FRESH = 3.0
# The least error of a cut of the Lagrangian, as a fraction of its change of slope times its
# distance. With curved equalities that function need not be convex.
LAGRANGIAN_LOCALITY = 0.02

# The metric ---------------------------------------------------------------------------------------

# The metric is a full matrix up to FULL_METRIC_UP_TO variables, or up to FULL_METRIC_IF_PLAIN
# without known terms, many bounds or rows. Those cost a dense row each in a full metric.
FULL_METRIC_UP_TO, FULL_METRIC_IF_PLAIN = 100, 500
# The factors by which one BFGS update may change a curvature. A kink shows an infinite one. Tuned.
FLATTEST, STEEPEST = 0.2, 3.0
# The most that one space dilation shortens a direction, and what its diagonal does to an average
# coordinate. Shor's own factors of 2 to 3 are too much beside a cutting-plane model. Tuned.
DILATION, DIAGONAL_DILATION = 1.2, 0.01
# Where the products of the cuts are kept, a new metric costs a pass over them for every ten cuts.
# So it comes into use after a tenth of the calls so far, and after this many at most.
MOST_LAG = 50
# With more linear rows than this, comparing them with the last ones would cost more than it saves.
MOST_KEPT_ROWS = 50
# The units of the variables are read off this many subgradients, as one alone may have zeros.
SURVEYED = 10
# A point is left out if its cut's error is this multiple of the rise in f. A quadratic gives 1.
WILD_GROWTH = 1.5
# If the logarithms of the partial derivatives spread by more than MIXED_UNITS, the units differ
# throughout. Otherwise only what lies beyond ODD_UNIT is put down to units, since partial
# derivatives differ that much by chance. A unit beyond MOST_UNIT must be confirmed by the size of
# x.
MIXED_UNITS, ODD_UNIT, MOST_UNIT = math.log(8.0), math.log(30.0), math.log(1e8)
# Beside a ridge, a diagonal metric is learnt only beyond this spread. Below it, dilation would
# mostly follow noise. Tuned.
UNEVEN_SLOPES = math.log(4.0)

# Quadratic minorants ------------------------------------------------------------------------------

# Two cuts may lie on one quadratic if their errors agree to the fraction SAME_ERROR, and exceed
# CLEAR_ERROR times rounding. A looser match was no help on the benchmarks.
SAME_ERROR, CLEAR_ERROR = 1e-6, 100.0
# The least fraction of a pair's curvature that is worth one more rank, and the fraction of its
# quadratic part by which a minorant may pass above a value. Both allow for rounding.
NEW_CURVATURE, REFUTED_MINORANT = 1e-4, 0.01
# Beyond this many variables the further QPs cost ten times the time, and save few calls. The other
# two bound the work: the minorants that are kept, and the rank of each.
MINORANTS_UP_TO, MOST_MINORANTS, MOST_RANK = 100, 100, 50
# The minorants are used if they leave less than the fraction CUT_OFF of the plain step's decrease.
# Their step is often exact, so it is worth a call if it predicts WORTH_A_CURVED_CALL times the
# tolerance.
CUT_OFF, WORTH_A_CURVED_CALL = 0.9, 0.1

# Largest eigenvalues ------------------------------------------------------------------------------

# An eigenvalue of W below this fraction of the largest does not count toward its rank. Tuned.
LEAST_SHARE = 1e-3
# A subspace has at least FEWEST_SPARE_VECTORS beyond that rank, and KEPT_WITHOUT_WEIGHT of those
# are old ones. At MOST_VECTORS, one step takes about a second.
FEWEST_SPARE_VECTORS, KEPT_WITHOUT_WEIGHT, MOST_VECTORS = 12, 2, 80
# It grows by so many vectors at each call, and shrinks by so many at each serious step. Tuned.
GROWTH_OF_THE_SUBSPACE, SHRINKING_OF_THE_SUBSPACE = 2, 4
# It stops growing once a Newton step of its program takes so many operations: a few milliseconds.
SDP_OPERATIONS = 2e8
# A call finds so many eigenvectors beyond the rank, so that a gap separates them from the rest.
BEYOND_THE_RANK = 6
# The cuts that an eigenvalue keeps. Each has a factor, which is as large as the subspace.
SPECTRAL_CUTS = 30
# No semidefinite program is solved for a step that predicts less than this fraction of the
# tolerance, as more cuts could only lower that prediction.
WORTH_AN_SDP = 0.5
# The duality gap of that program, as a fraction of the predicted decrease.
SDP_GAP = 1e-3
# It takes up to MOST_TURNS with the usual master problem. They end once their gap is
# GAP_OF_THE_TURNS of the decrease, or once a turn gains less than LEAST_GAIN_OF_A_TURN of it.
MOST_TURNS, GAP_OF_THE_TURNS, LEAST_GAIN_OF_A_TURN = 10, 0.05, 1e-3
# A step whose gap is then this multiple of its decrease counts as not converged.
USELESS_GAP = 10.0
# Up to so many variables the program gets a full Hessian of the known terms, and else a diagonal.
LEARNT_HESSIAN_UP_TO = 300
# With more linear rows than this, they would take most of that program's time.
MOST_SDP_ROWS = 500
# The estimate of the curvature raises the diagonal of λ I - M by this fraction of its mean.
LEAST_GAP = 0.1
# After a null step whose error is this multiple of the proximal term, t gets this factor. Tuned.
HIDDEN_CURVATURE, AFTER_HIDDEN_CURVATURE = 10.0, 0.8

# Checks of the oracle -----------------------------------------------------------------------------

# A smaller relative contradiction of convexity is put down to rounding or to a solver's tolerance.
# It is a tenth of the default `tol`.
NOISE_LIMIT = 1e-7
# An "overshoot" is the amount by which a cut passes above a known value. Within EXPLAINED_BY_NOISE
# noise levels it needs no diagnosis, and within MAY_BE_NOISE it may still be noise. Two samples can
# understate the noise by that much.
EXPLAINED_BY_NOISE, MAY_BE_NOISE = 4.0, 30.0
# The noise level, as a fraction of the largest overshoot. With less, a mirrored cut would seem to
# be worth a call.
NOISE_OF_OVERSHOOT = 0.8
# A diagnosis samples at the distance NEAR_SAMPLE, in sizes of x, and at the fraction NEARER_SAMPLE
# of that. Curvature is invisible there, and four decades tell noise from an error that grows with
# the step.
NEAR_SAMPLE, NEARER_SAMPLE = 1e-6, 1e-4
# A slope with this relative error is wrong. Less could come from a kink between the samples.
WRONG_SLOPE = 0.02
# Within JUMP_DISTANCE, in sizes of x, a change of JUMP times what the slopes allow is a
# discontinuity. A continuous function is seldom that much steeper between two such points.
JUMP_DISTANCE, JUMP = 1e-3, 10.0
# A cut is audited (tested for convexity) if its weight times its distance exceeds AUDITED_RELIANCE
# times the way travelled; nearer ones cannot hide much. Beyond FAR_OUT, in sizes of x, functions
# tend to level off into planes, so a cut from there is tested by a step of length AUDIT_STEP from
# the centre.
AUDITED_RELIANCE, FAR_OUT, AUDIT_STEP = 1e-3, 2.0, 0.01
# If the centre's slope is below LEVEL times the steepest, the audit's call is right beside the
# centre. Variables that never had a slope move too, by at most NUDGE times the others' move.
LEVEL, NUDGE = 1e-12, 0.1
# Then up to FAR_AUDITS calls go far away, plus one for every CALLS_A_FAR_AUDIT calls of the run,
# and at most MOST_FAR_AUDITS. That adds under a tenth to a run. Each variable moves by up to
# FAR_AUDIT times its size. Tuned.
FAR_AUDITS, CALLS_A_FAR_AUDIT, MOST_FAR_AUDITS, FAR_AUDIT = 2, 40, 8, 1.5
# The way to such a point is halved up to FAR_AUDIT_HALVINGS times to meet the nonlinear
# constraints. Out there an overshoot counts only beyond PLAIN_OVERSHOOT times the change in f.
FAR_AUDIT_HALVINGS, PLAIN_OVERSHOOT = 4, 1e-3
# The most cuts of the constraints that are audited. They cost no call of the objective.
MOST_CONSTRAINT_AUDITS = 5
# The constraints within this fraction of their limits are diagnosed once in so many steps: often
# enough to end a hopeless run early, and seldom enough to cost nothing.
NEAR_ITS_LIMIT, STEPS_A_CHECK = 1e-3, 100

# Accuracy on demand -------------------------------------------------------------------------------

# The gap at a cold start. It alone has units, as nothing is known of f by then; if it proves too
# wide, the centre is asked for again.
FIRST_ACCURACY = 1.0
# The gap that a trial may have, as a multiple of its predicted decrease: at first, and its limits.
FIRST_ASKED, LEAST_ASKED, MOST_ASKED = 0.5, 0.1, 1e3
# That multiple is divided by TIGHTENING if a value proves too low by HARMLESS_SHORTFALL times the
# predicted decrease, and otherwise grows by the factor LOOSENING. Tuned.
HARMLESS_SHORTFALL, TIGHTENING, LOOSENING = 0.05, 4.0, 1.5
# The least gap that is ever asked for, as a fraction of the absolute tolerance. A centre whose gap
# is within FINE_ENOUGH times that is not evaluated again.
FINEST_ACCURACY, FINE_ENOUGH = 0.05, 2.0
# The centre is evaluated again if its value is seen to be too low by BLOCKING_NOISE times the
# predicted decrease. The new request is at most REFINEMENT times its gap. Tuned.
BLOCKING_NOISE, REFINEMENT = 1.0, 0.25

# Phase I ------------------------------------------------------------------------------------------

# How far inside the feasibility cuts to aim, in fractions of the way to them; the first that is
# possible. Points on the cuts would approach a curved domain from outside, and never reach it.
DEPTHS = (1e-1, 1e-2, 1e-4, 1e-8)
# The relative distance from a feasibility cut that rounding can cause, and the one by which only a
# wrong cut excludes the centre.
CUT_ROUNDING, WRONG_CUT = 1e-13, 1e-6
# Steps keep LEAST_MARGIN such rounding errors inside those cuts. The margin grows, up to
# MOST_MARGIN, when the error of a QP carries a step across one. That is still far below the default
# tol.
LEAST_MARGIN, MOST_MARGIN = 2.0, 1e5
# Projections on the domain of the known terms. A long step leaves a solver's error for the next.
MOST_PROJECTIONS = 3
