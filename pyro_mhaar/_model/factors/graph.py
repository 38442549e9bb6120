"""`FactorGraph`: a model's log-density as a sum of factors, each with the coordinates that it depends on."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.graph import ancestors

from .lowering import Lowering, split
from .scopes import Scopes
from .tables import Tables


class FactorGraph:
    """The factor graph over the coordinates of the named sites, given all others. It may raise `TooLarge`.

    The variables are numbered in the order of `coordinates`. `factors` are scalars that add up to some terms
    of the density: the given `elements` of each, or by default all the terms that read a named site. Those
    have the `keys`, and `origins` says which of their elements, end to end, each factor is a part of.
    """

    def __init__(
        self, model: RecordedModel, names: Sequence[str], elements: Mapping[tuple, np.ndarray] | None = None
    ) -> None:
        self.model, self.names, self.coordinates = model, list(names), model.layout.coordinates(names)
        if elements is None:
            reading = {model.latents[name].unconstrained for name in names}
            for node in ancestors(model.nodes.values(), model.bindings):
                if not reading.isdisjoint(node.args):
                    reading.add(node)
            elements = {key: np.arange(node.size) for key, node in model.nodes.items() if node in reading}
        self.keys, lowering = list(elements), Lowering(model, names)
        self.scalars, terms = lowering.scalars, lowering.lower([model.nodes[key] for key in self.keys])
        chosen = [term.ravel()[index] for term, index in zip(terms, elements.values())]
        self.factors, self.origins = split(self.scalars, np.concatenate([np.arange(0), *chosen]))

    @functools.cached_property
    def scopes(self) -> Scopes:
        return Scopes(self.scalars, self.scalars.needed(self.factors))

    @functools.cached_property
    def tables(self) -> Tables:
        """The factors' values for each combination of categories. All the sites must be categorical."""
        low, high = self.model.layout.low[self.coordinates], self.model.layout.high[self.coordinates]
        return Tables(self.scalars, self.scopes, self.factors, low, (high - low + 1).astype(np.int64))
