"""The part of a checkpoint that every later release reads: the best point, and the cuts."""

from typing import Any

import numpy as np

from ..bundle._memory import Memory
from ..bundle._metric import Metric
from ..bundle._store import Cuts
from ..model._primal import Primal
from ..model._problem import Incumbent
from ..model._tolerance import Tolerance
from ..run._result import Point

_OF_CUTS = ("centre", "value", "levels", "subgradients", "errors", "weights", "owners", "offsets")


def to_arrays(best: Incumbent, memory: Any) -> dict[str, Any]:
    if isinstance(memory, Memory):
        best = memory.best
    arrays = {"x": best.x if memory is None else memory.x, "fun": best.value}
    if not isinstance(memory, Memory) or memory.cuts is None:
        return arrays
    metric, tolerance = memory.metric, memory.tolerance
    return {
        **arrays,
        **{f"cuts/{name}": getattr(memory.cuts, name) for name in _OF_CUTS},
        **_primals_to_arrays(memory.cuts.primals),
        "of_boxes": best.of_boxes,
        "t": memory.t,
        "scales": [tolerance.first_value, tolerance.first_change],
        "metric/kind": metric.kind,
        "metric/scaling": metric.scaling,
        "metric/units": metric.units,
        "metric/partials": metric.largest_partials,
    }


def to_memory(arrays: dict[str, Any]) -> Any:
    """What a warm start takes."""
    x, value = arrays["x"], float(arrays["fun"])
    if "t" not in arrays:
        return Point(x)
    parts = {name: arrays[f"cuts/{name}"][()] for name in _OF_CUTS}
    cuts = Cuts(**parts, primals=_primals_from_arrays(arrays))
    metric = Metric.learnt(
        str(arrays["metric/kind"]),
        *(arrays[f"metric/{name}"] for name in ("scaling", "units", "partials")),
    )
    tolerance = Tolerance.at(value, *arrays["scales"].tolist())
    best = Incumbent(x, value, 0.0, float(arrays["of_boxes"]))
    return Memory(best, cuts, float(arrays["t"]), metric, tolerance)


def _primals_to_arrays(primals: list[Primal | None]) -> dict[str, Any]:
    parts = [(j, *item) for j, one in enumerate(primals) if one for item in one.parts.items()]
    if not parts:
        return {}
    return {
        "primal/costs": [0.0 if one is None else one.cost for one in primals],
        "primal/index": [(j, key, len(part)) for j, key, part in parts],
        "primal/values": np.concatenate([part for *_, part in parts]),
    }


def _primals_from_arrays(arrays: dict[str, Any]) -> list[Primal | None]:
    primals: list[Primal | None] = [None] * len(arrays["cuts/errors"])
    if "primal/index" in arrays:
        index = arrays["primal/index"]
        parts = np.split(arrays["primal/values"], np.cumsum(index[:-1, 2]))
        for (j, key, _), part in zip(index.tolist(), parts, strict=True):
            primals[j] = primal = primals[j] or Primal(float(arrays["primal/costs"][j]), {})
            primal.parts[key] = part
    return primals
