"""Finds duplicate series, so that the sum over their discrete latents is computed only once.

Series with the same data and covariates have the same marginal likelihood. HMC uses this for its density and
its gradient, and the audit compares both with the sum over all the series.
"""

from typing import Self

import numpy as np
from torch import Tensor

from pyro_mhaar._model.density.fast import cost_of
from pyro_mhaar._model.program.assembly import Bindings, Sum
from pyro_mhaar._model.program.fingerprints import fingerprints, mixed
from pyro_mhaar._model.program.selection import Selector

from .latents import Latents, log_factors_by

# Fewest series in which to look for duplicates. With fewer there is little to save.
_FEWEST = 16
# Largest fraction of the full work that may remain. Above it, the saving is not worth a second tape.
_LARGEST_SHARE = 0.6


def _kinds(latents: Latents, sums: list[Sum], bindings: Bindings) -> tuple[np.ndarray, np.ndarray]:
    """The first series of each set of duplicates, and the size of each set."""
    known = {
        leaf: mixed(slot, places // latents.series).reshape(leaf.shape)
        for leaf, (slot, places) in bindings.items()
    }
    totals = np.zeros(latents.series, np.uint64)
    for number, each in enumerate(sums):
        for prints, units in zip(fingerprints(each.nodes, known), each.bins or ()):
            step, series = np.divmod(units, latents.series)
            np.add.at(totals, series, mixed(number, step, prints.ravel()))
    _, first, counts = np.unique(totals, return_index=True, return_counts=True)
    return np.sort(first), counts[np.argsort(first)]


class DuplicateUnits:
    """A stand-in for `Latents` that has only one series from each set of duplicates."""

    def __init__(
        self, latents: Latents, sums: list[Sum], bindings: Bindings, first: np.ndarray, counts: np.ndarray
    ) -> None:
        model, self.steps, self.series = latents.model, latents.steps, len(first)
        self.units, selector = self.steps * self.series, Selector(model.graph)
        #: `[series]` and `[unit]`: how many each stands for.
        self.copies = model.layout.tensor(counts.astype(float))
        self.counts = model.layout.tensor(np.tile(counts, self.steps).astype(float))
        place, outputs = np.full(latents.series, -1), sums[:1]
        place[first] = np.arange(self.series)
        for each in sums[1:]:
            outputs.append(Sum([], [], self.units))
            for node, units in zip(each.nodes, each.bins or ()):
                step, series = np.divmod(units, latents.series)
                if len(kept := np.flatnonzero(place[series] >= 0)):
                    outputs[-1].add(selector.select(node, kept), (step * self.series + place[series])[kept])
        size, self._sums = latents.dimension * latents.units, (outputs, bindings)
        self._tape = model.tape(outputs, bindings, size, size)
        #: Its work, as a fraction of that on all the series.
        self.share = max(self.series / latents.series, cost_of(self._tape)[1] / latents.cost[1])

    @classmethod
    def of(cls, latents: Latents) -> Self | None:
        """The distinct series, or None unless all the sites are categorical and enough work is saved."""
        # A network finds its own.
        if not latents.all_categorical or latents.series < _FEWEST or latents.kind == "network":
            return None
        sums, bindings = latents.sums(whole=True)
        first, counts = _kinds(latents, sums[1:], bindings)
        if len(first) > _LARGEST_SHARE * latents.series:
            return None
        try:
            duplicates = cls(latents, sums, bindings, first, counts)
        except RecursionError:  # a long recursion in each series
            return None
        return duplicates if duplicates.share <= _LARGEST_SHARE else None

    def sums(self, whole: bool = True) -> tuple[list[Sum], Bindings]:
        """As `Latents.sums`."""
        return self._sums

    def log_factors(
        self, states: Tensor, values: Tensor, whole: bool = True
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """As `Latents.log_factors`, always for the `whole` density. `values` has all the series."""
        return log_factors_by(self._tape, states, values)
