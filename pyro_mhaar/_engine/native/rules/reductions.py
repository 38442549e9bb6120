"""Rules for reductions (sums, extremes, log-sum-exp, medians) and for cumulative sums and products."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._engine.native.formulas import REDUCTIONS
from pyro_mhaar._engine.native.nodes import FLOAT, INTEGER
from pyro_mhaar._engine.native.views import View

from .lowering import KINDS, Lowering
from .movement import permuted

# The runtime's routine for each cumulative operation and kind. Others are left to torch.
_SCANS = {("cumsum", FLOAT): "cumsum", ("cumsum", INTEGER): "icumsum", ("cumprod", FLOAT): "cumprod"}
_SCANS["logcumsumexp", FLOAT] = "logcumsumexp"


def _dims(value: Tensor, dim: Any) -> list[int]:
    return [
        each % max(value.dim(), 1) for each in ([dim] if isinstance(dim, int) else dim or range(value.dim()))
    ]


def _reduction(name: str) -> Callable[..., View | None]:
    def rule(to: Lowering, result: Tensor, value: Tensor, dim: Any = None, *_: Any, **__: Any) -> View | None:
        if (name, KINDS[result.dtype]) not in REDUCTIONS:
            return None
        view = to.graph.reduce(
            name, [to.operand(value, result.dtype)], _dims(value, dim), tuple(result.shape)
        )
        return to.narrowed(view, result.dtype)

    return rule


def _scan(name: str) -> Callable[..., View | None]:
    def rule(to: Lowering, result: Tensor, value: Tensor, dim: int, **_: Any) -> View | None:
        if not (routine := _SCANS.get((name, KINDS[result.dtype]))) or not value.dim():
            return None
        graph, dim = to.graph, dim % value.dim()
        view, dims = graph.dimensions(to.operand(value, result.dtype))
        # In the order of the operand's memory, so that it needs no copy.
        order = sorted(range(len(dims)), key=lambda i: -abs(dims[i][-1][1]) if dims[i] else 0)
        view, place = permuted(graph, view, order), order.index(dim)
        sizes = math.prod(view.shape[:place]), view.shape[place], math.prod(view.shape[place + 1 :])
        totals = graph.routine(routine, view.node.kind, view.shape, [view], *sizes)
        return to.narrowed(permuted(graph, totals, np.argsort(order).tolist()), result.dtype)

    return rule


#: Rules for the primitive reductions. `any` and `all` are the maximum and minimum of a mask.
RULES: dict[str, Callable[..., Any]] = {
    **{name: _reduction(name) for name in ("sum", "prod", "amax", "amin")},
    "any": _reduction("amax"),
    "all": _reduction("amin"),
    **{name: _scan(name) for name in ("cumsum", "cumprod", "logcumsumexp")},
}


def _mean(value: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = value.sum(dim, keepdim, dtype=dtype)
    return total / (value.numel() // total.numel())


def _variance(value: Tensor, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Any:
    if isinstance(dim, bool) or isinstance(correction, bool):
        return NotImplemented  # the overloads with `unbiased`
    total = (value - _mean(value, dim, True)).square().sum(dim, keepdim)
    return total / max(value.numel() // total.numel() - (1 if correction is None else correction), 0)


def _deviation(*args: Any, **options: Any) -> Any:
    variance = _variance(*args, **options)
    return variance if variance is NotImplemented else variance.sqrt()


def _logsumexp(value: Tensor, dim: Any, keepdim: bool = False) -> Any:
    if not value.is_floating_point():
        return NotImplemented
    peak = value.amax(dim, True).nan_to_num(0.0, 0.0, 0.0)
    total = (value - peak).exp().sum(dim, keepdim)
    return total.log() + peak.reshape(total.shape)


def _softmax(value: Tensor, dim: int, _: bool) -> Tensor:
    weights = (value - value.amax(dim, True)).exp()
    return weights / weights.sum(dim, True)


def _log_softmax(value: Tensor, dim: int, _: bool) -> Tensor:
    shifted = value - value.amax(dim, True)
    return shifted - shifted.exp().sum(dim, True).log()


def _norm(value: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
    if dtype or order <= 0:
        return NotImplemented
    if order == math.inf:
        return value.abs().amax(() if dim is None else dim, keepdim)
    return ((value if order == 2 else value.abs()) ** order).sum(dim, keepdim) ** (1 / order)


def _extreme(name: str) -> Callable[..., Any]:
    def rewrite(value: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
        if dim is None:
            return getattr(value, name)()
        if not isinstance(dim, int) or not value.dim():
            return NotImplemented
        best, size = getattr(value, name)(dim, True), value.shape[dim]
        places = torch.arange(size, device=value.device).reshape(
            -1, *[1] * (value.dim() - 1 - dim % value.dim())
        )
        first = torch.where((value == best) | (value != value), places, size).amin(dim, keepdim)
        return best.reshape(first.shape), first

    return rewrite


def _place_of(name: str) -> Callable[..., Any]:
    def rewrite(value: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
        return NotImplemented if dim is None or not value.dim() else _extreme(name)(value, dim, keepdim)[1]

    return rewrite


def _ranked(value: Tensor, ranks: Tensor, dim: int, keepdim: bool) -> tuple[Tensor, Tensor]:
    """The order statistics of those ranks, from 0, and their places. NaN is the greatest."""
    values, places = [each.gather(dim, ranks) for each in value.sort(dim=dim, stable=True)]
    return (values, places) if keepdim else (values.squeeze(dim), places.squeeze(dim))


def _median(skips_nan: bool) -> Callable[..., Any]:
    def rewrite(value: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
        """As in torch, it is the lower of two middle values."""
        if dim is None:
            return rewrite(value.reshape(-1), 0)[0]
        if not value.dim():
            return NotImplemented
        numbers = (value == value).sum(dim, True)
        middle = (numbers - 1).clamp(min=0) // 2
        ranks = middle if skips_nan else middle.where(numbers == value.shape[dim], numbers)
        return _ranked(value, ranks, dim, keepdim)

    return rewrite


#: Other reductions, written in terms of the primitive ones and of sorting.
REWRITES: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "var": _variance,
    "std": _deviation,
    "nansum": lambda value, *args, **options: value.masked_fill(value != value, 0).sum(*args, **options),
    "logsumexp": _logsumexp,
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "_softmax_backward_data": lambda gradient, result, dim, _: (
        result * (gradient - (gradient * result).sum(dim, True))
    ),
    "_log_softmax_backward_data": lambda gradient, result, dim, _: (
        gradient - result.exp() * gradient.sum(dim, True)
    ),
    "linalg_vector_norm": _norm,
    "max": _extreme("amax"),
    "min": _extreme("amin"),
    "argmax": _place_of("amax"),
    "argmin": _place_of("amin"),
    "median": _median(skips_nan=False),
    "nanmedian": _median(skips_nan=True),
}
