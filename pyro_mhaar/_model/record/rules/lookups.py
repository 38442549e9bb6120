"""Lowering rules for table look-ups at sampled indices. Each result reads only its own index."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import Core, Graph, Node, positions

from .call import AtenCall, Rule
from .guards import require_index


def _searchsorted(call: AtenCall) -> Node | None:
    table, points = call.args
    if table.dim() != 1 or call.memory.varies(table) or call.kwargs.get("sorter") is not None:
        return None
    return _located(call, table, points)


def _bucketize(call: AtenCall) -> Node | None:
    return None if call.memory.varies(call.args[1]) else _located(call, call.args[1], call.args[0])


def _located(call: AtenCall, table: Tensor, points: Tensor) -> Node:
    right = bool(call.kwargs.get("right")) or call.kwargs.get("side") == "right"
    operands = [
        call.graph.reshape(call.node(table), (1,) * points.dim() + table.shape),
        call.graph.as_seen(call.node(points)),
    ]
    return call.graph.add(Core(ops.Locate(right), (1, 0), 0), operands, points.shape, torch.long)


def look_up(graph: Graph, table: Node, index: Node) -> Node:
    """The rows `[..., index, column]` of `table` `[..., row, column]` at `index` `[..., index]`."""
    shape = index.shape + table.shape[-1:]
    index = graph.cast(index, torch.long)
    return graph.add(Core(ops.lookup, (2, 1), 2), [table, index], shape, table.dtype)


def _gather(call: AtenCall) -> Node | None:
    table, dim, index = call.args[:3]
    dim %= max(table.dim(), 1)
    order = [other for other in range(table.dim()) if other != dim] + [dim]
    if not call.memory.varies(index) or any(table.shape[i] != index.shape[i] for i in order[:-1]):
        return None
    rows = call.graph.permute(call.node(table), order)
    picks = call.graph.permute(call.node(index), order)
    require_index(call.memory, picks, 0, table.shape[dim] - 1)
    found = look_up(call.graph, call.graph.reshape(rows, (*rows.shape, 1)), picks)
    return call.graph.permute(call.graph.reshape(found, picks.shape), np.argsort(order).tolist())


def _index_select(call: AtenCall) -> Node | None:
    table, dim, index = call.args
    return _indexed(call, table, [None] * (dim % table.dim()) + [index], wraps=False) if table.dim() else None


def _embedding(call: AtenCall) -> Node | None:
    return _indexed(call, call.args[0], [call.args[1]], wraps=False)


def _take(call: AtenCall) -> Node | None:
    return _indexed(call, call.args[0], [call.args[1]], flat=True)


def _index(call: AtenCall) -> Node | None:
    return _indexed(call, *call.args)


def _indexed(
    call: AtenCall, table: Tensor, indices: Sequence[Tensor | None], wraps: bool = True, flat: bool = False
) -> Node | None:
    """`table[indices]` where some indices are sampled. Constant ones are applied first, to narrow the table.

    With `wraps`, a negative index counts from the end. With `flat`, the table is indexed as if flattened.
    """
    sizes = (table.numel(),) if flat else tuple(table.shape)
    given = {dim: index for dim, index in enumerate(indices) if index is not None}
    sampled = [dim for dim, index in given.items() if call.memory.varies(index)]
    if not sampled or any(index.dtype in (torch.bool, torch.uint8) for index in given.values()):
        return None
    graph, shape = call.graph, np.broadcast_shapes(*(index.shape for index in given.values()))
    fixed = [dim for dim in given if dim not in sampled]
    rest = [dim for dim in range(len(sizes)) if dim not in given]
    rows = math.prod(sizes[dim] for dim in sampled)
    cells = positions(sizes).transpose(fixed + sampled + rest)
    cells = cells[tuple(np.broadcast_to(given[dim].cpu().numpy(), shape).ravel() for dim in fixed)]
    row = flat_index(call, [(call.operand(given[dim], torch.long), sizes[dim]) for dim in sampled], wraps)
    count = math.prod(shape)
    cells = cells.reshape((count, rows, -1) if fixed else (rows, -1))
    row = graph.reshape(graph.expand(row, shape), (count, 1) if fixed else (count,))
    found = look_up(graph, graph.take(call.node(table), cells), row)
    # Adjacent indices keep their place among the other dimensions; separated ones go first.
    adjacent = max(given) - min(given) == len(given) - 1
    before = math.prod(sizes[: min(given)]) if adjacent else 1
    return graph.permute(graph.reshape(found, (count, before, found.size // count // before)), [1, 0, 2])


def flat_index(call: AtenCall, indices: Sequence[tuple[Node, int]], wraps: bool) -> Node:
    """The row-major index for several sampled indices, each given with its dimension's size. Adds guards."""
    graph, flat = call.graph, None
    for index, length in indices:
        size = graph.scalar(length, torch.long)
        require_index(call.memory, index, -length * wraps, length - 1)
        if not call.memory.ranges.of(index).within(0, math.inf):
            index = graph.pointwise(_from_end, [index, size], torch.long)
        flat = graph.pointwise(_next_digit, [flat, size, index], torch.long) if flat else index
    assert flat is not None
    return flat


def _from_end(index: Tensor, size: Tensor) -> Tensor:
    return torch.where(index < 0, index + size, index)


def _next_digit(row: Tensor, size: Tensor, index: Tensor) -> Tensor:
    return torch.where((index >= 0) & (index < size), row * size + index, -1)


#: The rule for each ATen operation, by name.
RULES: dict[str, Rule] = {
    "searchsorted": _searchsorted,
    "bucketize": _bucketize,
    "gather": _gather,
    "index_select": _index_select,
    "embedding": _embedding,
    "take": _take,
    "index": _index,
}
