"""Decides whether to sample a model's states in place of its sites."""

from collections.abc import Container

import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.structure.roles import find_groups

from .restated import Restated
from .routes import find_routes

# The steps from which one series of counts is no longer left to a filter, whose work is in their square.
_LONG_SERIES = 150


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
    restated = Restated(model, routes)
    # Beside the state, since a start is often at zero.
    scales = restated.scales(state + 0.1 * torch.arange(1, len(state) + 1).to(state).sin())
    if not (scales.isfinite() & (scales != 0)).all():
        return model
    looped = {name for name, route in routes.items() if all(link.kind != "cumsum" for link in route)}
    for group in find_groups(restated, kept) if looped else ():
        # A second count in each step can be summed out, which pays in a panel.
        width, _, series = group.table.shape
        narrow = width <= 1 + (series > 1) or not restated.layout.discrete[group.table].any()
        if group.kind == "chain" and (narrow or needs_chain):
            looped -= set(group.names)
    return model if looped else restated
