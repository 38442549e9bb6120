"""Splits a term of the log-density that covers many time steps into a piece for each step.

Observations that are stacked after a loop make such a term.
"""

from collections.abc import Mapping

import numpy as np

from pyro_mhaar._model.program.assembly import Sum
from pyro_mhaar._model.program.graph import Node
from pyro_mhaar._model.program.selection import Selector

from .timeline import Timeline, Unsupported

#: Terms of the density, each with the first and the last unit that each of its elements reads.
Terms = Mapping[tuple, tuple[Node, np.ndarray, np.ndarray]]


class Splitter(Selector):
    def __init__(self, timeline: Timeline) -> None:
        super().__init__(timeline.graph)
        self._timeline, self._time = timeline, 0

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
        """Whether the node reads only steps that are available at step `time`."""
        span = self._timeline.span(node)
        return span is None or (
            span[1] <= time and (self._timeline.group.kind == "carried" or span[0] >= time - 1)
        )

    def _select(self, node: Node, index: np.ndarray, time: int) -> Node:
        self._time = time
        return self.select(node, index)

    def select(self, node: Node, index: np.ndarray) -> Node:
        """Elements of `node`, computed from just the steps that they need."""
        if self._within(node, self._time):
            return self.graph.take(node, index)
        return self._pushed(node, index) if node.args else self.graph.take(self._blank(node), index)

    def _unsplit(self, node: Node, index: np.ndarray) -> Node:
        raise Unsupported("a term after the loop reads many steps through an operation that cannot be split")
