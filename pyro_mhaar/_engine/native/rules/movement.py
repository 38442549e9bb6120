"""Rules for reshaping, slicing, transposing, joining and padding. Most only make a strided view."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._engine.native.graph import NativeGraph
from pyro_mhaar._engine.native.simplification import cropped_pieces, forwarded
from pyro_mhaar._engine.native.views import View, merged, offsets, packed, regular_part, whole

from .lowering import KINDS, Lowering


def _slice_of(graph: NativeGraph, view: View) -> View:
    """A slice, which does not need the whole of a join that it is taken from."""
    view = forwarded(view)
    pieces = cropped_pieces(view) if view.size > 1 else None
    return whole(graph.assemble(view.node.kind, view.size, pieces), view.shape) if pieces else view


def pick(graph: NativeGraph, view: View, dim: int, index: np.ndarray) -> View:
    """Select along `dim` by a constant `index`.

    Evenly spaced runs become strides, and only the rest needs a gather.
    """
    view, dims = graph.dimensions(view)
    starts, inner = regular_part(offsets(dims[dim], index))
    first, before, after = int(starts.min()), dims[:dim], dims[dim + 1 :]
    if len(starts) == 1:
        return _slice_of(graph, view.rebuilt([*before, inner, *after], first))
    source = view.rebuilt([*before, ((len(starts), 0),), inner, *after], first)
    places = graph.constant((starts - first).reshape(-1, *[1] * (1 + len(after))))
    found = graph.gather(source.shape, places, source, 1, int(starts.max()) - first)
    return found.reshaped((*view.shape[:dim], len(index), *view.shape[dim + 1 :]))


def sliced(graph: NativeGraph, view: View, dim: int, start: int, count: int, step: int = 1) -> View:
    if count == view.shape[dim] and step == 1:
        return view
    view, dims = graph.dimensions(view)
    if len(dims[dim]) != 1:
        return pick(graph, view, dim, start + step * np.arange(count))
    stride = dims[dim][0][1]
    dims[dim] = ((count, stride * step),)
    return _slice_of(graph, view.rebuilt(dims, start * stride))


def permuted(graph: NativeGraph, view: View, order: Sequence[int]) -> View:
    kept = [dim for dim in order if view.shape[dim] > 1]
    if kept == sorted(kept):
        return view.reshaped([view.shape[dim] for dim in order])
    view, dims = graph.dimensions(view)
    return view.rebuilt([dims[dim] for dim in order])


def _reshape(to: Lowering, result: Tensor, value: Tensor, *_: Any, **__: Any) -> View | None:
    return to.view(value).reshaped(result.shape) if result.dtype == value.dtype else None


def _transpose(to: Lowering, result: Tensor, value: Tensor, first: int = 0, second: int = -1) -> View:
    order = list(range(value.dim()))
    if order:
        order[first], order[second] = order[second], order[first]
    return permuted(to.graph, to.view(value), order)


def _slice(
    to: Lowering,
    result: Tensor,
    value: Tensor,
    dim: int = 0,
    start: Any = None,
    end: Any = None,
    step: int = 1,
) -> View:
    first = slice(start, end, step).indices(value.shape[dim])[0]
    return sliced(to.graph, to.view(value), dim % value.dim(), first, result.shape[dim], step)


def _select(to: Lowering, result: Tensor, value: Tensor, dim: int, index: int) -> View:
    return sliced(to.graph, to.view(value), dim % value.dim(), index % value.shape[dim], 1).reshaped(
        result.shape
    )


def _unbind(to: Lowering, results: list[Tensor], value: Tensor, dim: int = 0) -> list[View]:
    return [_select(to, result, value, dim, index) for index, result in enumerate(results)]


def _split(to: Lowering, results: list[Tensor], value: Tensor, _: Any, dim: int = 0) -> list[View | None]:
    ends = np.cumsum([0] + [result.shape[dim] for result in results]).tolist()
    return [
        _slice(to, result, value, dim, start) if result.numel() else None
        for result, start in zip(results, ends)
    ]


def _flip(to: Lowering, result: Tensor, value: Tensor, flipped: Sequence[int]) -> View:
    view, dims = to.graph.dimensions(to.view(value))
    shift = 0
    for dim in flipped if dims else ():
        shift += sum((size - 1) * stride for size, stride in dims[dim])
        dims[dim] = tuple([(size, -stride) for size, stride in dims[dim]])
    return view.rebuilt(dims, shift)


def _diagonal(
    to: Lowering, result: Tensor, value: Tensor, offset: int = 0, first: int = 0, second: int = 1
) -> View:
    pair = [first % value.dim(), second % value.dim()]
    view = permuted(to.graph, to.view(value), [dim for dim in range(value.dim()) if dim not in pair] + pair)
    rows, columns = view.shape[-2:]
    index = np.arange(rows * columns).reshape(rows, columns).diagonal(offset)
    return pick(to.graph, view.reshaped((*view.shape[:-2], rows * columns)), value.dim() - 2, index)


def _repeat(to: Lowering, result: Tensor, value: Tensor, times: Sequence[int]) -> View:
    view, dims = to.graph.dimensions(to.view(value))
    dims = [()] * (len(times) - len(dims)) + dims
    return view.rebuilt([((count, 0), *dim) for count, dim in zip(times, dims)])


def _joined(graph: NativeGraph, parts: Sequence[View], dim: int, shape: tuple[int, ...]) -> View:
    """The `parts` concatenated along `dim`."""
    if len(parts) == 1:
        return parts[0]
    # The innermost dimension of the largest part stays innermost. Thin parts are laid end to end.
    largest, dims = graph.dimensions(max(parts, key=lambda part: (part.node.op != "constant", part.size)))
    thin = all(part.shape[dim] == 1 for part in parts)
    order = sorted(
        range(len(shape)), key=lambda i: (not (thin and i == dim), bool(dims[i]) and dims[i][-1][1] == 1)
    )
    along = dict(zip(order, packed([shape[i] for i in order])))
    strides, pieces, start = [along[i] for i in range(len(shape))], [], 0
    for part in parts:
        pieces.append(graph.piece(part, start * strides[dim], merged(zip(part.shape, strides))))
        start += part.shape[dim]
    return View(
        graph.assemble(largest.node.kind, math.prod(shape), pieces), 0, shape, merged(zip(shape, strides))
    )


def _cat(to: Lowering, result: Tensor, parts: Sequence[Tensor], dim: int = 0) -> View:
    views = [to.operand(part, result.dtype) for part in parts if part.numel()]
    return _joined(to.graph, views, dim % result.dim(), tuple(result.shape))


def _stack(to: Lowering, result: Tensor, parts: Sequence[Tensor], dim: int = 0) -> View:
    dim, shape = dim % result.dim(), tuple(result.shape)
    views = [to.operand(part, result.dtype).reshaped((*shape[:dim], 1, *shape[dim + 1 :])) for part in parts]
    return _joined(to.graph, views, dim, shape)


def _pad(
    to: Lowering, result: Tensor, value: Tensor, widths: Sequence[int], filler: float = 0
) -> View | None:
    graph, view, fill = to.graph, to.view(value), to.graph.scalar(filler, KINDS[result.dtype])
    for back, (before, after) in enumerate(zip(widths[::2], widths[1::2])):
        dim, outer = value.dim() - 1 - back, view.shape
        if (count := outer[dim] + min(before, 0) + min(after, 0)) <= 0:
            return None

        def sized(size: int) -> tuple[int, ...]:
            return (*outer[:dim], size, *outer[dim + 1 :])  # noqa: B023

        parts = [graph.expand(fill, sized(before))] if before > 0 else []
        parts.append(sliced(graph, view, dim, max(-before, 0), count))
        parts += [graph.expand(fill, sized(after))] if after > 0 else []
        view = _joined(graph, parts, dim, sized(result.shape[dim]))
    return view


# Operations that keep the elements in row-major order. `clone` is one, since nodes are never overwritten.
_RESHAPES = "view _unsafe_view squeeze unsqueeze alias detach clone lift_fresh"
#: Rules by operation.
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_RESHAPES.split(), _reshape),
    "expand": lambda to, result, value, *_, **__: to.graph.expand(to.view(value), tuple(result.shape)),
    "permute": lambda to, result, value, order: permuted(
        to.graph, to.view(value), [dim % len(order) for dim in order]
    ),
    "transpose": _transpose,
    "t": _transpose,
    "slice": _slice,
    "select": _select,
    "unbind": _unbind,
    "split": _split,
    "split_with_sizes": _split,
    "flip": _flip,
    "diagonal": _diagonal,
    "diagonal_copy": _diagonal,
    "repeat": _repeat,
    "cat": _cat,
    "stack": _stack,
    "constant_pad_nd": _pad,
}


def _roll(value: Tensor, shifts: Sequence[int], dims: Sequence[int] = ()) -> Any:
    if not dims:
        return _roll(value.reshape(-1), shifts, [0]).reshape(value.shape)
    for shift, dim in zip(shifts, dims):
        size = value.shape[dim]
        value = torch.cat(value.split([size - shift % size, shift % size], dim)[::-1], dim)
    return value


def _triangle(name: str) -> Callable[..., Tensor]:
    def rewrite(value: Tensor, offset: int = 0) -> Tensor:
        return value.masked_fill(
            ~getattr(torch, name)(value.new_ones(value.shape[-2:], dtype=torch.bool), offset), 0
        )

    return rewrite


def _spread(gradient: Tensor, shape: Sequence[int], dim: int, start: int, end: int, step: int) -> Tensor:
    """The gradient of a slice."""
    index = torch.arange(shape[dim], device=gradient.device)[start:end:step].reshape(
        -1, *[1] * (len(shape) - 1 - dim % len(shape))
    )
    return gradient.new_zeros(shape).scatter(dim, index.expand(gradient.shape), gradient)


def _spread_diagonal(gradient: Tensor, shape: Sequence[int], offset: int, first: int, second: int) -> Tensor:
    """The gradient of a diagonal."""
    places = (
        torch.arange(math.prod(shape), device=gradient.device).view(*shape).diagonal(offset, first, second)
    )
    return gradient.new_zeros(math.prod(shape)).scatter(0, places.flatten(), gradient.flatten()).view(*shape)


#: Operations, and gradients of views, that are written as joins, masks and scatters.
REWRITES: dict[str, Callable[..., Any]] = {
    "roll": _roll,
    "tril": _triangle("tril"),
    "triu": _triangle("triu"),
    "diagonal_backward": _spread_diagonal,
    "slice_backward": _spread,
    "select_backward": lambda gradient, shape, dim, i: _spread(
        gradient.unsqueeze(dim), shape, dim, i % shape[dim], i % shape[dim] + 1, 1
    ),
}
