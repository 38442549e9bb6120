"""Cuts a term that covers many steps into pieces that each read only their own.

Observations that are stacked after a loop make such a term. Asking for some of its elements is pushed down
through the operations that made them, until only the sites of one step are left.
"""

from collections.abc import Mapping

import numpy as np

from pyro_mhaar._model.program import operations
from pyro_mhaar._model.program.assembly import Sum
from pyro_mhaar._model.program.graph import (
    Call,
    Core,
    Expand,
    Join,
    Node,
    Pointwise,
    Reshape,
    Take,
    positions,
)

from .timeline import Timeline, Unsupported

#: Terms of the density, each with the first and the last unit that each of its elements reads.
Terms = Mapping[tuple, tuple[Node, np.ndarray, np.ndarray]]


class Splitter:
    def __init__(self, timeline: Timeline) -> None:
        self._timeline, self.graph = timeline, timeline.graph
        self._inlined: dict[Node, Node] = {}

    def by_step(self, terms: Terms) -> list[Sum]:
        """For each step, an output `[series]` that adds up its pieces."""
        steps = [Sum([], [], self._timeline.count) for _ in range(self._timeline.steps)]
        for node, _, last_units in terms.values():
            for time, piece, series in self.pieces(node, last_units):
                steps[time].add(piece, series)
        return steps

    def pieces(self, node: Node, last_units: np.ndarray) -> list[tuple[int, Node, np.ndarray]]:
        """A term as pieces that each belong to one step: the step, the piece, and its elements' series."""
        times, series = np.divmod(np.maximum(last_units, 0), self._timeline.count)
        if self._within(node, self._timeline.last(node)) and (
            self._timeline.group.kind == "chain" or np.ptp(times) == 0
        ):
            return [(self._timeline.last(node), node, series)]
        order = np.argsort(times, kind="stable")
        order, unread = order[last_units[order] >= 0], np.flatnonzero(last_units < 0)
        parts = np.split(order, np.flatnonzero(np.diff(times[order])) + 1) if len(order) else []
        pieces = [(times[part[0]], self._select(node, part, times[part[0]]), series[part]) for part in parts]
        if len(unread):  # masked elements, mostly
            blank = {leaf: self._blank(leaf) for leaves in self._timeline.leaves for leaf in leaves}
            pieces.append(
                (0, self.graph.take(self._timeline.substitute([node], blank)[0], unread), series[unread])
            )
        return pieces

    def _blank(self, leaf: Node) -> Node:
        """A stand-in for a site that the wanted elements are proved not to read."""
        return self.graph.expand(self.graph.scalar(0.0, leaf.dtype), leaf.shape)

    def _within(self, node: Node, time: int) -> bool:
        span = self._timeline.span(node)
        return span is None or (
            span[1] <= time and (self._timeline.group.kind == "carried" or span[0] >= time - 1)
        )

    def _select(self, node: Node, index: np.ndarray, time: int) -> Node:
        """Elements of `node`, computed from just the steps that they need."""
        graph, op = self.graph, node.op
        if self._within(node, time):
            return graph.take(node, index)
        if not node.args:
            return graph.take(self._blank(node), index)
        if isinstance(op, Call):
            if node not in self._inlined:
                self._inlined[node] = graph.inline(node)
            return self._select(self._inlined[node], index, time)
        if isinstance(op, Reshape | Take):
            return self._select(node.args[0], op.index[index] if isinstance(op, Take) else index, time)
        if isinstance(op, Expand | Pointwise):
            place = np.unravel_index(index, node.shape) if node.shape else ()
            args = [
                self._select(
                    arg, np.ravel_multi_index(place, arg.shape, mode="clip") if place else index, time
                )
                for arg in node.args
            ]
            return args[0] if isinstance(op, Expand) else graph.add(op, args, index.shape, node.dtype)
        if isinstance(op, Join):
            return self._select_joined(node, index, time)
        if isinstance(op, Core) and len(node.shape) > op.rank:
            return self._select_batch(node, index, time)
        if isinstance(op, Core) and op.run is operations.matmul:
            rows, at = np.unique(index // node.shape[1], return_inverse=True)
            left = self._select(node.args[0], positions(node.args[0].shape)[rows], time)
            right = self._select(node.args[1], positions(node.args[1].shape), time)
            product = graph.add(op, [left, right], (len(rows), node.shape[1]), node.dtype)
            return graph.take(product, at.reshape(index.shape) * node.shape[1] + index % node.shape[1])
        if isinstance(op, Core) and op.run is operations.lookup:
            table = self._select(node.args[0], positions(node.args[0].shape), time)
            picks = self._select(node.args[1], index.ravel() // node.shape[1], time)
            found = graph.add(op, [table, picks], (index.size, node.shape[1]), node.dtype)
            return graph.take(found, positions(index.shape) * node.shape[1] + index % node.shape[1])
        raise Unsupported("a term after the loop reads many steps through an operation that cannot be split")

    def _select_joined(self, node: Node, index: np.ndarray, time: int) -> Node:
        ends = self.graph.ends(node)
        flat = index.ravel()
        source = np.searchsorted(ends, flat, side="right") - 1
        parts = [self._select(node.args[i], flat[source == i] - ends[i], time) for i in np.unique(source)]
        back = np.argsort(np.argsort(source, kind="stable"))
        return self.graph.take(self.graph.join(parts), back.reshape(index.shape))

    def _select_batch(self, node: Node, index: np.ndarray, time: int) -> Node:
        split = len(node.shape) - node.op.rank
        size = int(np.prod(node.shape[split:]))
        rows, at = np.unique(index // size, return_inverse=True)
        where = np.unravel_index(rows, node.shape[:split])
        args = []
        for arg in node.args:
            core = positions(arg.shape[split:])
            starts = np.ravel_multi_index(where, arg.shape[:split], mode="clip") * core.size
            args.append(self._select(arg, np.add.outer(starts, core), time))
        found = self.graph.add(node.op, args, (len(rows), *node.shape[split:]), node.dtype)
        return self.graph.take(found, at.reshape(index.shape) * size + index % size)
