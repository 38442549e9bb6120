"""Reverse-mode gradients through tapes, by torch's autograd.

A tape computes terms that a mask then discards, and evaluates candidates of zero density. Autograd would
multiply their infinite derivatives by zero and get NaN. Here each such product is zero.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._compat import DispatchMode

from .staging import stage


class _NoNaN(DispatchMode):
    """Replaces NaN by zero in the products, quotients and backward operations of a backward pass."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        risky = name in ("mul", "div") or (
            name.endswith("_backward") and not name.startswith(("slice", "select"))
        )
        if not risky or _by_a_number(args):
            return result
        return tuple(map(_without_nan, result)) if isinstance(result, tuple) else _without_nan(result)


def _without_nan(gradient: Tensor | None) -> Tensor | None:
    real = gradient is not None and gradient.is_floating_point()
    return gradient.nan_to_num(0.0, torch.inf, -torch.inf) if real else gradient  # type: ignore[union-attr]


def _by_a_number(args: Sequence[Any]) -> bool:
    return len(args) == 2 and not isinstance(args[1], Tensor)


@contextlib.contextmanager
def differentiating() -> Iterator[None]:
    """A context in which autograd is on, even within inference mode.

    Tensors from inference mode must be cloned within it, before they meet one that needs a gradient.
    """
    with torch.inference_mode(False), torch.enable_grad():
        yield


def leaf(tensor: Tensor) -> Tensor:
    """A detached copy to differentiate with respect to."""
    return tensor.detach().clone().requires_grad_(tensor.is_floating_point())


def vector_jacobian_product(
    outputs: Sequence[Tensor], weights: Sequence[Tensor], leaves: Sequence[Tensor], guarded: bool = True
) -> list[Tensor]:
    """The gradient of the outputs' weighted sum with respect to each of the `leaves`.

    `guarded` turns NaN products into zero. Within another backward pass that is already done.
    """
    # Passing the weights as `grad_outputs` would make autograd spend half a second importing SymPy.
    sums = [
        (output * weight.detach().clone()).sum()
        for output, weight in zip(outputs, weights)
        if output.requires_grad
    ]
    found: Sequence[Tensor | None] = [None] * len(leaves)
    if sums:
        # On a GPU autograd would use a thread of its own, which does not have this one's stage.
        with (
            _NoNaN() if guarded else contextlib.nullcontext(),
            torch.autograd.set_multithreading_enabled(False),
        ):
            found = torch.autograd.grad(sums, leaves, allow_unused=True)
    return [
        torch.zeros_like(each).detach() if gradient is None else gradient
        for gradient, each in zip(found, leaves)
    ]


def opaque(name: str, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Call `function` by `Stage.opaque`, and make its gradient an opaque call too.

    Otherwise a tracing engine would mistake the tensors saved for the backward pass for constants.
    """
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return _Opaque.apply(name, function, *tensors)
    return stage().opaque(name, function, *tensors)


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, name: str, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        context.call = name, function, [tensor.detach() for tensor in tensors]
        return stage().opaque(name, function, *context.call[2]).clone()

    @staticmethod
    def backward(context: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        name, function, tensors = context.call

        def gradient(which: int, weight: Tensor, *tensors: Tensor) -> Tensor:
            with differentiating():
                args = [leaf(x) if i == which else x.clone() for i, x in enumerate(tensors)]
                return vector_jacobian_product([function(*args)], [weight], [args[which]])[0]

        gradients = [
            stage().opaque(name, functools.partial(gradient, i), weight, *tensors) if needed else None
            for i, needed in enumerate(context.needs_input_grad[2:])
        ]
        return None, None, *gradients
