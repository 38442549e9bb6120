"""A group of latents one step at a time, for moves that propose each step from the one before."""

import itertools
from collections import Counter
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from .compiler import Flat, Sum
from .graph import Input, Node, Where, ancestors
from .recording import Law
from .stepper import Contexts, Static, StepGraph, Stepper
from .timeline import Timeline, Unsupported

_MAX_CARRIED = 64
Terms = Mapping[tuple, tuple[Node, np.ndarray, np.ndarray]]


def _laws(timeline: Timeline, guided: bool) -> list[dict[Node, Law]]:
    """For each step, its sites' laws in an order in which they can be drawn."""
    model, times = timeline.model, timeline.group.times
    chosen = {name: law for name, law in model.guided.items() if guided and name in times}
    chosen |= {name: model.latents[name].law for name in times if name not in chosen}
    steps: list[dict[Node, Law]] = [{} for _ in range(timeline.steps)]
    for name, law in chosen.items():
        if law is None:
            raise Unsupported(f"the distribution at '{name}' has no sampler and density that can be recorded")
        span, time = timeline.span(law.draw), times[name]
        if span and (span[1] > time or (timeline.group.kind != "carried" and span[0] < time - 1)):
            raise Unsupported(f"the proposal for '{name}' reads more than the step before it")
        steps[time][model.latents[name].free] = law
    return steps


def _by_step(timeline: Timeline, terms: Terms) -> list[Sum]:
    steps = [Sum([], [], timeline.count) for _ in range(timeline.steps)]
    for node, _, last_units in terms.values():
        for time, piece, series in timeline.pieces(node, last_units):
            steps[time].add(piece, series)
    return steps


def _leaves(timeline: Timeline, time: int, slot: int) -> dict[Node, tuple[int, np.ndarray]]:
    return {
        leaf: (slot, timeline.place_in_step(leaf)) for leaf in (timeline.leaves[time] if time >= 0 else ())
    }


def _table(timeline: Timeline, values: Mapping[Node, Node]) -> Sum:
    places = [timeline.place_in_step(leaf) for leaf in values]
    return Sum(list(values.values()), places, timeline.width * timeline.count)


class MarkovSteps:
    """Values of one step have the shape `[..., coordinate * series]`."""

    def __init__(self, timeline: Timeline, terms: Terms, guided: bool) -> None:
        model, size = timeline.model, timeline.width * timeline.count
        # With one step nothing is resampled, so nothing needs weights.
        laws, weights = _laws(timeline, guided), _by_step(timeline, terms if timeline.steps > 1 else {})
        densities = [node for step in laws for law in step.values() for node in law.density]
        series = dict(zip(densities, timeline.series(densities)))
        static = Static([model.batch, *[leaf for leaves in timeline.leaves for leaf in leaves]])
        drawing, weighing = [], []
        for time, step in enumerate(laws):
            drawn: dict[Node, Node] = {}
            for leaf, law in step.items():
                drawn[leaf] = timeline.substitute([law.draw], dict(drawn))[0]
            if set(step) & set(ancestors(drawn.values(), Where(lambda node: node in static))):
                raise Unsupported("the sites of one step cannot be drawn one after another")
            before = _leaves(timeline, time - 1, 1)
            drawing.append(
                StepGraph([_table(timeline, drawn)], {**before, model.batch: (1, np.arange(1))}, (size,))
            )
            nodes = [node for law in step.values() for node in law.density]
            proposal = Sum(nodes, [series[node] for node in nodes], timeline.count)
            weighing.append(
                StepGraph([proposal, weights[time]], before | _leaves(timeline, time, 2), (size, size))
            )
        self._drawing, self._weighing = Stepper(model, drawing, static), Stepper(model, weighing, static)
        #: Equal for steps that do the same operations.
        self.kinds = list(zip(self._drawing.tapes, self._weighing.tapes))
        self.cost = self._drawing.cost[0] + self._weighing.cost[0], self._weighing.cost[1]

    def contexts(self, states: Tensor) -> tuple[Contexts, Contexts]:
        """What `draw` and `weigh` need of `states`, which has as many batch dimensions as the values will."""
        return self._drawing.contexts(states), self._weighing.contexts(states)

    def draw(self, time: int, context: Tensor, before: Tensor) -> Tensor:
        return self._drawing.tapes[time](context, before)[0].expand(before.shape)

    def weigh(self, time: int, context: Tensor, before: Tensor, now: Tensor) -> list[Tensor]:
        """The log-densities of the proposal, m_t, and of the model, G_t, each `[..., series]`."""
        return self._weighing.tapes[time](context, before, now)


