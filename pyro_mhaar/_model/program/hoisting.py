"""Moves computation ahead of a table lookup, from the many selected rows to the table's few rows.

`Categorical(table[rater, label])` normalises a row and takes its logarithm for every observation. Here that
is done once for each row of the table, and the lookup comes last. The indices may be sampled or constant. The
result seems to read the whole table, so it is of no use for finding a model's structure.
"""

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import operations as ops
from .graph import Call, Const, Core, Expand, Graph, Node, Pointwise, Reshape, Take, ancestors, positions
from .ranges import range_of_constant

# Fewest lookups per row of the table. With fewer, computing on the whole table saves too little.
_PICKS_A_ROW = 4
# Fewest lookups in all. With fewer, the saving does not repay the added operations.
_FEWEST_PICKS = 32


class _Picked(NamedTuple):
    """A deferred lookup: the rows of `table` at `picks`, which are negative where they were out of range."""

    table: Node
    picks: Node


def _in_block(index: Tensor, first: Tensor, size: Tensor) -> Tensor:
    return torch.where((index >= 0) & (index < size), first + index, -1)


def _in_row(row: Tensor, width: Tensor, column: Tensor) -> Tensor:
    return row * width + column


def _is_lookup(node: Node) -> bool:
    return isinstance(node.op, Core) and node.op.run is ops.lookup


def _is_long_lookup(node: Node) -> bool:
    return _is_lookup(node) and node.args[1].size >= _FEWEST_PICKS


def _depth(node: Node, picks: Node) -> int:
    """How many of the node's leading dimensions, such as those of nested plates, number the picks. Else 0."""
    sizes = np.cumprod(node.shape).tolist()
    return sizes.index(picks.size) + 1 if picks.size in sizes else 0


