"""Decides whether to sample a model's Markov states in place of the sites that update them."""

from collections.abc import Container

import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.structure.roles import find_groups

from .reparameterised import ReparameterisedModel
from .routes import find_routes

# A single series of counts with fewer steps is left to a particle filter, whose work grows with the square of
# the length.
_LONG_SERIES = 150
# Trial states at which each scale must keep its sign. More would catch rarer changes, at more work.
_PROBES = 32
# How far the trial states lie from the given one at most, in prior standard deviations: enough to cover most
# of the prior.
_PROBED = 3.0


def in_best_form(
    model: RecordedModel, state: Tensor, kept: Container[str], needs_chain: bool
) -> RecordedModel:
    """The model reparameterised by its Markov states if that suits the samplers, and else as it is.

    `kept` sites are not reparameterised. Unless the kernel `needs_chain`, nor is a model that carries several
    counts: a window of candidates around each would make too many combinations, and a particle filter does
    better.
    """
    sites = model.layout.sites
    routes = find_routes(model, [site for name, site in sites.items() if name not in kept])
    counts = {sites[name].origin for name in routes if sites[name].discrete}
    if not routes or (len(counts) > 1 and not needs_chain):
        return model
    short = len(routes) < _LONG_SERIES and all(sites[name].size == 1 for name in routes)
    if counts and short and not needs_chain:
        return model
    reparameterised = ReparameterisedModel(model, routes)
    # The sampler could hardly cross a scale of zero, where the states' distribution is degenerate.
    waves = torch.arange(1, _PROBES * len(state) + 1).to(state).square().sin().reshape(_PROBES, -1)
    signs = (
        reparameterised.scales(state + _PROBED * waves * model.layout.prior[1].clamp(0.1, 1e3))
        .nan_to_num(0.0)
        .sign()
    )
    if not ((signs.amax(0) > 0) ^ (signs.amin(0) < 0)).all():
        return model
    looped = {name for name, route in routes.items() if all(link.kind != "cumsum" for link in route)}
    for group in find_groups(reparameterised, kept) if looped else ():
        # A second count in each step can be summed out, which pays in a panel.
        width, _, series = group.table.shape
        narrow = width <= 1 + (series > 1) or not reparameterised.layout.discrete[group.table].any()
        if group.kind == "chain" and (narrow or needs_chain):
            looped -= set(group.names)
    return model if looped else reparameterised
