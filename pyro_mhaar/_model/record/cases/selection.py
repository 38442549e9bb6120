"""Combines one node for each case into a single node, which selects among them by the branch variables."""

import functools
from collections import defaultdict
from collections.abc import Container, Hashable, Sequence

import numpy as np
import torch

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import Call, Const, Core, Graph, Node

from .pooling import Pool, opened

#: A node for each case, or None where any value will do.
Choices = Sequence[Node | None]
#: Maximum number of alternatives to compute in full and choose among by `torch.where`. The cost grows with
#: their number, so more are merged through their arguments or through a `Pool`.
FEW = 4


def numbered(choices: Sequence[Hashable]) -> tuple[list, np.ndarray]:
    """The distinct choices, and each case's label: the index of its choice among them, or -1 for None."""
    known: dict[Hashable, int] = {}
    labels = [-1 if choice is None else known.setdefault(choice, len(known)) for choice in choices]
    return list(known), np.array(labels)


class CaseSelector:
    """Builds the selecting nodes. `grid` has each cell's case, and `places` the index node of each axis."""

    def __init__(self, graph: Graph, grid: np.ndarray, places: list[Node], common: Container[Node]) -> None:
        self.graph, self._grid, self._places, self.common = graph, grid, places, common
        self._made: dict[tuple[int, Node], list[tuple[Choices, Node]]] = defaultdict(list)

    def _cells(self, labels: np.ndarray) -> tuple[np.ndarray, Node]:
        """The cells' labels, flattened over just the axes they vary along, and a node that indexes them."""
        graph, cells = self.graph, labels[self._grid]
        for axis in reversed(range(cells.ndim)):
            merged = cells.max(axis, keepdims=True)
            if ((cells == merged) | (cells < 0)).all():
                cells = merged
        row = None
        for place, size in zip(self._places, cells.shape):
            if size > 1 and row:
                row = graph.pointwise(torch.mul, [row, graph.scalar(size, torch.long)], torch.long)
                row = graph.pointwise(torch.add, [row, place], torch.long)
            elif size > 1:
                row = place
        return cells.ravel().clip(0), row or graph.scalar(0, torch.long, 1)

    def _look_up(self, table: Node, row: Node, shape: Sequence[int]) -> Node:
        table = self.graph.reshape(table, (table.shape[0], table.size // table.shape[0]))
        found = self.graph.add(Core(ops.lookup, (2, 1), 2), [table, row], (1, table.shape[1]), table.dtype)
        return self.graph.reshape(found, shape)

    def constant(self, rows: torch.Tensor, labels: np.ndarray) -> Node:
        """A node for `rows[labels[case]]`, where `case` is the present case."""
        cells, row = self._cells(labels)
        return self._look_up(self.graph.const(rows[torch.from_numpy(cells)]), row, rows.shape[1:])

    def _either(self, nodes: Sequence[Node], labels: np.ndarray) -> Node:
        """A node for `nodes[labels[case]]`, as a chain of `torch.where`."""
        chosen, truth = nodes[0], torch.tensor([False, True], device="cpu")
        for label, node in enumerate(nodes[1:], 1):
            mask = self.constant(truth, np.where((labels < 0) | (labels > label), -1, labels == label))
            chosen = self.graph.pointwise(torch.where, [mask, node, chosen], node.dtype)
        return chosen

    def pooled(self, pool: Pool, rows: np.ndarray, labels: np.ndarray, dtype: torch.dtype) -> Node:
        """A node for the pool's elements whose value numbers are `rows[labels[case]]`."""
        ordered = np.sort(rows, 0)
        ranks = np.concatenate([np.zeros_like(rows[:1]), (np.diff(ordered, axis=0) > 0).cumsum(0)])
        if ranks.max() >= FEW:
            cells, row = self._cells(labels)
            return self._look_up(pool.node(rows[cells], dtype), row, rows.shape[1:])
        chosen = pool.node(ordered[0], dtype)
        for rank in range(1, ranks.max() + 1):
            layer = np.where(ranks <= rank, ordered, -1).max(0)
            mask = self.constant(torch.from_numpy(rows == layer), labels)
            chosen = self.graph.pointwise(torch.where, [mask, pool.node(layer, dtype), chosen], dtype)
        return chosen

    def select(self, choices: Choices) -> Node:
        """A node equal to `choices[case]` in each case. The choices' shapes must broadcast."""
        nodes, labels = numbered(choices)
        if len(nodes) == 1:
            return nodes[0]
        if len({(node.shape, node.dtype) for node in nodes}) > 1:
            shape = np.broadcast_shapes(*[node.shape for node in nodes])
            dtype = functools.reduce(torch.promote_types, [node.dtype for node in nodes])
            return self.select(
                [node and self.graph.expand(self.graph.cast(node, dtype), shape) for node in choices]
            )
        # A recursion selects its carried state repeatedly, at times for only some of the cases.
        given = [(case, node) for case, node in enumerate(choices) if node]
        for earlier, made in self._made.get(given[0], ()):
            if all(earlier[case] is node for case, node in given):
                return made
        made = self._select(choices, nodes, labels)
        for key in given:
            self._made[key] = [*self._made[key][-FEW:], (choices, made)]
        return made

    def _select(self, choices: Choices, nodes: list[Node], labels: np.ndarray) -> Node:
        first = nodes[0]
        if not first.size:
            return first
        if all(isinstance(node.op, Const) for node in nodes):
            return self.constant(torch.stack([node.op.value.cpu() for node in nodes]), labels)
        # Each run has its own node for a draw, even from the same distribution.
        random = any(isinstance(node.op, Call) and node.op.random for node in nodes)
        if len(nodes) <= FEW and not random:
            return self._either(nodes, labels)
        kind_of = {node: self._kind(node) for node in nodes}
        kinds, groups = numbered([node and kind_of[node] for node in choices])
        if len(kinds) > FEW and not random:
            nodes = opened(self.graph, nodes, self.common)
            pool = Pool(self.graph, nodes, self.common)
            return self.pooled(pool, np.stack([pool.numbers(node) for node in nodes]), labels, first.dtype)
        parts = [
            [node if own == group else None for node, own in zip(choices, groups)]
            for group in range(len(kinds))
        ]
        return self._either([self._within(part) for part in parts], groups)

    def _kind(self, node: Node) -> Hashable:
        if isinstance(node.op, Const):
            return Const
        if node in self.common or not node.args:
            return node
        return node.op, *[(arg.shape, arg.dtype) for arg in node.args]

    def _within(self, choices: Choices) -> Node:
        """Select among nodes that share an operation, by applying it once to the selected arguments."""
        first, *others = numbered(choices)[0]
        if not others or isinstance(first.op, Const):
            return self.select(choices)
        args = [self.select([node and node.args[i] for node in choices]) for i in range(len(first.args))]
        return self.graph.add(first.op, args, first.shape, first.dtype)
