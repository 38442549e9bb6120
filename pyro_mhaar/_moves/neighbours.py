"""Algorithm 1 for discrete sites that are tied together: each auxiliary draw changes one coordinate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .common import uniform


@dataclass(frozen=True)
class Neighbours:
    """The discrete coordinates, with the least value and the number of values of those that are labels."""

    index: Tensor
    finite: Tensor
    low: Tensor
    size: Tensor

    def __call__(self, start: Tensor, target: Tensor, count: int) -> tuple[Tensor, Tensor]:
        where, how, fraction = uniform(start, 3, len(start), count)
        picked = (where * len(self.index)).long()
        index, low, size = (torch.take(column, picked) for column in (self.index, self.low, self.size))
        value = start.gather(1, index).round()
        relabelled = low + (value - low + 1 + (how * (size - 1)).floor()) % size
        stepped = value + torch.where(how < 0.5, -1.0, 1.0)
        value = torch.where(torch.take(self.finite, picked), relabelled, stepped) + fraction - 0.5
        ends = start[:, None].expand(-1, count, -1).scatter(2, index[..., None], value[..., None])
        return ends, torch.zeros_like(value)
