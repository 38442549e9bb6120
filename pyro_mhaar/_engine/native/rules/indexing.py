"""Rules for indexed reads and writes (gather and scatter), searching and sorting.

The runtime keeps every index in range.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._engine.native.formulas import X, Y, where
from pyro_mhaar._engine.native.graph import NativeGraph
from pyro_mhaar._engine.native.nodes import INTEGER, MASK, Piece
from pyro_mhaar._engine.native.simplification import is_constant, is_one_to_one
from pyro_mhaar._engine.native.views import Axes, View, merged, packed, regular_part, strides_along, whole

from .lowering import KINDS, Lowering
from .movement import permuted, pick, sliced


def _along(to: Lowering, index: Tensor, dim: int) -> np.ndarray | None:
    """The values of a constant index that changes along `dim` only."""
    others = [i for i in range(index.dim()) if i != dim]
    if to.varies(index) or any(index.shape[i] > 1 and index.stride(i) for i in others):
        return None
    return index.numpy(force=True)[tuple([0 if i in others else slice(None) for i in range(index.dim())])]


def _one_axis(graph: NativeGraph, view: View, dim: int) -> tuple[View, list[Axes], int]:
    """The view with one stride along `dim`, copied if need be; its axes by dimension; and that stride."""
    view, dims = graph.dimensions(view)
    if len(dims[dim]) > 1:
        view, dims = graph.dimensions(graph.dense(view))
    return view, dims, dims[dim][0][1] if dims[dim] else 0


def _cropped(graph: NativeGraph, view: View, shape: Sequence[int], but: int = -1) -> View:
    for dim, size in enumerate(shape):
        view = view if dim == but else sliced(graph, view, dim, 0, size)
    return view


def _gather(to: Lowering, result: Tensor, value: Tensor, dim: int, index: Tensor, **_: Any) -> View | None:
    if not value.dim() or not index.dim():
        return None
    graph, dim = to.graph, dim % value.dim()
    view = _cropped(graph, to.view(value), index.shape, dim)
    if (places := _along(to, index, dim)) is not None:
        return pick(graph, view, dim, places)
    view, dims, stride = _one_axis(graph, view, dim)
    dims[dim] = ((index.shape[dim], 0),)
    return graph.gather(tuple(result.shape), to.view(index), view.rebuilt(dims), stride, value.shape[dim] - 1)


def _selected(to: Lowering, result: Tensor, view: View, dim: int, index: Tensor, wraps: bool) -> View:
    """The view's slices at `index` along `dim`. With `wraps`, a negative index counts from the end."""
    graph, size = to.graph, view.shape[dim]
    if not to.varies(index):
        return pick(graph, view, dim, index.numpy(force=True).ravel() % size).reshaped(result.shape)
    view, dims, stride = _one_axis(graph, view, dim)
    dims[dim] = ((index.numel(), 0),)
    places, source = (
        to.view(index).reshaped((index.numel(), *[1] * (len(dims) - dim - 1))),
        view.rebuilt(dims),
    )
    if wraps:
        places = graph.map(X + where(X < 0, Y, 0), INTEGER, places.shape, places, graph.scalar(size, INTEGER))
    return graph.gather(source.shape, places, source, stride, size - 1).reshaped(result.shape)


def _index_select(to: Lowering, result: Tensor, value: Tensor, dim: int, index: Tensor) -> View | None:
    return _selected(to, result, to.view(value), dim % value.dim(), index, False) if value.dim() else None


def _take(to: Lowering, result: Tensor, value: Tensor, index: Tensor) -> View:
    return _selected(to, result, to.view(value).reshaped([value.numel()]), 0, index, True)


def _index(to: Lowering, result: Tensor, value: Tensor, indices: Sequence[Tensor | None]) -> View | None:
    given = [(dim, index) for dim, index in enumerate(indices) if index is not None]
    if len(given) > 1 or given[0][1].dtype != torch.long:
        return None
    return _selected(to, result, to.view(value), *given[0], True)


