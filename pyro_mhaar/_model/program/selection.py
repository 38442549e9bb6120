"""Computes only chosen elements of a node, by pushing the selection back through the graph."""

import numpy as np

from . import operations
from .graph import Call, Core, Expand, Graph, Join, Node, Pointwise, Reshape, Take, positions


class Selector:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._inlined: dict[Node, Node] = {}
        self._selected: dict[tuple, Node] = {}

    def select(self, node: Node, index: np.ndarray) -> Node:
        """The elements of `node` at flat positions `index`, computing as few others as possible."""
        key = node, index.shape, index.tobytes()
        if key not in self._selected:
            enough = not node.args or len(np.unique(index)) == node.size
            self._selected[key] = self.graph.take(node, index) if enough else self._pushed(node, index)
        return self._selected[key]

    def _unsplit(self, node: Node, index: np.ndarray) -> Node:
        """The fallback for an operation that cannot be split: compute it whole, then select."""
        return self.graph.take(node, index)

    def _pushed(self, node: Node, index: np.ndarray) -> Node:
        """The selection, computed from selections of the node's arguments."""
        graph, op = self.graph, node.op
        if isinstance(op, Call):
            if node not in self._inlined:
                self._inlined[node] = graph.inline(node)
            return self.select(self._inlined[node], index)
        if isinstance(op, Reshape | Take):
            return self.select(node.args[0], op.index[index] if isinstance(op, Take) else index)
        if isinstance(op, Expand | Pointwise):
            place = np.unravel_index(index, node.shape) if node.shape else ()
            args = [
                self.select(arg, np.ravel_multi_index(place, arg.shape, mode="clip") if place else index)
                for arg in node.args
            ]
            return args[0] if isinstance(op, Expand) else graph.add(op, args, index.shape, node.dtype)
        if isinstance(op, Join):
            return self._select_joined(node, index)
        if isinstance(op, Core) and len(node.shape) > op.rank:
            return self._select_batch(node, index)
        if isinstance(op, Core) and op.run is operations.matmul:
            rows, at = np.unique(index // node.shape[1], return_inverse=True)
            left = self.select(node.args[0], positions(node.args[0].shape)[rows])
            right = self.select(node.args[1], positions(node.args[1].shape))
            product = graph.add(op, [left, right], (len(rows), node.shape[1]), node.dtype)
            return graph.take(product, at.reshape(index.shape) * node.shape[1] + index % node.shape[1])
        if isinstance(op, Core) and op.run is operations.lookup:
            table = self.select(node.args[0], positions(node.args[0].shape))
            picks = self.select(node.args[1], index.ravel() // node.shape[1])
            found = graph.add(op, [table, picks], (index.size, node.shape[1]), node.dtype)
            return graph.take(found, positions(index.shape) * node.shape[1] + index % node.shape[1])
        return self._unsplit(node, index)

    def _select_joined(self, node: Node, index: np.ndarray) -> Node:
        ends = self.graph.ends(node)
        flat = index.ravel()
        source = np.searchsorted(ends, flat, side="right") - 1
        parts = [self.select(node.args[i], flat[source == i] - ends[i]) for i in np.unique(source)]
        back = np.argsort(np.argsort(source, kind="stable"))
        return self.graph.take(self.graph.join(parts), back.reshape(index.shape))

    def _select_batch(self, node: Node, index: np.ndarray) -> Node:
        split = len(node.shape) - node.op.rank
        size = int(np.prod(node.shape[split:]))
        rows, at = np.unique(index // size, return_inverse=True)
        where = np.unravel_index(rows, node.shape[:split])
        args = []
        for arg in node.args:
            core = positions(arg.shape[split:])
            starts = np.ravel_multi_index(where, arg.shape[:split], mode="clip") * core.size
            args.append(self.select(arg, np.add.outer(starts, core)))
        found = self.graph.add(node.op, args, (len(rows), *node.shape[split:]), node.dtype)
        return self.graph.take(found, at.reshape(index.shape) * size + index % size)
