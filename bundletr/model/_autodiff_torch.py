"""Values and derivatives by PyTorch, in float64."""

import importlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from subproblems._arrays import Array

from ._autodiff_promotion import promotion


def torch_program(
    fun: Callable[..., Any], args: tuple[Any, ...], order: int, x: Array
) -> Callable[[Array], Array]:
    """The derivative of this order of ``fun(stack, x, *args)``."""
    torch = importlib.import_module("torch")
    with torch.inference_mode(False):
        tensors = [torch.from_numpy(np.array(one)) if _is_numeric(one) else one for one in args]

    def stack(items: Any) -> Any:
        return torch.stack([torch.as_tensor(item) for item in items])

    def program(y: Array) -> Array:
        with torch.inference_mode(False), torch.enable_grad():
            point = torch.from_numpy(np.array(y)).requires_grad_()
            argument = point.clone()  # unlike a leaf, it may be overwritten
            with promotion(torch):
                result = fun(stack, argument, *tensors)
            if not torch.is_tensor(result):
                result = torch.from_numpy(np.array(result))
            for remaining in reversed(range(order)):
                result = _jacobian(torch, result.reshape(-1), point, is_last=not remaining)
            return result.numpy(force=True)

    return program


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
