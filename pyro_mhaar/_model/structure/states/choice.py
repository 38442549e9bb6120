"""Decides whether to sample a model's states in place of its sites."""

from collections.abc import Container

import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.structure.roles import find_groups

from .reparameterised import ReparameterisedModel
from .routes import find_routes

# The steps from which one series of counts is no longer left to a filter, whose work is in their square.
_LONG_SERIES = 150
# The states at which a scale must keep its sign, and the prior's standard deviations within which they lie.
_PROBES, _PROBED = 32, 3.0


def in_best_form(
    model: RecordedModel, state: Tensor, kept: Container[str], needs_chain: bool
) -> RecordedModel:
    """`kept` sites stay as they are. Unless the kernel `needs_chain`, so do several counts that are carried.

    A window around each of those would make too many combinations, and a filter does better.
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
    # A chain would hardly pass a scale of zero, where the states have no room.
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
