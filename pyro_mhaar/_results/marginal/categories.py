"""Marginal log-likelihoods of units whose latents are all categorical, by the samplers' own exact sum."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.junction_tree import JunctionTree
from pyro_mhaar._model.density.fast import as_log_density
from pyro_mhaar._model.factors.elimination import Elimination
from pyro_mhaar._model.factors.graph import FactorGraph
from pyro_mhaar._model.factors.scalars import TooLarge
from pyro_mhaar._model.program.assembly import Flat, build_tape
from pyro_mhaar._results.recorded import AT_ONCE, Reading

from .links import Links
from .units import Units

# Batches of draws are this many times as large as usual, since the sum has many operations that are small.
_LARGER_BATCH = 4


def summed_exactly(
    links: Links, units: Units, sites: list[str], draws: Mapping[str, Tensor], data: bool = True
) -> Tensor | None:
    """The log of each unit's sum over its categories, `[draw, unit]`. Without `data`, that of the prior
    alone.

    None unless all the `sites` are categorical, and their factor graph is narrow.
    """
    model, layout = links.model, links.layout
    if not all(layout.sites[name].categorical for name in sites):
        return None
    unit_of = units.of_element if data else np.where(links.is_data, -1, units.of_element)
    spans = [np.flatnonzero(unit_of[start:end] >= 0) for start, end in zip(links.ends, links.ends[1:])]
    try:
        graph = FactorGraph(model, sites, {key: own for key, own in zip(links.keys, spans) if len(own)})
        plan = Elimination(graph)
    except TooLarge:
        return None
    constants = graph.scalars.sum_by(
        unit_of[unit_of >= 0][graph.origins[~plan.linked]], plan.constants, units.size
    )
    distinct, potential_of_row = np.unique(plan.potentials, return_inverse=True)
    nodes = graph.scalars.nodes([constants, distinct])
    reading = Reading(model, nodes, draws)
    if reading.lacking:
        return None
    tape = build_tape([Flat([node]) for node in nodes], reading.bindings, [reading.size], layout.device)
    tree, of_row = JunctionTree(plan, layout.tensor, shared=True), layout.tensor(potential_of_row)
    # A unit has several components where a mask or a constant cuts its graph.
    last = plan.cliques.parent < 0
    roots, first = np.unique(plan.cliques.parent_row[last], return_index=True)
    unit = units.of_coordinate[graph.coordinates[plan.cliques.variable[last][first]]]
    root_rows, root_unit = layout.tensor(plan.same_row[roots[unit >= 0]]), layout.tensor(unit[unit >= 0])
    totals, size = [], max(1, _LARGER_BATCH * AT_ONCE // (tree.rows + tape.work))
    for index in torch.arange(reading.count, device="cpu").split(size):
        rest, potentials = (as_log_density(each).expand(len(index), -1) for each in tape(reading.rows(index)))
        rows, _ = tree.forward(potentials[:, of_row])
        totals.append(rest.index_add(1, root_unit, rows[:, root_rows]).cpu())
    return torch.cat(totals)
