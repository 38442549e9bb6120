"""Redraws one parameter from a row of evenly spaced values, for posteriors that no Gaussian fits."""

import torch
from torch import Tensor

from .common import Info, LogDensity, categorical, choose, normal, row, uniform


def along_line(
    state: Tensor, log_density: LogDensity, index: Tensor, scale: Tensor, count: int, width: float = 12.0
) -> tuple[Tensor, Info]:
    """Moves one of the coordinates `index`, whose rough standard deviations are `scale`.

    The current value is equally likely to be any of the `count` in the row, so a draw in proportion to the
    density is a Gibbs step. The row's length is random over orders of magnitude around `width` standard
    deviations, so that a wrong `scale` only costs time.
    """
    which, place = uniform(state, 2, len(state), 1)
    picked = (which * len(index)).long()
    spacing = torch.take(scale, picked) * (width / count) * normal(state, len(state), 1).exp()
    offsets = torch.arange(count, dtype=state.dtype, device=state.device) - (place * count).floor()
    column = torch.take(index, picked)
    values = torch.addcmul(state.gather(1, column), spacing, offsets)
    ends = (
        state[:, None]
        .expand(-1, count, -1)
        .scatter(2, column[:, None].expand(-1, count, 1), values[..., None])
    )
    densities = log_density(ends)
    usable = densities.amax(1).isfinite()
    new = row(ends, categorical(densities, 1).squeeze(1))
    return choose(usable, new, state), Info(usable, torch.zeros_like(state[:, 0]))
