"""The stored format (docs/checkpoints.md). Every header key and member name is written out here.

Released files must open for ever. So no name here may change, whatever the code calls the same
thing; a change of meaning takes a new version.
"""

from typing import Any, NamedTuple

import numpy as np

from bundletr._driver.resumption import Cuts, LearntMetric, Point, WarmStart
from bundletr._problem.primal import Primal
from bundletr._problem.problem import Incumbent
from bundletr._problem.tolerance import Tolerance
from subproblems.linalg import Array, dense

from .exact_state import Encoded
from .identity import Facts, Fingerprint, Witness

NAME, VERSION = "bundletr checkpoint", 2
HEADER = "header.json"

Header = dict[str, Any]
Members = dict[str, Any]


class Saved(NamedTuple):
    """What a checkpoint holds."""

    facts: Facts
    fingerprint: Fingerprint | None  # from version 2
    signature: Array | None  # its forerunner in version 1
    witnesses: dict[int, Witness]  # of p's black boxes, and of q's
    nonlinear: tuple[Array, Array] | None  # a point, and the constraints' values there
    x: Array
    fun: float
    warm_start: Any  # what a warm start takes
    calls: int
    iterations: int
    history: dict[str, Array]
    exact_for: list[str]
    state: Encoded
    journal: Encoded


def version_of(header: Any) -> Any:
    """None if this is not the header of a checkpoint."""
    is_ours = isinstance(header, dict) and header.get("format") == NAME
    return header.get("version", "none") if is_ours else None


def pack(saved: Saved) -> tuple[Header, Members]:
    assert saved.fingerprint is not None
    members = {
        "x": saved.x,
        "fun": saved.fun,
        "fingerprint/rows": saved.fingerprint.rows,
        "fingerprint/terms": saved.fingerprint.terms,
        "fingerprint/proxes": saved.fingerprint.proxes,
        "fingerprint/cones": saved.fingerprint.cones,
        "fingerprint/limits": saved.fingerprint.limits,
        "fingerprint/pencils": saved.fingerprint.pencils,
        "state/tree": saved.state.tree,
        "state/blob": saved.state.blob,
        "journal/tree": saved.journal.tree,
        "journal/blob": saved.journal.blob,
        **{f"history/{name}": column for name, column in saved.history.items()},
        **_pack_warm_start(saved.warm_start),
    }
    for index, witness in saved.witnesses.items():
        members[f"witness{index}/x"] = witness.x
        members[f"witness{index}/total"] = [witness.total, witness.size]
        if witness.gap:
            members[f"witness{index}/gap"] = witness.gap
    if saved.nonlinear is not None:
        members["nonlinear/x"], members["nonlinear/values"] = saved.nonlinear
    header = {
        "format": NAME,
        "version": VERSION,
        "problem": {
            "shape of x": saved.facts.shape,
            "bounds": saved.facts.bounds,
            "linear constraints": saved.facts.row_limits,
            "number of nonlinear constraints": saved.facts.nonlinear_rows,
            "number of black boxes": saved.facts.black_boxes,
        },
        "calls": saved.calls,
        "iterations": saved.iterations,
        "exact_for": saved.exact_for,
        "members": sorted(members),
    }
    return header, members


def unpack(header: Header, members: Members) -> Saved:
    """Raise `LookupError`, `TypeError` or `ValueError` if a part is missing or does not fit."""
    is_first = header["version"] == 1
    if not is_first and sorted(members) != header["members"]:
        raise KeyError(set(members) ^ set(header["members"]))
    problem = header["problem"]
    facts = Facts(
        shape=problem["shape of x"],
        bounds=problem["bounds"],
        row_limits=problem["linear constraints"],
        nonlinear_rows=problem["number of nonlinear constraints"],
        black_boxes=problem["number of black boxes"],
    )
    x = members["x"].reshape(facts.shape).ravel()
    nonlinear = None
    if facts.nonlinear_rows:
        values = members["nonlinear/values"].reshape(facts.nonlinear_rows)
        nonlinear = (members["nonlinear/x"].reshape(x.shape), values)
    return Saved(
        facts=facts,
        fingerprint=None if is_first else _unpack_fingerprint(members),
        signature=members["signature"] if is_first else None,
        witnesses=_unpack_witnesses(members, len(x)),
        nonlinear=nonlinear,
        x=x,
        fun=float(members["fun"]),
        warm_start=_unpack_warm_start(members, x) if _has(members, "t", "cuts/") else Point(x),
        calls=int(header["calls"]),
        iterations=int(header["iterations"]),
        history=_unpack_history(members, header["iterations"]),
        exact_for=header["exact_for"],
        state=Encoded(members["state/tree"], members["state/blob"]),
        journal=Encoded(members["journal/tree"], members["journal/blob"]),
    )


