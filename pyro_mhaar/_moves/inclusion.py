"""An auxiliary draw for Algorithm 1: an indicator flips with its coefficient, or a pair of them does."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .common import uniform


class Slabs(NamedTuple):
    """What warm-up has learned of the coefficients, which come first among the real coordinates that move."""

    #: `[off or on, coefficient]`
    centres: Tensor
    scales: Tensor
    #: `[coefficient, real coordinate]`: how each follows a change in what a coefficient contributes.
    slopes: Tensor
    #: `[option, 2]`: the indicators to flip in turn, the second -1 for none. A pair is as likely in either
    #: order.
    options: Tensor
    #: Their chances, summed up.
    totals: Tensor


@dataclass(frozen=True)
class Flips:
    """A flip maps its coefficient to the like place in the other law, and shears those that follow it.

    A second flip of the same indicator undoes all that, so the ratio needs only the Jacobian.
    """

    indicators: Tensor
    reals: Tensor
    slabs: Slabs

    def _flip(self, on: Tensor, values: Tensor, which: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        size, slabs, row = on.shape[-1], self.slabs, which.clamp(min=0).long()
        was, old, real = (
            on.gather(2, row[..., None])[..., 0],
            values.gather(2, row[..., None])[..., 0],
            which >= 0,
        )
        here, there = was.long() * size + row, (1 - was).long() * size + row
        stretch = torch.take(slabs.scales, there) / torch.take(slabs.scales, here)
        new = torch.take(slabs.centres, there) + stretch * (old - torch.take(slabs.centres, here))
        change = ((1 - was) * new - was * old) * real
        follows = torch.constant_pad_nd(on, (0, values.shape[-1] - size), 1.0) * slabs.slopes[row]
        picked = which[..., None] == torch.arange(values.shape[-1], dtype=which.dtype, device=which.device)
        values = torch.where(picked, new[..., None], torch.addcmul(values, follows, change[..., None]))
        return torch.where(picked[..., :size], 1 - on, on), values, stretch.log() * real

    def __call__(self, start: Tensor, target: Tensor, count: int) -> tuple[Tensor, Tensor]:
        ends, totals = start[:, None].expand(-1, count, -1), self.slabs.totals
        indicators, reals = (index.expand(len(start), count, -1) for index in (self.indicators, self.reals))
        levels = uniform(start, len(start), count) * totals[-1]
        option = torch.searchsorted(totals, levels, right=True).clamp(max=len(totals) - 1)
        first, second = self.slabs.options[option].unbind(-1)
        held = ends.gather(2, indicators)
        on, values, one = self._flip(held.round(), ends.gather(2, reals), first)
        on, values, other = self._flip(on, values, second)
        # An integer keeps its fraction.
        return ends.scatter(2, indicators, held - held.round() + on).scatter(2, reals, values), one + other
