"""Stratified candidates for count-valued latents: one from each cell of a partition of the integers.

Each unit has its own cells. In the bulk of a small count each cell is one value, so the sum over candidates
is the exact sum over those values. Cells widen with the square root of the count. The outer two are
unbounded, so nothing is truncated.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .candidates import Candidates
from .variates import uniform

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents

#: Standard deviations from the mean to each outer cell. More covers the tails better but widens the cells.
REACH = 2.8


def edges_around(middle: Tensor, spread: Tensor, low: Tensor, count: int) -> Tensor:
    """The edges `[count - 1, unit]` of `count` cells, at half-integers.

    `middle`, `spread` and `low` are each unit's mean, standard deviation and lower bound, each `[unit]`.
    """
    levels = torch.linspace(-REACH, REACH, count - 1).to(middle)[:, None] * spread
    # Even steps in the square root of the count. With no lower bound, they are even in the count itself.
    curvature = (0.25 / (middle - low + 1).clamp(min=1)).minimum(0.25 / (REACH * spread))
    targets = middle + levels + curvature * levels.square()
    widths = targets.diff(dim=0).round().clamp(min=1)
    edges = torch.cat([torch.zeros_like(widths[:1]), widths.cumsum(0)])
    first = ((targets - edges).mean(0) + 0.5).round().maximum(low)
    return first - 0.5 + edges


@dataclass(frozen=True)
class Cells:
    """A candidate source with one value in each cell. The current value is its own cell's candidate.

    `edges` is `[edge, coordinate * unit]`. If each step has an inner count as well as the Markov state, every
    pair of the two is a candidate, in the order of `trellis.Nested`.
    """

    latents: "Latents"
    edges: Tensor

    @property
    def count(self) -> int:
        return len(self.edges) + 1

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        latents = self.latents
        values, log_proposal = self._drawn(latents.read(points[:, :1]).flatten(2))
        values, log_proposal = (each.unflatten(2, (latents.dimension, -1)) for each in (values, log_proposal))
        if latents.inner is not None:
            values, log_proposal = (paired(each, latents.inner) for each in (values, log_proposal))
        return Candidates(values[:, None], log_proposal.sum(2))

    def _drawn(self, current: Tensor) -> tuple[Tensor, Tensor]:
        """One value in each cell, the current one first, and their log proposal densities."""
        edges, count = self.edges, self.count
        inner = edges[1:] - edges[:-1]
        starts, widths = torch.cat([edges[:1], edges]), torch.cat([-inner[:1], inner, inner[-1:]])
        own = (edges <= current).sum(1, keepdim=True)
        cells = own + torch.arange(count, device=current.device)[:, None]
        cells = torch.where(cells < count, cells, cells - count)
        start, width = (each.expand(len(current), -1, -1).gather(1, cells) for each in (starts, widths))
        outer, level = (cells == 0) | (cells == count - 1), uniform(current, *cells.shape)
        drawn = start + width * torch.where(outer, level / (1 - level), level)
        values = torch.cat([current, drawn[:, 1:]], 1)
        stretch = width.abs() * torch.where(outer, (1 + (values - start) / width).square(), 1.0)
        return values, -stretch.log()


def paired(values: Tensor, inner: Tensor) -> Tensor:
    """Every pair of an `inner` count and a state, from `values` `[chain, candidate, coordinate, unit]`.

    The number of candidates is squared.
    """
    return torch.where(inner, values.unsqueeze(2), values.unsqueeze(1)).flatten(1, 2)
