"""Changes of several integers at once, along directions that keep what is observed exactly."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .candidates import Candidates
from .common import uniform

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents


def _multiples(like: Tensor, reach: float, *shape: int) -> Tensor:
    """Whole numbers from 1 to about `reach`, the small ones most often."""
    return (uniform(like, *shape) * math.log(reach + 1)).exp().floor()


@dataclass(frozen=True)
class Trade:
    """A symmetric auxiliary draw for Algorithm 1: a multiple of one direction, or of a sum of a few.

    Sums reach what single directions could only by passing a bound, such as the corners of a table.
    """

    index: Tensor
    directions: Tensor
    reach: float

    def __call__(self, start: Tensor, target: Tensor, count: int) -> tuple[Tensor, Tensor]:
        most = min(len(self.directions), 4)
        which, sign, used = uniform(start, 3, len(start), count, most)
        # The first is always used, and each further one less often.
        weights = torch.where(sign < 0.5, -1.0, 1.0) * (
            used < 0.55 ** torch.arange(most, device=start.device)
        )
        picked = self.directions[(which * len(self.directions)).long()]
        steps = (weights[..., None] * picked).sum(2) * _multiples(start, self.reach, len(start), count, 1)
        ends = start[:, None].expand(-1, count, -1)
        return ends.scatter_add(2, self.index.expand(steps.shape), steps), torch.zeros_like(steps[..., 0])


@dataclass(frozen=True)
class Along:
    """Candidates for each unit in a row along one of `directions`, the current value at a random place."""

    latents: "Latents"
    directions: Tensor
    count: int
    reach: float

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        current, units = self.latents.read(points[:, :1]), self.latents.units
        which, place = uniform(current, 2, len(current), 1, units)
        direction = self.directions[(which * len(self.directions)).long()].mT * self.latents.discrete
        place = (place * self.count).floor()
        moved = place + torch.arange(self.count, dtype=current.dtype, device=current.device)[:, None]
        offsets = torch.where(moved < self.count, moved, moved - self.count) - place
        offsets = offsets * _multiples(current, self.reach, len(current), 1, units)
        return Candidates((current + offsets.unsqueeze(2) * direction).unsqueeze(1))
