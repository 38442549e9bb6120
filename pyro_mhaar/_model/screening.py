"""Checks indices and probabilities before a GPU operation uses them.

On a GPU a bad index or probability raises no exception: it trips an assertion that ends the process. The
user's code can meet such values at any trial state of zero density, so they are checked before the operation
is launched. The check waits for the device, so the moves of a recorded model avoid it where they can.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._compat import DisableTorchFunction, DispatchMode, disable_current_modes

# Operations whose arguments begin `(tensor, dim, index)`, so that one check serves them all.
_ALONG = "gather scatter scatter_add scatter_reduce index_select index_add index_copy index_fill index_reduce"


def _within(index: Tensor, size: int, wraps: bool = False) -> None:
    if index.dtype in (torch.long, torch.int) and ((index < -size * wraps) | (index >= size)).any():
        raise IndexError(f"an index is out of range for a dimension of size {size}")


def _along(wraps: bool) -> Callable[..., None]:
    return lambda value, dim, index, *_: _within(index, value.shape[dim] if value.dim() else 1, wraps)


def _indices(value: Tensor, indices: list[Tensor | None], *_: Any) -> None:
    dim = 0
    for index in indices:
        if index is not None:
            _within(index, value.shape[dim], wraps=True)
        dim += index.dim() if index is not None and index.dtype in (torch.bool, torch.uint8) else 1


def _require(valid: Tensor) -> None:
    if not valid.all():
        raise ValueError("a probability or rate is invalid")


def _probabilities(probabilities: Tensor, *rest: Any) -> None:
    _require((probabilities >= 0) & (probabilities <= 1))


def _divisor(value: Any, divisor: Any) -> None:
    """On a GPU, dividing an integer by zero gives an arbitrary number where the CPU would raise."""
    if not torch.result_type(value, divisor).is_floating_point and (torch.as_tensor(divisor) == 0).any():
        raise RuntimeError("ZeroDivisionError")  # as torch words it on the CPU


# The check of each ATen operation that can trip an assertion. It takes that operation's arguments.
_CHECKS: dict[str, Callable[..., None]] = {
    **{name: _along(wraps=name == "index_fill") for name in _ALONG.split()},
    **dict.fromkeys(["index", "index_put", "_index_put_impl"], _indices),
    **dict.fromkeys(["take", "put"], lambda value, index, *_: _within(index, value.numel(), wraps=True)),
    "embedding": lambda table, index, *_: _within(index, len(table)),
    "nll_loss_forward": lambda scores, index, _, __, ignored: _within(
        index[index != ignored], scores.shape[-1]
    ),
    "multinomial": lambda weights, *_: _require(
        (weights >= 0) & (weights < torch.inf) & (weights.sum(-1, True) > 0)
    ),
    "poisson": lambda rate, *_: _require(rate >= 0),
    "binary_cross_entropy": _probabilities,
    **dict.fromkeys(["floor_divide", "remainder", "fmod"], _divisor),
}


class Screen(DispatchMode):
    """Checks each operation's arguments. `saw_gpu` says whether any result was off the CPU."""

    saw_gpu = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        check = _CHECKS.get(name.removesuffix("_"))
        if name == "bernoulli" or (name == "bernoulli_" and len(args) > 1 and isinstance(args[1], Tensor)):
            check = lambda *args: _probabilities(args[name == "bernoulli_"])  # noqa: E731
        if name.removesuffix("_") == "div" and (kwargs or {}).get("rounding_mode"):
            check = _divisor
        if check:
            # The check must not become part of a record that is being made.
            with disable_current_modes(), DisableTorchFunction():
                check(*args)
        elif torch.is_inference_mode_enabled():
            # Autograd is what splits composite operations, and in this mode it is skipped.
            with self:
                if (result := func.decompose(*args, **(kwargs or {}))) is not NotImplemented:
                    return result
        result = func(*args, **(kwargs or {}))
        with DisableTorchFunction():
            self.saw_gpu = self.saw_gpu or (isinstance(result, Tensor) and not result.is_cpu)
        return result


def screened(on_gpu: bool) -> contextlib.AbstractContextManager[Screen | None]:
    """A context in which, if `on_gpu`, bad indices and probabilities raise ordinary exceptions."""
    return Screen() if on_gpu else contextlib.nullcontext()
