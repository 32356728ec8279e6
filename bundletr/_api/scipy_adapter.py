"""Method objects as ``scipy.optimize.minimize(..., method=...)`` calls them."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from bundletr._driver.loop import Step
from bundletr._driver.result import Result
from bundletr._driver.solver import Method
from bundletr._problem.inputs import reject_unknown_keywords
from subproblems.memory import require_memory

from .minimize import minimize

_KEYWORDS = set(inspect.signature(minimize).parameters) - {"fun", "x0", "method", "unknown"}


def minimize_for_scipy(method: Method, fun: Any, x0: Any, **given: Any) -> Result:
    """Run `minimize` for SciPy, which passes its own keywords and `options` together."""
    fields = [field.name for field in dataclasses.fields(method)]  # type: ignore[arg-type]
    if changes := {name: given.pop(name) for name in fields if name in given}:
        method = dataclasses.replace(method, **changes)  # type: ignore[type-var]
    keywords = {name: value for name, value in given.items() if value is not None}
    known = [*sorted(_KEYWORDS), *fields, "disp", "maxfun", "hessp"]
    reject_unknown_keywords(keywords, known, type(method).__name__)
    if "maxfun" in keywords:
        keywords.setdefault("maxfev", keywords.pop("maxfun"))
    if "hessp" in keywords:
        keywords.setdefault("hess", _as_hess(keywords.pop("hessp")))
    if callable(keywords.get("callback")):
        keywords["callback"] = _as_callback(keywords["callback"])
    if _is_scipys_wrapper(fun, keywords.get("jac")):
        fun, keywords["jac"] = fun.fun, None  # for jac=True; it would hide a term's structure
    should_print = keywords.pop("disp", False)
    result = minimize(fun, x0, method=method, **keywords)
    if should_print:
        print(result)
    return result


def _is_scipys_wrapper(fun: Any, jac: Any) -> bool:
    is_scipys = type(fun).__module__.startswith("scipy.") and hasattr(fun, "fun")
    return is_scipys and getattr(jac, "__self__", None) is fun


def _as_hess(hessp: Callable[..., Any]) -> Callable[..., Any]:
    def hess(x: Any, *args: Any) -> Any:
        require_memory(3 * len(x) ** 2, "the matrix from hessp", "give a sparse hess")
        return np.array([hessp(x, unit, *args) for unit in np.eye(len(x))])

    return hess


def _as_callback(callback: Callable[..., Any]) -> Callable[[Step], object]:
    """SciPy tells its two conventions apart by the name of the only parameter."""
    try:
        wants_a_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in, such as list.append
        wants_a_result = False
    if wants_a_result:
        return lambda step: callback(intermediate_result=OptimizeResult(vars(step)))
    return lambda step: callback(step.x)


Method._for_scipy = staticmethod(minimize_for_scipy)
