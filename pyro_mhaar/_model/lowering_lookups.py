"""Rules for looking up a table at sampled indices. Each result reads its own index, not the others."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from . import operations as ops
from .aten_call import AtenCall
from .graph import Core, Node, positions


class LookupRules(AtenCall):
    def _searchsorted(self) -> Node | None:
        table, points = self.args
        if table.dim() != 1 or self.memory.varies(table) or self.kwargs.get("sorter") is not None:
            return None
        return self._located(table, points)

    def _bucketize(self) -> Node | None:
        return None if self.memory.varies(self.args[1]) else self._located(self.args[1], self.args[0])

    def _located(self, table: Tensor, points: Tensor) -> Node:
        right = bool(self.kwargs.get("right")) or self.kwargs.get("side") == "right"
        operands = [
            self.graph.reshape(self.node(table), (1,) * points.dim() + table.shape),
            self.node(points),
        ]
        return self.graph.add(Core(ops.Locate(right), (1, 0), 0), operands, points.shape, torch.long)

    def _look_up(self, table: Node, index: Node) -> Node:
        shape = index.shape + table.shape[-1:]
        index = self.graph.cast(index, torch.long)
        return self.graph.add(Core(ops.lookup, (2, 1), 2), [table, index], shape, table.dtype)

    def _gather(self) -> Node | None:
        table, dim, index = self.args[:3]
        dim %= max(table.dim(), 1)
        order = [other for other in range(table.dim()) if other != dim] + [dim]
        if not self.memory.varies(index) or any(table.shape[i] != index.shape[i] for i in order[:-1]):
            return None
        rows = self.graph.permute(self.node(table), order)
        picks = self.graph.permute(self.node(index), order)
        found = self._look_up(self.graph.reshape(rows, (*rows.shape, 1)), picks)
        return self.graph.permute(self.graph.reshape(found, picks.shape), np.argsort(order).tolist())

    def _index_select(self) -> Node | None:
        table, dim, index = self.args
        return self._indexed(table, [None] * (dim % table.dim()) + [index])

    def _embedding(self) -> Node | None:
        return self._indexed(self.args[0], [self.args[1]])

    def _index(self) -> Node | None:
        return self._indexed(*self.args)

    def _indexed(self, table: Tensor, indices: Sequence[Tensor | None]) -> Node | None:
        """`table[indices]` where some indices are sampled. Constant ones first pick each element's rows."""
        given = {dim: index for dim, index in enumerate(indices) if index is not None}
        sampled = [dim for dim, index in given.items() if self.memory.varies(index)]
        if not sampled or any(index.dtype in (torch.bool, torch.uint8) for index in given.values()):
            return None
        graph, shape = self.graph, np.broadcast_shapes(*(index.shape for index in given.values()))
        fixed = [dim for dim in given if dim not in sampled]
        rest = [dim for dim in range(table.dim()) if dim not in given]
        rows = math.prod(table.shape[dim] for dim in sampled)
        cells = positions(tuple(table.shape)).transpose(fixed + sampled + rest)
        cells = cells[tuple(np.broadcast_to(given[dim].cpu().numpy(), shape).ravel() for dim in fixed)]
        row = None
        for dim in sampled:
            size, index = graph.scalar(table.shape[dim], torch.long), self._operand(given[dim], torch.long)
            index = graph.pointwise(_from_end, [index, size], torch.long)
            row = graph.pointwise(_next_digit, [row, size, index], torch.long) if row else index
        assert row is not None
        count = math.prod(shape)
        cells = cells.reshape((count, rows, -1) if fixed else (rows, -1))
        row = graph.reshape(graph.expand(row, shape), (count, 1) if fixed else (count,))
        found = self._look_up(graph.take(self.node(table), cells), row)
        # Adjacent indices keep their place among the other dimensions; separated ones go first.
        adjacent = max(given) - min(given) == len(given) - 1
        before = math.prod(table.shape[: min(given)]) if adjacent else 1
        return graph.permute(graph.reshape(found, (count, before, found.size // count // before)), [1, 0, 2])


def _from_end(index: Tensor, size: Tensor) -> Tensor:
    return torch.where(index < 0, index + size, index)


def _next_digit(row: Tensor, size: Tensor, index: Tensor) -> Tensor:
    return torch.where((index >= 0) & (index < size), row * size + index, -1)
