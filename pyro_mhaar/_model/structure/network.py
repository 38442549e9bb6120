"""Categorical latents whose factor graph is narrow: trees, pedigrees, and loops with a finite state."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from pyro_mhaar._model.density.fast import cost_of
from pyro_mhaar._model.factors.elimination import Elimination
from pyro_mhaar._model.factors.graph import FactorGraph
from pyro_mhaar._model.program.assembly import Flat, Sum, soften
from pyro_mhaar._model.program.staging import EAGER
from pyro_mhaar._model.program.tape import Tape

from .grouping import LatentGroup
from .latents import Latents

# Eager microseconds for the operations of one level of cliques, in the forward pass.
_EACH_LEVEL = 45.0
# The elements that the forward pass computes for each row of a clique.
_EACH_ROW = 12


class Network(Latents):
    """A group that is summed out by variable elimination. Each coordinate is a unit.

    Its log factors do not read the candidates. They are the distinct log weights, or potentials, of the rows
    of the cliques, and `potential_of_row` says which each distinct row has.
    """

    def __init__(self, graph: FactorGraph, elimination: Elimination, params: Sequence[str]) -> None:
        table = graph.coordinates[None, None]
        self._place(
            graph.model, LatentGroup("network", dict.fromkeys(graph.names, 0), table, table.size), params
        )
        self.elimination, self._markov, self._carried = elimination, {}, {}
        #: What the trellis has built from the plan.
        self.passes: dict[bool | str, Any] = {}
        distinct, self.potential_of_row = np.unique(elimination.potentials, return_inverse=True)
        self._potentials, self._constants = graph.scalars.nodes([distinct, elimination.constants])
        own = set(graph.keys)
        self._others = {key: node for key, node in graph.model.nodes.items() if key not in own}

    @functools.cached_property
    def _tape(self) -> Tape:  # type: ignore[override]
        with EAGER.set():
            return self.model.tape([Sum([*self._others.values(), self._constants]), Flat([self._potentials])])

    @property
    def built_whole(self) -> bool:
        return True

    @property
    def cost(self) -> tuple[float, float]:
        (fixed, each), cliques = cost_of(self._tape), self.elimination.cliques
        rows = _EACH_ROW * len(self.potential_of_row)
        return fixed + _EACH_LEVEL * (cliques.level.max() + 1), (each + 0.001 * rows) / self.category_counts[
            0
        ]

    def log_factors(
        self, states: Tensor, values: Tensor, soft: bool = False, whole: bool = False
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """All the terms that do not read the group, a zero, and the potentials `[chain, point, :]`."""
        rest, potentials = self._tape(states)
        if soft:
            rest, potentials = soften(rest), soften(potentials)
        return rest[..., 0], states.new_zeros(1, 1, 1, 1), potentials

    @property
    def has_prior_moments(self) -> bool:
        return False

    def markov_obstacle(self, guided: bool = False) -> str | None:
        return "they form a network, and no series"

    def filter_obstacle(self) -> str | None:
        return self.markov_obstacle()
