"""The time step of each site in a group, and the steps that each node of the graph reads.

A leaf is the node of one site's unconstrained coordinates. A unit is one step of one series.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.assembly import Flat, Sum
from pyro_mhaar._model.program.graph import (
    Node,
    Where,
    ancestors,
    positions,
)
from pyro_mhaar._model.record.model_run import SiteProposal
from pyro_mhaar._model.structure.grouping import LatentGroup


class Unsupported(Exception):
    """The group cannot be computed one step at a time."""


class Timeline:
    """A group's layout in time: `steps` steps of `count` series, each with `dimension` coordinates."""

    def __init__(self, model: RecordedModel, group: LatentGroup) -> None:
        self.model, self.graph, self.group = model, model.graph, group
        self.dimension, self.steps, self.count = group.table.shape
        self._spans: dict[Node, tuple[int, int] | None] = {}
        self.leaves: list[list[Node]] = [[] for _ in range(self.steps)]
        for name, time in group.times.items():
            self._spans[model.latents[name].unconstrained] = (time, time)
            self.leaves[time].append(model.latents[name].unconstrained)
        #: Each coordinate's place in the flattened table, or -1.
        self.places = np.full(model.layout.size, -1)
        self.places[group.table] = positions(group.table.shape)
        self.places[-1] = -1
        self.unit_labels = np.where(self.places < 0, -1, self.places % (self.steps * self.count))

    def place(self, leaf: Node) -> np.ndarray:
        """Where a site lies in the group's table `[coordinate, step, series]`, flattened."""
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
        """`Graph.substitute`, made faster by skipping the nodes that read no step."""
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
        """The series that each element of each node reads. One that reads none is assigned to the first."""
        if self.count == 1 or not nodes:
            return [np.zeros(node.size, dtype=int) for node in nodes]
        labels = np.where(self.places < 0, -1, self.places % self.count)
        low, high = self.model.tape([Flat(nodes)]).reach(labels)
        if (low != high).any():
            raise Unsupported("one element of a step's state or proposal reads several series")
        return np.split(np.maximum(high, 0), np.cumsum([node.size for node in nodes])[:-1])

    def bindings(self, time: int, slot: int) -> dict[Node, tuple[int, np.ndarray]]:
        """Bindings by which a tape reads one step's sites from its input number `slot`. Step -1 has none."""
        return {leaf: (slot, self.place_in_step(leaf)) for leaf in (self.leaves[time] if time >= 0 else ())}

    def table(self, values: Mapping[Node, Node]) -> Sum:
        """An output `[coordinate * series]` of one step, from the node of each of its leaves."""
        places = [self.place_in_step(leaf) for leaf in values]
        return Sum(list(values.values()), places, self.dimension * self.count)

    def proposals(self, guided: bool) -> list[dict[Node, SiteProposal]]:
        """For each step, its sites' proposal distributions, in an order in which they can be drawn."""
        model, times = self.model, self.group.times
        chosen = {name: proposal for name, proposal in model.guided.items() if guided and name in times}
        chosen |= {name: model.latents[name].proposal for name in times if name not in chosen}
        steps: list[dict[Node, SiteProposal]] = [{} for _ in range(self.steps)]
        for name, proposal in chosen.items():
            if proposal is None and (fault := model.layout.sites[name].sampler_fault):
                raise Unsupported(f"at site '{name}', {fault}")
            if proposal is None:
                raise Unsupported(
                    f"the distribution at '{name}' has no sampler and density that can be recorded"
                )
            span, time = self.span(proposal.draw), times[name]
            if span and (span[1] > time or (self.group.kind != "carried" and span[0] < time - 1)):
                raise Unsupported(f"the proposal for '{name}' reads more than the step before it")
            steps[time][model.latents[name].unconstrained] = proposal
        return steps
