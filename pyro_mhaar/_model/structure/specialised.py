"""Log factors with a copy of the terms for each category, in which that category is a constant.

Partial evaluation then removes what the category decides. For an absent animal nothing is left of its
detections but a constant, and a transition probability that is the same at each step is computed once.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_mhaar._model.program.assembly import Bindings, Sum, build_in_stages
from pyro_mhaar._model.program.graph import Node, ancestors
from pyro_mhaar._model.program.hoisting import hoisted

from .latents import Latents

# The most copies. Each takes as long to trace as the terms themselves.
_MOST_COPIES = 9


def is_worth_specialising(latents: Latents) -> bool:
    copies = math.prod(latents.category_counts) ** min(latents.steps, 2)
    return latents.kind != "network" and latents.all_categorical and copies <= _MOST_COPIES


class Specialised:
    """A tape for the `sums` and `bindings` of `Latents.sums`. The candidates are as in `Enumeration`."""

    def __init__(self, latents: Latents, sums: Sequence[Sum], bindings: Bindings) -> None:
        model, flat = latents.model, latents.all_values().flatten(1).cpu()
        rest, single, *pair = sums
        self._count, graph = len(flat), model.graph

        def at(terms: Sum, *candidates: int) -> Sum:
            known = {
                leaf: graph.const(flat[candidates[slot - 1], places].reshape(leaf.shape).to(leaf.dtype))
                for leaf, (slot, places) in bindings.items()
                if slot <= len(candidates)
            }
            return terms._replace(nodes=hoisted(graph.substitute(terms.nodes, known), model.bindings))

        stages = [[rest._replace(nodes=hoisted(rest.nodes, model.bindings))]]
        stages += [[at(single, own)] for own in range(self._count)]
        for before, own in itertools.product(range(self._count), repeat=2) if pair else ():
            stages.append([at(pair[0], own, before)])
        shared = _independent([node for each in sums for node in each.nodes], bindings, model.bindings)
        self.tape = build_in_stages(stages, shared, model.bindings, model.layout.size, model.layout.device)

    def log_factors(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """As `Latents.log_factors` for the whole density. The first is NaN where they cannot be trusted."""
        (rest, *parts, annulled), count = self.tape(states), self._count
        parts = [part.expand(*states.shape[:2], -1) for part in parts]
        pair = torch.stack(parts[count:], 2).unflatten(2, (count, count)) if parts[count:] else None
        return (rest + 0 * annulled.detach())[..., 0], torch.stack(parts[:count], 2), pair


def _independent(outputs: Sequence[Node], bindings: Bindings, inputs: Bindings) -> list[Node]:
    """The last nodes that depend on no candidate, on the way to the `outputs`."""
    reading, found = set(bindings), dict[Node, None]()
    for node in ancestors(outputs, {*bindings, *inputs}):
        if not reading.isdisjoint(node.args) and node not in inputs:
            reading.add(node)
            found |= {arg: None for arg in node.args if arg not in reading and (arg.args or arg in inputs)}
    return list(found)
