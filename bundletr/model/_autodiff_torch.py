"""Values and derivatives by PyTorch, in float64."""

import importlib
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from subproblems._arrays import Array

from ._autodiff_promotion import Promotion

_MIXED_TYPES = re.compile(
    r".*mixed dtype|(?=.*type)(?=.*\b(double|float64)\b)(?=.*\bfloat(32)?\b)", re.IGNORECASE
)


class TorchProgram:
    """The derivative of this order of ``fun(stack, x, *args)``.

    Attributes
    ----------
    may_hide_x : bool
        Whether any call so far may have carried x past autograd.
    """

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], order: int, x: Array):
        torch = importlib.import_module("torch")
        self._torch, self._fun, self._order = torch, fun, order
        with torch.inference_mode(False):
            self._args = [torch.from_numpy(np.array(a)) if _is_numeric(a) else a for a in args]
        self.may_hide_x = False

    def __call__(self, x: Array) -> Array:
        try:
            with self._torch.inference_mode(False), self._torch.enable_grad():
                return self._derivative(x)
        except (RuntimeError, ValueError) as error:
            reason = str(error).strip().rpartition("\n")[2]  # TorchScript puts a traceback first
            if not _MIXED_TYPES.match(reason):
                raise
            raise TypeError(
                "with jac='torch', x is float64, and float32 tensors cannot be widened inside a "
                "recurrent layer, TorchScript or a custom backward. Call .double() on your modules "
                f"and tensors first. PyTorch says: {reason}"
            ) from error

    def _derivative(self, x: Array) -> Array:
        torch = self._torch
        point = torch.from_numpy(np.array(x)).requires_grad_()
        argument = point.clone()  # unlike a leaf, it may be overwritten
        promotion = Promotion(torch, argument)
        with promotion.context():
            result = self._fun(self._stack, argument, *self._args)
        self.may_hide_x |= promotion.may_hide_x
        if not torch.is_tensor(result):
            result = torch.from_numpy(np.array(result))
        for remaining in reversed(range(self._order)):
            result = _jacobian(torch, result.reshape(-1), point, is_last=not remaining)
        return result.numpy(force=True)

    def _stack(self, items: Any) -> Any:
        return self._torch.stack([self._torch.as_tensor(item) for item in items])


def _is_numeric(argument: Any) -> bool:
    return isinstance(argument, np.ndarray) and argument.dtype.kind in "biufc"


def _jacobian(torch: Any, values: Any, point: Any, is_last: bool) -> Any:
    if not values.requires_grad:
        return point.new_zeros((len(values), point.numel()))
    if is_last and len(values) > point.numel() + 2:
        with suppress(RuntimeError):  # an operation without a second derivative
            if (columns := _by_columns(torch, values, point)) is not None:
                return columns
    return _by_rows(torch, values, point, create_graph=not is_last)


def _by_rows(torch: Any, values: Any, point: Any, create_graph: bool = False) -> Any:
    """One backward pass for each value."""
    options = {"retain_graph": True, "create_graph": create_graph, "materialize_grads": True}
    rows = [torch.autograd.grad(values[i], point, **options)[0] for i in range(len(values))]
    return torch.stack(rows).reshape(len(values), -1)


def _by_columns(torch: Any, values: Any, point: Any) -> Any:
    """One pass for each variable, since ``weights @ J`` has the derivative J in the weights.

    None if the result does not give that product back, as when a custom backward leaves torch.
    """
    places = torch.arange(len(values), dtype=values.dtype, device=values.device)
    weights = (2 + places.cos()).requires_grad_()
    product = torch.autograd.grad(weights @ values, point, create_graph=True)[0].reshape(-1)
    jacobian = _by_rows(torch, product, weights).T
    errors = (weights @ jacobian - product).abs()
    return jacobian if (errors <= 1e-10 * (weights @ jacobian.abs())).all() else None
