"""`FactorGraph`: a model's log-density as a sum of factors, each with the coordinates that it depends on."""

import functools
from collections.abc import Sequence

import numpy as np

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.graph import ancestors

from .lowering import Lowering, split
from .scopes import Scopes
from .tables import Tables


class FactorGraph:
    """The factor graph over the coordinates of the named sites, given all others. It may raise `TooLarge`.

    The variables are numbered in the order of `coordinates`. `factors` are scalars that add up to the terms
    with the given `keys`, which are all those that read a named site.
    """

    def __init__(self, model: RecordedModel, names: Sequence[str]) -> None:
        self.model, self.names, self.coordinates = model, list(names), model.layout.coordinates(names)
        reading = {model.latents[name].unconstrained for name in names}
        for node in ancestors(model.nodes.values(), model.bindings):
            if not reading.isdisjoint(node.args):
                reading.add(node)
        self.keys = [key for key, node in model.nodes.items() if node in reading]
        lowering = Lowering(model, names)
        self.scalars, terms = lowering.scalars, lowering.lower([model.nodes[key] for key in self.keys])
        self.factors = split(self.scalars, np.concatenate([np.arange(0), *map(np.ravel, terms)]))

    @functools.cached_property
    def scopes(self) -> Scopes:
        return Scopes(self.scalars, self.scalars.needed(self.factors))

    @functools.cached_property
    def tables(self) -> Tables:
        """The factors' values for each combination of categories. All the sites must be categorical."""
        low, high = self.model.layout.low[self.coordinates], self.model.layout.high[self.coordinates]
        return Tables(self.scalars, self.scopes, self.factors, low, (high - low + 1).astype(np.int64))