def _scatter(adds: bool) -> Callable[..., View | None]:
    def rule(
        to: Lowering, result: Tensor, value: Tensor, dim: int, index: Tensor, source: Any, **options: Any
    ) -> View | None:
        graph, kind, shape = to.graph, KINDS[result.dtype], tuple(result.shape)
        if not index.numel():
            return to.view(value)
        if options or not shape or not index.dim() or (adds and kind == MASK):
            return None
        dim, written = dim % len(shape), to.operand(source, result.dtype)
        written = (
            _cropped(graph, written, index.shape)
            if written.shape
            else graph.expand(written, tuple(index.shape))
        )
        base, strides = graph.piece(to.view(value), 0, merged([(result.numel(), 1)])), packed(shape)
        dims: list[Axes] = [((size, stride),) for size, stride in zip(index.shape, strides)]
        places = _along(to, index, dim)
        once = places is not None and is_one_to_one(places)
        # Adding is the same as setting only if each place is written once, and holds a zero.
        if adds and not (once and is_constant(base.source.node, 0)):
            places = None
        if places is not None and once and index.shape == shape:
            return pick(graph, written, dim, np.argsort(places))
        starts, dims[dim] = regular_part(places * strides[dim]) if places is not None else (np.arange(0), ())
        if len(starts) == 1:
            piece = graph.piece(written, int(starts[0]), merged([axis for each in dims for axis in each]))
        else:
            dims[dim] = ((index.shape[dim], 0),)
            piece = _scattered(
                graph, written, to.view(index), merged([axis for each in dims for axis in each])
            )
            piece = piece._replace(scatter=(strides[dim], shape[dim] - 1, adds and places is None))
        view = whole(graph.assemble(kind, result.numel(), [base, piece]), shape)
        return to.narrowed(view, result.dtype) if adds else view

    return rule


def _scattered(graph: NativeGraph, source: View, index: View, axes: Axes) -> Piece:
    sizes, (values, places) = graph.aligned([source, index], [size for size, _ in axes])
    return Piece(values, tuple(sizes), 0, tuple(strides_along(axes, sizes)), places)


def _searchsorted(
    to: Lowering,
    result: Tensor,
    table: Tensor,
    points: Any,
    right: bool = False,
    side: str | None = None,
    **options: Any,
) -> View | None:
    if options.get("sorter") is not None or not isinstance(points, Tensor) or not table.numel():
        return None
    views, size = [to.operand(each, torch.float64) for each in (table, points)], table.shape[-1]
    rows = table.numel() // size
    numbers = rows, size, points.numel() // rows, int(right or side == "right")
    return to.graph.routine("searchsorted", INTEGER, tuple(result.shape), views, *numbers)


def _sort(
    to: Lowering, result: Any, value: Tensor, dim: int = -1, descending: bool = False, **_: Any
) -> list[View | None] | None:
    if not value.dim():
        return None
    graph, axes = to.graph, list(range(value.dim()))
    axes[dim], axes[-1] = axes[-1], axes[dim]
    # Doubles would tie large integers.
    integers = value.dtype == torch.long
    rows = permuted(graph, to.view(value) if integers else to.operand(value, torch.float64), axes)
    numbers = value.numel() // value.shape[dim], value.shape[dim], int(descending), int(integers)
    order = permuted(graph, graph.routine("sorting_order", INTEGER, rows.shape, [rows], *numbers), axes)
    to.mark(result[1], order)
    return [_gather(to, result[0], value, dim, result[1]), order]


#: Rules by operation. A constant index with regular steps needs no lookup.
RULES: dict[str, Callable[..., Any]] = {
    "gather": _gather,
    "index_select": _index_select,
    "take": _take,
    "index": _index,
    "scatter": _scatter(adds=False),
    "scatter_add": _scatter(adds=True),
    "searchsorted": _searchsorted,
    "sort": _sort,
}


def _by_scatter(name: str) -> Callable[..., Any]:
    def rewrite(value: Tensor, dim: int, index: Tensor, source: Tensor, alpha: float = 1) -> Any:
        if not source.dim() or index.dtype != torch.long:
            return NotImplemented
        places = index.reshape(-1, *[1] * (value.dim() - 1 - dim % value.dim())).expand(source.shape)
        return getattr(value, name)(dim, places, source if alpha == 1 else source * alpha)

    return rewrite


#: Indexed writes that are special cases of a scatter.
REWRITES: dict[str, Callable[..., Any]] = {
    "index_copy": _by_scatter("scatter"),
    "index_add": _by_scatter("scatter_add"),
}
