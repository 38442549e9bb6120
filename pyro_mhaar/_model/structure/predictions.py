"""Predictions: the latent sites on which no data depend, such as replicates, forecasts and missing responses.

Their densities integrate to 1, so the other sites have the same posterior without them. They can be drawn
afterwards from their priors, parents first (ancestral sampling).
"""

from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.assembly import Flat, Sum
from pyro_mhaar._model.program.graph import Node, ancestors
from pyro_mhaar._model.sites.intake import Program

# The terms that make up a site's own prior. An "idle" one stands in where a mask hides the density.
_PRIOR = ("jacobian", "density", "idle")


def unread_sites(model: RecordedModel, kept: Container[str]) -> list[str]:
    """The sites with an exact sampler that no term reads, but for the priors of such sites.

    `kept` sites are never among them. Nor is any if all would be, since a chain needs something to move.
    """
    sites, read, found = model.layout.sites, set[Node](), []
    read.update(
        ancestors(
            node for (name, part), node in model.nodes.items() if name not in sites or part not in _PRIOR
        )
    )
    for name in reversed(sites):
        latent, own = model.latents[name], {part for part in _PRIOR if (name, part) in model.nodes}
        # A mask or a scale on the density leaves it unnormalised.
        whole = (
            latent.proposal
            and "density" in own
            and ("idle" in own or model.nodes[name, "density"] is latent.proposal.density[0])
        )
        if (
            whole
            and sites[name].trusted
            and sites[name].size
            and name not in kept
            and latent.unconstrained not in read
        ):
            found.append(name)
        else:
            read.update(ancestors([model.nodes[name, part] for part in own], read))
    return found[::-1] if len(model.layout.coordinates(found)) < model.layout.size - 1 else []


class _Hiding(Messenger):
    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._values = values

    def _pyro_sample(self, message: Any) -> None:
        if message["name"] in self._values:
            message.update(value=self._values[message["name"]].clone(), done=True, stop=True)


class Predictions:
    """Draws the named sites of the `whole` model, given all the others."""

    def __init__(self, whole: RecordedModel, names: Sequence[str]) -> None:
        self.whole, self.names, layout = whole, list(names), whole.layout
        own = layout.coordinates(names)
        self._own, self._others = layout.tensor(own), layout.tensor(np.setdiff1d(np.arange(layout.size), own))
        drawn: dict[Node, Node] = {}
        latents = [whole.latents[name] for name in names]
        for latent in latents:
            assert latent.proposal is not None
            (draw,) = whole.graph.substitute([latent.proposal.draw], drawn)
            drawn[latent.unconstrained] = whole.graph.reshape(draw, latent.unconstrained.shape)
        possible = whole.graph.substitute([latent.possible for latent in latents if latent.possible], drawn)
        outputs: list[Flat | Sum] = [Flat([drawn[latent.unconstrained] for latent in latents]), Sum(possible)]
        self.tape = whole.tape(outputs, {whole.batch: (0, np.arange(1))})

    def program_without(self, program: Program, state: Tensor) -> Program:
        """The program in which these sites are constants, with the values that they have at `state`."""
        sites = [self.whole.layout.sites[name] for name in self.names]
        parts = self.whole.reader(self.names)(state[None])[0].split([site.shape.numel() for site in sites])
        values = {
            site.name: part.reshape(site.shape).to(site.device, site.dtype)
            for site, part in zip(sites, parts)
        }
        return program._replace(function=_Hiding(values)(program.function))

    def without(self, states: Tensor) -> Tensor:
        """States of the whole model, less the predictions."""
        return states.index_select(-1, self._others)

    def __call__(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """States `[chain, coordinate]` with new predictions put in, and whether each has a positive density.

        It has none where a prediction's parameters are invalid, such as a negative rate.
        """
        whole = states.new_zeros(len(states), self.whole.layout.size).index_copy(1, self._others, states)
        drawn, possible = self.tape(whole)
        valid = possible[:, 0].isfinite() & drawn.isfinite().all(1)
        return whole.index_copy(1, self._own, drawn.expand(len(states), -1)), valid

    def is_normalised(self, states: Tensor) -> bool:
        """Whether these sites' terms are just their priors, at states of the whole model."""
        model = self.whole
        terms = [
            model.nodes[name, part] for name in self.names for part in _PRIOR if (name, part) in model.nodes
        ]
        priors = [
            node for name in self.names if (own := model.latents[name].proposal) for node in own.density
        ]
        if set(terms) == set(priors):
            return True
        of_terms, of_priors = model.tape([Sum(terms), Sum(priors)])(states)
        return torch.allclose(of_terms, of_priors)
