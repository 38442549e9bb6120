"""Test points for the audit: the tails, the edges of supports, and other values of each integer."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.sites.layout import Layout


def _changes(layout: Layout, state: Tensor, spread: Tensor) -> Iterator[Tensor]:
    """An endless sequence of states with every coordinate changed, the likeliest to show a fault first."""
    discrete, low, high = map(layout.tensor, (layout.discrete, layout.low, layout.high))
    whole = state.round()
    # Each integer's bounds, or a distant value where it has none.
    least = torch.where(low.isfinite(), low, -2 * whole.abs() - 7)
    most = torch.where(high.isfinite(), high, 2 * whole.abs() + 7)

    def noise() -> Tensor:
        return torch.randn_like(state)

    while True:
        for real, integer in (
            (state + 3 * spread, whole + 1),
            (state - 3 * spread, whole - 1),
            (-state, most),
            (state + 2 * spread * noise(), least + torch.rand_like(state) * (most - least + 1) - 0.5),
            (state - 8 * spread, least),
            (state + 8 * spread, whole + spread * noise()),
            (4 * noise(), whole + 2 * noise()),
        ):
            yield torch.where(discrete, integer.round().clamp(low, high), real)
        spread = spread * (0.5 * torch.randn((), device=state.device)).exp()


def hard_points(layout: Layout, state: Tensor, spread: Tensor) -> Iterator[Tensor]:
    """An endless sequence of test points around `state`, on the scale of `spread`.

    The first few changes are made to all sites at once. That often gives zero density, which hides every
    other fault. So changes are also made only to the sites of one line of the model, or to one of their
    elements.
    """
    lines = defaultdict(list)
    for site in layout.sites.values():
        lines[site.origin].append(site.name)
    parts = [part for names in lines.values() if len(part := layout.coordinates(names))]
    first = torch.randint(1 << 30, (), device="cpu").item()
    turns = itertools.count(int(first))
    for number, changed in enumerate(_changes(layout, state, spread)):
        if number < 4 or len(parts) <= 1:
            yield changed
        for turn in itertools.islice(turns, min(len(parts), 3) if len(parts) > 1 or layout.size > 2 else 0):
            part = parts[turn % len(parts)]
            if number % 3 == 2 or len(parts) == 1:
                part = part[[int(torch.randint(len(part), (), device="cpu"))]]
            yield torch.where(layout.tensor(np.isin(np.arange(layout.size), part)), changed, state)