def _rows_taken(node: Node) -> np.ndarray | None:
    """The rows, if the node takes many whole rows of a table at constant indices."""
    if not isinstance(node.op, Take) or len(node.shape) < 2 or (width := node.shape[-1]) < 2:
        return None
    size, count = node.args[0].size, node.size // width
    if size % width or count < max(_FEWEST_PICKS, _PICKS_A_ROW * size // width):
        return None
    cells = node.op.index.reshape(count, width)
    rows = cells[:, 0] // width
    return rows if np.array_equal(cells, width * rows[:, None] + np.arange(width)) else None


class _Hoister:
    def __init__(self, bound: Container[Node]) -> None:
        self._graph, self._bound = Graph(), bound
        self._new: dict[Node, Node | _Picked] = {}

    def _look_up(self, table: Node, index: Node, shape: Sequence[int]) -> Node:
        graph = self._graph
        table = graph.reshape(table, (table.shape[0], table.size // table.shape[0]))
        if isinstance(index.op, Const) and range_of_constant(index.op.value).within(0, table.shape[0] - 1):
            return graph.take(table, positions(table.shape)[index.op.value.cpu().numpy()].reshape(shape))
        found = graph.add(
            Core(ops.lookup, (2, 1), 2), [table, index], (index.size, table.shape[1]), table.dtype
        )
        return graph.reshape(found, shape)

    def plain(self, node: Node) -> Node:
        """The rewritten node, with any deferred lookup carried out."""
        new = self._new.get(node, node)
        return self._look_up(*new, node.shape) if isinstance(new, _Picked) else new

    def _lookup(self, node: Node) -> _Picked | None:
        graph, (table, index), count = self._graph, map(self.plain, node.args), node.shape[0]
        if len(table.shape) == 2 and len(index.shape) == 1:
            return _Picked(table, index) if _PICKS_A_ROW * table.shape[0] <= count else None
        if not (isinstance(table.op, Take) and table.shape[:-2] == (count,) and index.shape == (count, 1)):
            return None
        # Constant indices have given each lookup a block of rows, and many lookups share a block.
        size, width = table.shape[1:]
        blocks, own = np.unique(table.op.index.reshape(count, -1), axis=0, return_inverse=True)
        if _PICKS_A_ROW * len(blocks) * size > count:
            return None
        first = graph.const(torch.tensor(own.ravel() * size, device="cpu"))
        operands = [graph.reshape(index, (count,)), first, graph.scalar(size, torch.long)]
        rows = graph.take(table.args[0], blocks.reshape(-1, 1, width))
        return _Picked(rows, graph.pointwise(_in_block, operands, torch.long))

    def _in_repeated(self, node: Node) -> Node | None:
        """A lookup in tables that are repeated over a plate, as one in the distinct tables.

        Its gradient then adds to those, and not to a copy for each pick.
        """
        graph, (table, index) = self._graph, map(self.plain, node.args)
        repeated = table.args[0] if isinstance(table.op, Reshape) else table
        if not isinstance(repeated.op, Expand) or table.shape[:-2] != index.shape[:-1]:
            return None
        (source,), (size, width) = repeated.args, table.shape[-2:]
        cells = np.broadcast_to(positions(source.shape), repeated.shape).reshape(table.shape)
        starts = cells[..., :1, :1]
        if (
            (starts % width).any()
            or source.size % width
            or (cells != starts + positions((size, width))).any()
        ):
            return None
        first = graph.const(torch.tensor(starts[..., 0] // width, device="cpu"))
        picks = graph.pointwise(_in_block, [index, first, graph.scalar(size, torch.long)], torch.long)
        rows = graph.reshape(source, (source.size // width, width))
        return self._look_up(rows, graph.reshape(picks, (picks.size,)), node.shape)

    def _row_by_row(self, node: Node, picked: list[_Picked]) -> _Picked | None:
        """The node's operation applied to the table itself, or None unless it treats each row separately."""
        op, (table, index), args = node.op, picked[0], [self._new.get(arg, arg) for arg in node.args]
        depth = _depth(node, index)
        if not depth or any(each.picks is not index for each in picked):
            return None
        shape = (table.shape[0], *[1] * (depth - 1), *node.shape[depth:])
        if isinstance(op, Reshape):
            return _Picked(self._graph.reshape(table, shape), index)
        if any(
            isinstance(new, _Picked) and arg.shape[:depth] != node.shape[:depth]
            for arg, new in zip(node.args, args)
        ):
            return None
        leading = isinstance(op, Core) and all(
            len(arg.shape) - rank == len(node.shape) - op.rank >= depth
            for arg, rank in zip(node.args, op.ranks)
        )
        shared = all(
            isinstance(arg, _Picked) or (isinstance(arg.op, Const) and arg.size == 1) for arg in args
        )
        if not (shared and (leading or isinstance(op, Pointwise))):
            return None
        tables = [arg.table if isinstance(arg, _Picked) else arg for arg in args]
        return _Picked(self._graph.add(op, tables, shape, node.dtype), index)

    def _taken(self, node: Node, picked: _Picked) -> Node:
        graph, width = self._graph, picked.table.size // picked.table.shape[0]
        rows, columns = np.divmod(node.op.index, width)
        operands = [graph.take(picked.picks, rows), graph.scalar(width, torch.long)]
        cells = graph.pointwise(
            _in_row, [*operands, graph.const(torch.tensor(columns, device="cpu"))], torch.long
        )
        return self._look_up(graph.reshape(picked.table, (picked.table.size,)), cells, node.shape)

    def _within_rows(self, node: Node) -> Node | None:
        """A lookup within each selected row, such as of an observed category, as one lookup in the table."""
        graph, rows, index = self._graph, node.args[0], node.args[1]
        picked = self._new.get(rows)
        if not isinstance(picked, _Picked) or index.shape[:-1] != rows.shape[:-2]:
            return None
        if not 0 < _depth(rows, picked.picks) == len(rows.shape) - 2:
            return None
        size = graph.scalar(rows.shape[-2], torch.long)
        first = graph.pointwise(
            torch.mul, [graph.reshape(picked.picks, (*rows.shape[:-2], 1)), size], torch.long
        )
        cells = graph.pointwise(_in_block, [self.plain(index), first, size], torch.long)
        table = graph.reshape(picked.table, (picked.table.size // rows.shape[-1], rows.shape[-1]))
        return self._look_up(table, graph.reshape(cells, (cells.size,)), node.shape)

    def _rewritten(self, node: Node) -> Node | _Picked:
        picked = [new for arg in node.args if isinstance(new := self._new.get(arg), _Picked)]
        if picked and isinstance(node.op, Call) and not node.op.random:
            inner = self._graph.inline(node)
            self.rewrite(ancestors([inner], self._new))
            return self._new[inner]
        if picked and isinstance(node.op, Take) and node.size:
            return self._taken(node, picked[0])
        if picked and _is_lookup(node) and (cell := self._within_rows(node)):
            return cell
        if found := (picked and self._row_by_row(node, picked)) or (
            _is_long_lookup(node) and (self._lookup(node) or self._in_repeated(node))
        ):
            return found
        args = tuple(map(self.plain, node.args))
        if (rows := _rows_taken(node)) is not None:
            table = self._graph.reshape(
                args[0], (args[0].size // node.shape[-1], *[1] * (len(node.shape) - 2), node.shape[-1])
            )
            return _Picked(table, self._graph.const(torch.tensor(rows, device="cpu")))
        return node if args == node.args else self._graph.add(node.op, args, node.shape, node.dtype)

    def rewrite(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            if node not in self._new:
                self._new[node] = node if node in self._bound else self._rewritten(node)


def hoisted(outputs: Sequence[Node], bound: Container[Node]) -> list[Node]:
    """The outputs with lookups deferred. The values are the same wherever all indices are in range.

    Nodes in `bound` are inputs, and are not rewritten.
    """
    nodes = ancestors(outputs, bound)
    if not any(_is_long_lookup(node) or _rows_taken(node) is not None for node in nodes):
        return list(outputs)
    hoister = _Hoister(bound)
    hoister.rewrite(nodes)
    return list(map(hoister.plain, outputs))
