"""Let PyTorch code that has float32 tensors compute in float64, with no change of its defaults."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

_FACTORIES = frozenset(
    {
        "arange",
        "as_tensor",
        "empty",
        "eye",
        "full",
        "linspace",
        "logspace",
        "ones",
        "tensor",
        "zeros",
    }
)
_WRITERS = frozenset(
    {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__"}
)


def promotion(torch: Any) -> Any:
    """A context, for this thread alone, in which a tensor that meets float64 is widened to it."""
    return _mode(torch)()


@cache
def _mode(torch: Any) -> type:
    def dispatch(_: Any, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _call(torch, function, args, kwargs or {})

    return type("Promotion", (torch.overrides.TorchFunctionMode,), {"__torch_function__": dispatch})


def _call(torch: Any, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    name, tensors = getattr(function, "__name__", ""), list(_tensors(torch, args, kwargs.values()))
    if not tensors and name in _FACTORIES and kwargs.get("dtype") is None:
        made = function(*args, **kwargs)
        is_narrow = made.dtype == torch.float32
        return function(*args, **kwargs | {"dtype": torch.float64}) if is_narrow else made
    if not {torch.float32, torch.float64} <= {tensor.dtype for tensor in tensors}:
        return function(*args, **kwargs)
    writes = name in _WRITERS or (name.endswith("_") and not name.endswith("__"))
    target = tensors[0] if writes else kwargs.get("out")
    if getattr(target, "dtype", None) == torch.float32:
        if any(tensor.requires_grad for tensor in tensors):
            raise TypeError(
                f"{name} writes into a float32 tensor, which would round the result; with "
                "jac='torch', expected float64 there, as from .double() or x.new_zeros"
            )
        return function(*args, **kwargs)
    widened = {key: _widened(torch, one) for key, one in kwargs.items()}
    return function(*_widened(torch, args), **widened)


def _tensors(torch: Any, *groups: Iterable[Any]) -> Iterator[Any]:
    for group in groups:
        for one in group:
            if isinstance(one, torch.Tensor):
                yield one
            elif type(one) in (tuple, list):
                yield from _tensors(torch, one)


def _widened(torch: Any, given: Any) -> Any:
    if type(given) in (tuple, list):
        return type(given)(_widened(torch, one) for one in given)
    is_narrow = isinstance(given, torch.Tensor) and given.dtype == torch.float32
    return given.double() if is_narrow else given
