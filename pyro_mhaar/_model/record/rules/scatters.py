"""Rules for writing or adding into a tensor at indices: `scatter`, `index_put`, `index_add` and the like.

The constant indices of a write pick a row of cells, and its sampled indices a column in that row. So a cell
reads its own old value and the writes to its row, and no others: `x[arange(n), z] = 1` leaves the elements
of `z` independent.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import Core, Graph, Node, positions

from .call import AtenCall, Rule
from .lookups import flat_index, look_up

# Up to this many writes to a row are each compared with every column. For more, a scatter costs less.
_FEW_WRITES = 2
# Rows are padded to the same number of writes. Beyond this multiple of the writes, that wastes too much.
_MOST_PADDING = 16
# Padding of up to this many elements is cheap, however few the writes.
_CHEAP_PADDING = 10_000

#: Each write's index in one dimension: a constant, or a node if it is sampled.
Index = np.ndarray | Node


def _scatter(call: AtenCall) -> Node | None:
    named, (target, dim, index, source) = call.named, call.args[:4]
    if named.get("reduce", "add") not in ("add", "sum") or not named.get("include_self", True):
        return None
    if not (target.dim() and index.dim()):
        return None
    indices: list[Index] = list(np.indices(index.shape, sparse=True))
    indices[dim] = _index(call, index, index.shape)
    values = call.operand(source, target.dtype)
    if values.shape:  # it may be larger than the index
        values = call.graph.take(values, positions(values.shape)[tuple(map(slice, index.shape))])
    adds = call.name == "scatter_add" or "reduce" in named
    return _written(call, target.shape, indices, values, adds, wraps=False)


def _index_put(call: AtenCall) -> Node | None:
    indices: list[Tensor | None] = []
    for index in call.args[1]:
        is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
        if is_mask and (call.memory.varies(index) or not index.dim()):
            return None
        indices += index.nonzero().unbind(1) if is_mask else [index]
    values = call.operand(call.args[2], call.result.dtype)
    return _at(call, indices, values, adds=bool(call.named.get("accumulate")), wraps=True)


def _along_one_dimension(call: AtenCall) -> Node | None:
    """`index_add`, `index_copy` and `index_fill`."""
    (target, dim, index, source), dtype = call.args[:4], call.result.dtype
    if not target.dim():
        return None
    values = call.operand(source, dtype)
    if (alpha := call.named.get("alpha", 1)) != 1:
        values = call.graph.pointwise(torch.mul, [values, call.operand(alpha, dtype)], dtype)
    indices = [*[None] * (dim % target.dim()), index.reshape(-1)]
    return _at(call, indices, values, adds=call.name == "index_add", wraps=call.name == "index_fill")


def _put(call: AtenCall) -> Node | None:
    target, index, source = call.args[:3]
    values = call.graph.reshape(call.operand(source, target.dtype), (index.numel(),))
    indices = [_index(call, index, values.shape)]
    return _written(call, (target.numel(),), indices, values, bool(call.named.get("accumulate")), wraps=True)


def _index(call: AtenCall, index: Tensor, shape: Sequence[int]) -> Index:
    if call.memory.varies(index):
        return call.graph.reshape(call.operand(index, torch.long), shape)
    return index.cpu().numpy().astype(np.int64).reshape(shape)


def _at(
    call: AtenCall, indices: Sequence[Tensor | None], values: Node, adds: bool, wraps: bool
) -> Node | None:
    """`target[indices] = values`, where None takes a whole dimension."""
    sizes = tuple(call.result.shape)
    given = {dim: index for dim, index in enumerate(indices) if index is not None}
    picks = np.broadcast_shapes(*(index.shape for index in given.values()))
    # Adjacent indices keep their place among the other dimensions; separated ones go first.
    before = min(given) if max(given) - min(given) == len(given) - 1 else 0
    whole = [dim for dim in range(len(sizes)) if dim not in given]
    rank, full = len(whole) + len(picks), list[Index]()
    for dim, size in enumerate(sizes):
        if dim in given:
            full.append(_index(call, given[dim], (*given[dim].shape, *[1] * (len(whole) - before))))
        else:
            axis = whole.index(dim) + (len(picks) if whole.index(dim) >= before else 0)
            full.append(np.arange(size).reshape(-1, *[1] * (rank - axis - 1)))
    return _written(call, sizes, full, values, adds, wraps)


def _written(
    call: AtenCall, sizes: Sequence[int], indices: Sequence[Index], values: Node, adds: bool, wraps: bool
) -> Node | None:
    """The target, viewed with shape `sizes`, after the writes. With `wraps`, indices may be negative."""
    graph, target = call.graph, call.node(call.args[0])
    shape = np.broadcast_shapes(*(index.shape for index in indices))
    sampled = {dim: index for dim, index in enumerate(indices) if isinstance(index, Node)}
    if not math.prod(shape):
        return target
    if not (sampled or adds) or (adds and target.dtype == torch.bool):
        return None
    cells = positions(tuple(sizes))
    first_cells = cells[tuple(np.array(0) if isinstance(index, Node) else index for index in indices)]
    offsets = cells[tuple(slice(None) if dim in sampled else 0 for dim in range(len(sizes)))].ravel()
    rows, row_of, counts = np.unique(
        np.broadcast_to(first_cells, shape).ravel(), return_inverse=True, return_counts=True
    )
    if len(rows) * counts.max() > max(_MOST_PADDING * len(row_of), _CHEAP_PADDING):
        return None
    # [row, write]: the writes in their order. A shorter row repeats its last, which is then added as zero.
    order, places = np.argsort(row_of, kind="stable"), np.arange(counts.max())
    writes = order[(counts.cumsum() - counts)[:, None] + np.minimum(places, counts[:, None] - 1)]

    def by_row(node: Node) -> Node:
        return graph.take(node, np.broadcast_to(positions(node.shape), shape).ravel()[writes])

    values = by_row(graph.reshape(values, values.shape[max(len(values.shape) - len(shape), 0) :]))
    if adds and counts.min() < counts.max():
        used = graph.const(torch.from_numpy(places < counts[:, None]))
        values = graph.pointwise(torch.where, [used, values, graph.scalar(0, values.dtype)], values.dtype)
    cells = rows[:, None] + offsets
    old = graph.take(target, cells)
    if sampled:
        columns = by_row(flat_index(call, [(index, sizes[dim]) for dim, index in sampled.items()], wraps))
        new = (_one_by_one if len(places) <= _FEW_WRITES else _at_once)(graph, old, columns, values, adds)
    else:
        totals = graph.add(Core(_row_total, (1,), 1), [values], old.shape, old.dtype)
        new = graph.pointwise(torch.add, [old, totals], old.dtype)
    source = np.arange(target.size)
    source[cells] = target.size + positions(cells.shape)
    return graph.take(graph.join([target, new]), source.reshape(target.shape))


def _one_by_one(graph: Graph, cells: Node, columns: Node, values: Node, adds: bool) -> Node:
    """`cells` `[row, column]` after `values` are written at `columns`, which are both `[row, write]`."""
    numbers = graph.const(torch.arange(cells.shape[1], device="cpu"))
    for write in positions(columns.shape).T[..., None]:
        hit = graph.pointwise(torch.eq, [graph.take(columns, write), numbers], torch.bool)
        value = graph.take(values, write)
        if adds:
            value = graph.pointwise(torch.add, [cells, value], cells.dtype)
        cells = graph.pointwise(torch.where, [hit, value, cells], cells.dtype)
    return cells


def _at_once(graph: Graph, cells: Node, columns: Node, values: Node, adds: bool) -> Node:
    """Like `_one_by_one`, but by a scatter, whose cost is proportional to the writes plus the cells."""
    width, dtype = cells.shape[1], cells.dtype
    if adds:
        totals = graph.add(Core(_ColumnTotals(width), (1, 1), 1), [columns, values], cells.shape, dtype)
        return graph.pointwise(torch.add, [cells, totals], dtype)
    # Look up the last write by its index, so that an overwritten value gets no gradient.
    last = graph.add(Core(_LastWrite(width), (1,), 1), [columns], cells.shape, torch.long)
    zero = graph.scalar(0, torch.long)
    hit = graph.pointwise(torch.ge, [last, zero], torch.bool)
    table = graph.reshape(values, (*values.shape, 1))
    found = look_up(graph, table, graph.pointwise(torch.maximum, [last, zero], torch.long))
    return graph.pointwise(torch.where, [hit, graph.reshape(found, cells.shape), cells], dtype)


def _row_total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)


# These clamp their indices, since a tape cannot raise. A guard gives such states zero density.


@dataclass(frozen=True)
class _ColumnTotals:
    """The sum `[..., width]` of the values written to each column."""

    width: int

    def __call__(self, columns: Tensor, values: Tensor) -> Tensor:
        columns, values = ops.broadcast_leading([columns.clamp(0, self.width - 1), values], [1, 1])
        return values.new_zeros((*values.shape[:-1], self.width)).scatter_add(-1, columns, values)


@dataclass(frozen=True)
class _LastWrite:
    """The index `[..., width]` of the last write to each column, or -1 if there is none."""

    width: int

    def __call__(self, columns: Tensor) -> Tensor:
        numbers = torch.arange(columns.shape[-1], device=columns.device).expand(columns.shape)
        unwritten = columns.new_full((*columns.shape[:-1], self.width), -1)
        return unwritten.scatter(-1, columns.clamp(0, self.width - 1), numbers)


#: The rule for each ATen operation, by name.
RULES: dict[str, Rule] = {
    **dict.fromkeys(["scatter", "scatter_add", "scatter_reduce"], _scatter),
    **dict.fromkeys(["index_add", "index_copy", "index_fill"], _along_one_dimension),
    "index_put": _index_put,
    "put": _put,
}
