"""Which steps of a group each node reads, and the splitting of terms that cover many steps."""

from collections.abc import Sequence

import numpy as np

from . import operations
from .compiler import Flat
from .graph import Call, Core, Expand, Join, Node, Pointwise, Reshape, Take, Where, ancestors, positions
from .grouping import Group
from .recorded import RecordedModel


class Unsupported(Exception):
    """The group cannot be computed one step at a time."""


class Timeline:
    def __init__(self, model: RecordedModel, group: Group) -> None:
        self.model, self.graph, self.group = model, model.graph, group
        self.width, self.steps, self.count = group.table.shape
        self._spans: dict[Node, tuple[int, int] | None] = {}
        self.leaves: list[list[Node]] = [[] for _ in range(self.steps)]
        for name, time in group.times.items():
            self._spans[model.latents[name].free] = (time, time)
            self.leaves[time].append(model.latents[name].free)
        #: Each coordinate's place in the flattened table, or -1.
        self.places = np.full(model.layout.size, -1)
        self.places[group.table] = positions(group.table.shape)
        self.places[-1] = -1
        self.unit_labels = np.where(self.places < 0, -1, self.places % (self.steps * self.count))
        self._inlined: dict[Node, Node] = {}

    def place(self, leaf: Node) -> np.ndarray:
        return self.places[self.model.bindings[leaf][1]]

    def place_in_step(self, leaf: Node) -> np.ndarray:
        """Where a site lies in one step's table `[coordinate, series]`, flattened."""
        place = self.place(leaf)
        return place // (self.steps * self.count) * self.count + place % self.count

    def span(self, node: Node) -> tuple[int, int] | None:
        """The first and last step that the node reads, or None if it reads none."""
        spans = self._spans
        if node not in spans:
            for inner in ancestors([node], spans):
                if inner not in spans:
                    found = [span for arg in inner.args if (span := spans[arg])]
                    spans[inner] = (min(found)[0], max(span[1] for span in found)) if found else None
        return spans[node]

    def last(self, node: Node) -> int:
        span = self.span(node)
        return span[1] if span else -1

    def substitute(self, outputs: Sequence[Node], known: dict[Node, Node]) -> list[Node]:
        kept = Where(lambda node: node in known or self.span(node) is None)
        return self.graph.substitute(outputs, known, kept)

    def units(self, nodes: Sequence[Node]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each element of each node, the first and last unit (step * series count + series) it reads."""
        if not nodes:
            return []
        ends = np.cumsum([node.size for node in nodes])[:-1]
        low, high = self.model.tape([Flat(nodes)]).reach(self.unit_labels)
        return list(zip(np.split(low, ends), np.split(high, ends)))

    def series(self, nodes: Sequence[Node]) -> list[np.ndarray]:
        """The series that each element reads. One that reads none may as well go with the first."""
        if self.count == 1 or not nodes:
            return [np.zeros(node.size, dtype=int) for node in nodes]
        labels = np.where(self.places < 0, -1, self.places % self.count)
        low, high = self.model.tape([Flat(nodes)]).reach(labels)
        if (low != high).any():
            raise Unsupported("one element of a step's state or proposal reads several series")
        return np.split(np.maximum(high, 0), np.cumsum([node.size for node in nodes])[:-1])

    def pieces(self, node: Node, last_units: np.ndarray) -> list[tuple[int, Node, np.ndarray]]:
        """A term as pieces that each belong to one step: the step, the piece, and its elements' series."""
        times, series = np.divmod(np.maximum(last_units, 0), self.count)
        if self._within(node, self.last(node)) and (self.group.kind == "chain" or np.ptp(times) == 0):
            return [(self.last(node), node, series)]
        order = np.argsort(times, kind="stable")
        order, unread = order[last_units[order] >= 0], np.flatnonzero(last_units < 0)
        parts = np.split(order, np.flatnonzero(np.diff(times[order])) + 1)
        pieces = [(times[part[0]], self._select(node, part, times[part[0]]), series[part]) for part in parts]
        if len(unread):  # masked elements, mostly
            blank = {leaf: self._blank(leaf) for leaves in self.leaves for leaf in leaves}
            pieces.append((0, self.graph.take(self.substitute([node], blank)[0], unread), series[unread]))
        return pieces

    def _blank(self, leaf: Node) -> Node:
        """A stand-in for a site that the wanted elements are proved not to read."""
        return self.graph.expand(self.graph.scalar(0.0, leaf.dtype), leaf.shape)

    def _within(self, node: Node, time: int) -> bool:
        span = self.span(node)
        return span is None or (span[1] <= time and (self.group.kind == "carried" or span[0] >= time - 1))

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
