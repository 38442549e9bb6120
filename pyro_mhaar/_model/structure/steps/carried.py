"""The steps of a particle filter, for a group whose steps may read all the earlier ones.

In `level = level + sample(...)`, step t reads every increment so far, but only through the node `level`. Such
nodes are found, and handed from step to step.
"""

import functools
from collections import Counter
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program.assembly import Flat, Sum
from pyro_mhaar._model.program.graph import Input, Node, Where, ancestors
from pyro_mhaar._model.program.tape import Tape
from pyro_mhaar._model.record.model_run import SiteProposal

from .loop_tapes import Contexts, LoopTapes, Static, StepGraph
from .splitting import Splitter, Terms
from .timeline import Timeline, Unsupported

# Most nodes that a step may hand on, for each series. Every particle holds a copy of them all.
_MAX_CARRIED = 64


class CarriedSteps:
    """The propose-and-weight step of a particle filter, for each time.

    Sites are drawn from `proposals`. All that later steps read of earlier ones is carried in one vector.
    """

    def __init__(
        self,
        timeline: Timeline,
        terms: Terms,
        rest: Mapping[tuple, Node],
        proposals: list[dict[Node, SiteProposal]],
        soft: bool,
    ) -> None:
        model, graph, size = timeline.model, timeline.graph, timeline.dimension * timeline.count
        self._model, self._proposal = (
            model,
            [node for step in proposals for proposal in step.values() for node in proposal.density],
        )
        # The weight is the model's density over the proposal's. Priors that are proposals cancel exactly.
        prior = Counter(self._proposal)
        kept = []
        for node in [term[0] for term in terms.values()] + list(rest.values()):
            prior[node] -= 1
            if prior[node] < 0:
                kept.append(node)
        # A cancelled prior must still be valid: with a negative scale it has no density.
        kept += [check for name in timeline.group.times if (check := model.latents[name].possible)]
        kept += [graph.pointwise(torch.neg, [node], node.dtype) for node in prior.elements()]
        self._rest = model.tape([Sum([node for node in kept if not timeline.span(node)])], soft=soft)
        kept = [node for node in kept if timeline.span(node)]
        timeline.series(kept)
        weights = Splitter(timeline).by_step(
            {(i,): (kept[i], *units) for i, units in enumerate(timeline.units(kept))}
        )

        carried = _carried(
            timeline,
            [[proposal.draw for proposal in step.values()] + w.nodes for step, w in zip(proposals, weights)],
        )
        nodes = list(dict.fromkeys(node for step in carried for node in step))
        if any(node.dtype.is_complex for node in nodes):
            raise Unsupported("the state that its steps carry is complex")
        series = dict(zip(nodes, timeline.series(nodes)))
        #: For each step, the series of each element that it takes over.
        labels = [np.concatenate([np.arange(0), *[series[node] for node in step]]) for step in carried[:-1]]
        self.series = Contexts(model.layout.tensor(np.concatenate(labels)), np.array(list(map(len, labels))))
        steps, inputs = [], [model.batch, *nodes]
        for time, step in enumerate(proposals):
            ends = np.cumsum([0] + [node.size for node in carried[time]])
            bindings = {node: (1, np.arange(end, end + node.size)) for node, end in zip(carried[time], ends)}
            known = {node: node for node in bindings}
            bindings[model.batch] = (2, np.arange(1))
            for leaf, proposal in step.items():
                given = Node(Input(), (), leaf.shape, leaf.dtype)
                bindings[given] = (2, timeline.place_in_step(leaf))
                drawn = timeline.substitute([proposal.draw], known)[0]
                known[leaf] = graph.pointwise(_given_or, [given, drawn], leaf.dtype)
                inputs.append(given)
            weight = weights[time]._replace(nodes=timeline.substitute(weights[time].nodes, known))
            passed = Flat(timeline.substitute(carried[time + 1], known))
            outputs: list[Flat | Sum] = [
                timeline.table({leaf: known[leaf] for leaf in step}),
                weight,
                passed,
            ]
            steps.append(StepGraph(outputs, bindings, (int(ends[-1]), size)))
        self._loop = LoopTapes(model, steps, Static(inputs), soft)
        self.kinds = self._loop.tapes
        self.contexts, self.cost = self._loop.contexts, self._loop.cost

    @functools.cached_property
    def _proposal_tape(self) -> Tape:
        return self._model.tape([Sum(self._proposal)])

    def log_proposal(self, states: Tensor) -> Tensor:
        return self._proposal_tape(states)[0][..., 0]

    def rest(self, states: Tensor) -> Tensor:
        """The terms of the log-weight that read no step of the group."""
        return self._rest(states)[0][..., 0]

    def advance(self, time: int, context: Tensor, carry: Tensor, given: Tensor) -> list[Tensor]:
        """The step's values, log-weights and new carry. Values are drawn where `given` is NaN."""
        return self._loop.tapes[time](context, carry, given)


def _given_or(given: Tensor, drawn: Tensor) -> Tensor:
    return torch.where(given.isnan(), drawn, given)


def _carried(timeline: Timeline, outputs: list[list[Node]]) -> list[list[Node]]:
    """For each step, and one past the last, the nodes of earlier steps that it or a later one reads."""
    carried: list[list[Node]] = [[]]
    # A draw belongs to its site's step, though it may read only earlier ones.
    certain = Static([timeline.model.batch])
    for time in reversed(range(timeline.steps)):
        earlier = Where(lambda node, time=time: timeline.last(node) < time and node in certain)  # type: ignore[misc]
        read = ancestors(outputs[time] + carried[-1], earlier)
        carried.append([node for node in read if node in earlier and timeline.last(node) >= 0])
        if len(carried[-1]) > _MAX_CARRIED * timeline.count:
            raise Unsupported("a late step reads too many of the earlier ones")
    return carried[::-1]
