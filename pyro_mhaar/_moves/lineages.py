"""Candidates for a panel: whole series, which are the ancestral paths of each unit's own conditional filter.

Separate filters at θ and at its proposal would each add noise for every unit. Here one filter runs at a fixed
point, and its paths are weighed at both, so the noise shrinks with the step as the posterior narrows.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .candidates import Candidates
from .common import log_weight
from .filtering import Filter
from .proposals import Gaussian

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents


@dataclass(frozen=True)
class Lineages:
    """A source for `latents.as_units`. The current path is a candidate, but need not be the first."""

    latents: "Latents"
    fit: Gaussian
    count: int
    ahead: bool

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        latents, units = self.latents, self.latents.as_units
        anchor = self.fit.write(points[:, :1], self.fit.centre.expand(len(points), 1, -1))
        run = Filter(latents, latents.carried(ahead=self.ahead), anchor, self.count, conditional=True)
        paths, weights, kept = run.lineages()
        paths = paths.reshape(*paths.shape[:3], units.width, units.units)
        densities = log_weight(units.weigh(anchor, paths)[1]).expand(weights.shape)
        log_proposal = torch.where((densities + weights).isfinite(), densities - weights, torch.inf)
        # A path that the filter could not have made cannot be left, since no move would lead back to it.
        free = (kept & densities.isfinite()).any(2, keepdim=True)
        paths = torch.where(free.unsqueeze(3), paths, units.read(points[:, :1, None]))
        return Candidates(paths, torch.where(free, log_proposal, 0.0)[:, 0])
