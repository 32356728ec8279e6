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
_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_WRITERS = frozenset({"__set__", "__setitem__", *(f"__i{name}__" for name in _OPERATORS)})
MODULE_ADVICE = (
    "To use x as the weights of a module, call torch.func.functional_call(module, weights, inputs) "
    "with a dict of slices of x"
)


class Promotion:
    """Runs the operations of one call. A tensor that meets float64 is widened, unless written to.

    Attributes
    ----------
    may_hide_x : bool
        Whether a write or a new parameter may have carried x past autograd.
    """

    def __init__(self, torch: Any, x: Any) -> None:
        self._torch = torch
        self._made = {_memory(x)}  # the memory of the tensors that this call has made
        self.may_hide_x = False

    def context(self) -> Any:
        """It holds for this thread alone."""
        mode = _mode(self._torch)()
        mode.run = self._run
        return mode

    def _run(self, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        torch = self._torch
        name = getattr(function, "__name__", "").partition(".")[0]
        tensors = list(_tensors(torch, args, kwargs.values()))
        targets = _targets(torch, name, args, kwargs)
        self.may_hide_x = self.may_hide_x or self._escapes(name, tensors, targets)
        result = _call(torch, function, name, args, kwargs, tensors, targets)
        if outputs := {_memory(one) for one in _tensors(torch, [result])}:
            self._made |= outputs.difference(map(_memory, tensors))
        return result

    def _escapes(self, name: str, tensors: list[Any], targets: list[Any]) -> bool:
        """Autograd follows only a write that it records, into a tensor that this call has made."""
        is_recorded = self._torch.is_grad_enabled() and name not in ("__set__", "set_")
        for target in tensors if name == "numpy" else targets:  # an array is open to any write
            if target.is_floating_point() and not (is_recorded and _memory(target) in self._made):
                return True
        parameter = self._torch.nn.Parameter
        return any(isinstance(one, parameter) and _memory(one) in self._made for one in tensors)


@cache
def _mode(torch: Any) -> type:
    def dispatch(mode: Any, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return mode.run(function, args, kwargs or {})

    return type("Promotion", (torch.overrides.TorchFunctionMode,), {"__torch_function__": dispatch})


def _memory(tensor: Any) -> int:
    """The same number for all views of a tensor."""
    try:
        return int(tensor.untyped_storage().data_ptr())
    except RuntimeError:  # a sparse tensor, or one inside vmap
        return id(tensor)


def _targets(torch: Any, name: str, args: Any, kwargs: dict[str, Any]) -> list[Any]:
    """The tensors that an operation writes into."""
    if name in _WRITERS or (name.endswith("_") and not name.endswith("__")):
        return list(_tensors(torch, [*args, *kwargs.values()][:1]))
    return list(_tensors(torch, [kwargs["out"]])) if "out" in kwargs else []


def _call(
    torch: Any,
    function: Any,
    name: str,
    args: Any,
    kwargs: dict[str, Any],
    tensors: list[Any],
    targets: list[Any],
) -> Any:
    if not tensors and name in _FACTORIES and kwargs.get("dtype") is None:
        made = function(*args, **kwargs)
        is_narrow = made.dtype == torch.float32
        return function(*args, **kwargs | {"dtype": torch.float64}) if is_narrow else made
    is_mixed = {torch.float32, torch.float64} <= {tensor.dtype for tensor in tensors}
    if not is_mixed or name == "__set__":  # `.data = ...` replaces the type too
        return function(*args, **kwargs)
    if any(target.dtype == torch.float32 for target in targets):
        if any(tensor.requires_grad for tensor in tensors):
            raise TypeError(
                f"{name} writes into a float32 tensor, which would round the result; with "
                "jac='torch', expected float64 there, as from .double() or x.new_zeros. "
                + MODULE_ADVICE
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