def _has(members: Members, *names: str) -> bool:
    """Whether there is any of these members, or any in a folder that ends in a slash."""
    folders = tuple(name for name in names if name.endswith("/"))
    return any(name in names or name.startswith(folders) for name in members)


def _unpack_fingerprint(members: Members) -> Fingerprint:
    return Fingerprint(
        rows=members["fingerprint/rows"],
        terms=members["fingerprint/terms"],
        proxes=members["fingerprint/proxes"],
        cones=members["fingerprint/cones"],
        limits=members["fingerprint/limits"],
        pencils=members.get("fingerprint/pencils"),
    )


def _unpack_witnesses(members: Members, n: int) -> dict[int, Witness]:
    witnesses = {}
    for index, folder in enumerate(("witness0/", "witness1/")):
        if _has(members, folder):
            total, size = members[f"{folder}total"].tolist()
            gap = float(members.get(f"{folder}gap", 0.0))
            witnesses[index] = Witness(members[f"{folder}x"].reshape(n), total, size, gap)
    return witnesses


def _unpack_history(members: Members, iterations: int) -> dict[str, Array]:
    always = ("history/value", "history/violation", "history/calls", "history/seconds")
    names = dict.fromkeys([*always, *(name for name in members if name.startswith("history/"))])
    return {name.removeprefix("history/"): members[name].reshape(iterations) for name in names}


def _pack_warm_start(warm_start: Any) -> Members:
    if not isinstance(warm_start, WarmStart) or warm_start.cuts is None:
        return {}
    cuts, metric, tolerance = warm_start.cuts, warm_start.metric, warm_start.tolerance
    return {
        "cuts/centre": cuts.centre,
        "cuts/value": cuts.value,
        "cuts/levels": cuts.component_values,
        "cuts/subgradients": dense(cuts.subgradients),
        "cuts/errors": cuts.errors,
        "cuts/weights": cuts.weights,
        "cuts/owners": cuts.components,
        "cuts/offsets": cuts.offsets,
        **_pack_primals(cuts.primals),
        **{
            f"factors/{j}": one.factor
            for j, one in enumerate(cuts.primals)
            if one and one.factor is not None
        },
        **({"cuts/gaps": cuts.gaps} if isinstance(cuts.gaps, np.ndarray) else {}),
        **({"gap": warm_start.best.gap} if warm_start.best.gap else {}),
        "of_boxes": warm_start.best.of_oracles,
        "t": warm_start.t,
        "scales": [tolerance.first_value, tolerance.first_change],
        "metric/kind": metric.kind,
        "metric/scaling": metric.scaling,
        "metric/units": metric.units,
        "metric/partials": metric.partials,
    }


def _unpack_warm_start(members: Members, x: Array) -> WarmStart:
    n, count, value = len(x), len(members["cuts/errors"]), float(members["fun"])
    cuts = Cuts(
        centre=members["cuts/centre"].reshape(n),
        value=float(members["cuts/value"]),
        component_values=members["cuts/levels"],
        subgradients=members["cuts/subgradients"].reshape(count, n),
        errors=members["cuts/errors"],
        weights=members["cuts/weights"].reshape(count),
        components=members["cuts/owners"].reshape(count),
        offsets=members["cuts/offsets"].reshape(count),
        primals=_unpack_primals(members, count),
        gaps=members.get("cuts/gaps", 0.0),
    )
    kind = str(members["metric/kind"])
    metric = LearntMetric(
        kind,
        members["metric/scaling"].reshape((n, n) if kind == "full" else n),
        members["metric/units"].reshape(n),
        members["metric/partials"].reshape(n),
    )
    best = Incumbent(x, value, 0.0, float(members["of_boxes"]), gap=float(members.get("gap", 0.0)))
    first_value, first_change = members["scales"].tolist()
    tolerance = Tolerance(0.0, value=value, first_value=first_value, first_change=first_change)
    return WarmStart(best, cuts, float(members["t"]), metric, tolerance)


def _pack_primals(primals: list[Primal | None]) -> Members:
    parts = [(j, *item) for j, one in enumerate(primals) if one for item in one.parts.items()]
    if not parts:
        return {}
    return {
        "primal/costs": [0.0 if one is None else one.cost for one in primals],
        "primal/index": [(j, key, len(part)) for j, key, part in parts],
        "primal/values": np.concatenate([part for *_, part in parts]),
    }


def _unpack_primals(members: Members, count: int) -> list[Primal | None]:
    primals: list[Primal | None] = [None] * count
    if _has(members, "primal/"):
        index = members["primal/index"]
        parts = np.split(members["primal/values"], np.cumsum(index[:-1, 2]))
        for (j, key, _), part in zip(index.tolist(), parts, strict=True):
            primals[j] = primal = primals[j] or Primal(float(members["primal/costs"][j]), {})
            primal.parts[key] = part
    for j in range(count):
        if f"factors/{j}" in members:
            primals[j] = Primal(0.0, {}, members[f"factors/{j}"])
    return primals
