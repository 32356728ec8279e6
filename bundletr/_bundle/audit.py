"""Where to test convexity once more before a run is called optimal."""

import numpy as np

from bundletr._problem.objective import Evaluation
from subproblems.linalg import Array

from .store import Bundle

_FAR = 1e-3  # weight times distance, as a fraction of the way travelled
_FAR_OUT = 2.0  # in sizes of x
_SHORT = 0.01  # in sizes of x


def audit_point(bundle: Bundle, centre: Evaluation, x0: Array) -> Array | None:
    """Where one more call best tests a certificate that leans on a cut from far away.

    Such a cut nearly touches f at the centre as well as at its own point. A convex f is then
    affine in between, and a nonconvex one seldom is: the point halfway tells them apart. But far
    out, many functions level off into planes. A cut from there is tested near the centre, where it
    rises above the others, and a convex f must rise with it.
    """
    worst, doubted = _FAR * np.abs(bundle.centre - x0).max(), None
    for j in np.flatnonzero(bundle.weights).tolist():
        source = bundle.source_of(j)
        if source is None:
            continue
        reliance = bundle.weights[j] * np.abs(source - bundle.centre).max()
        if reliance > worst:
            worst, doubted = reliance, (j, source)
    if doubted is None:
        return None
    j, source = doubted
    if np.abs(source - centre.x).max() <= _FAR_OUT * max(np.abs(centre.x).max(), np.abs(x0).max()):
        return (source + centre.x) / 2
    is_rival = (bundle.owners == bundle.owners[j]) & (bundle.weights > 0)
    rivals = np.vstack([bundle.subgradients[is_rival], centre.slopes[bundle.owners[j]]])
    leads = (bundle.subgradients[j] - rivals) * bundle.units
    way = np.linalg.lstsq(leads, np.ones(len(leads)))[0]
    if not way.any():
        return (source + centre.x) / 2
    return audit_step(bundle, way, float(bundle.distance(source, bundle.centre)))


def audit_step(bundle: Bundle, way: Array, distance: float) -> Array:
    """A short step along a way in the bundle's units, to test a cut from this distance."""
    length = _SHORT * bundle.centre_size
    return bundle.centre + min(length, distance / 4) * bundle.units * way / np.linalg.norm(way)