class CarriedSteps:
    """A bootstrap filter's steps. All that later steps read of earlier ones is carried in one vector."""

    def __init__(self, timeline: Timeline, terms: Terms, rest: Mapping[tuple, Node], soft: bool) -> None:
        model, graph, size = timeline.model, timeline.graph, timeline.width * timeline.count
        laws = _laws(timeline, guided=False)
        # The weight is the model's density over the prior's. Most of the latter cancels term by term.
        prior = Counter(node for step in laws for law in step.values() for node in law.density)
        kept = []
        for node in [term[0] for term in terms.values()] + list(rest.values()):
            prior[node] -= 1
            if prior[node] < 0:
                kept.append(node)
        kept += [graph.pointwise(torch.neg, [node], node.dtype) for node in prior.elements()]
        self._rest = model.tape([Sum([node for node in kept if not timeline.span(node)])], soft=soft)
        kept = [node for node in kept if timeline.span(node)]
        timeline.series(kept)
        weights = _by_step(
            timeline, {(i,): (kept[i], *units) for i, units in enumerate(timeline.units(kept))}
        )

        carried = _carried(
            timeline, [[law.draw for law in step.values()] + w.nodes for step, w in zip(laws, weights)]
        )
        nodes = list(dict.fromkeys(node for step in carried for node in step))
        series = dict(zip(nodes, timeline.series(nodes)))
        #: For each step, the series of each element that it takes over.
        labels = [np.concatenate([np.arange(0), *[series[node] for node in step]]) for step in carried[:-1]]
        runs = itertools.groupby(labels, len)
        self.series = Contexts([model.layout.tensor(np.stack(list(run))) for _, run in runs])
        steps, inputs = [], [model.batch, *nodes]
        for time, step in enumerate(laws):
            ends = np.cumsum([0] + [node.size for node in carried[time]])
            bindings = {node: (1, np.arange(end, end + node.size)) for node, end in zip(carried[time], ends)}
            known = {node: node for node in bindings}
            bindings[model.batch] = (2, np.arange(1))
            for leaf, law in step.items():
                given = Node(Input(), (), leaf.shape, leaf.dtype)
                bindings[given] = (2, timeline.place_in_step(leaf))
                drawn = timeline.substitute([law.draw], known)[0]
                known[leaf] = graph.pointwise(_given_or, [given, drawn], leaf.dtype)
                inputs.append(given)
            weight = weights[time]._replace(nodes=timeline.substitute(weights[time].nodes, known))
            passed = Flat(timeline.substitute(carried[time + 1], known))
            outputs: list[Flat | Sum] = [
                _table(timeline, {leaf: known[leaf] for leaf in step}),
                weight,
                passed,
            ]
            steps.append(StepGraph(outputs, bindings, (int(ends[-1]), size)))
        self._stepper = Stepper(model, steps, Static(inputs), soft)
        self.kinds = self._stepper.tapes
        self.contexts, self.cost = self._stepper.contexts, self._stepper.cost

    def rest(self, states: Tensor) -> Tensor:
        return self._rest(states)[0][..., 0]

    def advance(self, time: int, context: Tensor, carry: Tensor, given: Tensor) -> list[Tensor]:
        """The step's values, log-weights and new carry. Values are drawn where `given` is NaN."""
        return self._stepper.tapes[time](context, carry, given)


def _given_or(given: Tensor, drawn: Tensor) -> Tensor:
    return torch.where(given.isnan(), drawn, given)


def _carried(timeline: Timeline, outputs: list[list[Node]]) -> list[list[Node]]:
    """For each step, and one past the last, the nodes of earlier steps that it or a later one reads."""
    carried: list[list[Node]] = [[]]
    for time in reversed(range(timeline.steps)):
        # A draw belongs to its site's step, though it may read only earlier ones.
        starts = [arg for node in outputs[time] for arg in (node.args if _is_draw(node) else [node])]
        earlier = Where(lambda node, time=time: timeline.last(node) < time)  # type: ignore[misc]
        read = ancestors(starts + carried[-1], earlier)
        carried.append([node for node in read if 0 <= timeline.last(node) < time])
        if len(carried[-1]) > _MAX_CARRIED * timeline.count:
            raise Unsupported("a late step reads too many of the earlier ones")
    return carried[::-1]


def _is_draw(node: Node) -> bool:
    return getattr(node.op, "random", False)
